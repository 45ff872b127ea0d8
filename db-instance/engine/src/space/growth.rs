//! Gives segments extents, and takes them back.

use super::Space;
use super::data_file::{DataFile, Extent, MIN_UNIT};
use super::quota::Account;
use super::segment::{Header, NewSegment, Purpose, set_fields};
use crate::block::Kind;
use crate::cache::{Attempt, Change};
use crate::control::{self, TablespaceRecord};
use crate::error::{Error, Result};
use crate::ids::Segment;

/// The sizes of AUTOALLOCATE's extents, each with the size of segment from which it is used.
const STEPS: [(u64, u64); 3] = [(64 << 20, 1 << 30), (8 << 20, 64 << 20), (1 << 20, 1 << 20)];

/// The largest size of extent that is at most `bytes`, or else the smallest.
pub(super) fn extent_within(bytes: u64) -> u64 {
    STEPS
        .iter()
        .find(|(size, _)| *size <= bytes)
        .map_or(MIN_UNIT, |(size, _)| *size)
}

/// The size of the next extent of an AUTOALLOCATE segment that has `bytes`.
fn extent_after(bytes: u64) -> u64 {
    STEPS
        .iter()
        .find(|(_, from)| *from <= bytes)
        .map_or(MIN_UNIT, |(size, _)| *size)
}

/// A uniform tablespace gives one extent of its own size, whatever is asked for.
pub(super) fn allocate(
    change: &mut Change<'_>,
    tablespace: &TablespaceRecord,
    bytes: u64,
) -> Attempt<Option<Extent>> {
    tablespace.check_writable()?;
    let bytes = if tablespace.uniform_bytes == 0 {
        bytes
    } else {
        MIN_UNIT
    };
    for number in control::files_of(**change, tablespace.number)? {
        if let Some(extent) = DataFile::read(**change, number)?.allocate(change, bytes)? {
            return Ok(Some(extent));
        }
    }
    Ok(None)
}

fn release(
    change: &mut Change<'_>,
    segment: Segment,
    header: &Header<'_>,
    last: Extent,
) -> Attempt<()> {
    DataFile::read(**change, last.first.file())?.free(change, last)?;
    Account::numbered(**change, header.fields.account)?
        .refund(change, header.bytes_of(last.blocks.get()))?;
    match header.fields.extents.get() {
        1 => change.format(segment.header(), 0, header.block_size, Kind::Free, 0),
        _ => header.pop(change, segment, last),
    }
}

/// Adds the largest extent that `bytes` and the quota allow. If there is no
/// room, gives the tablespace and the size that it lacks.
fn add_extent(
    change: &mut Change<'_>,
    segment: Segment,
    header: &Header<'_>,
    bytes: u64,
) -> Attempt<Option<(TablespaceRecord, u64)>> {
    let tablespace = control::tablespace_numbered(**change, header.fields.tablespace)?;
    let (kind, extents) = (header.purpose.noun(), header.fields.extents.get());
    if header.fields.max_extents == extents {
        return Err(Error::MaxExtents {
            tablespace: tablespace.name.to_string(),
            kind,
            extents,
        }
        .into());
    }
    let account = Account::numbered(**change, header.fields.account)?;
    let bytes = match tablespace.uniform_bytes.get() {
        0 => extent_within(bytes.min(account.room())),
        _ => MIN_UNIT,
    };
    let actual = bytes.max(tablespace.uniform_bytes.get());
    if extents as usize == header.shape.capacity()
        || header.bytes() + actual > header.bytes_of(u32::MAX)
    {
        return Err(Error::Limit(format!(
            "the {kind} cannot grow past {extents} extents: use a tablespace with larger extents or blocks"
        ))
        .into());
    }
    account.check(**change, actual, header.purpose)?;
    let Some(extent) = allocate(change, &tablespace, bytes)? else {
        return Ok(Some((tablespace, bytes)));
    };
    account.charge(change, actual, header.purpose)?;
    header.push(change, segment, extent).map(|()| None)
}

fn full(tablespace: &TablespaceRecord, purpose: Purpose) -> Error {
    Error::TablespaceFull {
        tablespace: tablespace.name.to_string(),
        kind: purpose.noun(),
    }
}

impl Space {
    pub(crate) async fn make_room_for(&self, new: NewSegment<'_>) -> Result<()> {
        let (_, tablespace) = self
            .cache
            .view(|blocks| control::tablespace_named(blocks, new.tablespace))
            .await?;
        self.make_room(&tablespace, MIN_UNIT, new.purpose).await
    }

    async fn make_room(
        &self,
        tablespace: &TablespaceRecord,
        bytes: u64,
        purpose: Purpose,
    ) -> Result<()> {
        self.autoextend(tablespace.number, bytes)
            .await?
            .then_some(())
            .ok_or_else(|| full(tablespace, purpose))
    }

    /// Adds an extent, unless the segment already has more than `extents`.
    pub(crate) async fn extend(&self, segment: Segment, extents: u32) -> Result<()> {
        self.grow(segment, |header| {
            (header.fields.extents <= extents).then(|| extent_after(header.bytes()))
        })
        .await
    }

    /// Adds extents until the segment has `bytes`. Files do not shrink, so none is extended for a size that is out of reach.
    pub(crate) async fn grow_to(&self, segment: Segment, bytes: u64) -> Result<()> {
        let need = self.cache.view(|blocks| {
            let header = Header::read(blocks, segment)?;
            let (lacking, tablespace) = (
                bytes.saturating_sub(header.bytes()),
                control::tablespace_numbered(blocks, header.fields.tablespace)?,
            );
            Account::numbered(blocks, header.fields.account)?.check(
                blocks,
                lacking,
                header.purpose,
            )?;
            Ok((lacking, tablespace, header.purpose))
        });
        let (lacking, tablespace, purpose) = need.await?;
        if lacking > 0 && !self.could_hold(tablespace.number, lacking).await? {
            return Err(full(&tablespace, purpose));
        }
        self.grow(segment, |header| {
            bytes
                .checked_sub(header.bytes())
                .filter(|lacking| *lacking > 0)
        })
        .await
    }

    /// Adds extents for as long as `wanted` gives the most bytes for the next.
    async fn grow(
        &self,
        segment: Segment,
        wanted: impl Fn(&Header<'_>) -> Option<u64>,
    ) -> Result<()> {
        let mut most = u64::MAX;
        loop {
            let step = self.cache.change(|change| {
                let header = Header::read(**change, segment)?;
                let added = wanted(&header)
                    .map(|bytes| add_extent(change, segment, &header, bytes.min(most)));
                Ok(added.transpose()?.map(|lacking| (header.purpose, lacking)))
            });
            match step.await? {
                None => return Ok(()),
                Some((_, None)) => tokio::task::coop::consume_budget().await,
                Some((purpose, Some((tablespace, bytes)))) => match self
                    .make_room(&tablespace, bytes, purpose)
                    .await
                {
                    // A smaller extent may still fit.
                    Err(error) if error.is_lack_of_space() && bytes > MIN_UNIT => most = bytes - 1,
                    other => other?,
                },
            }
        }
    }

    /// Adds `bytes`, or else one extent, durably. If that fails the segment is left as it was.
    pub(crate) async fn allocate_extents(
        &self,
        segment: Segment,
        bytes: Option<u64>,
    ) -> Result<()> {
        let size = self.cache.view(|blocks| {
            let header = Header::read(blocks, segment)?;
            Ok((header.bytes(), header.fields.extents.get()))
        });
        let (before, extents) = size.await?;
        let grown = match bytes {
            Some(bytes) => self.grow_to(segment, before.saturating_add(bytes)).await,
            None => self.extend(segment, extents).await,
        };
        if grown.is_err() {
            self.trim(segment, before, 0).await?;
        }
        self.make_durable(segment).await.and(grown)
    }

    /// Frees unused extents durably, but for `keep` bytes above the high water mark, or else the initial size.
    pub(crate) async fn deallocate_unused(
        &self,
        segment: Segment,
        keep: Option<u64>,
    ) -> Result<()> {
        let fields = self
            .cache
            .view(|blocks| Ok(Header::read(blocks, segment)?.fields))
            .await?;
        let least = if keep.is_some() {
            0
        } else {
            fields.initial_bytes.get()
        };
        self.trim(segment, least, keep.unwrap_or(0)).await?;
        self.make_durable(segment).await
    }

    async fn make_durable(&self, segment: Segment) -> Result<()> {
        self.cache
            .change_durably(|change| {
                let fields = Header::read(**change, segment)?.fields;
                set_fields(change, segment, &fields)
            })
            .await
    }

    /// Frees extents, last first, while that leaves `least` bytes, `spare` of them above the high water mark.
    pub(super) async fn trim(&self, segment: Segment, least: u64, spare: u64) -> Result<()> {
        let step = |change: &mut Change<'_>| {
            let header = Header::read(**change, segment)?;
            let (last, ordinals) = header.last(**change)?;
            let unused = ordinals.checked_sub(header.fields.high_water.get());
            let frees = header.fields.extents > 1
                && unused.is_some_and(|unused| header.bytes_of(unused) >= spare)
                && header
                    .bytes()
                    .saturating_sub(header.bytes_of(last.blocks.get()))
                    >= least;
            if frees {
                release(change, segment, &header, last)?;
            }
            Ok(frees)
        };
        while self.cache.change(step).await? {
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    /// Frees a segment's extents, last first. It may be repeated, or resumed after a crash.
    pub(crate) async fn drop_segment(&self, segment: Segment) -> Result<()> {
        self.hints.forget(segment);
        loop {
            let freed = self.cache.change(|change| {
                let header = Header::of(change.write(segment.header())?, segment)?;
                let (last, _) = header.last(**change)?;
                release(change, segment, &header, last)
            });
            if let Err(error) = freed.await {
                return excuse_damage(segment, error);
            }
            tokio::task::coop::consume_budget().await;
        }
    }
}

/// Dropping or truncating a damaged segment must work, or its transaction could never end.
pub(crate) fn excuse_damage(segment: Segment, error: Error) -> Result<()> {
    match error {
        Error::SegmentGone | Error::NotFound(_) => Ok(()),
        Error::Corrupt(_) => {
            tracing::error!(%error, segment = segment.id(), "a segment's space cannot be freed");
            Ok(())
        }
        _ => Err(error),
    }
}
