//! Writing folders of credentials, which only their owner can read. Every step can be repeated.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use ashlar_proto::{
    Env, program,
    security::{KNOWN_TOKENS_FILE, MONITOR_PASSWORD_FILE, Role, TOKEN_FILE, known_token},
};

pub fn create_folder(path: &Path) -> Result<()> {
    let created = fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path);
    created.with_context(|| format!("cannot create {}", path.display()))
}

/// Replaces a file durably.
pub fn write(path: &Path, text: &str) -> Result<()> {
    let folder = path.parent().unwrap_or(path);
    create_folder(folder)?;
    let replace = || {
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(text.as_bytes())?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        File::open(folder)?.sync_all()
    };
    replace().with_context(|| format!("cannot write {}", path.display()))
}

/// Sees that these files exist. Those that do not get what the first of the others has, or else a new secret.
pub fn share(paths: &[PathBuf]) -> Result<String> {
    let env = Env::system();
    let secret = match paths.iter().find(|path| path.exists()) {
        Some(path) => program::read_password(path)?,
        None => format!("{:016x}{:016x}", env.random(), env.random()),
    };
    for path in paths.iter().filter(|path| !path.exists()) {
        write(path, &format!("{secret}\n"))?;
    }
    Ok(secret)
}

pub fn share_monitor_password(root: &Path) -> Result<()> {
    share(&Role::ALL.map(|role| root.join(role.name()).join(MONITOR_PASSWORD_FILE))).map(drop)
}

/// Gives each role a folder with a token, for a cluster on loopback.
pub fn create_tokens(root: &Path) -> Result<()> {
    let mut known = String::new();
    for role in Role::ALL {
        known += &(known_token(role, &share(&[root.join(role.name()).join(TOKEN_FILE)])?) + "\n");
    }
    for path in Role::ALL.map(|role| root.join(role.name()).join(KNOWN_TOKENS_FILE)) {
        if fs::read_to_string(&path).ok().as_ref() != Some(&known) {
            write(&path, &known)?;
        }
    }
    share_monitor_password(root)
}
