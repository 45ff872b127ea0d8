//! Real power cuts: the cluster runs on an ext4 image, which is shut down without flushing its log.
//! Whatever had not been synced is then gone, as it would be from a real disk.

use std::{
    fs::File,
    io,
    os::fd::AsRawFd,
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use ashlar_asm_client::{FileSpec, FileType};
use ashlar_tests::{
    GROUP, Instances, Random,
    dev::{Dev, PATIENCE, wait_for},
    workload::Load,
};
use tempfile::TempDir;

use crate::{block_on, execute};

const IMAGE_BYTES: u64 = 8 << 30;
/// Enough to need new blocks in the Raft store, which only a real sync makes reachable.
const CATALOG_CHANGES: usize = 40;
/// `_IOR('X', 125, __u32)`, and its argument `EXT4_GOING_FLAGS_NOLOGFLUSH`.
const EXT4_IOC_SHUTDOWN: libc::Ioctl = 0x8004_587d_u32 as libc::Ioctl;
const NO_LOG_FLUSH: u32 = 2;

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(long, default_value_t = 10)]
    cuts: u32,
}

/// A loop-mounted image in a temporary folder.
struct FileSystem(TempDir);

impl FileSystem {
    fn create() -> Result<FileSystem> {
        ensure!(
            rustix::process::geteuid().is_root(),
            "this suite mounts a file system; run it as root"
        );
        let made = FileSystem(tempfile::Builder::new().prefix("ashlar-").tempdir()?);
        File::create(made.image())?.set_len(IMAGE_BYTES)?;
        std::fs::create_dir(made.root())?;
        execute(Command::new("mkfs.ext4").arg("-q").arg(made.image()))?;
        made.mount()?;
        Ok(made)
    }

    fn image(&self) -> PathBuf {
        self.0.path().join("image")
    }

    fn root(&self) -> PathBuf {
        self.0.path().join("mounted")
    }

    fn mount(&self) -> Result<()> {
        execute(
            Command::new("mount")
                .args(["-o", "loop"])
                .args([self.image(), self.root()]),
        )
        .map(drop)
    }

    /// Waits for killed processes to let go of it.
    fn unmount(&self) -> Result<()> {
        wait_for("the image to unmount", || {
            Ok(execute(Command::new("umount").arg(self.root()))
                .ok()
                .map(drop))
        })
    }

    #[allow(unsafe_code)]
    fn cut_power(&self) -> Result<()> {
        let root = File::open(self.root())?;
        // SAFETY: the descriptor is open, and the call only reads one `u32` through the pointer.
        let outcome = unsafe { libc::ioctl(root.as_raw_fd(), EXT4_IOC_SHUTDOWN, &NO_LOG_FLUSH) };
        ensure!(
            outcome == 0,
            "cannot shut the image down: {}",
            io::Error::last_os_error()
        );
        Ok(())
    }
}

impl Drop for FileSystem {
    fn drop(&mut self) {
        let _ = Command::new("umount")
            .arg("--lazy")
            .arg(self.root())
            .output();
    }
}

pub fn run(admin: &Path, arguments: &Arguments) -> Result<()> {
    let file_system = FileSystem::create()?;
    let dev = Dev::under(
        &file_system.root(),
        admin,
        &["--disk-size", "512M", "--cache-size", "16M"],
    )?;
    crate::on_cluster(dev, |dev| {
        dev.open()?;
        block_on(async {
            let random = Random::new(1);
            let load =
                Load::open(dev, &dev.connect(0).await?, random.any(), Duration::ZERO).await?;
            let cut_power = || file_system.cut_power().map(|()| dev.kill_everything());
            for cut in 1..=arguments.cuts {
                let is_busy = cut % 2 == 0;
                let script = async {
                    load.progress(PATIENCE).await?;
                    tokio::time::sleep(Duration::from_millis(random.below(2000))).await;
                    if is_busy {
                        cut_power()?;
                    }
                    Ok(())
                };
                load.run_during(dev, script).await?;
                // Any sync commits ext4's journal for all its files, so a busy cluster hides a missing one.
                let names: Vec<_> = (0..CATALOG_CHANGES)
                    .map(|file| format!("+{GROUP}/cut{cut}/{file}"))
                    .collect();
                if !is_busy {
                    create_empty_files(dev, &names).await?;
                    cut_power()?;
                }
                file_system.unmount()?;
                file_system.mount()?;
                let took = dev.open()?;
                let admin = ashlar_tests::admin(dev)?;
                for name in names.iter().filter(|_| !is_busy) {
                    (admin.file_map(name).await).context("the catalog has lost a change")?;
                }
                load.check(&dev.connect(cut as usize % 2).await?).await?;
                dev.await_healthy().await?;
                load.check_storage(dev).await?;
                println!("power cut {cut}: reopened in {took:.1?}, with nothing lost");
            }
            Ok(())
        })
    })
}

/// Once the instances have gone quiet, changes the catalog and nothing else.
async fn create_empty_files(dev: &Dev, names: &[String]) -> Result<()> {
    for instance in 0..dev.instance_count() {
        dev.connect(instance)
            .await?
            .batch_execute("checkpoint")
            .await?;
    }
    let spec = |name: &String| FileSpec {
        group: GROUP.to_owned(),
        file_type: FileType::Other,
        block_size: 8192,
        blocks: 0,
        database: None,
        tag: 0,
        label: "empty".to_owned(),
        alias: Some(name.to_owned()),
    };
    let session = ashlar_tests::open_session(dev).await?;
    for name in names {
        session.create_file(spec(name)).await?.complete().await?;
    }
    Ok(())
}
