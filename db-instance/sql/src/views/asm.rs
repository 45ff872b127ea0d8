//! Oracle's V$ASM views: the storage of the whole cluster, as its catalog has it at one moment.

use std::collections::{BTreeMap, BTreeSet};

use ashlar_engine::storage::{Admin, ClusterStatus, DiskState, Entry, FileInfo};

use super::{Definition, Depth, Rows, row, shown};

use crate::types::{Value, datetime};

/// What V$ASM_ALIAS has for a directory's file number and incarnation.
const NO_FILE: u32 = u32::MAX;
/// A file's number is never reused, so every file is the first of its number.
const INCARNATION: u32 = 1;

pub struct Storage {
    status: ClusterStatus,
    /// Only at [`Depth::Names`].
    entries: Vec<Entry>,
}

impl Storage {
    pub(super) async fn gather(
        admin: Admin,
        depth: Depth,
    ) -> Result<Storage, ashlar_engine::Error> {
        let entries = match depth {
            Depth::Names => admin.entries(None).await?,
            _ => Vec::new(),
        };
        let status = admin.status().await?;
        Ok(Storage { status, entries })
    }

    /// 0, as in Oracle, for what belongs to no group.
    fn group_number(&self, name: &str) -> u32 {
        let group = self.status.groups.iter().find(|group| group.name == name);
        group.map_or(0, |group| group.number)
    }

    fn files(&self) -> impl Iterator<Item = &FileInfo> {
        let system_names = self.entries.iter().filter(|entry| entry.system);
        system_names.filter_map(|entry| entry.file.as_ref())
    }
}

macro_rules! asm_view {
    ($name:literal, $depth:ident, $rows:ident, $columns:literal) => {
        Definition {
            name: $name,
            columns: $columns,
            depth: Depth::$depth,
            rows: |facts| facts.storage.as_ref().map($rows).unwrap_or_default(),
        }
    };
}

pub static VIEWS: &[Definition] = &[
    asm_view!(
        "v$asm_diskgroup",
        Cluster,
        groups,
        "group_number number, name, allocation_unit_size number, state, type, total_mb number, free_mb number, \
         required_mirror_free_mb number, usable_file_mb number, offline_disks number"
    ),
    asm_view!(
        "v$asm_disk",
        Cluster,
        disks,
        "group_number number, disk_number number, name, path, failgroup, node, mount_status, header_status, \
         mode_status, state, total_mb number, free_mb number, read_errs number, write_errs number, \
         repair_timer number"
    ),
    asm_view!(
        "v$asm_file",
        Names,
        files,
        "group_number number, file_number number, incarnation number, block_size number, blocks number, \
         bytes number, space number, type, redundancy, striped, creation_date timestamptz, name"
    ),
    asm_view!(
        "v$asm_alias",
        Names,
        aliases,
        "name, group_number number, file_number number, file_incarnation number, alias_index number, \
         parent_index number, reference_index number, alias_directory, system_created, path"
    ),
    asm_view!(
        "v$asm_client",
        Names,
        clients,
        "group_number number, instance_name, db_name, status"
    ),
    asm_view!(
        "v$asm_template",
        Cluster,
        templates,
        "group_number number, entry_number number, redundancy, stripe, system, name"
    ),
    asm_view!(
        "v$asm_operation",
        Cluster,
        operations,
        "group_number number, operation, pass, state, power number, sofar number, est_work number, \
         est_rate number, est_minutes number, error_code"
    ),
];

fn megabytes(bytes: u64) -> i64 {
    (bytes >> 20) as i64
}

fn flag(set: bool) -> &'static str {
    if set { "Y" } else { "N" }
}

fn redundancy(copies: u32) -> &'static str {
    match copies {
        ..=1 => "UNPROT",
        2 => "MIRROR",
        3.. => "HIGH",
    }
}

fn striping(fine: bool) -> &'static str {
    if fine { "FINE" } else { "COARSE" }
}

fn groups(storage: &Storage) -> Rows {
    let rows = storage.status.groups.iter().map(|group| {
        let kind = ["EXTERN", "NORMAL", "HIGH"][group.redundancy.copies() as usize - 1];
        row![
            group.number,
            group.name.as_str(),
            group.au_bytes,
            "MOUNTED",
            kind,
            megabytes(group.total_bytes),
            megabytes(group.free_bytes),
            megabytes(group.required_mirror_free_bytes),
            group.usable_file_bytes >> 20,
            group.offline_disks,
        ]
    });
    rows.collect()
}

fn disks(storage: &Storage) -> Rows {
    let rows = storage.status.disks.iter().map(|disk| {
        let (mount, header, mode, state) = match disk.state {
            DiskState::Forming => ("CLOSED", "CANDIDATE", "OFFLINE", "ADDING"),
            DiskState::Offline => ("MISSING", "UNKNOWN", "OFFLINE", "NORMAL"),
            DiskState::Syncing => ("CACHED", "MEMBER", "SYNCING", "NORMAL"),
            _ => ("CACHED", "MEMBER", "ONLINE", "NORMAL"),
        };
        row![
            storage.group_number(&disk.group),
            disk.number,
            disk.name.as_str(),
            disk.path.as_str(),
            disk.failure_group.to_uppercase(),
            disk.node.as_str(),
            mount,
            header,
            mode,
            if disk.target_bytes == Some(0) {
                "DROPPING"
            } else {
                state
            },
            megabytes(disk.total_bytes),
            megabytes(disk.free_bytes),
            disk.read_errors as i64,
            disk.write_errors as i64,
            disk.repair_timer.unwrap_or_default().as_secs() as i64,
        ]
    });
    rows.collect()
}

fn files(storage: &Storage) -> Rows {
    let rows = storage.files().map(|file| {
        row![
            storage.group_number(file.group()),
            file.number(),
            INCARNATION,
            file.block_size,
            file.blocks as i64,
            file.blocks as i64 * i64::from(file.block_size),
            file.space_bytes as i64,
            file.file_type.to_string().to_uppercase(),
            redundancy(file.copies),
            striping(file.fine_striped),
            Value::Timestamp(datetime::from_system(file.created)),
            file.name.as_str(),
        ]
    });
    rows.collect()
}

/// An entry's `parent_index` is its directory's `reference_index`, and at the top of a group that
/// group's number times 2^24. The indexes hold for one statement.
fn aliases(storage: &Storage) -> Rows {
    let (mut rows, mut counts) = (Rows::new(), BTreeMap::<u32, i64>::new());
    // The reference indexes of the directories above the entry.
    let mut above: Vec<i64> = Vec::new();
    for entry in &storage.entries {
        let parts: Vec<&str> = entry.path.split('/').collect();
        let group = storage.group_number(parts[0].trim_start_matches('+'));
        let (root, index) = (i64::from(group) << 24, counts.entry(group).or_default());
        *index += 1;
        above.truncate(parts.len().saturating_sub(2));
        let file = entry.file.as_ref();
        rows.push(row![
            parts[parts.len() - 1],
            group,
            file.map_or(NO_FILE, FileInfo::number),
            file.map_or(NO_FILE, |_| INCARNATION),
            *index,
            above.last().copied().unwrap_or(root),
            root + *index,
            flag(file.is_none()),
            flag(entry.system),
            entry.path.as_str(),
        ]);
        above.push(root + *index);
    }
    rows
}

/// An instance is a client of each group in which its database has a file, and any other session
/// of each in which it has one open.
fn clients(storage: &Storage) -> Rows {
    let mut rows = Rows::new();
    for session in &storage.status.sessions {
        let database = session.instance.as_ref().map(|instance| &instance.database);
        let used = storage.files().filter(|file| {
            file.holders.contains(&session.id)
                || database.is_some_and(|it| file.database.as_ref() == Some(it))
        });
        let groups: BTreeSet<u32> = used
            .map(|file| storage.group_number(file.group()))
            .collect();
        let status = if session.ending {
            "DISCONNECTED"
        } else {
            "CONNECTED"
        };
        let client = |group| {
            row![
                group,
                session.name.as_str(),
                database.map(|it| shown(it)),
                status
            ]
        };
        rows.extend(groups.into_iter().map(client));
    }
    rows
}

fn templates(storage: &Storage) -> Rows {
    let rows = storage.status.groups.iter().flat_map(|group| {
        group
            .templates
            .iter()
            .enumerate()
            .map(|(number, template)| {
                row![
                    group.number,
                    number,
                    redundancy(template.copies),
                    striping(template.fine_striped),
                    flag(template.system),
                    template.name.as_str(),
                ]
            })
    });
    rows.collect()
}

/// Work is in allocation units, and its rate in those for each minute.
fn operations(storage: &Storage) -> Rows {
    let rows = storage.status.operations.iter().map(|operation| {
        row![
            storage.group_number(&operation.group),
            "REBAL",
            operation.pass.to_string(),
            operation.state.to_string(),
            operation.power,
            operation.moved_aus as i64,
            (operation.moved_aus + operation.remaining_aus) as i64,
            operation.aus_per_minute as i64,
            operation
                .remaining
                .map(|left| left.as_secs().div_ceil(60) as i64),
            operation.obstacle.clone(),
        ]
    });
    rows.collect()
}
