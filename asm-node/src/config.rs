//! A node's settings.

use std::collections::BTreeSet;
use std::path::PathBuf;

use ashlar_proto::Transport;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::catalog::names;

/// A node's settings, as its TOML file gives them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// This node's name, which is also its disks' default failure group.
    pub name: String,
    /// The `host:port` to listen on.
    pub listen: String,
    /// The `host:port` at which clients reach it. By default, its address in `peers`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub advertise: Option<String>,
    /// The folder of its Raft store.
    pub dir: PathBuf,
    /// More paths at which to look for its disks, beside those where they were last seen.
    #[serde(default)]
    pub disks: Vec<PathBuf>,
    /// The fewest log entries to apply between snapshots. By default 4,096.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub snapshot_entries: Option<u64>,
    /// This node and others. Those that found a cluster all list each other, and no more.
    pub peers: Vec<Peer>,
}

/// A node of the cluster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Peer {
    pub name: String,
    /// The `host:port` at which other nodes reach it.
    pub address: String,
}

impl Config {
    /// Checks the settings, and returns the peers in the order that gives them their Raft ids.
    pub(crate) fn checked_peers(&self) -> Result<Vec<Peer>, Error> {
        let wrong = |what: String| Err(Error::Config(what));
        let mut seen = BTreeSet::new();
        for peer in &self.peers {
            names::check_word("node", &peer.name)
                .map_err(|failure| Error::Config(failure.message))?;
            Transport::check_address(&peer.address)?;
            for unique in [&peer.name, &peer.address] {
                if !seen.insert(unique.to_ascii_lowercase()) {
                    return wrong(format!(
                        "`peers` has {unique} twice; give each node its own name and address"
                    ));
                }
            }
        }
        if self.peers.iter().all(|peer| peer.name != self.name) {
            return wrong(format!(
                "`peers` lacks this node, {:?}; list it there with its address",
                self.name
            ));
        }
        if let Some(address) = &self.advertise {
            Transport::check_address(address)?;
        }
        if self.dir.as_os_str().is_empty() {
            return wrong("`dir` is empty; name a folder for the Raft store".into());
        }
        if self.snapshot_entries == Some(0) {
            return wrong("`snapshot_entries` is 0; make it at least 1, or leave it out".into());
        }
        let mut peers = self.peers.clone();
        peers.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(peers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(peers: &[(&str, &str)]) -> String {
        let peer = |&(name, address): &(&str, &str)| Peer {
            name: name.into(),
            address: address.into(),
        };
        let config = Config {
            name: "a".into(),
            dir: "a".into(),
            peers: peers.iter().map(peer).collect(),
            ..Config::default()
        };
        config.checked_peers().unwrap_err().to_string()
    }

    #[test]
    fn mistakes_are_named() {
        assert!(refusal(&[("b", "b:1")]).contains("lacks this node"));
        assert!(refusal(&[("a", "a:1"), ("A", "b:1")]).contains("has A twice"));
        assert!(refusal(&[("a", "a:1"), ("b", "a:1")]).contains("has a:1 twice"));
        assert!(refusal(&[("a", "a")]).contains("host:port"));
        assert!(refusal(&[("a b", "a:1")]).contains("not a valid node name"));
    }
}
