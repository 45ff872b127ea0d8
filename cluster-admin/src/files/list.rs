//! `ls` and `du`: the tree of names, and the space below each.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use ashlar_asm_client::{Admin, ClusterStatus, Entry, FileInfo};
use ashlar_proto::size;
use serde::Serialize;

use super::length;
use crate::{
    config::Config,
    group,
    output::{self, Listed},
    template,
};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cluster-admin ls
  cluster-admin ls -l +DATA/ashlar/datafile
  cluster-admin ls -R +DATA --json")]
pub struct Ls {
    /// Groups, directories or files [default: every group]
    paths: Vec<String>,
    /// Also show space, copies, striping, age, who has a file open, and its other name
    #[arg(short, long)]
    long: bool,
    /// Also list what the directories hold
    #[arg(short = 'R', short_alias = 'r', long)]
    recursive: bool,
}

#[derive(clap::Args)]
#[command(
    after_help = "SIZE is the files' length, and SPACE what all their copies take on the disks.

Examples:
  cluster-admin du
  cluster-admin du +DATA/ashlar"
)]
pub struct Du {
    /// A group or directory, shown after each directory in it [default: each group's total]
    path: Option<String>,
}

/// Every name in the cluster.
pub struct Tree {
    status: ClusterStatus,
    /// Each group's own path, as in `+DATA`.
    roots: Vec<String>,
    entries: Vec<Entry>,
}

/// A group, directory or file.
#[derive(Clone, Copy)]
pub struct Found<'a> {
    pub path: &'a str,
    pub file: Option<&'a FileInfo>,
    /// All that it holds, at any depth.
    pub below: &'a [Entry],
}

/// What is below `path`, given entries in order.
fn below<'a>(entries: &'a [Entry], path: &str) -> &'a [Entry] {
    let prefix = path.to_lowercase() + "/";
    let is_below = |entry: &Entry| entry.path.to_lowercase().starts_with(&prefix);
    let rest = &entries[entries.iter().position(is_below).unwrap_or(entries.len())..];
    &rest[..rest.partition_point(is_below)]
}

impl Tree {
    pub async fn read(admin: &Admin) -> Result<Tree> {
        let status = admin.status().await?;
        Ok(Tree {
            roots: (status.groups.iter().map(|it| format!("+{}", it.name))).collect(),
            entries: admin.entries(None).await?,
            status,
        })
    }

    fn groups(&self) -> impl Iterator<Item = Found<'_>> {
        self.roots.iter().map(|path| Found {
            path,
            file: None,
            below: below(&self.entries, path),
        })
    }

    /// The `+` may be left out, and slashes may follow.
    pub fn find(&self, path: &str) -> Result<Found<'_>> {
        let path = path.trim_start_matches('+').trim_end_matches('/');
        let group = path.split('/').next().unwrap_or(path);
        let group = group::find(&self.status.groups, group)?;
        let wanted = format!("+{path}").to_lowercase();
        let root = self.groups().filter(|root| root.path[1..] == *group);
        let mut all = root.flat_map(|root| [root].into_iter().chain(root.descendants()));
        (all.find(|found| found.path.to_lowercase() == wanted)).with_context(|| {
            format!("there is no file or directory +{path}; see `cluster-admin ls -R +{group}`")
        })
    }
}

impl<'a> Found<'a> {
    fn descendants(self) -> impl Iterator<Item = Found<'a>> {
        self.below.iter().enumerate().map(move |(position, entry)| {
            let rest = &self.below[position + 1..];
            let depth = depth(&entry.path);
            let held = rest.iter().take_while(|it| self::depth(&it.path) > depth);
            Found {
                path: &entry.path,
                file: entry.file.as_ref(),
                below: &rest[..held.count()],
            }
        })
    }

    fn children(self) -> impl Iterator<Item = Found<'a>> {
        (self.descendants()).filter(move |found| depth(found.path) == depth(self.path) + 1)
    }

    fn usage(self) -> Usage {
        match self.file {
            Some(file) => Usage::of_files([file].into_iter()),
            None => Usage::of(self.below),
        }
    }
}

fn depth(path: &str) -> usize {
    path.matches('/').count()
}

#[derive(Serialize)]
pub struct Usage {
    pub files: u64,
    pub bytes: u64,
    pub space_bytes: u64,
}

impl Usage {
    /// A file counts once, though both its names be among the entries.
    pub fn of(entries: &[Entry]) -> Usage {
        let files = entries.iter().filter_map(|entry| entry.file.as_ref());
        let distinct: BTreeMap<_, _> = files.map(|file| (&file.name, file)).collect();
        Usage::of_files(distinct.into_values())
    }

    fn of_files<'a>(files: impl Iterator<Item = &'a FileInfo>) -> Usage {
        let none = Usage {
            files: 0,
            bytes: 0,
            space_bytes: 0,
        };
        files.fold(none, |sum, file| Usage {
            files: sum.files + 1,
            bytes: sum.bytes.saturating_add(length(file)),
            space_bytes: sum.space_bytes + file.space_bytes,
        })
    }
}

pub async fn ls(config: &Config, arguments: Ls, as_json: bool) -> Result<()> {
    let tree = Tree::read(&config.admin()?).await?;
    let named = match &arguments.paths[..] {
        [] => tree.groups().collect(),
        paths => (paths.iter().map(|path| tree.find(path))).collect::<Result<Vec<_>>>()?,
    };
    let mut listed = Vec::new();
    for found in named {
        match (found.file, arguments.recursive) {
            (Some(_), _) => listed.push(found),
            (None, true) => listed.extend(found.descendants()),
            (None, false) => listed.extend(found.children()),
        }
    }
    let rows = listed
        .into_iter()
        .map(|found| Row::new(found, &tree.status));
    match arguments.long {
        true => output::list(&rows.map(LongRow).collect::<Vec<_>>(), as_json),
        false => output::list(&rows.collect::<Vec<_>>(), as_json),
    }
}

#[derive(Serialize)]
struct Row {
    name: String,
    r#type: String,
    #[serde(flatten)]
    usage: Usage,
    #[serde(flatten)]
    file: Option<FileFacts>,
}

#[derive(Serialize)]
struct FileFacts {
    system_name: String,
    alias: Option<String>,
    database: Option<String>,
    block_size: u32,
    blocks: u64,
    copies: u32,
    striping: &'static str,
    created: String,
    created_unix_seconds: u64,
    /// For a database's file, its running instances.
    open_in: Vec<String>,
}

#[derive(Serialize)]
struct LongRow(Row);

impl Row {
    fn new(found: Found<'_>, status: &ClusterStatus) -> Row {
        let facts = |file: &FileInfo| {
            let live = status.sessions.iter().filter(|session| !session.ending);
            let users = live.filter(|session| match (&session.instance, &file.database) {
                (Some(instance), Some(database)) => instance.database == *database,
                _ => file.holders.contains(&session.id),
            });
            FileFacts {
                system_name: file.name.clone(),
                alias: file.alias.clone(),
                database: file.database.clone(),
                block_size: file.block_size,
                blocks: file.blocks,
                copies: file.copies,
                striping: template::striping(file.fine_striped),
                created: output::time(file.created),
                created_unix_seconds: (file.created.duration_since(std::time::UNIX_EPOCH))
                    .map_or(0, |age| age.as_secs()),
                open_in: users.map(|session| session.name.clone()).collect(),
            }
        };
        Row {
            name: found.path.to_owned(),
            r#type: (found.file).map_or("directory".to_owned(), |file| file.file_type.to_string()),
            usage: found.usage(),
            file: found.file.map(facts),
        }
    }
}

impl Listed for Row {
    const HEADINGS: &[&str] = &["TYPE", ">SIZE", "NAME"];

    fn cells(&self) -> Vec<String> {
        let slash = if self.file.is_none() { "/" } else { "" };
        vec![
            self.r#type.clone(),
            size::format(self.usage.bytes),
            self.name.clone() + slash,
        ]
    }
}

impl Listed for LongRow {
    const HEADINGS: &[&str] = &[
        "TYPE", ">SIZE", ">SPACE", ">COPIES", "STRIPING", "CREATED", "OPEN IN", "NAME",
    ];

    fn cells(&self) -> Vec<String> {
        let LongRow(row) = self;
        let mut cells = row.cells();
        let mut name = cells.pop().unwrap_or_default();
        cells.push(size::format(row.usage.space_bytes));
        if let Some(file) = &row.file {
            cells.extend([
                file.copies.to_string(),
                file.striping.to_owned(),
                file.created.clone(),
                file.open_in.join(", "),
            ]);
            match &file.alias {
                Some(_) if name != file.system_name => name += &format!(" => {}", file.system_name),
                Some(alias) => name += &format!(" <= {alias}"),
                None => {}
            }
        }
        cells.resize(Self::HEADINGS.len() - 1, String::new());
        cells.push(name);
        cells
    }
}

#[derive(Serialize)]
struct Total {
    name: String,
    #[serde(flatten)]
    usage: Usage,
}

impl Listed for Total {
    const HEADINGS: &[&str] = &[">FILES", ">SIZE", ">SPACE", "NAME"];

    fn cells(&self) -> Vec<String> {
        let Usage {
            files,
            bytes,
            space_bytes,
        } = self.usage;
        vec![
            files.to_string(),
            size::format(bytes),
            size::format(space_bytes),
            self.name.clone(),
        ]
    }
}

pub async fn du(config: &Config, arguments: Du, as_json: bool) -> Result<()> {
    let tree = Tree::read(&config.admin()?).await?;
    let summed: Vec<Found<'_>> = match &arguments.path {
        None => tree.groups().collect(),
        Some(path) => {
            let found = tree.find(path)?;
            let directories = found.children().filter(|child| child.file.is_none());
            directories.chain([found]).collect()
        }
    };
    let total = |found: Found<'_>| Total {
        name: found.path.to_owned(),
        usage: found.usage(),
    };
    output::list(&summed.into_iter().map(total).collect::<Vec<_>>(), as_json)
}
