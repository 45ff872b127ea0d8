//! Files: their creation, their names and their deletion.

use ashlar_asm_client::FileType;
use ashlar_asm_client::internal::Layout;
use ashlar_proto::asm::{self, Failure, delete_file::Which, failure::Code};

use super::{Applied, Catalog, ExtentMap, StoredFile, failure, invalid, names};

const FINE_STRIPE_BYTES: u32 = 128 << 10;
const FINE_STRIPE_WIDTH: u32 = 8;

fn tag_key(file: &asm::File) -> Option<(String, i32, u64)> {
    (!file.database.is_empty()).then(|| (file.database.clone(), file.file_type, file.tag))
}

fn name_keys(file: &asm::File) -> impl Iterator<Item = String> {
    [&file.name, &file.alias]
        .into_iter()
        .filter(|name| !name.is_empty())
        .map(|name| names::key(name))
}

impl Catalog {
    pub(super) fn file(&self, id: u64) -> Result<&StoredFile, Failure> {
        self.files
            .get(&id)
            .ok_or_else(|| failure(Code::NotFound, "the file has been deleted"))
    }

    pub(super) fn file_named(&self, name: &str) -> Result<&StoredFile, Failure> {
        match self.names.get(&names::key(name)) {
            Some(&id) => self.file(id),
            None if self.is_directory(name) => Err(failure(
                Code::NotFound,
                format!(
                    "{} is a directory; name a file within it, or remove all of it with `cluster-admin rm -r`",
                    names::quoted(name)
                ),
            )),
            None => Err(failure(
                Code::NotFound,
                format!(
                    "there is no file {}; `cluster-admin ls` shows those there are",
                    names::quoted(name)
                ),
            )),
        }
    }

    pub(super) fn create_file(&mut self, session: u64, create: asm::CreateFile) -> Applied {
        self.live_session(session)?;
        let file_type = FileType::from(create.file_type());
        let (group, template) = self.destination(&create.group, file_type)?;
        if !create.database.is_empty() {
            names::check_word("database", &create.database)?;
        }
        let database = create.database.to_ascii_lowercase();
        let folder = if database.is_empty() {
            "asm"
        } else {
            &database
        };
        let label = names::label(&create.label);
        let mut record = asm::File {
            id: self.applied,
            group: group.id,
            name: format!(
                "+{}/{folder}/{file_type}/{label}.{}.1",
                group.name, group.next_file_number
            ),
            file_type: create.file_type().into(),
            block_size: create.block_size,
            blocks: 0,
            database,
            tag: create.tag,
            alias: if create.alias.is_empty() {
                String::new()
            } else {
                names::alias(&group.name, &create.alias)?
            },
            salt: create.salt,
            copies: template.copies,
            au_bytes: group.au_bytes,
            stripe_bytes: group.au_bytes,
            stripe_width: 1,
            creator: session,
            created_unix_seconds: create.created_unix_seconds,
            first_version: 0,
            holds: Vec::new(),
        };
        if template.fine {
            (record.stripe_bytes, record.stripe_width) = (FINE_STRIPE_BYTES, FINE_STRIPE_WIDTH);
        }
        if create.hold != 0 && record.database.is_empty() {
            let number = create.hold;
            record.holds.push(asm::Hold { session, number });
        }
        let layout = Layout::of(&record).ok_or_else(|| {
            invalid(format!(
                "a block cannot be {} bytes; choose 2, 4, 8, 16 or 32 KB",
                create.block_size
            ))
        })?;
        let next_file_number = group.next_file_number.checked_add(1);
        let next_file_number = next_file_number
            .ok_or_else(|| invalid("the group has run out of file numbers; use a new group"))?;
        self.check_names_free(&record)?;

        self.groups
            .entry(record.group)
            .and_modify(|group| group.next_file_number = next_file_number);
        self.files.insert(
            record.id,
            StoredFile {
                record,
                layout,
                extents: ExtentMap::default(),
            },
        );
        Ok(self.applied)
    }

    fn check_names_free(&self, file: &asm::File) -> Result<(), Failure> {
        if !file.alias.is_empty() {
            self.check_alias_free(&file.alias)?;
        }
        match tag_key(file).and_then(|key| self.tags.get(&key)) {
            Some(other) => {
                let (database, other) = (&file.database, &self.files[other].record.name);
                Err(failure(
                    Code::Exists,
                    format!("database {database} already has this file, as {other}; open that one"),
                ))
            }
            None => Ok(()),
        }
    }

    pub(super) fn complete_file(&mut self, session: u64, id: u64) -> Applied {
        self.live_session(session)?;
        let record = &self.file(id)?.record;
        if record.creator != 0 {
            if record.creator != session {
                return Err(invalid(
                    "only the session that created a file can complete it",
                ));
            }
            self.check_names_free(record)?;
            self.files
                .entry(id)
                .and_modify(|file| file.record.creator = 0);
            self.enter_names(id);
        }
        Ok(0)
    }

    pub(super) fn enter_names(&mut self, id: u64) {
        let record = &self.files[&id].record;
        self.names.extend(name_keys(record).map(|key| (key, id)));
        self.tags.extend(tag_key(record).map(|key| (key, id)));
    }

    pub(super) fn delete_file(&mut self, session: u64, delete: asm::DeleteFile) -> Applied {
        self.live_session(session)?;
        let record = match delete.which.ok_or_else(|| invalid("no file was named"))? {
            Which::Name(name) => {
                let record = &self.file_named(&name)?.record;
                self.check_deletable(session, record)?;
                record
            }
            Which::Id(id) => {
                let record = &self.file(id)?.record;
                if record.creator != session {
                    return Err(invalid(format!(
                        "{} is not an incomplete file of this session; delete it by name",
                        record.name
                    )));
                }
                record
            }
        };
        self.remove_file(record.id);
        Ok(0)
    }

    /// Its units can be reused at once: a node admits a write for the next file only
    /// after it has applied this, and orders that behind writes admitted earlier.
    pub(super) fn remove_file(&mut self, id: u64) {
        let Some(StoredFile {
            record,
            layout,
            extents,
        }) = self.files.remove(&id)
        else {
            return;
        };
        self.free_extents(&record, layout, 0, extents.iter());
        self.layout_changed();
        if record.creator == 0 {
            for key in name_keys(&record) {
                self.names.remove(&key);
            }
            if let Some(key) = tag_key(&record) {
                self.tags.remove(&key);
            }
        }
    }
}
