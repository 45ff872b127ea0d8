//! The control file: what the database consists of.
//!
//! ```text
//! | 0 header | 1..=62 checkpoints | 64.. tablespaces | 80.. data files | 144.. rollback segments | 176..256 quotas |
//! ```
//!
//! Apart from the checkpoints, its blocks go through the global cache and the redo like any others.
//! A section is an array of 128-byte records, used from the front.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::block::{self, BODY, Block, Kind, Layout, Op, body_len};
use crate::cache::{Attempt, Blocks, Change};
use crate::error::{Error, Result};
use crate::files::{Files, NewFile, Role};
use crate::ids::{BlockAddress, Scn, Segment};
use crate::redo::double_write::{Image, write_runs};

const BLOCK_SIZE: usize = 8192;
const BLOCKS: u32 = 256;
const HEADER: BlockAddress = BlockAddress::new(0, 0);
const RECORD_LEN: usize = 128;
const PER_BLOCK: usize = body_len(BLOCK_SIZE) / RECORD_LEN;

/// The first byte of a record. No record after one that was never used has been used.
const NEVER_USED: u8 = 0;
pub(crate) const FREE: u8 = 1;
pub(crate) const ONLINE: u8 = 2;
/// A data file that its session has yet to add, or to delete. If the session dies, it is deleted.
pub(crate) const IN_TRANSIT: u8 = 3;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Header {
    /// For tablespaces that choose none.
    pub(crate) block_size: U32,
    pub(crate) last_object: U32,
    pub(crate) last_tablespace: U32,
    pub(crate) last_file: U16,
    /// The root table, or zeros until the database is fully created.
    pub(crate) root: [u8; 20],
}

#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Name {
    length: u8,
    bytes: [u8; 63],
}

impl Name {
    pub(crate) fn new(text: &str) -> Result<Name> {
        let mut name = Name {
            length: text.len() as u8,
            bytes: [0; 63],
        };
        let room = name
            .bytes
            .get_mut(..text.len())
            .filter(|room| !room.is_empty());
        room.ok_or_else(|| Error::Invalid(format!("the name \"{text}\" must have 1 to 63 bytes")))?
            .copy_from_slice(text.as_bytes());
        Ok(name)
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&String::from_utf8_lossy(
            self.bytes.get(..self.length.into()).unwrap_or_default(),
        ))
    }
}

/// A record of one of the sections.
pub(crate) trait Record: Layout + Copy {
    const BLOCKS: std::ops::Range<u32>;
    const PLURAL: &str;
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct TablespaceRecord {
    pub(crate) state: u8,
    pub(crate) contents: u8,
    pub(crate) number: U32,
    pub(crate) block_size: U32,
    /// Zero for AUTOALLOCATE.
    pub(crate) uniform_bytes: U64,
    pub(crate) name: Name,
    pub(crate) read_only: u8,
}

impl Record for TablespaceRecord {
    const BLOCKS: std::ops::Range<u32> = 64..80;
    const PLURAL: &str = "tablespaces";
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct FileRecord {
    pub(crate) state: u8,
    pub(crate) number: U16,
    pub(crate) tablespace: U32,
    /// Who is adding or deleting it.
    pub(crate) session: U64,
}

impl Record for FileRecord {
    const BLOCKS: std::ops::Range<u32> = 80..144;
    const PLURAL: &str = "data files";
}

/// A rollback segment's number is its record's index plus one.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct RollbackRecord {
    pub(crate) state: u8,
    pub(crate) public: u8,
    pub(crate) tablespace: U32,
    /// The session that acquired it, or zero. A dead session's is let go once its transactions are over.
    pub(crate) owner: U64,
    pub(crate) segment: Segment,
    pub(crate) name: Name,
}

impl Record for RollbackRecord {
    const BLOCKS: std::ops::Range<u32> = 144..176;
    const PLURAL: &str = "rollback segments";
}

/// What one owner has of one tablespace.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct QuotaRecord {
    pub(crate) state: u8,
    pub(crate) owner: U32,
    pub(crate) tablespace: U32,
    pub(crate) bytes: U64,
    /// The greatest number for none.
    pub(crate) limit: U64,
}

impl Record for QuotaRecord {
    const BLOCKS: std::ops::Range<u32> = 176..BLOCKS;
    const PLURAL: &str = "pairs of a user and a tablespace that they use";
}

/// Makes the control file of a new database.
pub(crate) async fn create(files: &Files, block_size: u32) -> Result<()> {
    let scn = Scn(1);
    let new = |block| {
        Block::new(
            BlockAddress::new(0, block),
            BLOCK_SIZE,
            Kind::Control,
            0,
            scn,
        )
    };
    let header = Header {
        block_size: block_size.into(),
        last_object: U32::ZERO,
        last_tablespace: U32::ZERO,
        last_file: U16::ZERO,
        root: [0; 20],
    };
    let first = block::patched(new(0), BODY, &header);
    let images: Vec<Image> = [first]
        .into_iter()
        .chain((TablespaceRecord::BLOCKS.start..BLOCKS).map(new))
        .map(Image::from)
        .collect();
    let label = "current".to_owned();
    let file = files
        .create(NewFile {
            role: Role::CONTROL,
            group: None,
            label,
            block_size: BLOCK_SIZE,
            blocks: BLOCKS.into(),
        })
        .await?;
    write_runs(&file, &images).await?;
    Ok(file.complete().await?)
}

pub(crate) fn header(blocks: Blocks<'_>) -> Attempt<Header> {
    Ok(*blocks.read(HEADER)?.of_kind(Kind::Control)?.at(BODY))
}

/// Changes the header. At most once in a change, since a change does not see its own ops.
pub(crate) fn edit_header<T>(
    change: &mut Change<'_>,
    edit: impl FnOnce(&mut Header) -> Result<T>,
) -> Attempt<T> {
    let mut header: Header = *change.write(HEADER)?.of_kind(Kind::Control)?.at(BODY);
    let value = edit(&mut header)?;
    change.emit(HEADER, Op::patch(BODY, &header));
    Ok(value)
}

/// In the change that created `root`, and so has the header.
pub(crate) fn set_root(change: &mut Change<'_>, root: Segment) {
    change.emit(
        HEADER,
        Op::patch(BODY + std::mem::offset_of!(Header, root), &root),
    );
}

pub(crate) fn next_object_id(change: &mut Change<'_>) -> Attempt<u32> {
    edit_header(change, |header| {
        let id =
            header.last_object.get().checked_add(1).ok_or_else(|| {
                Error::Limit("the database has used all its object ids".to_owned())
            })?;
        header.last_object.set(id);
        Ok(id)
    })
}

fn capacity<T: Record>() -> usize {
    const { assert!(size_of::<T>() <= RECORD_LEN) };
    T::BLOCKS.len() * PER_BLOCK
}

fn place<T: Record>(index: usize) -> Result<(BlockAddress, usize)> {
    if index >= capacity::<T>() {
        return Err(Error::Limit(format!(
            "a database holds at most {} {}",
            capacity::<T>(),
            T::PLURAL
        )));
    }
    Ok((
        BlockAddress::new(0, T::BLOCKS.start + (index / PER_BLOCK) as u32),
        BODY + index % PER_BLOCK * RECORD_LEN,
    ))
}

pub(crate) fn get<T: Record>(blocks: Blocks<'_>, index: usize) -> Attempt<T> {
    let (address, offset) = place::<T>(index)?;
    Ok(*blocks.read(address)?.of_kind(Kind::Control)?.at(offset))
}

pub(crate) fn put<T: Record>(change: &mut Change<'_>, index: usize, record: &T) -> Attempt<()> {
    let (address, offset) = place::<T>(index)?;
    change.write(address)?;
    change.emit(address, Op::patch(offset, record));
    Ok(())
}

/// The records in use, with their indexes.
pub(crate) fn all<T: Record>(blocks: Blocks<'_>) -> Attempt<Vec<(usize, T)>> {
    let mut records = Vec::new();
    for index in 0..capacity::<T>() {
        let record: T = get(blocks, index)?;
        match record.as_bytes()[0] {
            NEVER_USED => break,
            FREE => {}
            _ => records.push((index, record)),
        }
    }
    Ok(records)
}

/// The first index that [`all`] did not give.
pub(crate) fn vacant<T>(used: &[(usize, T)]) -> usize {
    used.iter()
        .enumerate()
        .take_while(|(place, (index, _))| place == index)
        .count()
}

/// Puts a record in the first vacant place, and gives its index.
pub(crate) fn add<T: Record>(change: &mut Change<'_>, record: &T) -> Attempt<usize> {
    let index = vacant(&all::<T>(**change)?);
    put(change, index, record)?;
    Ok(index)
}

pub(crate) fn tablespace_named(
    blocks: Blocks<'_>,
    name: &str,
) -> Attempt<(usize, TablespaceRecord)> {
    let wanted = Name::new(name).ok();
    let found = all::<TablespaceRecord>(blocks)?
        .into_iter()
        .find(|(_, record)| Some(record.name) == wanted);
    Ok(found.ok_or_else(|| Error::NotFound(format!("tablespace \"{name}\" does not exist")))?)
}

pub(crate) fn tablespace_numbered(blocks: Blocks<'_>, number: U32) -> Attempt<TablespaceRecord> {
    let found = all::<TablespaceRecord>(blocks)?
        .into_iter()
        .find(|(_, record)| record.number == number);
    Ok(found
        .ok_or_else(|| Error::NotFound(format!("tablespace {number} has been dropped")))?
        .1)
}

/// The numbers of a tablespace's files.
pub(crate) fn files_of(blocks: Blocks<'_>, tablespace: U32) -> Attempt<Vec<u16>> {
    let files = all::<FileRecord>(blocks)?.into_iter().map(|(_, file)| file);
    Ok(files
        .filter(|file| file.state == ONLINE && file.tablespace == tablespace)
        .map(|file| file.number.get())
        .collect())
}
