//! The page that draws a file's extent map: a row for each disk, and a column for each extent.

use ashlar_asm_client::{Admin, CopyPlace, CopyState, DiskInfo, Error};
use ashlar_proto::size;
use maud::{Markup, html};

use super::page::{file_link, pager};

const EXTENTS_ON_A_PAGE: usize = 64;

pub async fn map(admin: &Admin, name: &str, first: usize) -> Result<Markup, Error> {
    let (all, disks) = (admin.file_map(name).await?, admin.status().await?.disks);
    let shown = || all.iter().enumerate().skip(first).take(EXTENTS_ON_A_PAGE);
    let has_copies = |disk: &&DiskInfo| {
        shown().any(|(_, copies)| copies.iter().any(|it| it.disk == disk.number))
    };
    Ok(html! {
        h2 { (name) }
        p {
            (all.len()) " extents. "
            span.copy.first {} " read first " span.copy.mirror {} " mirror " span.copy.stale {} " not current"
        }
        table.map {
            tr { th {} @for (number, _) in shown().step_by(8) { th colspan="8" { (number) } } }
            @for disk in disks.iter().filter(has_copies) {
                tr {
                    th { (disk.name) " " small { (disk.node) ", " (disk.state.to_string()) } }
                    @for (number, copies) in shown() { td { (cell(number, copies, disk)) } }
                }
            }
        }
        (pager(first, EXTENTS_ON_A_PAGE, all.len(), |first| file_link(name, first)))
    })
}

fn cell(number: usize, copies: &[CopyPlace], disk: &DiskInfo) -> Markup {
    let Some((place, copy)) = copies
        .iter()
        .enumerate()
        .find(|(_, it)| it.disk == disk.number)
    else {
        return html! { span.copy {} };
    };
    let kind = match (copy.state, place) {
        (CopyState::Current, 0) => "first",
        (CopyState::Current, _) => "mirror",
        _ => "stale",
    };
    html! { span class={ "copy " (kind) } title={ "extent " (number) ", at " (size::format(copy.offset)) } {} }
}
