//! Writing a local file, which gets its name only when it is whole and durable.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use anyhow::{Context, Result};

use crate::output;

pub fn confirm_replacing(target: &Path, yes: bool) -> Result<()> {
    let has_contents = fs::metadata(target).is_ok_and(|old| old.is_file() && old.len() > 0);
    output::confirm(
        &format!("replace {}", target.display()),
        yes || !has_contents,
    )
}

pub async fn write(target: &Path, fill: impl AsyncFnOnce(&fs::File) -> Result<()>) -> Result<()> {
    let unwritable = || format!("cannot write {}", target.display());
    let old = fs::metadata(target).ok();
    // A pipe or a device cannot be replaced by a rename.
    if old.as_ref().is_some_and(|old| !old.is_file()) {
        let file = fs::OpenOptions::new().write(true).open(target);
        return fill(&file.with_context(unwritable)?).await;
    }
    // Through a symbolic link, not over it.
    let target = (target.canonicalize()).or_else(|_| std::path::absolute(target))?;
    let folder = target.parent().with_context(unwritable)?;
    let partial = tempfile::Builder::new()
        .permissions(old.map_or(fs::Permissions::from_mode(0o666), |old| old.permissions()))
        .tempfile_in(folder)
        .with_context(unwritable)?;
    fill(partial.as_file()).await?;
    partial.as_file().sync_all().with_context(unwritable)?;
    partial.persist(&target).with_context(unwritable)?;
    (fs::File::open(folder).and_then(|folder| folder.sync_all())).with_context(unwritable)
}
