//! The plain values that describe files and their blocks.

use std::fmt;
use std::time::{Duration, SystemTime};

use ashlar_proto::asm;
use bytes::{Bytes, BytesMut};

/// The last bytes of every block: its version and a CRC32C. This crate fills and checks them.
pub const TRAILER_LEN: usize = 12;

/// Names a session. Never reused, and never 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SessionId(pub u64);

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What a file is for, which decides its default template.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum FileType {
    Control,
    Data,
    Temp,
    Redo,
    DoubleWrite,
    Other,
}

impl From<FileType> for asm::FileType {
    fn from(file_type: FileType) -> Self {
        match file_type {
            FileType::Control => Self::Control,
            FileType::Data => Self::Data,
            FileType::Temp => Self::Temp,
            FileType::Redo => Self::Redo,
            FileType::DoubleWrite => Self::DoubleWrite,
            FileType::Other => Self::Other,
        }
    }
}

impl From<asm::FileType> for FileType {
    fn from(file_type: asm::FileType) -> Self {
        match file_type {
            asm::FileType::Control => Self::Control,
            asm::FileType::Data => Self::Data,
            asm::FileType::Temp => Self::Temp,
            asm::FileType::Redo => Self::Redo,
            asm::FileType::DoubleWrite => Self::DoubleWrite,
            asm::FileType::Other => Self::Other,
        }
    }
}

/// Prints the name that the type has in system names, such as `datafile`.
impl fmt::Display for FileType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            FileType::Control => "controlfile",
            FileType::Data => "datafile",
            FileType::Temp => "tempfile",
            FileType::Redo => "onlinelog",
            FileType::DoubleWrite => "doublewrite",
            FileType::Other => "file",
        })
    }
}

/// A file to create.
#[derive(Clone, Debug)]
pub struct FileSpec {
    /// `DATA` or `+DATA`, in any letter case. `DATA(name)` asks for a template other than the type's.
    pub group: String,
    pub file_type: FileType,
    /// A power of two from 2 to 32 KB, trailer included.
    pub block_size: u32,
    pub blocks: u64,
    pub database: Option<String>,
    /// The owner's own number. Within a database, complete files of one type have distinct tags.
    pub tag: u64,
    /// The `users` of `+DATA/ashlar/datafile/users.256.1`. Characters that a
    /// name cannot hold become `_`.
    pub label: String,
    /// A second name: `+DATA/backups/monday`, or just `backups/monday`.
    pub alias: Option<String>,
}

/// What the catalog knows of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileInfo {
    /// Its system name. It answers to that only once it is complete.
    pub name: String,
    pub alias: Option<String>,
    pub file_type: FileType,
    pub database: Option<String>,
    pub tag: u64,
    pub block_size: u32,
    pub blocks: u64,
    pub copies: u32,
    pub fine_striped: bool,
    /// What all its copies take on the disks.
    pub space_bytes: u64,
    pub created: SystemTime,
    /// The sessions that had it open, once for each opening. None is listed for a database's file.
    pub holders: Vec<SessionId>,
}

impl FileInfo {
    pub(crate) fn new(file: &asm::File) -> FileInfo {
        let present = |text: &String| (!text.is_empty()).then(|| text.clone());
        let aus = crate::internal::Layout::of(file).map_or(0, |it| it.aus(it.extents(file.blocks)));
        FileInfo {
            name: file.name.clone(),
            alias: present(&file.alias),
            file_type: file.file_type().into(),
            database: present(&file.database),
            tag: file.tag,
            block_size: file.block_size,
            blocks: file.blocks,
            copies: file.copies,
            fine_striped: file.stripe_width > 1,
            space_bytes: aus.saturating_mul(u64::from(file.au_bytes) * u64::from(file.copies)),
            created: unix_time(file.created_unix_seconds),
            holders: file
                .holds
                .iter()
                .map(|hold| SessionId(hold.session))
                .collect(),
        }
    }

    /// The name of its disk group.
    pub fn group(&self) -> &str {
        let group = self.name.split('/').next().unwrap_or_default();
        group.trim_start_matches('+')
    }

    /// Its number in its group, which is never reused: the 256 of `users.256.1`.
    pub fn number(&self) -> u32 {
        let number = self.name.rsplit('.').nth(1);
        number.and_then(|it| it.parse().ok()).unwrap_or(0)
    }
}

/// A time from the catalog. One past the year 9999 is held to that.
pub(crate) fn unix_time(seconds: u64) -> SystemTime {
    const LATEST_SECONDS: u64 = 253_402_300_799;
    SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.min(LATEST_SECONDS))
}

/// A block that passed its checksum.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    pub version: u64,
    /// The whole block, trailer included. It shares the buffer that it arrived
    /// in, so copy it rather than keep it for long.
    pub data: Bytes,
}

/// Consecutive blocks to write.
#[derive(Clone, Debug)]
pub struct Run {
    pub first: u64,
    /// Whole blocks. The last [`TRAILER_LEN`] bytes of each are overwritten.
    pub data: BytesMut,
    /// One for each block. A block's version must never go down.
    pub versions: Vec<u64>,
}

/// The state of one copy of an extent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CopyState {
    /// Read and written.
    #[default]
    Current,
    /// Written, and being filled from a current copy.
    Building,
    /// Has missed a write. Neither read nor written.
    Stale,
    /// Has been replaced. It is written until its node is sure to serve no more reads of it.
    Leaving,
}
