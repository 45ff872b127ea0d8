//! Real block devices as disks: loop devices with sectors of 512 and 4,096 bytes.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use ashlar_tests::dev::{Dev, wait_for};
use serde_json::Value;
use tempfile::TempDir;

use crate::{administer, execute, on_cluster};

const MB: u64 = 1 << 20;

/// A loop device over an image of its own, and a folder to mount it on.
struct Loop {
    folder: TempDir,
    path: String,
}

impl Loop {
    fn attach(sector_bytes: u32) -> Result<Loop> {
        let folder = tempfile::Builder::new().prefix("ashlar-").tempdir()?;
        let image = folder.path().join("image");
        File::create(&image)?.set_len(64 * MB)?;
        let mut attach = Command::new("losetup");
        attach.args([
            "--find",
            "--show",
            "--sector-size",
            &sector_bytes.to_string(),
        ]);
        let path = execute(attach.arg(image))?.trim().to_owned();
        Ok(Loop { folder, path })
    }

    fn set_size(&self, bytes: u64) -> Result<()> {
        let image = self.folder.path().join("image");
        File::options().write(true).open(image)?.set_len(bytes)?;
        execute(Command::new("losetup").args(["--set-capacity", &self.path])).map(drop)
    }

    fn mount_point(&self) -> PathBuf {
        self.folder.path().join("mounted")
    }

    fn mount(&self) -> Result<()> {
        fs::create_dir_all(self.mount_point())?;
        execute(
            Command::new("mount")
                .arg(&self.path)
                .arg(self.mount_point()),
        )
        .map(drop)
    }

    fn unmount(&self) -> Result<()> {
        execute(Command::new("umount").arg(self.mount_point())).map(drop)
    }
}

impl Drop for Loop {
    fn drop(&mut self) {
        let _ = self.unmount();
        let _ = execute(Command::new("losetup").args(["--detach", &self.path]));
    }
}

fn disk(dev: &Dev, name: &str) -> Result<Value> {
    let disks: Vec<Value> = serde_json::from_str(&administer(dev, "disk list LOOP --json")?)?;
    Ok((disks.into_iter().find(|disk| disk["name"] == name)).unwrap_or_default())
}

fn expect(dev: &Dev, name: &str, key: &str, wanted: impl Into<Value>) -> Result<()> {
    let (disk, wanted) = (disk(dev, name)?, wanted.into());
    ensure!(
        disk[key] == wanted,
        "{name} should have {key} {wanted}: {disk:#}"
    );
    Ok(())
}

fn refused(dev: &Dev, command: &str, words: &str) -> Result<()> {
    let error = administer(dev, command).err();
    let error = format!(
        "{:#}",
        error.with_context(|| format!("`{command}` succeeded"))?
    );
    ensure!(error.contains(words), "expected \"{words}\" in: {error}");
    Ok(())
}

pub fn run(program: &Path) -> Result<()> {
    ensure!(
        rustix::process::geteuid().is_root(),
        "this suite attaches loop devices; run it as root"
    );
    let (small, large, used) = (Loop::attach(512)?, Loop::attach(4096)?, Loop::attach(512)?);
    let flags = [
        "--instances",
        "1",
        "--disk-size",
        "512M",
        "--cache-size",
        "16M",
    ];
    on_cluster(Dev::new(program, &flags)?, |dev| {
        dev.open()?;
        let admin = |command: &str| administer(dev, command);
        admin(&format!(
            "group create LOOP --disk asm1:{},name=SMALL --disk asm2:{},name=LARGE",
            small.path, large.path
        ))?;
        expect(dev, "SMALL", "direct_io", true)?;
        // A block of 2 KB cannot be written directly to a sector of 4 KB.
        expect(dev, "LARGE", "direct_io", false)?;
        let contents: Vec<u8> = (0..10 * MB + 17).map(|at| (at % 251) as u8).collect();
        fs::write(dev.folder().join("sent"), &contents)?;
        admin("cp sent +LOOP/file")?;
        let verify = |step: &str| {
            admin("group check LOOP")?;
            admin("group scrub LOOP")?;
            let copy = dev.folder().join("received");
            admin("cp +LOOP/file received")?;
            ensure!(fs::read(&copy)? == contents, "the file has changed");
            println!("{step}");
            Ok(fs::remove_file(copy)?)
        };
        verify("a group on sectors of 512 and 4,096 bytes holds a file")?;

        execute(Command::new("mkfs.ext4").args(["-q", &used.path]))?;
        used.mount()?;
        let add = format!(
            "disk add LOOP --node asm3 --path {} --name USED --wait",
            used.path
        );
        refused(dev, &format!("{add} --force"), "mounted")?;
        used.unmount()?;
        refused(dev, &add, "holds data")?;
        used.mount().context("a refused device was harmed")?;
        used.unmount()?;
        admin(&format!("{add} --force"))?;
        let twice = format!("disk add LOOP --node asm1 --path {} --force", used.path);
        refused(dev, &twice, "in use")?;
        verify("a file system is overwritten only by force, and never while mounted")?;

        refused(
            dev,
            "disk resize LOOP LARGE --size 96M",
            "block device of only",
        )?;
        large.set_size(96 * MB)?;
        admin("disk resize loop large --wait")?;
        expect(dev, "LARGE", "total_mb", 96)?;
        verify("a device that has grown is used in full")?;

        small.set_size(32 * MB)?;
        let is_offline = || Ok((disk(dev, "SMALL")?["state"] == "OFFLINE").then_some(()));
        wait_for("a device that has shrunk to go offline", is_offline)?;
        small.set_size(64 * MB)?;
        admin("disk online LOOP SMALL --force --wait")?;
        verify("a device that has shrunk goes offline, and is refilled")?;

        admin("disk drop LOOP SMALL --yes --wait")?;
        expect(dev, "SMALL", "name", Value::Null)?;
        refused(dev, "disk drop LOOP USED --yes", "failure group")?;
        let absent = format!("disk replace LOOP USED --path {}-absent --yes", small.path);
        refused(dev, &absent, "no such device")?;
        admin(&format!(
            "disk replace LOOP USED --node asm1 --path {} --yes --wait",
            small.path
        ))?;
        expect(dev, "USED", "path", small.path.as_str())?;
        verify("a dropped device is let go, and can replace another")
    })
}
