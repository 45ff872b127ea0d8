//! Oracle's storage DDL: tablespaces, data files, rollback segments and a segment's attributes.

use ashlar_engine::{Allocation, Autoextend, Contents, DataFileSpec, TablespaceSpec};

use super::Parser;
use super::ast::{Ddl, Storage};
use crate::error::{Result, error};

const MEGABYTE: u64 = 1 << 20;
/// A file of no stated size starts with this many bytes, and grows by as many.
const DEFAULT_FILE_BYTES: u64 = 100 * MEGABYTE;

impl Parser<'_> {
    pub(super) fn storage_ddl(&mut self) -> Result<Option<Ddl>> {
        #[rustfmt::skip]
        let verbs = [
            "create tablespace", "create smallfile tablespace", "create temporary tablespace", "create undo tablespace",
            "alter tablespace", "drop tablespace", "create rollback segment", "create public rollback segment",
        ];
        let Some(verb) = self.eat_any(&verbs) else {
            return Ok(None);
        };
        let if_exists = verb == "drop tablespace" && self.eat("if exists");
        let name = self.identifier()?;
        Ok(Some(match verb {
            "create tablespace" | "create smallfile tablespace" => {
                self.tablespace(name, Contents::Permanent)?
            }
            "create temporary tablespace" => self.tablespace(name, Contents::Temporary)?,
            "create undo tablespace" => self.tablespace(name, Contents::Undo)?,
            "alter tablespace" if self.eat_any(&["add datafile", "add tempfile"]).is_some() => {
                let file = self.data_file()?;
                if self.sees(",") {
                    return Err(self.unsupported("adding several data files in one statement"));
                }
                Ddl::AddDataFile(name, file)
            }
            "alter tablespace" => {
                return Err(self.unsupported("ALTER TABLESPACE other than ADD DATAFILE"));
            }
            "drop tablespace" => {
                let contents = self.eat("including contents");
                // Managed files always go with their tablespace.
                self.eat("and datafiles");
                self.refuse(&["keep datafiles"])?;
                self.eat("cascade constraints");
                Ddl::DropTablespace {
                    name,
                    if_exists,
                    contents,
                }
            }
            _ => {
                let tablespace = self.after("tablespace", Self::identifier)?;
                Ddl::CreateRollbackSegment {
                    name,
                    tablespace,
                    public: verb.contains("public"),
                }
            }
        }))
    }

    fn tablespace(&mut self, name: String, contents: Contents) -> Result<Ddl> {
        #[rustfmt::skip]
        let clauses = [
            "datafile", "tempfile", "blocksize", "uniform", "autoallocate", "extent management local",
            "segment space management auto", "online", "permanent", "logging",
        ];
        let mut spec = TablespaceSpec {
            name,
            contents,
            block_size: None,
            allocation: Allocation::Auto,
            files: Vec::new(),
        };
        while let Some(clause) = self.eat_any(&clauses) {
            match clause {
                "datafile" | "tempfile" => spec.files.extend(self.list(Self::data_file)?),
                "blocksize" => spec.block_size = Some(self.size()?.try_into().unwrap_or(u32::MAX)),
                "uniform" => {
                    spec.allocation = Allocation::Uniform {
                        bytes: self.after("size", Self::size)?.unwrap_or(MEGABYTE),
                    }
                }
                "autoallocate" => spec.allocation = Allocation::Auto,
                _ => {}
            }
        }
        #[rustfmt::skip]
        self.refuse(&[
            "extent management dictionary", "segment space management manual", "default storage", "default compress",
            "temporary", "location", "owner", "retention", "encryption",
        ])?;
        if spec.files.is_empty() {
            spec.files.push(default_file(None));
        }
        Ok(Ddl::CreateTablespace(spec))
    }

    fn data_file(&mut self) -> Result<DataFileSpec> {
        let group = match self.optional_string() {
            None => None,
            Some(name) if name.starts_with('+') && !name.contains('/') => {
                Some(name[1..].to_owned())
            }
            Some(name) => {
                let refusal = self.unsupported(&format!("naming a data file ('{name}')"));
                return Err(refusal.with_hint(
                    "Files are named for you. Give no name, or only a disk group, such as '+DATA'.",
                ));
            }
        };
        let mut file = default_file(group);
        if let Some(bytes) = self.after("size", Self::size)? {
            (file.bytes, file.autoextend) = (bytes, None);
        }
        self.refuse(&["reuse"])?;
        if self.eat("autoextend off") {
            file.autoextend = None;
        } else if self.eat("autoextend on") {
            let next_bytes = self
                .after("next", Self::size)?
                .unwrap_or(file.bytes.min(DEFAULT_FILE_BYTES));
            let max_bytes = if self.eat("maxsize unlimited") {
                None
            } else {
                self.after("maxsize", Self::size)?
            };
            file.autoextend = Some(Autoextend {
                next_bytes,
                max_bytes,
            });
        }
        Ok(file)
    }

    fn size(&mut self) -> Result<u64> {
        let (at, count) = (self.at(), self.integer("a size", 1..=i64::MAX)? as u64);
        let shift = ["k", "m", "g", "t"]
            .iter()
            .position(|unit| self.eat(unit))
            .map_or(0, |index| 10 * (index + 1));
        count
            .checked_mul(1 << shift)
            .ok_or_else(|| error!(BAD_PARAMETER, "size is too large").at(at))
    }

    pub(super) fn storage(&mut self) -> Result<Storage> {
        let mut storage = Storage::default();
        let clauses = [
            "tablespace",
            "pctfree",
            "with (",
            "logging",
            "nocompress",
            "noparallel",
            "organization heap",
            "without oids",
        ];
        while let Some(clause) = self.eat_any(&clauses) {
            match clause {
                "tablespace" => storage.tablespace = Some(self.identifier()?),
                "pctfree" => storage.pct_free = Some(self.integer("PCTFREE", 0..=99)? as u8),
                "with (" => {
                    storage.pct_free = self.list(Self::storage_parameter)?.pop();
                    self.expect(")")?;
                }
                _ => {}
            }
        }
        Ok(storage)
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

fn default_file(group: Option<String>) -> DataFileSpec {
    let autoextend = Some(Autoextend {
        next_bytes: DEFAULT_FILE_BYTES,
        max_bytes: None,
    });
    DataFileSpec {
        group,
        bytes: DEFAULT_FILE_BYTES,
        autoextend,
    }
}
