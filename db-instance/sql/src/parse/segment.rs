//! How a table or an index is stored: its attributes, and the statements that change its segment.

use super::Parser;
use super::ast::{Ddl, ObjectKind, SegmentChange, Storage};
use crate::error::{Result, error};

/// INITIAL and NEXT, where they are left out.
const DEFAULT_EXTENT: u64 = 64 << 10;
const MAX_MIN_EXTENTS: i64 = 1 << 20;

/// The size of a first extent and of those that follow it, each of which is `percent` larger than the last but the second.
fn planned_bytes(initial: u64, mut next: u64, percent: u64, extents: u64) -> u64 {
    let mut total = initial;
    for _ in 1..extents {
        total = total.saturating_add(next);
        next = next.saturating_add(next.saturating_mul(percent) / 100);
    }
    total
}

impl Parser<'_> {
    /// Leaves any other ALTER TABLE unread.
    pub(super) fn segment_ddl(&mut self) -> Result<Option<Ddl>> {
        if self.eat("analyze table") {
            let name = self.name()?;
            self.refuse(&["estimate statistics", "validate", "list chained rows"])?;
            let verb = self
                .eat_any(&["compute statistics", "delete statistics"])
                .ok_or_else(|| self.unexpected())?;
            return Ok(Some(Ddl::Analyze {
                name,
                computes: verb == "compute statistics",
            }));
        }
        let start = self.next;
        let kind = match self.eat_any(&["alter table", "alter index"]) {
            Some("alter table") => ObjectKind::Table,
            Some(_) => ObjectKind::Index,
            None => return Ok(None),
        };
        let if_exists = self.eat("if exists");
        self.eat("only");
        let name = self.name()?;
        let verbs: &[_] = match kind {
            ObjectKind::Table => &[
                "allocate extent",
                "deallocate unused",
                "set tablespace",
                "move",
            ],
            _ => &[
                "allocate extent",
                "deallocate unused",
                "set tablespace",
                "rebuild",
                "coalesce",
            ],
        };
        let change = match self.eat_any(verbs) {
            Some("allocate extent") => {
                SegmentChange::Allocate(self.optional_list(Self::extent_size)?.pop())
            }
            Some("deallocate unused") => {
                SegmentChange::Deallocate(self.after("keep", Self::size_or_zero)?)
            }
            Some("set tablespace") => SegmentChange::Replace(Storage {
                tablespace: Some(self.identifier()?),
                ..Storage::default()
            }),
            Some("coalesce") => SegmentChange::Coalesce,
            Some(_) => SegmentChange::Replace(self.storage()?),
            None if ["pctfree", "pctused", "initrans", "maxtrans", "storage"]
                .contains(&self.word(0)) =>
            {
                SegmentChange::Settings(self.storage()?)
            }
            None if kind == ObjectKind::Table => {
                self.next = start;
                return Ok(None);
            }
            None if self.word(0).starts_with(char::is_alphabetic) => {
                return Err(
                    self.unsupported(&format!("ALTER INDEX ... {}", self.word(0).to_uppercase()))
                );
            }
            None => return Err(self.unexpected()),
        };
        self.refuse(&["online"])?;
        Ok(Some(Ddl::AlterSegment {
            kind,
            name,
            if_exists,
            change,
        }))
    }

    fn extent_size(&mut self) -> Result<u64> {
        let size = self.after("size", Self::size)?;
        self.refuse(&["datafile", "instance"])?;
        size.ok_or_else(|| self.unexpected())
    }

    pub(super) fn storage(&mut self) -> Result<Storage> {
        let mut storage = Storage::default();
        #[rustfmt::skip]
        let clauses = [
            "tablespace", "pctfree", "pctused", "initrans", "maxtrans", "storage (", "with (", "logging", "nocompress",
            "noparallel", "organization heap", "without oids", "segment creation immediate",
        ];
        while let Some(clause) = self.eat_any(&clauses) {
            match clause {
                "tablespace" => storage.tablespace = Some(self.identifier()?),
                "pctfree" => storage.pct_free = Some(self.integer("PCTFREE", 0..=99)? as u8),
                "pctused" => self.ignored_setting(&mut storage, "PCTUSED")?,
                "initrans" => storage.init_trans = Some(self.integer("INITRANS", 1..=255)? as u8),
                "maxtrans" => storage.max_trans = Some(self.integer("MAXTRANS", 2..=255)? as u8),
                "storage (" => self.storage_clause(&mut storage)?,
                "with (" => {
                    storage.pct_free = self.list(Self::storage_parameter)?.pop();
                    self.expect(")")?;
                }
                _ => {}
            }
        }
        Ok(storage)
    }

    fn ignored_setting(&mut self, storage: &mut Storage, name: &'static str) -> Result<()> {
        storage.ignored.get_or_insert(name);
        self.integer(name, 0..=99).map(drop)
    }

    fn storage_clause(&mut self, storage: &mut Storage) -> Result<()> {
        #[rustfmt::skip]
        let clauses = [
            "initial", "next", "pctincrease", "minextents", "maxextents unlimited", "maxextents", "freelists",
            "freelist groups", "buffer_pool default",
        ];
        let (mut initial, mut next, mut percent, mut extents) = (None, None, None, None);
        while let Some(clause) = self.eat_any(&clauses) {
            match clause {
                "initial" => initial = Some(self.size()?),
                "next" => next = Some(self.size()?),
                "pctincrease" => {
                    percent = Some(self.integer("PCTINCREASE", 0..=i32::MAX.into())? as u64)
                }
                "minextents" => {
                    extents = Some(self.integer("MINEXTENTS", 1..=MAX_MIN_EXTENTS)? as u64)
                }
                "maxextents unlimited" => storage.max_extents = Some(None),
                "maxextents" => {
                    storage.max_extents =
                        Some(Some(self.integer("MAXEXTENTS", 1..=i32::MAX.into())? as u32))
                }
                "freelists" => self.ignored_setting(storage, "FREELISTS")?,
                "freelist groups" => self.ignored_setting(storage, "FREELIST GROUPS")?,
                _ => {}
            }
        }
        self.refuse(&[
            "maxsize",
            "buffer_pool",
            "flash_cache",
            "cell_flash_cache",
            "encrypt",
        ])?;
        if initial.or(next).or(percent).or(extents).is_some() {
            let [initial, next] = [initial, next].map(|bytes| bytes.unwrap_or(DEFAULT_EXTENT));
            storage.initial_bytes = Some(planned_bytes(
                initial,
                next,
                percent.unwrap_or(0),
                extents.unwrap_or(1),
            ));
        }
        self.expect(")")
    }

    /// PostgreSQL's fill factor, as the share of a block to leave free.
    fn storage_parameter(&mut self) -> Result<u8> {
        let name = self.label()?;
        if name != "fillfactor" {
            return Err(self.unsupported(&format!("storage parameter \"{name}\"")));
        }
        self.expect("=")?;
        let percent = self
            .option_value()?
            .parse::<u8>()
            .ok()
            .filter(|percent| (10..=100).contains(percent));
        Ok(100
            - percent.ok_or_else(|| error!(BAD_PARAMETER, "fillfactor must be from 10 to 100"))?)
    }
}
