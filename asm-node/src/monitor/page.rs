//! The status page. It has no script and loads nothing, and `maud` escapes every name in it.

use std::collections::BTreeMap;

use ashlar_asm_client::{
    Admin, ClusterStatus, DiskInfo, DiskState, Error, FileInfo, GroupInfo, NodeInfo,
};
use ashlar_proto::size;
use maud::{DOCTYPE, Markup, PreEscaped, html};

const FILES_ON_A_PAGE: usize = 200;

pub fn frame(node: &str, body: Result<Markup, String>) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="refresh" content="5";
                link rel="icon" href="data:,";
                title { "Ashlar: " (node) }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body {
                nav { b { "Ashlar" } a href="/" { "Cluster" } a href="/files" { "Files" } small { "served by " (node) } }
                @match body {
                    Ok(body) => (body),
                    Err(problem) => p.banner.bad { (problem) },
                }
            }
        }
    };
    page.into_string()
}

/// `known` has the database and number of each instance that has ever run.
pub async fn overview(admin: &Admin, known: Vec<(String, u32)>) -> Result<Markup, Error> {
    let cluster = admin.status().await?;
    let mut instances: BTreeMap<_, _> =
        known.into_iter().map(|instance| (instance, None)).collect();
    let running = cluster
        .sessions
        .iter()
        .filter(|it| !it.ending)
        .flat_map(|it| &it.instance);
    instances.extend(running.map(|it| ((it.database.clone(), it.number), Some(&it.address))));
    let problems = cluster.problems();
    Ok(html! {
        @if cluster.healthy() {
            p.banner.good { "The storage is healthy." }
        } @else {
            div.banner.bad { "The storage is degraded." ul { @for problem in &problems { li { (problem) } } } }
        }
        h2 { "Instances" }
        div.cards {
            @for ((database, number), address) in &instances {
                section {
                    h3 { (database) " " (number) (badge(address.is_some(), if address.is_some() { "UP" } else { "DOWN" })) }
                    small { (address.map_or("not a member now", String::as_str)) }
                }
            }
            @if instances.is_empty() { p { "None has run yet." } }
        }
        h2 { "Nodes and disks" }
        div.cards { @for node in &cluster.nodes { (node_card(&cluster, node)) } }
        h2 { "Disk groups" }
        table {
            tr { th { "Group" } th { "Redundancy" } th { "Disks" } th { "Size" } th { "Free" } th { "Usable" } th { "Used" } }
            @for group in &cluster.groups { (group_row(group)) }
        }
        h2 { "Operations" }
        (operations(&cluster))
    })
}

fn badge(good: bool, text: &str) -> Markup {
    html! { span.badge.good[good].bad[!good] { (text) } }
}

fn fill(total: u64, free: u64) -> Markup {
    let percent = (100.0 * total.saturating_sub(free) as f64 / total.max(1) as f64).round();
    html! { span.fill { meter min="0" max="100" low="75" high="90" optimum="0" value=(percent) {} " " (percent) "%" } }
}

fn node_card(cluster: &ClusterStatus, node: &NodeInfo) -> Markup {
    let disk_row = |disk: &DiskInfo| {
        html! {
            tr title=(disk.path) {
                td { (disk.name) br; small { (size::format(disk.total_bytes)) ", in " (disk.failure_group) } }
                td { (fill(disk.total_bytes, disk.free_bytes)) }
                td { (badge(disk.state == DiskState::Online, &disk.state.to_string())) }
            }
        }
    };
    html! {
        section {
            h3 { (node.name) (badge(node.up && !node.drained, node.state())) }
            small { (cluster.role_of(node)) " at " (node.address) }
            table { @for disk in cluster.disks.iter().filter(|disk| disk.node == node.name) { (disk_row(disk)) } }
        }
    }
}

fn group_row(group: &GroupInfo) -> Markup {
    html! {
        tr {
            td { (group.name) }
            td { (group.redundancy.to_string()) }
            td { (group.disks) @if group.offline_disks > 0 { " (" (group.offline_disks) " offline)" } }
            td { (size::format(group.total_bytes)) }
            td { (size::format(group.free_bytes)) }
            td { @if group.usable_file_bytes < 0 { "-" } (size::format(group.usable_file_bytes.unsigned_abs())) }
            td { (fill(group.total_bytes, group.free_bytes)) }
        }
    }
}

fn operations(cluster: &ClusterStatus) -> Markup {
    let scrubs = cluster
        .groups
        .iter()
        .filter_map(|group| Some((group, group.scrub.running.as_ref()?)));
    let syncing = cluster
        .disks
        .iter()
        .filter(|disk| disk.state == DiskState::Syncing);
    html! {
        @if cluster.operations.len() + scrubs.clone().count() + syncing.clone().count() == 0 { p { "None is running." } }
        @for operation in &cluster.operations {
            p {
                (operation.pass.to_string()) " of " (operation.group) " at power " (operation.power) " "
                progress max=((operation.moved_aus + operation.remaining_aus).max(1)) value=(operation.moved_aus) {}
                " " (operation.state.to_string())
                @if let Some(left) = operation.remaining { ", about " (left.as_secs()) " s left" }
                @if let Some(obstacle) = &operation.obstacle { ": " (obstacle) }
            }
        }
        @for disk in syncing { p { "RESYNC of " (disk.name) ", " (disk.stale_copies) " extents left" } }
        @for (group, scrub) in scrubs { p { "SCRUB of " (group.name) ", " (size::format(scrub.bytes)) " read" } }
    }
}

pub fn file_link(name: &str, first: usize) -> String {
    let mut query = form_urlencoded::Serializer::new(String::new());
    format!(
        "/file?{}",
        query
            .append_pair("name", name)
            .append_pair("from", &first.to_string())
            .finish()
    )
}

/// Links to the pages before and after the one that shows `count` items from `first` on.
pub fn pager(first: usize, count: usize, total: usize, link: impl Fn(usize) -> String) -> Markup {
    html! {
        p {
            @if first > 0 { a href=(link(first.saturating_sub(count))) { "Previous" } " " }
            @if first.saturating_add(count) < total { a href=(link(first + count)) { "Next" } }
        }
    }
}

pub async fn files(admin: &Admin, first: usize) -> Result<Markup, Error> {
    let files = admin.files(None).await?;
    let row = |file: &FileInfo| {
        html! {
            tr {
                td { a href=(file_link(&file.name, 0)) { (file.name) } }
                td { (file.alias.as_deref().unwrap_or_default()) }
                td { (size::format(file.blocks * u64::from(file.block_size))) }
                td { (file.copies) }
            }
        }
    };
    Ok(html! {
        h2 { "Files" }
        table {
            tr { th { "Name" } th { "Alias" } th { "Size" } th { "Copies" } }
            @for file in files.iter().skip(first).take(FILES_ON_A_PAGE) { (row(file)) }
        }
        (pager(first, FILES_ON_A_PAGE, files.len(), |first| format!("/files?from={first}")))
    })
}
