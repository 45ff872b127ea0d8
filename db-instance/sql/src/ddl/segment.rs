//! The segments of tables and indexes: making, truncating, resizing, replacing and measuring them.

use std::sync::Arc;

use ashlar_engine::{LockMode, Rows, SegmentKind, SegmentSettings, SegmentSpec};

use super::Definer;
use super::account::undefined_user;
use super::storage::Lasting;
use crate::dictionary::{self, Object, Placement, Statistics, Table};
use crate::error::{Notice, Result, SqlError, error, naming};
use crate::parse::ast::{Name, ObjectKind, SegmentChange, Storage};

/// What a row piece has besides its columns.
const ROW_HEADER: usize = 3;

impl Definer<'_> {
    /// `base`, with whatever the clauses say instead.
    fn settings(&mut self, storage: &Storage, base: SegmentSettings) -> SegmentSettings {
        if let Some(clause) = storage.ignored {
            self.notices.push(Notice::note(format!(
                "{clause} has no effect under automatic segment space management"
            )));
        }
        SegmentSettings {
            pct_free: storage.pct_free.unwrap_or(base.pct_free),
            init_trans: storage.init_trans.unwrap_or(base.init_trans),
            max_trans: storage.max_trans.unwrap_or(base.max_trans),
            initial_bytes: storage.initial_bytes.unwrap_or(base.initial_bytes),
            max_extents: storage.max_extents.unwrap_or(base.max_extents),
        }
    }

    /// Makes a segment. What the clauses leave out is as in the one that it `replaces`, or else the default.
    pub(super) async fn place(
        &mut self,
        kind: SegmentKind,
        name: &str,
        storage: &Storage,
        replaces: Option<&Placement>,
    ) -> Result<Placement> {
        let (database, snapshot) = (
            &self.dictionary.database,
            self.transaction.latest_snapshot().await?,
        );
        let owner = self
            .dictionary
            .user(&snapshot, &self.schema)
            .await?
            .ok_or_else(|| undefined_user(&self.schema))?;
        let all = database.tablespaces().await?;
        let present = all
            .iter()
            .find(|it| replaces.is_some_and(|old| old.tablespace == it.number))
            .map(|it| it.name.as_str());
        let preferred = Some(self.context.settings.get("default_tablespace")?.1)
            .filter(|name| !name.is_empty());
        let tablespace = storage
            .tablespace
            .as_deref()
            .or(present)
            .or(preferred)
            .unwrap_or(owner.default_tablespace(&all));
        if ["system", "sysaux"].contains(&tablespace) {
            self.rights
                .require_dba(format_args!("using tablespace \"{tablespace}\""))?;
        }
        let number = self
            .lock_tablespace(tablespace, LockMode::Shared)
            .await?
            .number;
        self.lock_for_writing(number).await?;
        let base = match replaces {
            Some(old) => database
                .segment_info(old.segment)
                .await
                .map(|info| info.settings),
            None => Ok(SegmentSettings::default()),
        };
        // An index whose header is damaged can still be rebuilt.
        let base = match base {
            Err(ashlar_engine::Error::Corrupt(_)) => SegmentSettings::default(),
            base => base?,
        };
        let spec = SegmentSpec {
            kind,
            tablespace: tablespace.to_owned(),
            settings: self.settings(storage, base),
            owner: Some(owner.identity.id),
        };
        let segment = self
            .transaction
            .create_segment(spec)
            .await
            .map_err(naming(name))?;
        if let Some(old) = replaces {
            self.release_segment(old).await?;
        }
        Ok(Placement {
            segment,
            tablespace: number,
        })
    }

    async fn lock_for_writing(&mut self, tablespace: u32) -> Result<()> {
        if self.vacated != Some(tablespace) {
            self.dictionary
                .lock_for_writing(self.transaction, tablespace)
                .await?;
        }
        Ok(())
    }

    /// Frees a segment at the commit.
    pub(super) async fn release_segment(&mut self, placement: &Placement) -> Result<()> {
        self.lock_for_writing(placement.tablespace).await?;
        Ok(self.transaction.drop_segment(placement.segment).await?)
    }

    pub(super) async fn truncate(&mut self, names: &[Name], reuse_storage: bool) -> Result<()> {
        for name in names {
            let Some(mut table) = self.claim_table(name, false).await? else {
                continue;
            };
            let indexes = table.indexes.iter_mut().map(|index| &mut index.placement);
            for placement in indexes.chain([&mut table.placement]).collect::<Vec<_>>() {
                self.lock_for_writing(placement.tablespace).await?;
                placement.segment = self
                    .transaction
                    .truncate_segment(placement.segment, reuse_storage)
                    .await?;
            }
            self.dictionary.save_table(self.transaction, &table).await?;
        }
        Ok(())
    }

    /// Locks a table, or an index and its table. Gives the table, and the index's place in it.
    async fn lock_object(
        &mut self,
        kind: ObjectKind,
        name: &Name,
        if_exists: bool,
        mode: LockMode,
    ) -> Result<Option<(Table, Option<usize>)>> {
        self.enter_schema(name).await?;
        let found = self.lock_name(&name.name, mode).await?;
        let found = match self.expect_kind(found, kind, name, if_exists)? {
            None => return Ok(None),
            Some(Object::Index(table)) => self.lock_name(&table, mode).await?,
            table => table,
        };
        let Some(Object::Table(table)) = found else {
            return Err(SqlError::corrupt("the dictionary"));
        };
        let index = table
            .indexes
            .iter()
            .position(|index| index.name() == name.name);
        Ok(Some((Arc::unwrap_or_clone(table), index)))
    }

    async fn lock_name(&mut self, name: &str, mode: LockMode) -> Result<Option<Object>> {
        match mode {
            LockMode::Shared => {
                self.dictionary
                    .find(self.transaction, &self.schema, name)
                    .await
            }
            LockMode::Exclusive => self.claim(name).await,
        }
    }

    pub(super) async fn alter_segment(
        &mut self,
        kind: ObjectKind,
        name: &Name,
        if_exists: bool,
        change: &SegmentChange,
    ) -> Result<()> {
        let mode = if let SegmentChange::Coalesce = change {
            LockMode::Shared
        } else {
            LockMode::Exclusive
        };
        let Some((mut table, index)) = self.lock_object(kind, name, if_exists, mode).await? else {
            return Ok(());
        };
        let placement = index.map_or(&table.placement, |place| &table.indexes[place].placement);
        let (database, segment) = (&self.dictionary.database, placement.segment);
        self.lock_for_writing(placement.tablespace).await?;
        match change {
            SegmentChange::Settings(
                Storage {
                    tablespace: Some(_),
                    ..
                }
                | Storage {
                    initial_bytes: Some(_),
                    ..
                },
            ) => {
                let verb = if index.is_some() { "REBUILD" } else { "MOVE" };
                return Err(error!(
                    BAD_PARAMETER,
                    "the tablespace and the initial size of a segment cannot be altered (ORA-25150)"
                )
                .with_hint(format!("{verb} takes these clauses.")));
            }
            SegmentChange::Settings(storage) => {
                let settings =
                    self.settings(storage, database.segment_info(segment).await?.settings);
                self.lasting.push(Lasting::Settings(segment, settings));
            }
            SegmentChange::Allocate(bytes) => {
                self.lasting
                    .push(Lasting::Allocate(segment, name.name.clone(), *bytes))
            }
            SegmentChange::Deallocate(keep) => {
                self.lasting.push(Lasting::Deallocate(segment, *keep))
            }
            SegmentChange::Coalesce => database.coalesce_index(segment).await?,
            SegmentChange::Replace(storage) => {
                match index {
                    Some(place) => self.rebuild(&mut table, place, storage).await?,
                    None => self.move_table(&mut table, storage).await?,
                }
                self.dictionary.save_table(self.transaction, &table).await?;
            }
        }
        Ok(())
    }

    async fn rebuild(&mut self, table: &mut Table, place: usize, storage: &Storage) -> Result<()> {
        let index = &mut table.indexes[place];
        index.placement = self
            .place(
                SegmentKind::Index,
                index.name(),
                storage,
                Some(&index.placement),
            )
            .await?;
        self.build(table, &table.indexes[place]).await
    }

    /// Every row gets a new ROWID, so every index is rebuilt too.
    async fn move_table(&mut self, table: &mut Table, storage: &Storage) -> Result<()> {
        let (mut scan, mut rows) = (
            self.transaction.snapshot().await?.scan(table.segment()),
            Rows::default(),
        );
        table.placement = self
            .place(
                SegmentKind::Table,
                table.name(),
                storage,
                Some(&table.placement),
            )
            .await?;
        while scan.next(&mut rows).await? {
            self.transaction
                .insert(table.segment(), &mut rows)
                .await
                .map_err(naming(table.name()))?;
        }
        for place in 0..table.indexes.len() {
            self.rebuild(table, place, &Storage::default()).await?;
        }
        Ok(())
    }

    /// Others may change the table meanwhile.
    pub(super) async fn analyze(&mut self, name: &Name, computes: bool) -> Result<()> {
        let Some((table, _)) = self
            .lock_object(ObjectKind::Table, name, false, LockMode::Shared)
            .await?
        else {
            return Ok(());
        };
        let statistics = if computes {
            Some(self.measure(&table).await?)
        } else {
            None
        };
        let id = table.identity.id;
        self.transaction
            .lock(
                dictionary::lock_key("", &format!("statistics {id}")),
                LockMode::Exclusive,
            )
            .await?;
        self.dictionary
            .set_statistics(self.transaction, id, statistics)
            .await
    }

    async fn measure(&mut self, table: &Table) -> Result<Statistics> {
        let (mut scan, mut batch) = (
            self.transaction.snapshot().await?.scan(table.segment()),
            Rows::default(),
        );
        let (mut rows, mut row_bytes) = (0, 0);
        while scan.next(&mut batch).await? {
            rows += batch.len() as i64;
            row_bytes += batch
                .iter()
                .map(|(_, row)| (ROW_HEADER + row.encoded_len()) as i64)
                .sum::<i64>();
        }
        let info = self
            .dictionary
            .database
            .segment_info(table.segment())
            .await?;
        Ok(Statistics {
            rows,
            row_bytes,
            chained: scan.chained_rows() as i64,
            blocks: info.high_water.into(),
            empty_blocks: info.blocks.saturating_sub(info.high_water).into(),
            analyzed: self.context.statement_start,
        })
    }
}
