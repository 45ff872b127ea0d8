//! Measures file I/O through three node processes on this machine.
//!
//! `throughput DIR` needs 2 GB in DIR, and removes what it made.

use std::error::Error;
use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use ashlar_asm_client::{
    Admin, DiskSpec, File, FileSpec, FileType, GroupSpec, Redundancy, Run, Session, SessionOptions,
};
use ashlar_asm_node::LocalCluster;
use ashlar_proto::Transport;
use bytes::BytesMut;
use futures::future::try_join_all;
use tokio::process::{Child, Command};

type Outcome<T> = Result<T, Box<dyn Error>>;

const BLOCK_BYTES: u64 = 8192;
const FILE_BLOCKS: u64 = (256 << 20) / BLOCK_BYTES;
const PHASE: Duration = Duration::from_secs(3);

fn main() -> ExitCode {
    match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [role, config] if role == "node" => {
            ashlar_asm_node::main([config, "--insecure"].map(Into::into))
        }
        [dir] => ashlar_proto::program::run(2, Default::default(), async |stop| {
            stop.run_until_cancelled(measure_all(dir.as_ref()))
                .await
                .unwrap_or(Ok(()))
        }),
        _ => {
            eprintln!("usage: throughput DIR");
            ExitCode::FAILURE
        }
    }
}

async fn start_cluster(dir: &Path, addresses: &[String]) -> Outcome<Vec<Child>> {
    let peer =
        |(number, address)| format!("[[peers]]\nname = 'n{number}'\naddress = '{address}'\n");
    let peers: String = addresses.iter().enumerate().map(peer).collect();
    let (mut nodes, mut disks) = (Vec::new(), Vec::new());
    for (number, address) in addresses.iter().enumerate() {
        let config = dir.join(format!("n{number}.toml"));
        std::fs::write(
            &config,
            format!("name = 'n{number}'\nlisten = '{address}'\ndir = 'n{number}'\n{peers}"),
        )?;
        nodes.push(
            Command::new(std::env::current_exe()?)
                .arg("node")
                .arg(config)
                .env("ASHLAR_LOG", "error")
                .kill_on_drop(true)
                .spawn()?,
        );
        disks.extend(["a", "b"].map(|disk| DiskSpec {
            node: format!("n{number}"),
            path: dir.join(format!("n{number}{disk}")).display().to_string(),
            bytes: Some(256 << 20),
            ..DiskSpec::default()
        }));
    }
    let group = GroupSpec {
        name: "DATA".into(),
        redundancy: Redundancy::Normal,
        au_bytes: 1 << 20,
        disks,
    };
    Admin::new(Transport::system(), addresses, Duration::from_secs(30))?
        .create_group(group)
        .await?;
    Ok(nodes)
}

async fn measure_all(dir: &Path) -> Outcome<()> {
    let dir = tempfile::tempdir_in(dir.canonicalize()?)?;
    let addresses = LocalCluster::free_addresses(3).await;
    let started = Instant::now();
    let nodes = start_cluster(dir.path(), &addresses).await?;
    println!("a new cluster and group took {:.2?}", started.elapsed());
    let session = Session::open(
        Transport::system(),
        SessionOptions {
            nodes: addresses,
            name: "throughput".into(),
            instance: None,
        },
    )
    .await?;
    let create = |file_type| {
        let (group, label) = ("DATA".into(), "throughput".into());
        session.create_file(FileSpec {
            group,
            file_type,
            block_size: BLOCK_BYTES as u32,
            blocks: FILE_BLOCKS,
            database: None,
            tag: 0,
            label,
            alias: None,
        })
    };
    let (redo, data) = (create(FileType::Redo).await?, create(FileType::Data).await?);
    let pids: Vec<u32> = nodes.iter().filter_map(Child::id).collect();
    let load = |file: &File, writes, blocks, stride, depth| Load {
        file: file.clone(),
        writes,
        blocks,
        stride,
        depth,
    };
    let commits = || load(&redo, true, 1, 1, 1);
    measure(&pids, vec![("8 KB redo write, depth 1", commits())]).await?;
    measure(
        &pids,
        vec![("1 MB write, depth 8", load(&data, true, 128, 1, 8))],
    )
    .await?;
    measure(
        &pids,
        vec![("1 MB read, depth 8", load(&data, false, 128, 1, 8))],
    )
    .await?;
    measure(
        &pids,
        vec![(
            "8 KB random write, depth 32",
            load(&data, true, 1, 7919, 32),
        )],
    )
    .await?;
    measure(
        &pids,
        vec![(
            "8 KB random read, depth 32",
            load(&data, false, 1, 7919, 32),
        )],
    )
    .await?;
    measure(
        &pids,
        vec![("8 KB random read, depth 1", load(&data, false, 1, 7919, 1))],
    )
    .await?;
    measure(
        &pids,
        vec![
            ("8 KB redo write, depth 1, and", commits()),
            ("  1 MB write, depth 1", load(&data, true, 128, 1, 1)),
        ],
    )
    .await
}

#[derive(Clone)]
struct Load {
    file: File,
    writes: bool,
    blocks: u64,
    /// How many requests' worth of blocks lie between one request and the next.
    stride: u64,
    depth: u64,
}

impl Load {
    /// One of `depth` sequences of requests. Returns how long each took.
    async fn run(self, lane: u64) -> Result<Vec<Duration>, ashlar_asm_client::Error> {
        let (began, mut times) = (Instant::now(), Vec::new());
        let data = BytesMut::from(&vec![0x5a; (self.blocks * BLOCK_BYTES) as usize][..]);
        for number in (lane..)
            .step_by(self.depth as usize)
            .take_while(|_| began.elapsed() < PHASE)
        {
            let (first, asked) = (
                number * self.stride * self.blocks % FILE_BLOCKS,
                Instant::now(),
            );
            if self.writes {
                self.file
                    .write(vec![Run {
                        first,
                        data: data.clone(),
                        versions: vec![1; self.blocks as usize],
                    }])
                    .await?;
            } else {
                self.file.read(first, self.blocks as u32).await?;
            }
            times.push(asked.elapsed());
        }
        Ok(times)
    }
}

async fn measure(nodes: &[u32], loads: Vec<(&str, Load)>) -> Outcome<()> {
    let cpu = || {
        [
            cpu_seconds(std::process::id()),
            nodes.iter().copied().map(cpu_seconds).sum(),
        ]
    };
    let before = cpu();
    let lanes = |load: &Load| {
        try_join_all((0..load.depth).map(|lane| tokio::spawn(load.clone().run(lane))))
    };
    let results = try_join_all(loads.iter().map(|(_, load)| lanes(load))).await?;
    let after = cpu();
    for ((name, load), lanes) in loads.iter().zip(results) {
        let mut times = lanes.into_iter().collect::<Result<Vec<_>, _>>()?.concat();
        times.sort_unstable();
        let rate = times.len() as f64 / PHASE.as_secs_f64();
        let megabytes = rate * (load.blocks * BLOCK_BYTES) as f64 / f64::from(1 << 20);
        let [median, tail] = [50, 99].map(|percent| times[times.len() * percent / 100]);
        print!(
            "{name:30} {rate:6.0}/s {megabytes:5.0} MB/s  median {median:7.0?}  p99 {tail:7.0?}"
        );
        if loads.len() == 1 {
            let [client, nodes] =
                [0, 1].map(|side| (after[side] - before[side]) * 1e6 / times.len() as f64);
            print!("  CPU each: client {client:4.0} µs, nodes {nodes:4.0} µs");
        }
        println!();
    }
    Ok(())
}

/// A process's user and system time, from Linux's `/proc`, which counts in hundredths.
fn cpu_seconds(pid: u32) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    stat.split(' ')
        .skip(13)
        .take(2)
        .filter_map(|ticks| ticks.parse::<f64>().ok())
        .sum::<f64>()
        / 100.0
}
