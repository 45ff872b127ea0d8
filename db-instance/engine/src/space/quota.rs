//! What each owner has of each tablespace, and may have.
//!
//! An owner's record changes in the same redo record as the extent that it pays for. It stays in
//! its place for as long as it has bytes or a limit, so segments name it by number.

use zerocopy::little_endian::{U16, U32, U64};

use super::segment::Purpose;
use super::{QuotaInfo, Space};
use crate::cache::{Attempt, Blocks, Change};
use crate::control::{self, FREE, ONLINE, QuotaRecord};
use crate::error::{Error, Result};

const UNLIMITED: u64 = u64::MAX;

/// A quota record and its index, or nothing for the database's own segments.
#[derive(Clone, Copy)]
pub(super) struct Account(Option<(usize, QuotaRecord)>);

impl Account {
    /// If the owner has no record, it is a new one, which the first write stores.
    pub(super) fn find(
        blocks: Blocks<'_>,
        owner: Option<u32>,
        tablespace: U32,
    ) -> Attempt<Account> {
        let Some(owner) = owner else {
            return Ok(Account(None));
        };
        let records = control::all::<QuotaRecord>(blocks)?;
        let found = records
            .iter()
            .find(|(_, record)| record.owner == owner && record.tablespace == tablespace);
        let new = || {
            let record = QuotaRecord {
                state: ONLINE,
                owner: owner.into(),
                tablespace,
                bytes: U64::ZERO,
                limit: UNLIMITED.into(),
            };
            (control::vacant(&records), record)
        };
        Ok(Account(Some(found.copied().unwrap_or_else(new))))
    }

    pub(super) fn numbered(blocks: Blocks<'_>, number: U16) -> Attempt<Account> {
        Ok(Account(match usize::from(number.get()).checked_sub(1) {
            Some(index) => Some((index, control::get(blocks, index)?)),
            None => None,
        }))
    }

    pub(super) fn number(self) -> U16 {
        self.0.map_or(0, |(index, _)| index as u16 + 1).into()
    }

    pub(super) fn room(self) -> u64 {
        self.0.map_or(UNLIMITED, |(_, record)| {
            record.limit.get().saturating_sub(record.bytes.get())
        })
    }

    pub(super) fn check(self, blocks: Blocks<'_>, bytes: u64, purpose: Purpose) -> Attempt<()> {
        match self.0 {
            Some((_, record)) if bytes > self.room() => {
                let tablespace = control::tablespace_numbered(blocks, record.tablespace)?
                    .name
                    .to_string();
                Err(Error::OverQuota {
                    tablespace,
                    kind: purpose.noun(),
                }
                .into())
            }
            _ => Ok(()),
        }
    }

    pub(super) fn charge(
        self,
        change: &mut Change<'_>,
        bytes: u64,
        purpose: Purpose,
    ) -> Attempt<()> {
        self.check(**change, bytes, purpose)?;
        self.edit(change, |record| record.bytes += bytes)
    }

    pub(super) fn refund(self, change: &mut Change<'_>, bytes: u64) -> Attempt<()> {
        self.edit(change, |record| {
            record.bytes = record.bytes.get().saturating_sub(bytes).into()
        })
    }

    fn edit(self, change: &mut Change<'_>, edit: impl FnOnce(&mut QuotaRecord)) -> Attempt<()> {
        let Some((index, mut record)) = self.0 else {
            return Ok(());
        };
        edit(&mut record);
        if record.bytes == 0 && record.limit == UNLIMITED {
            record.state = FREE;
        }
        control::put(change, index, &record)
    }
}

impl Space {
    pub(crate) async fn set_quota(
        &self,
        owner: u32,
        tablespace: u32,
        limit: Option<u64>,
    ) -> Result<()> {
        self.cache
            .change_durably(|change| {
                Account::find(**change, Some(owner), tablespace.into())?.edit(change, |record| {
                    record.limit = limit.unwrap_or(UNLIMITED).into()
                })
            })
            .await
    }

    pub(crate) async fn quotas(&self) -> Result<Vec<QuotaInfo>> {
        let records = self.cache.view(control::all::<QuotaRecord>).await?;
        let describe = |(_, record): (usize, QuotaRecord)| QuotaInfo {
            owner: record.owner.get(),
            tablespace: record.tablespace.get(),
            bytes: record.bytes.get(),
            limit: Some(record.limit.get()).filter(|limit| *limit != UNLIMITED),
        };
        Ok(records.into_iter().map(describe).collect())
    }
}
