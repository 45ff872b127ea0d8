//! The commands for ASM files and their names, as in asmcmd.

mod list;
mod map;
mod transfer;

use anyhow::{Result, ensure};
use ashlar_asm_client::{FileInfo, FileType, Session};
use ashlar_proto::size;

use crate::{config::Config, output};
use list::{Tree, Usage};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List ASM files and directories
    Ls(list::Ls),
    /// Show the space that groups and directories take
    Du(list::Du),
    /// Draw where a file's extents and their copies lie
    Map(map::Arguments),
    /// Copy a file into, out of or between disk groups
    Cp(transfer::Arguments),
    /// Delete ASM files and directories
    Rm(Remove),
    /// Make directories, and their missing parents
    #[command(after_help = "Example:
  cluster-admin mkdir +DATA/backups/2027")]
    Mkdir {
        #[arg(required = true)]
        paths: Vec<String>,
        /// Accepted out of habit: parents are always made
        #[arg(short, long, hide = true)]
        parents: bool,
    },
    /// Give a file a second name in its group; a file has at most one
    #[command(after_help = "Example:
  cluster-admin mkalias +DATA/ashlar/datafile/users.263.1 +DATA/ashlar/users01.dbf")]
    Mkalias { file: String, alias: String },
    /// Remove an alias, and keep the file under its system name
    #[command(after_help = "Example:
  cluster-admin rmalias +DATA/ashlar/users01.dbf")]
    Rmalias { alias: String },
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cluster-admin rm +DATA/report.pdf
  cluster-admin rm -r +DATA/backups/2026 --yes")]
pub struct Remove {
    /// Aliases, system names or empty directories; a file is deleted by either of its names
    #[arg(required = true)]
    names: Vec<String>,
    /// Also delete all that the directories hold
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
    /// Do not ask first
    #[arg(short, short_alias = 'f', long)]
    yes: bool,
}

pub async fn run(config: &Config, command: Command, as_json: bool) -> Result<()> {
    match command {
        Command::Ls(arguments) => list::ls(config, arguments, as_json).await,
        Command::Du(arguments) => list::du(config, arguments, as_json).await,
        Command::Map(arguments) => map::run(config, arguments, as_json).await,
        Command::Cp(arguments) => transfer::run(config, arguments).await,
        Command::Rm(arguments) => remove(config, arguments).await,
        Command::Mkdir { paths, .. } => {
            let admin = config.admin()?;
            for path in &paths {
                admin.make_directory(in_asm(path)?).await?;
            }
            Ok(())
        }
        Command::Mkalias { file, alias } => {
            let alias = Some(in_asm(&alias)?);
            Ok(config.admin()?.set_alias(in_asm(&file)?, alias).await?)
        }
        Command::Rmalias { alias } => Ok(config.admin()?.set_alias(in_asm(&alias)?, None).await?),
    }
}

/// Checks that a name is not a local file's.
fn in_asm(name: &str) -> Result<&str> {
    ensure!(
        name.starts_with('+'),
        "{name} is not an ASM name; begin with its group, as in +DATA/{name}"
    );
    Ok(name)
}

/// Every name is looked up before any is removed.
async fn remove(config: &Config, arguments: Remove) -> Result<()> {
    let tree = Tree::read(&config.admin()?).await?;
    let (mut doomed, mut descriptions) = (Vec::new(), Vec::new());
    for name in &arguments.names {
        let found = tree.find(in_asm(name)?)?;
        let path = found.path;
        ensure!(
            path.contains('/'),
            "{path} is a whole disk group; name what is in it, or use `cluster-admin group drop`"
        );
        ensure!(
            found.below.is_empty() || arguments.recursive,
            "{path} is a directory that is not empty; add -r to delete all that it holds"
        );
        descriptions.push(match Usage::of(found.below) {
            Usage { files: 0, .. } => path.to_owned(),
            Usage { files, bytes, .. } => {
                format!(
                    "{path} and the {} in it ({})",
                    output::count(files, "file"),
                    size::format(bytes)
                )
            }
        });
        doomed.push(found);
    }
    output::confirm(
        &format!("delete {}", descriptions.join(", ")),
        arguments.yes,
    )?;
    let delete = async |session: &Session| {
        for found in &doomed {
            let outcome = match found.file {
                // An alias may have passed to another file since the question was asked.
                Some(file) => session.delete_file(&file.name).await,
                None => session.admin().remove_directory(found.path).await,
            };
            match outcome {
                // It went with an earlier name.
                Err(ashlar_asm_client::Error::NotFound { .. }) => {}
                other => other?,
            }
        }
        Ok(())
    };
    config.in_session(delete).await
}

/// The length of a file that `cp` made, which it keeps in the file's tag.
fn copied_length(file: &FileInfo) -> Option<u64> {
    (file.file_type == FileType::Other && file.database.is_none()).then_some(file.tag)
}

/// A file's size as its users know it.
pub fn length(file: &FileInfo) -> u64 {
    copied_length(file).unwrap_or(file.blocks * u64::from(file.block_size))
}
