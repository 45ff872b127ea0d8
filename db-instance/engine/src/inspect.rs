//! Explains blocks, and lists those in the cache. Values and keys are never shown: some are secrets.

use std::fmt::Write;

use crate::access::btree;
use crate::block::piece::Piece;
use crate::block::{BODY, Block, Kind};
use crate::database::Database;
use crate::error::{Error, Result};
use crate::ids::BlockAddress;
use crate::space::segment::{Extent, Header};
use crate::space::{self, free_space};

/// A block that this instance has in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CachedBlock {
    pub file: u16,
    pub block: u32,
    /// The id of its segment, or zero.
    pub segment: u32,
    pub exclusive: bool,
    /// Whether this instance has yet to write it.
    pub dirty: bool,
}

/// The parts of a block, each with what it says.
#[derive(Default)]
struct Dump(Vec<(String, String)>);

impl Database {
    pub fn cached_blocks(&self) -> Vec<CachedBlock> {
        let mut blocks = Vec::new();
        self.txns().cache.each_block(|block, exclusive, dirty| {
            let address = block.address();
            blocks.push(CachedBlock {
                file: address.file(),
                block: address.block(),
                segment: block.segment(),
                exclusive,
                dirty,
            });
        });
        blocks.sort_unstable_by_key(|cached| (cached.file, cached.block));
        blocks
    }

    /// The parts of the current version of a data file's block, each with what it says.
    pub async fn dump_block(&self, file: u16, block: u32) -> Result<Vec<(String, String)>> {
        let files = self.data_files().await?;
        let info = files.iter().find(|info| info.number == file);
        let info =
            info.ok_or_else(|| Error::NotFound(format!("data file {file} does not exist")))?;
        let blocks = info.bytes / u64::from(info.block_size);
        if u64::from(block) >= blocks {
            return Err(Error::Invalid(format!(
                "data file {file} has blocks 0 to {}",
                blocks - 1
            )));
        }
        let mut dump = Dump::default();
        dump.add("file", &info.name);
        match self
            .life()
            .guard(self.txns().cache.read(BlockAddress::new(file, block)))
            .await
        {
            Ok(block) => dump.block(&block)?,
            Err(Error::Corrupt(why)) => dump.add(
                "kind",
                format!("never formatted, temporary, or damaged: {why}"),
            ),
            Err(error) => return Err(error),
        }
        Ok(dump.0)
    }
}

impl Dump {
    fn add(&mut self, part: impl ToString, value: impl ToString) {
        self.0.push((part.to_string(), value.to_string()));
    }

    fn link(&mut self, part: &str, address: BlockAddress) {
        if address != BlockAddress::NONE {
            self.add(part, address);
        }
    }

    fn block(&mut self, block: &Block) -> Result<()> {
        let kind = match block.kind() {
            Kind::Free => "header of a dropped segment",
            Kind::Control => "control records",
            Kind::FileHeader => "file header",
            Kind::ExtentBitmap => "extent bitmap",
            Kind::SegmentHeader => "segment header",
            Kind::ExtentMap => "page of an extent map",
            Kind::SpaceMap => "space map",
            Kind::Heap => "table block",
            Kind::Index if block.position() == 0 => "index leaf",
            Kind::Index if block.position() == btree::FREE => "free index block",
            Kind::Index => "index branch",
            Kind::TransactionTable => "transaction table",
            Kind::Undo => "undo",
        };
        self.add("kind", kind);
        self.add("size", block.size());
        self.add("segment", block.segment());
        self.add("SCN", block.scn().0);
        match block.kind() {
            Kind::Free | Kind::Control | Kind::Undo => {}
            Kind::FileHeader => space::explain_file_header(block)
                .into_iter()
                .for_each(|(part, value)| self.add(part, value)),
            Kind::ExtentBitmap => self.add(
                "units in use",
                block
                    .array::<u8>(BODY)
                    .iter()
                    .map(|byte| byte.count_ones())
                    .sum::<u32>(),
            ),
            Kind::SegmentHeader => self.segment_header(&Header::of_any(block)?),
            Kind::ExtentMap => self.extents("entry", block.array(BODY)),
            Kind::SpaceMap => free_space::census(block)
                .into_iter()
                .for_each(|(class, count)| self.add(class, count)),
            Kind::Heap => self.heap(block)?,
            Kind::Index => self.index(block),
            Kind::TransactionTable => crate::txn::explain_slots(block)
                .for_each(|(slot, state)| self.add(format!("slot {slot}"), state)),
        }
        Ok(())
    }

    fn segment_header(&mut self, header: &Header<'_>) {
        let fields = header.fields;
        self.add("purpose", header.purpose.noun());
        self.add("tablespace", fields.tablespace);
        self.add("PCTFREE", fields.pct_free);
        self.add("INITRANS", fields.init_trans);
        self.add("MAXTRANS", fields.max_trans);
        self.add("blocks", fields.blocks);
        self.add("high water mark", fields.high_water);
        self.add("extents", fields.extents);
        self.link("first free block", fields.free_block);
        self.link("first empty leaf", fields.first_empty);
        self.extents("extent", header.extents);
        self.extents("page", header.pages);
    }

    fn extents(&mut self, noun: &str, extents: &[Extent]) {
        for (place, Extent { first, blocks }) in
            extents.iter().take_while(|it| it.blocks != 0).enumerate()
        {
            self.add(
                format!("{noun} {place}"),
                format!("{blocks} blocks, from {first}"),
            );
        }
    }

    fn heap(&mut self, block: &Block) -> Result<()> {
        self.add("free bytes", block.free());
        for (number, itl) in (1..).zip(block.itls()) {
            let state = match (itl.may_hold_locks(), itl.ended_by.get()) {
                (true, _) => format!(
                    "transaction {}, not cleaned out, {} bytes of credit",
                    itl.xid, itl.credit
                ),
                (false, 0) => "unused".to_owned(),
                (false, scn) => format!("transaction {}, ended by SCN {scn}", itl.xid),
            };
            self.add(format!("ITL {number}"), state);
        }
        for (slot, cell) in block.cells().enumerate() {
            let piece = Piece::parse(cell.get(1..).unwrap_or_default())
                .map_err(|malformed| malformed.at(block.address()))?;
            let mut text = match piece {
                None if cell.is_empty() => "unused".to_owned(),
                None => "deleted".to_owned(),
                Some(piece) => {
                    let lengths = piece.columns.columns().map(|column| {
                        column.map_or("null".to_owned(), |bytes| bytes.len().to_string())
                    });
                    let role = if piece.head { "head" } else { "piece" };
                    format!(
                        "{role} of {} bytes, column lengths ({})",
                        cell.len(),
                        lengths.collect::<Vec<_>>().join(", ")
                    )
                }
            };
            if let Some(next) = piece.and_then(|piece| piece.next) {
                write!(text, ", continued at {next}").ok();
            }
            if let Some(lock @ 1..) = cell.first() {
                write!(text, ", ITL {lock}").ok();
            }
            self.add(format!("row {slot}"), text);
        }
        Ok(())
    }

    fn index(&mut self, block: &Block) {
        if block.position() != btree::FREE {
            self.add("height", block.position());
            self.add("free bytes", block.free());
        }
        self.link("next in its list", block.link());
        for slot in 0..block.cell_count() {
            self.add(format!("entry {slot}"), btree::explain_cell(block, slot));
        }
    }
}
