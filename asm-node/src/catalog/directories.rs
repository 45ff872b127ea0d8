//! Directories and aliases.
//!
//! A directory exists if it was made, or while a file has a name below it. An alias is never
//! given to a directory, nor below a file. The parents of a directory that was made were made too.

use std::collections::BTreeSet;

use ashlar_proto::asm::{self, Failure, failure::Code};

use super::{Applied, Catalog, failure, invalid, names};

const MAX_DIRECTORIES: usize = 4096;

/// The directories above a path and below its group, from the top down.
fn parents(path: &str) -> impl Iterator<Item = &str> {
    (path.match_indices('/').skip(1)).map(|(end, _)| &path[..end])
}

impl Catalog {
    /// The group of `+GROUP/a/b`, and the path as it is kept.
    fn locate(&self, path: &str) -> Result<(u32, String), Failure> {
        let parts = path.trim_end_matches('/').split_once('/');
        let Some((group, below)) = parts.filter(|(group, _)| group.starts_with('+')) else {
            return Err(invalid(format!(
                "{} is not a directory within a disk group; write it as +GROUP/name",
                names::quoted(path)
            )));
        };
        let named = self.group_named(group)?;
        Ok((
            named.id,
            names::alias(&named.name, &format!("{group}/{below}"))?,
        ))
    }

    /// The files that have a name below a directory. One with both there comes twice.
    fn files_below(&self, path: &str) -> impl Iterator<Item = u64> {
        let prefix = names::key(path) + "/";
        (self.names.range(prefix.clone()..))
            .take_while(move |(name, _)| name.starts_with(&prefix))
            .map(|(_, &id)| id)
    }

    fn was_made(&self, group: u32, path: &str) -> bool {
        self.directories.contains_key(&(group, names::key(path)))
    }

    pub(super) fn is_directory(&self, path: &str) -> bool {
        self.locate(path).is_ok_and(|(group, path)| {
            self.was_made(group, &path) || self.files_below(&path).next().is_some()
        })
    }

    /// Whether a file or directory can come to be at `path`, as far as other files go.
    fn check_no_file_on(&self, path: &str) -> Result<(), Failure> {
        let is_file = |path: &&str| self.names.contains_key(&names::key(path));
        let message = match parents(path).find(is_file) {
            Some(parent) => {
                format!("{parent} is a file, not a directory; choose another name than {path}")
            }
            None if is_file(&path) => {
                format!("{path} already exists; remove it, or choose another name")
            }
            None => return Ok(()),
        };
        Err(failure(Code::Exists, message))
    }

    pub(super) fn check_alias_free(&self, alias: &str) -> Result<(), Failure> {
        if self.is_directory(alias) {
            let message = format!("{alias} is a directory; choose another name, or one within it");
            return Err(failure(Code::Exists, message));
        }
        self.check_no_file_on(alias)
    }

    pub(super) fn set_alias(&mut self, set: &asm::SetAlias) -> Applied {
        let record = &self.file_named(&set.name)?.record;
        let (id, name, old) = (record.id, &record.name, record.alias.clone());
        let alias = match (old.is_empty(), set.alias.is_empty()) {
            (true, true) => {
                let message =
                    format!("{name} has no alias; to delete the file, use `cluster-admin rm`");
                return Err(failure(Code::NotFound, message));
            }
            (false, false) => {
                let message = format!(
                    "{name} has the alias {old}, and a file has only one; remove that with `cluster-admin rmalias`"
                );
                return Err(failure(Code::Exists, message));
            }
            (true, false) => {
                let alias = names::alias(&self.groups[&record.group].name, &set.alias)?;
                self.check_alias_free(&alias)?;
                alias
            }
            (false, true) => String::new(),
        };
        self.names.remove(&names::key(&old));
        self.files
            .entry(id)
            .and_modify(|file| file.record.alias = alias);
        self.enter_names(id);
        Ok(0)
    }

    pub(super) fn make_directory(&mut self, path: &str) -> Applied {
        let (group, path) = self.locate(path)?;
        self.check_no_file_on(&path)?;
        let missing: Vec<&str> = (parents(&path).chain([path.as_str()]))
            .filter(|path| !self.was_made(group, path))
            .collect();
        if self.directories.len() + missing.len() > MAX_DIRECTORIES {
            return Err(invalid(format!(
                "at most {MAX_DIRECTORIES} directories can be made; remove some, or just name a \
                 file within this one, which needs no directory made"
            )));
        }
        for path in missing {
            self.enter_directory(asm::Directory {
                group,
                path: path.to_owned(),
            });
        }
        Ok(0)
    }

    pub(super) fn enter_directory(&mut self, directory: asm::Directory) {
        let key = (directory.group, names::key(&directory.path));
        self.directories.insert(key, directory);
    }

    pub(super) fn remove_directory(&mut self, session: u64, path: &str) -> Applied {
        let (_, path) = self.locate(path)?;
        if !self.is_directory(&path) {
            let message =
                format!("there is no directory {path}; `cluster-admin ls` shows those there are");
            return Err(failure(Code::NotFound, message));
        }
        let files: BTreeSet<u64> = self.files_below(&path).collect();
        for id in &files {
            self.check_deletable(session, &self.files[id].record)?;
        }
        for id in files {
            self.remove_file(id);
        }
        let removed = names::key(&path);
        self.directories
            .retain(|(_, key), _| *key != removed && parents(key).all(|parent| parent != removed));
        Ok(0)
    }

    /// The paths of the directories that were made in a group, or in any if that is empty.
    pub(super) fn directories_of(&self, group: &str) -> Result<Vec<String>, Failure> {
        let group = match group {
            "" => None,
            name => Some(self.group_named(name)?.id),
        };
        let within = (self.directories.values()).filter(|it| group.is_none_or(|id| it.group == id));
        Ok(within.map(|it| it.path.clone()).collect())
    }
}
