//! Oracle's storage DDL: tablespaces, data files and rollback segments.

use ashlar_engine::{
    Allocation, Autoextend, Contents, DataFileChange, DataFileSpec, TablespaceChange,
    TablespaceSpec,
};

use super::Parser;
use super::ast::{Ddl, FileName};
use crate::error::{Result, error};

const MEGABYTE: u64 = 1 << 20;
/// A file of no stated size starts with this many bytes, and grows by as many.
const DEFAULT_FILE_BYTES: u64 = 100 * MEGABYTE;

impl Parser<'_> {
    pub(super) fn storage_ddl(&mut self) -> Result<Option<Ddl>> {
        if self
            .eat_any(&["alter database datafile", "alter database tempfile"])
            .is_some()
        {
            return self.alter_data_file().map(Some);
        }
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
            "alter tablespace" => self.alter_tablespace(name)?,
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

    fn alter_tablespace(&mut self, name: String) -> Result<Ddl> {
        let verbs = [
            "add datafile",
            "add tempfile",
            "drop datafile",
            "drop tempfile",
            "rename to",
            "read only",
            "read write",
        ];
        let change = match self.eat_any(&verbs) {
            Some("add datafile" | "add tempfile") => {
                TablespaceChange::AddFiles(self.list(Self::data_file)?)
            }
            Some("drop datafile" | "drop tempfile") => {
                return Ok(Ddl::AlterDataFile {
                    file: self.file_name()?,
                    tablespace: Some(name),
                    change: DataFileChange::Drop,
                });
            }
            Some("rename to") => TablespaceChange::Rename(self.identifier()?),
            Some(mode) => TablespaceChange::ReadOnly(mode == "read only"),
            None if self.word(0).starts_with(char::is_alphabetic) => {
                return Err(self.unsupported(&format!(
                    "ALTER TABLESPACE ... {}",
                    self.word(0).to_uppercase()
                )));
            }
            None => return Err(self.unexpected()),
        };
        Ok(Ddl::AlterTablespace(name, change))
    }

    fn alter_data_file(&mut self) -> Result<Ddl> {
        let file = self.file_name()?;
        self.refuse(&["online", "drop"])?;
        let change = match self.after("resize", Self::size)? {
            Some(bytes) => DataFileChange::Resize(bytes),
            None => {
                self.expect("autoextend")?;
                DataFileChange::Autoextend(self.autoextend(DEFAULT_FILE_BYTES)?)
            }
        };
        Ok(Ddl::AlterDataFile {
            file,
            tablespace: None,
            change,
        })
    }

    fn file_name(&mut self) -> Result<FileName> {
        Ok(match self.optional_string() {
            Some(path) => FileName::Path(path),
            None => FileName::Number(self.file_number()?),
        })
    }

    pub(super) fn file_number(&mut self) -> Result<u16> {
        Ok(self.integer("a file's number", 1..=u16::MAX.into())? as u16)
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
            allocation: match contents {
                Contents::Temporary => Allocation::Uniform { bytes: MEGABYTE },
                _ => Allocation::Auto,
            },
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
        if self.eat("autoextend") {
            file.autoextend = self.autoextend(file.bytes.min(DEFAULT_FILE_BYTES))?;
        }
        Ok(file)
    }

    fn autoextend(&mut self, default_step: u64) -> Result<Option<Autoextend>> {
        if self.eat("off") {
            return Ok(None);
        }
        self.expect("on")?;
        let next_bytes = self.after("next", Self::size)?.unwrap_or(default_step);
        let max_bytes = if self.eat("maxsize unlimited") {
            None
        } else {
            self.after("maxsize", Self::size)?
        };
        Ok(Some(Autoextend {
            next_bytes,
            max_bytes,
        }))
    }

    pub(super) fn size(&mut self) -> Result<u64> {
        self.size_from(1)
    }

    pub(super) fn size_or_zero(&mut self) -> Result<u64> {
        self.size_from(0)
    }

    fn size_from(&mut self, least: i64) -> Result<u64> {
        let (at, count) = (self.at(), self.integer("a size", least..=i64::MAX)? as u64);
        let shift = ["k", "m", "g", "t"]
            .iter()
            .position(|unit| self.eat(unit))
            .map_or(0, |index| 10 * (index + 1));
        count
            .checked_mul(1 << shift)
            .ok_or_else(|| error!(BAD_PARAMETER, "size is too large").at(at))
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
