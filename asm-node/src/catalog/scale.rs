//! Measures a large catalog by itself, with no Raft and no disks.

use std::time::Duration;

use tokio::time::Instant;

use super::{Catalog, Loader};

const FILE_EXTENTS: u64 = 10_000;
const DISKS_PER_NODE: usize = 10;

/// What [`measure_catalog`] found.
#[derive(Debug)]
pub struct CatalogFigures {
    pub allocation_per_extent: Duration,
    pub bytes_per_extent: u64,
    pub snapshot_bytes: usize,
    /// The longest that one step of making a snapshot, and of loading it, holds up Raft and leases.
    pub longest_saving_step: Duration,
    pub longest_loading_step: Duration,
    pub most_partners: usize,
}

fn timed<T>(longest: &mut Duration, work: impl FnOnce() -> T) -> T {
    let began = Instant::now();
    let outcome = work();
    *longest = began.elapsed().max(*longest);
    outcome
}

/// Half fills a NORMAL group with files, and passes it through a snapshot, which must give the
/// same catalog. `resident` tells how much memory the process has.
pub fn measure_catalog(disks: usize, extents: u64, resident: impl Fn() -> u64) -> CatalogFigures {
    let (nodes, files) = (
        disks.div_ceil(DISKS_PER_NODE).max(2),
        extents.div_ceil(FILE_EXTENTS).max(1),
    );
    let extents = files * FILE_EXTENTS;
    let sizes = [4 * extents / (nodes * DISKS_PER_NODE) as u64 + 4; DISKS_PER_NODE];
    let empty = resident();
    let mut catalog = Catalog::example(2, &vec![&sizes[..]; nodes]);
    let session = catalog.open_instance(1);
    let began = Instant::now();
    for _ in 0..files {
        catalog.sized_file(session, FILE_EXTENTS);
    }
    let allocation_per_extent = began.elapsed().div_f64(extents as f64);
    let bytes_per_extent = resident().saturating_sub(empty) / extents;

    let (mut saving, mut loading, mut snapshot_bytes) = Default::default();
    let (mut image, mut loader) = (timed(&mut saving, || catalog.freeze()), Loader::default());
    while let Some(part) = timed(&mut saving, || image.next()) {
        snapshot_bytes += part.len();
        timed(&mut loading, || loader.load(&part)).expect("a sound snapshot");
    }
    let loaded = timed(&mut loading, || loader.finish()).expect("a sound snapshot");
    assert!(loaded == catalog, "the snapshot gives another catalog");
    let partners = catalog
        .disks
        .keys()
        .map(|&disk| catalog.tally.partners(disk).count());
    CatalogFigures {
        allocation_per_extent,
        bytes_per_extent,
        snapshot_bytes,
        longest_saving_step: saving,
        longest_loading_step: loading,
        most_partners: partners.max().unwrap_or(0),
    }
}
