//! `ls` and `rm`: ASM files by name.

use std::time::SystemTime;

use anyhow::{Result, ensure};
use ashlar_asm_client::{FileInfo, FileType};
use ashlar_proto::size;
use serde::Serialize;

use crate::{
    config::Config,
    group,
    output::{self, Listed},
};

#[derive(clap::Args)]
pub struct List {
    /// A group, folder or file, such as +DATA/ashlar/datafile [default: everything]
    path: Option<String>,
}

#[derive(clap::Args)]
pub struct Remove {
    /// Aliases or system names, such as +DATA/report.pdf
    #[arg(required = true)]
    names: Vec<String>,
    /// Do not ask first
    #[arg(short, long)]
    yes: bool,
}

pub async fn list(config: &Config, arguments: List, as_json: bool) -> Result<()> {
    let admin = config.admin()?;
    let path = arguments.path.unwrap_or_default();
    let path = path.trim_start_matches('+').trim_end_matches('/');
    let (group, below) = path.split_once('/').unwrap_or((path, ""));
    let mut files = match group {
        "" => admin.files(None).await?,
        _ => {
            let groups = admin.status().await?.groups;
            admin.files(Some(group::find(&groups, group)?)).await?
        }
    };
    if !below.is_empty() {
        let folder = format!("+{path}/").to_lowercase();
        let is_below = |name: &String| format!("{name}/").to_lowercase().starts_with(&folder);
        files.retain(|file| is_below(&file.name) || file.alias.as_ref().is_some_and(is_below));
        ensure!(
            !files.is_empty(),
            "there is no file or folder +{path}; see `cluster-admin ls +{group}`"
        );
    }
    let mut files: Vec<_> = files.into_iter().map(File::from).collect();
    files.sort_by(|left, right| left.name.cmp(&right.name));
    output::list(&files, as_json)
}

pub async fn remove(config: &Config, arguments: Remove) -> Result<()> {
    let Remove { names, yes } = arguments;
    for name in &names {
        ensure!(
            name.starts_with('+'),
            "{name} is not an ASM file; begin with its group, as in +DATA/{name}"
        );
    }
    output::confirm(&format!("delete {}", names.join(", ")), yes)?;
    let delete = async |session: &ashlar_asm_client::Session| {
        for name in &names {
            session.delete_file(name).await?;
        }
        Ok(())
    };
    config.in_session(delete).await
}

#[derive(Serialize)]
struct File {
    /// Its alias, or else its system name.
    name: String,
    system_name: String,
    r#type: String,
    database: Option<String>,
    bytes: u64,
    space_bytes: u64,
    block_size: u32,
    blocks: u64,
    copies: u32,
    striping: &'static str,
    created_unix_seconds: u64,
}

impl From<FileInfo> for File {
    fn from(file: FileInfo) -> File {
        let age = file.created.duration_since(SystemTime::UNIX_EPOCH);
        File {
            bytes: copied_length(&file).unwrap_or(file.blocks * u64::from(file.block_size)),
            name: file.alias.unwrap_or_else(|| file.name.clone()),
            system_name: file.name,
            r#type: file.file_type.to_string(),
            database: file.database,
            space_bytes: file.space_bytes,
            block_size: file.block_size,
            blocks: file.blocks,
            copies: file.copies,
            striping: if file.fine_striped { "FINE" } else { "COARSE" },
            created_unix_seconds: age.unwrap_or_default().as_secs(),
        }
    }
}

/// The length of a file that `cp` made, which it keeps in the file's tag.
pub fn copied_length(file: &FileInfo) -> Option<u64> {
    (file.file_type == FileType::Other && file.database.is_none()).then_some(file.tag)
}

impl Listed for File {
    const HEADINGS: &[&str] = &["TYPE", ">SIZE", ">SPACE", ">COPIES", "STRIPING", "NAME"];

    fn cells(&self) -> Vec<String> {
        vec![
            self.r#type.clone(),
            size::format(self.bytes),
            size::format(self.space_bytes),
            self.copies.to_string(),
            self.striping.to_owned(),
            self.name.clone(),
        ]
    }
}
