//! Starting a cluster again from one node's Raft store, or from a backup of its catalog.
//!
//! ```text
//! backup: | "ASHLARCB" | format: u32 LE | part ... | CRC32C of all before it: u32 LE |
//! part:   | length: u32 LE | a part of the catalog's image |
//! ```
//!
//! Nothing is written before [`Rebuild::commit`], which takes effect all at once.

use std::sync::Arc;
use std::time::UNIX_EPOCH;

use ashlar_proto::Transport;
use ashlar_proto::asm::StoreIdentity;
use bytes::{Buf, Bytes};
use crc_fast::{CrcAlgorithm, Digest};

use crate::catalog::{Catalog, Image, Loader};
use crate::consensus::{Log, ask, open_store};
use crate::storage::{RaftStore, Records, Storage};
use crate::{Config, Error};

const MAGIC: &[u8; 8] = b"ASHLARCB";
const BACKUP_FORMAT: u32 = 1;

/// The bytes of a backup, in pieces.
pub(crate) fn backup(image: Image) -> impl Iterator<Item = Bytes> {
    let header = [MAGIC, &BACKUP_FORMAT.to_le_bytes()[..]].concat();
    let parts = image.map(|part| [&(part.len() as u32).to_le_bytes()[..], &part].concat());
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    let pieces = [header].into_iter().chain(parts).map(Some).chain([None]);
    pieces.map(move |piece| match piece {
        Some(piece) => {
            digest.update(&piece);
            piece.into()
        }
        None => Bytes::copy_from_slice(&(digest.finalize() as u32).to_le_bytes()),
    })
}

fn read_backup(bytes: &[u8]) -> Result<Catalog, Error> {
    let refuse = |what: &str| {
        Error::Rebuild(format!(
            "the file {what}; give one that `cluster-admin catalog backup` wrote"
        ))
    };
    let damaged = || refuse("is damaged or cut short");
    let mut rest = bytes
        .strip_prefix(MAGIC)
        .ok_or_else(|| refuse("is not a backup of a catalog"))?;
    Error::check_format(
        "the backup",
        rest.try_get_u32_le().map_err(|_| damaged())?,
        BACKUP_FORMAT,
    )?;
    let (mut parts, stored) = rest.split_last_chunk().ok_or_else(damaged)?;
    let covered = &bytes[..bytes.len() - stored.len()];
    if crc_fast::checksum(CrcAlgorithm::Crc32Iscsi, covered) as u32 != u32::from_le_bytes(*stored) {
        return Err(damaged());
    }
    let mut loader = Loader::default();
    while !parts.is_empty() {
        let length = parts.try_get_u32_le().map_err(|_| damaged())?;
        loader.load(parts.split_off(..length as usize).ok_or_else(damaged)?)?;
    }
    loader.finish()
}

/// What a catalog holds.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CatalogSummary {
    /// The Raft term of a store's last entry. Of two stores, the more recent has the higher term, or else index.
    pub term: Option<u64>,
    /// The log index as of which it is.
    pub index: u64,
    pub nodes: Vec<String>,
    pub groups: Vec<String>,
    pub databases: Vec<String>,
    pub files: usize,
}

impl CatalogSummary {
    /// Checks all of a backup, as restoring it would.
    pub fn of_backup(bytes: &[u8]) -> Result<CatalogSummary, Error> {
        Ok(CatalogSummary::of(&read_backup(bytes)?))
    }

    fn of(catalog: &Catalog) -> CatalogSummary {
        CatalogSummary {
            term: None,
            index: catalog.applied,
            nodes: catalog.nodes.values().map(|it| it.name.clone()).collect(),
            groups: catalog.groups.values().map(|it| it.name.clone()).collect(),
            databases: catalog.database_names(),
            files: catalog.files.len(),
        }
    }
}

/// A cluster that is about to start again from one stopped node, whose store this keeps locked.
///
/// That node becomes the only voter. The others keep their names and disks, and join with empty
/// stores. Whatever the lost stores knew beyond this catalog is lost with them.
pub struct Rebuild {
    transport: Transport,
    config: Config,
    store: Arc<dyn RaftStore>,
    records: Records,
    catalog: Catalog,
    survivor: u64,
    term: Option<u64>,
}

impl Rebuild {
    /// Takes the catalog from `backup`, for a node whose store is empty, or else from that store.
    /// Fails while any node of the cluster answers.
    pub async fn prepare(
        transport: Transport,
        storage: &dyn Storage,
        config: Config,
        backup: Option<&[u8]>,
    ) -> Result<Rebuild, Error> {
        let peers = config.checked_peers()?;
        let backup = backup.map(read_backup).transpose()?;
        let (store, records) = open_store(storage, &config.dir).await?;
        let dir = config.dir.display();
        let (catalog, term) = match (backup, Log::is_blank(&records)) {
            (Some(catalog), true) => (catalog, None),
            (None, false) => {
                let (log, mut catalog) = Log::load(&records, &config.name)?;
                // An entry that is not known here to be committed may have been, and acted on.
                log.replay(&mut catalog)?;
                (catalog, Some(log.last_term()))
            }
            (Some(_), false) => {
                return Err(Error::Rebuild(format!(
                    "{dir} holds a Raft store, which is likely newer than the backup; rebuild from it \
                 with `cluster-admin catalog recover`, or move it away first"
                )));
            }
            (None, true) => {
                return Err(Error::Rebuild(format!(
                    "{dir} holds no Raft store; choose a node whose store survives, or use \
                 `cluster-admin catalog restore`"
                )));
            }
        };
        let survivor = catalog
            .node_named(&config.name)
            .map_err(|_| {
                Error::Rebuild(format!(
                    "the catalog has no node {}; use the configuration of a node that it has",
                    config.name
                ))
            })?
            .id;

        let configured = peers.iter().map(|peer| peer.address.as_str());
        let mut addresses: Vec<&str> = configured
            .chain(catalog.nodes.values().map(|it| it.address.as_str()))
            .collect();
        addresses.sort_unstable();
        addresses.dedup();
        let replies = ask(&transport, addresses, &config.name).await;
        if let Some((address, _)) = replies
            .iter()
            .find(|(_, it)| it.cluster_id == catalog.cluster_id)
        {
            return Err(Error::Rebuild(format!(
                "a node of it is running at {address}; stop every node first. If a majority of \
                 the stores survive, use `cluster-admin node replace` instead"
            )));
        }
        Ok(Rebuild {
            transport,
            config,
            store,
            records,
            catalog,
            survivor,
            term,
        })
    }

    pub fn summary(&self) -> CatalogSummary {
        CatalogSummary {
            term: self.term,
            ..CatalogSummary::of(&self.catalog)
        }
    }

    /// Writes the node's new store.
    pub async fn commit(mut self) -> Result<(), Error> {
        let env = self.transport.env();
        let store_id = env.random().max(1);
        let now = env.wall().duration_since(UNIX_EPOCH).unwrap_or_default();
        let identity = StoreIdentity {
            node: self
                .catalog
                .rebuild_around(self.survivor, store_id, now.as_secs()),
            founders: vec![format!("{}-rebuilt-{store_id:x}", self.config.name)],
            name: self.config.name,
            store_id,
            ..Default::default()
        };
        let created = Log::create(&*self.store, &self.records, identity, &self.catalog).await;
        created.map(drop).map_err(|cause| Error::Store {
            dir: self.config.dir,
            cause,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BACKUP: &[u8] = b"ASHLARCB\x01\0\0\0\x04\0\0\0\x08\x01\x18\x07\xb9\x86\xac\x3a";

    #[test]
    fn a_backup_is_pinned_and_any_damage_is_refused() {
        let catalog = Catalog::awaiting(7);
        assert_eq!(
            backup(catalog.freeze()).collect::<Vec<_>>().concat(),
            BACKUP
        );
        assert_eq!(read_backup(BACKUP).unwrap(), catalog);
        for position in 0..BACKUP.len() {
            let mut damaged = BACKUP.to_vec();
            damaged[position] ^= 0x03;
            let error = read_backup(&damaged).unwrap_err();
            assert_eq!(
                matches!(error, Error::UnknownFormat { .. }),
                (8..12).contains(&position)
            );
            assert!(read_backup(&BACKUP[..position]).is_err());
        }
    }
}
