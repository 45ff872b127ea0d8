//! The calls that manage space and describe it. Each change is durable when it returns, and no rollback takes it back.

use std::sync::Arc;

use crate::access::btree;
use crate::database::Database;
use crate::error::{Error, Result};
use crate::ids::Segment;
use crate::space::{
    DataFileChange, DataFileInfo, ExtentInfo, QuotaInfo, SegmentInfo, SegmentSettings,
    TablespaceChange, TablespaceInfo, TablespaceSpec,
};
use crate::startup::BUILT_IN;
use crate::txn::{RollbackSegmentInfo, Transactions};

fn refuse_built_in(name: &str, done: &str) -> Result<()> {
    if BUILT_IN.iter().any(|(built_in, ..)| *built_in == name) {
        return Err(Error::Invalid(format!(
            "tablespace \"{name}\" is part of every database, and cannot be {done}"
        )));
    }
    Ok(())
}

impl Database {
    pub async fn create_tablespace(&self, spec: TablespaceSpec) -> Result<()> {
        self.to_completion(async move |txns| txns.space.create_tablespace(&spec).await)
            .await
    }

    pub async fn alter_tablespace(&self, name: &str, change: TablespaceChange) -> Result<()> {
        match change {
            TablespaceChange::Rename(_) => refuse_built_in(name, "renamed")?,
            TablespaceChange::ReadOnly(true) if name != "users" => {
                refuse_built_in(name, "made read-only")?
            }
            _ => {}
        }
        let name = name.to_owned();
        self.to_completion(async move |txns| txns.space.alter_tablespace(&name, &change).await)
            .await
    }

    pub async fn alter_data_file(&self, file: u16, change: DataFileChange) -> Result<()> {
        self.to_completion(async move |txns| txns.space.alter_data_file(file, change).await)
            .await
    }

    /// The caller has dropped the tablespace's tables and indexes, and keeps other DDL out.
    pub async fn drop_tablespace(&self, name: &str) -> Result<()> {
        refuse_built_in(name, "dropped")?;
        let name = name.to_owned();
        self.to_completion(async move |txns| txns.space.drop_tablespace(&name).await)
            .await
    }

    /// An instance acquires it when it next starts: by name, or if it is public, as needed.
    pub async fn create_rollback_segment(
        &self,
        name: &str,
        tablespace: &str,
        public: bool,
    ) -> Result<()> {
        self.life()
            .guard(
                self.txns()
                    .create_rollback_segment(Some(name), tablespace, public),
            )
            .await
    }

    pub async fn tablespaces(&self) -> Result<Vec<TablespaceInfo>> {
        self.life().guard(self.txns().space.tablespaces()).await
    }

    pub async fn data_files(&self) -> Result<Vec<DataFileInfo>> {
        self.life().guard(self.txns().space.data_files()).await
    }

    pub async fn rollback_segments(&self) -> Result<Vec<RollbackSegmentInfo>> {
        self.life().guard(self.txns().rollback_segments()).await
    }

    pub async fn extents(&self, segment: Segment) -> Result<Vec<ExtentInfo>> {
        self.life().guard(self.txns().space.extents(segment)).await
    }

    /// The runs of a data file that are in no segment.
    pub async fn free_extents(&self, file: u16) -> Result<Vec<ExtentInfo>> {
        self.life()
            .guard(self.txns().space.free_extents(file))
            .await
    }

    pub async fn segment_info(&self, segment: Segment) -> Result<SegmentInfo> {
        self.life()
            .guard(self.txns().space.segment_info(segment))
            .await
    }

    /// Call it on learning of a segment. It waits only if a lost instance has left a TRUNCATE to be finished.
    pub async fn await_segment(&self, segment: Segment) -> Result<()> {
        self.life().guard(self.txns().await_segment(segment)).await
    }

    /// Blocks that are in use keep the ITL that they have.
    pub async fn alter_segment(&self, segment: Segment, settings: SegmentSettings) -> Result<()> {
        self.life()
            .guard(self.txns().space.alter_segment(segment, settings))
            .await
    }

    /// Adds `bytes` to a segment, or else its next extent.
    pub async fn allocate_extents(&self, segment: Segment, bytes: Option<u64>) -> Result<()> {
        self.life()
            .guard(self.txns().space.allocate_extents(segment, bytes))
            .await
    }

    /// Frees the extents above the high water mark, but for `keep` bytes there, or else the segment's initial size.
    pub async fn deallocate_unused(&self, segment: Segment, keep: Option<u64>) -> Result<()> {
        self.life()
            .guard(self.txns().space.deallocate_unused(segment, keep))
            .await
    }

    /// Packs an index's leaves while it is in use. It may be dropped at any point, and a crash may undo the last of it.
    pub async fn coalesce_index(&self, index: Segment) -> Result<()> {
        self.life().guard(btree::coalesce(self.txns(), index)).await
    }

    /// An owner who is over the new limit keeps what they have.
    pub async fn set_quota(&self, owner: u32, tablespace: u32, limit: Option<u64>) -> Result<()> {
        self.life()
            .guard(self.txns().space.set_quota(owner, tablespace, limit))
            .await
    }

    /// One for each owner and tablespace that has a segment or a limit.
    pub async fn quotas(&self) -> Result<Vec<QuotaInfo>> {
        self.life().guard(self.txns().space.quotas()).await
    }

    /// Runs work on files that must not be left half done by a caller who gives up.
    pub(crate) async fn to_completion<Work>(
        &self,
        work: impl FnOnce(Arc<Transactions>) -> Work,
    ) -> Result<()>
    where
        Work: Future<Output = Result<()>> + Send + 'static,
    {
        let (work, (done, outcome)) = (work(self.txns().clone()), tokio::sync::oneshot::channel());
        self.life().spawn(async move {
            done.send(work.await).ok();
            Ok(())
        });
        self.life()
            .guard(async {
                outcome.await.unwrap_or_else(|_| {
                    Err(Error::Stopped("it stopped during the change".to_owned()))
                })
            })
            .await
    }
}
