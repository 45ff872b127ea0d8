//! The tree of names: directories, system names and aliases.

use std::collections::BTreeMap;

use ashlar_proto::asm::{self, command::Action, question::About};

use crate::{Admin, Error, FileInfo};

/// A directory below a group, or one of a file's names.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// In full, as in `+DATA/backups`.
    pub path: String,
    /// A system name, or a directory that only system names brought about.
    pub system: bool,
    /// `None` for a directory.
    pub file: Option<FileInfo>,
}

impl Admin {
    /// Every name in one group, or in all, in order. A directory comes just before its contents.
    pub async fn entries(&self, group: Option<&str>) -> Result<Vec<Entry>, Error> {
        let about = About::Directories(group.unwrap_or_default().to_owned());
        let directories = self.control.query(about).await?.directories;
        Ok(tree(&directories, &self.files(group).await?))
    }

    /// Makes a directory and its missing parents, which stay until they are removed.
    pub async fn make_directory(&self, path: &str) -> Result<(), Error> {
        let path = path.to_owned();
        self.apply(Action::MakeDirectory(asm::MakeDirectory { path }))
            .await
    }

    /// Removes a directory and deletes every file that has a name below it. If one of them is open
    /// or a database's, nothing is removed.
    pub async fn remove_directory(&self, path: &str) -> Result<(), Error> {
        let path = path.to_owned();
        self.apply(Action::RemoveDirectory(asm::RemoveDirectory { path }))
            .await
    }

    /// Gives a file its one alias, in its own group. `None` takes the alias away and keeps the file.
    pub async fn set_alias(&self, name: &str, alias: Option<&str>) -> Result<(), Error> {
        if alias == Some("") {
            return Err(Error::invalid(
                "the alias is empty; write it as +GROUP/name",
            ));
        }
        let (name, alias) = (name.to_owned(), alias.unwrap_or_default().to_owned());
        self.apply(Action::SetAlias(asm::SetAlias { name, alias }))
            .await
    }
}

fn tree(directories: &[String], files: &[FileInfo]) -> Vec<Entry> {
    let made = directories.iter().map(|path| (path, false, None));
    let aliases = (files.iter()).filter_map(|file| Some((file.alias.as_ref()?, false, Some(file))));
    let system_names = files.iter().map(|file| (&file.name, true, Some(file)));
    let mut entries = BTreeMap::new();
    for (path, system, file) in made.chain(aliases).chain(system_names) {
        let parents = (path.match_indices('/').skip(1)).map(|(end, _)| (&path[..end], None));
        for (path, file) in parents.chain([(path.as_str(), file)]) {
            // With the lowest character for a separator, nothing sorts between a directory and its contents.
            let key = (path.to_lowercase().replace('/', "\0"), file.is_none());
            entries.entry(key).or_insert_with(|| Entry {
                path: path.to_owned(),
                system,
                file: file.cloned(),
            });
        }
    }
    entries.into_values().collect()
}
