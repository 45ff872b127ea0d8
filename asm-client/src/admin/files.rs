//! Looking at files, and dropping a database's.

use ashlar_proto::asm::{self, command::Action};

use crate::file::load_map;
use crate::{Admin, CopyPlace, Error, FileInfo, Session};

impl Session {
    /// An administrator's view of the session's cluster, over the session's connections.
    pub fn admin(&self) -> Admin {
        Admin {
            transport: self.shared.dialer.transport.clone(),
            control: self.shared.control.clone(),
        }
    }
}

impl Admin {
    /// The complete files of one group, or of all, oldest first.
    pub async fn files(&self, group: Option<&str>) -> Result<Vec<FileInfo>, Error> {
        let files = self.control.files("", group.unwrap_or_default()).await?;
        Ok(files.iter().map(FileInfo::new).collect())
    }

    /// Deletes every file of a database. Fails with [`Error::InUse`] while it has an instance.
    pub async fn drop_database(&self, name: &str) -> Result<(), Error> {
        let name = name.to_owned();
        self.apply(Action::DropDatabase(asm::DropDatabase { name }))
            .await
    }

    /// Where the copies of each of a file's extents lie.
    pub async fn file_map(&self, name: &str) -> Result<Vec<Vec<CopyPlace>>, Error> {
        let (file, _, extents) = load_map(&self.control, name.to_owned(), 0, 0).await?;
        let place = |copy: &crate::internal::extent::ExtentCopy| CopyPlace {
            disk: copy.disk,
            offset: u64::from(copy.au) * u64::from(file.au_bytes),
            state: copy.state,
        };
        Ok(extents
            .iter()
            .map(|extent| extent.members().map(place).collect())
            .collect())
    }
}
