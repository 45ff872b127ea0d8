//! Audits the data files against the segments' extents, the control file and ASM.
//!
//! Nothing is freed meanwhile, but extents may be taken, each in one change with its bitmap. So a unit
//! that is used before the segments are read must be in one of them, and a unit that is in one must be
//! used afterwards. Temp segments are the exception: they come and go, and only their statements know
//! them, so no unit of a temporary tablespace counts as leaked.

use std::collections::BTreeMap;

use super::data_file::{Bitmap, DataFile, Extent};
use super::{Contents, Space};
use crate::control::{self, FileRecord, ONLINE, RollbackRecord, TablespaceRecord};
use crate::error::{Error, Result};
use crate::ids::Segment;

/// What the audit found in one segment or file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    /// Its size, as far as that could be read.
    pub blocks: u64,
    /// The first thing that is wrong with it.
    pub problem: Option<String>,
}

impl Verdict {
    /// Records damage, and passes any other error on.
    pub fn note<T>(&mut self, outcome: Result<T>) -> Result<Option<T>> {
        let problem = match outcome {
            Ok(value) => return Ok(Some(value)),
            Err(Error::Corrupt(problem) | Error::NotFound(problem)) => problem,
            Err(Error::SegmentGone) => {
                "it leads to a block that is free or another segment's".to_owned()
            }
            Err(error) => return Err(error),
        };
        self.problem.get_or_insert(problem);
        Ok(None)
    }
}

impl Space {
    pub(crate) async fn check_files(&self, segments: &[Segment]) -> Result<Vec<(String, Verdict)>> {
        let recorded = self.file_states().await?;
        let temporary = self.temporary_files().await?;
        let mut before = BTreeMap::new();
        for (&number, _) in recorded.iter().filter(|(_, state)| **state == ONLINE) {
            before.insert(number, self.bitmap(number).await);
        }
        let mut extents = self.extents_by_file(segments).await?;
        let mut stored = self.files.data_files().await?;
        let mut verdicts = Vec::new();
        for (number, before) in before {
            let (mut verdict, info) = (Verdict::default(), stored.remove(&number.into()));
            let owned = extents.remove(&number).unwrap_or_default();
            if let Some(before) = verdict.note(before)?
                && let Some(after) = verdict.note(self.bitmap(number).await)?
            {
                verdict.blocks = after.file.blocks().into();
                if info
                    .as_ref()
                    .is_none_or(|info| info.blocks < before.file.blocks().into())
                {
                    verdict.problem =
                        Some("its ASM file is missing, or shorter than its header says".to_owned());
                }
                if let Some(owned) = verdict.note(owned_units(&owned, &after))?
                    && !temporary.contains(&number)
                {
                    verdict.note(find_leaks(&before, &owned))?;
                }
            }
            verdicts.push((number, info.map(|info| info.name), verdict));
            tokio::task::coop::consume_budget().await;
        }
        // An instance that stops leaves its change to a tablespace running, without its locks.
        let recorded_now = self.file_states().await?;
        verdicts.retain(|(number, ..)| recorded_now.get(number) == Some(&ONLINE));
        let named =
            |number: u16, name: Option<String>| name.unwrap_or_else(|| format!("file {number}"));
        let mut verdicts: Vec<_> = verdicts
            .into_iter()
            .map(|(number, name, verdict)| (named(number, name), verdict))
            .collect();
        let unsound = |blocks, problem: &str| Verdict {
            blocks,
            problem: Some(problem.to_owned()),
        };
        for number in extents.into_keys() {
            verdicts.push((
                named(number, None),
                unsound(
                    0,
                    "a segment has an extent in it, but it is in no tablespace",
                ),
            ));
        }
        for (tag, info) in stored {
            let known = u16::try_from(tag).is_ok_and(|number| {
                recorded.contains_key(&number) || recorded_now.contains_key(&number)
            });
            if !known {
                verdicts.push((
                    info.name,
                    unsound(
                        info.blocks,
                        "it is leaked: the control file does not record it",
                    ),
                ));
            }
        }
        Ok(verdicts)
    }

    async fn file_states(&self) -> Result<BTreeMap<u16, u8>> {
        let records = self.cache.view(control::all::<FileRecord>).await?;
        Ok(records
            .iter()
            .map(|(_, record)| (record.number.get(), record.state))
            .collect())
    }

    async fn temporary_files(&self) -> Result<Vec<u16>> {
        let listed = self.cache.view(|blocks| {
            let mut files = Vec::new();
            for (_, tablespace) in control::all::<TablespaceRecord>(blocks)? {
                if tablespace.holds(Contents::Temporary) {
                    files.extend(control::files_of(blocks, tablespace.number)?);
                }
            }
            Ok(files)
        });
        listed.await
    }

    pub(super) async fn bitmap(&self, number: u16) -> Result<Bitmap> {
        self.cache
            .view(|blocks| DataFile::read(blocks, number)?.bitmap(blocks))
            .await
    }

    /// A segment whose header is damaged has none here, and is reported by its own check.
    async fn extents_by_file(&self, segments: &[Segment]) -> Result<BTreeMap<u16, Vec<Extent>>> {
        let records = self.cache.view(control::all::<RollbackRecord>).await?;
        let mut all = segments.to_vec();
        all.extend(records.iter().map(|(_, record)| record.segment));
        let mut extents = BTreeMap::<_, Vec<_>>::new();
        for segment in all {
            let own = self.extent_map(segment).await.map(|map| map.extents);
            for extent in Verdict::default().note(own)?.unwrap_or_default() {
                extents.entry(extent.first.file()).or_default().push(extent);
            }
        }
        Ok(extents)
    }
}

fn owned_units(extents: &[Extent], after: &Bitmap) -> Result<Vec<bool>> {
    let mut owned = vec![false; after.units()];
    for extent in extents {
        let damage = |what: &str| Error::Corrupt(format!("the extent at {} {what}", extent.first));
        let units = after
            .file
            .units_of(*extent)
            .ok_or_else(|| damage("does not lie on whole units of the file"))?;
        for unit in units {
            if std::mem::replace(&mut owned[unit], true) {
                return Err(damage("overlaps another"));
            } else if !after.is_used(unit) {
                return Err(damage("is in a segment, but marked as free"));
            }
        }
    }
    Ok(owned)
}

fn find_leaks(before: &Bitmap, owned: &[bool]) -> Result<()> {
    let mut leaked =
        (0..before.units()).filter(|unit| before.is_used(*unit) && owned.get(*unit) != Some(&true));
    match leaked.next() {
        None => Ok(()),
        Some(first) => Err(Error::Corrupt(format!(
            "{} blocks from {} on are leaked: they are marked as used, but are in no segment",
            (1 + leaked.count() as u64) * u64::from(before.file.unit_blocks()),
            before.file.unit_address(first)
        ))),
    }
}
