//! `map`: where a file's extents lie, drawn as a row for each disk with the file running from left
//! to right.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use ashlar_asm_client::{CopyPlace, CopyState, DiskInfo};
use ashlar_proto::size;
use serde::Serialize;

use super::{length, list::Tree};
use crate::{
    config::Config,
    output::{self, Listed, Table},
    template,
};

/// The widest that a drawing gets.
const COLUMNS: usize = 50;
const SHADES: [char; 4] = ['░', '▒', '▓', '█'];

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cluster-admin map +DATA/report.pdf
  cluster-admin map +DATA/ashlar/datafile/users.263.1 --from 2000 --count 50
  cluster-admin map +DATA/report.pdf --list")]
pub struct Arguments {
    /// An alias or a system name
    file: String,
    /// The first extent to show
    #[arg(long, default_value = "0", value_name = "EXTENT")]
    from: usize,
    /// How many extents to show [default: all]
    #[arg(long)]
    count: Option<usize>,
    /// List each copy's place instead of drawing
    #[arg(short, long)]
    list: bool,
}

#[derive(Serialize)]
struct Copy<'a> {
    extent: usize,
    /// Copy 0 is the one that is read first.
    copy: usize,
    disk: &'a str,
    node: &'a str,
    failgroup: &'a str,
    path: &'a str,
    /// In bytes, from the start of the disk.
    offset: u64,
    state: String,
}

impl Listed for Copy<'_> {
    const HEADINGS: &'static [&'static str] = &[
        ">EXTENT",
        ">COPY",
        "DISK",
        "NODE",
        "FAILGROUP",
        ">OFFSET",
        "STATE",
    ];

    fn cells(&self) -> Vec<String> {
        vec![
            self.extent.to_string(),
            self.copy.to_string(),
            self.disk.to_owned(),
            self.node.to_owned(),
            self.failgroup.to_owned(),
            self.offset.to_string(),
            self.state.clone(),
        ]
    }
}

pub async fn run(config: &Config, arguments: Arguments, as_json: bool) -> Result<()> {
    let Arguments {
        file,
        from,
        count,
        list,
    } = arguments;
    let admin = config.admin()?;
    let tree = Tree::read(&admin).await?;
    let found = tree.find(&file)?;
    let file = (found.file).with_context(|| format!("{file} is a directory; name a file in it"))?;
    let all = admin.file_map(&file.name).await?;
    ensure!(
        from == 0 || from < all.len(),
        "{} has {}, numbered from 0; give a lower --from",
        found.path,
        output::count(all.len() as u64, "extent")
    );
    let extents = &all[from..all
        .len()
        .min(from.saturating_add(count.unwrap_or(usize::MAX)))];
    let disks = admin.status().await?.disks;
    let disks: BTreeMap<u32, &DiskInfo> = disks.iter().map(|disk| (disk.number, disk)).collect();
    let disk = |number| {
        let disk = disks.get(&number).copied();
        disk.context("a disk left the group while the map was read; try again")
    };

    if list || as_json {
        let mut copies = Vec::new();
        for (extent, places) in (from..).zip(extents) {
            for (copy, place) in places.iter().enumerate() {
                let disk = disk(place.disk)?;
                copies.push(Copy {
                    extent,
                    copy,
                    disk: &disk.name,
                    node: &disk.node,
                    failgroup: &disk.failure_group,
                    path: &disk.path,
                    offset: place.offset,
                    state: format!("{:?}", place.state).to_uppercase(),
                });
            }
        }
        return output::list(&copies, as_json);
    }

    output::line(format_args!(
        "{}: {} in {}, {} striping, taking {}\n",
        output::printable(found.path),
        size::format(length(file)),
        output::count(all.len() as u64, "extent"),
        template::striping(file.fine_striped).to_lowercase(),
        size::format(file.space_bytes),
    ))?;
    let state = |place: &CopyPlace| (place.disk, place.state);
    let drawing = Drawing::new(extents.iter().map(|places| places.iter().map(state)));
    let ruler = drawing.ruler(from);
    let headings = ["FAILGROUP", "DISK", "STATE", "COPIES", &ruler];
    let mut table = Table::new(headings.into_iter().map(|it| (it, it == "COPIES")));
    let mut rows = Vec::new();
    for (&number, cells) in &drawing.disks {
        let disk = disk(number)?;
        rows.push([
            disk.failure_group.clone(),
            disk.name.clone(),
            disk.state.to_string(),
            cells.iter().map(|it| it.copies).sum::<usize>().to_string(),
            drawing.row(cells),
        ]);
    }
    rows.sort();
    rows.into_iter().for_each(|row| table.push(row));
    table.print()?;
    output::line(format_args!("\n{}", drawing.legend()))
}

/// The copies that one disk has of one column's extents.
#[derive(Clone, Default)]
struct Cell {
    copies: usize,
    first: bool,
    stale: bool,
    moving: bool,
}

struct Drawing {
    /// How many extents a column stands for.
    scale: usize,
    columns: usize,
    disks: BTreeMap<u32, Vec<Cell>>,
    /// The most copies in any cell.
    fullest: usize,
}

impl Drawing {
    /// Takes each extent's copies as their disks and states.
    fn new(
        extents: impl ExactSizeIterator<Item = impl Iterator<Item = (u32, CopyState)>>,
    ) -> Drawing {
        let scale = extents.len().div_ceil(COLUMNS).max(1);
        let columns = extents.len().div_ceil(scale);
        let (mut disks, mut fullest) = (BTreeMap::new(), 0);
        for (extent, copies) in extents.enumerate() {
            for (position, (disk, state)) in copies.enumerate() {
                let cells = disks
                    .entry(disk)
                    .or_insert_with(|| vec![Cell::default(); columns]);
                let cell = &mut cells[extent / scale];
                cell.copies += 1;
                fullest = cell.copies.max(fullest);
                match state {
                    CopyState::Current => cell.first |= position == 0,
                    CopyState::Stale => cell.stale = true,
                    _ => cell.moving = true,
                }
            }
        }
        Drawing {
            scale,
            columns,
            disks,
            fullest,
        }
    }

    /// The number of the extent at every tenth column.
    fn ruler(&self, first: usize) -> String {
        let marks = (0..self.columns).step_by(10);
        marks
            .map(|column| format!("{:<10}", first + column * self.scale))
            .collect()
    }

    fn row(&self, cells: &[Cell]) -> String {
        let symbol = |cell: &Cell| match cell {
            Cell { copies: 0, .. } => '·',
            Cell { stale: true, .. } => 'x',
            Cell { moving: true, .. } => '~',
            _ if self.scale > 1 => SHADES[(cell.copies * SHADES.len()).div_ceil(self.fullest) - 1],
            Cell { first: true, .. } => '●',
            _ => '○',
        };
        cells.iter().map(symbol).collect()
    }

    fn legend(&self) -> String {
        match self.scale {
            1 => "A column is an extent: ● first copy, ○ mirror, x stale, ~ being built or moved."
                .to_owned(),
            scale => format!(
                "A column is {scale} extents: from ░ few to █ {} of them on the disk, x some stale, ~ some \
                 being built or moved.\nLook closer with --from and --count.",
                self.fullest
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use CopyState::{Building, Current, Stale};

    fn rows(drawing: &Drawing) -> Vec<String> {
        (drawing.disks.values().map(|cells| drawing.row(cells))).collect()
    }

    #[test]
    fn a_small_file_shows_every_copy() {
        let extents = [
            [(1, Current), (2, Current)],
            [(3, Current), (1, Stale)],
            [(2, Current), (3, Building)],
        ];
        let drawing = Drawing::new(extents.into_iter().map(IntoIterator::into_iter));
        assert_eq!(rows(&drawing), ["●x·", "○·●", "·●~"]);
        assert_eq!(drawing.ruler(7).trim_end(), "7");
    }

    #[test]
    fn a_large_file_shows_shares_and_hides_no_stale_copy() {
        // Disk 3 came halfway through, and took a tenth of what disk 2 would have had.
        let extents = (0..100_000).map(|extent| {
            let mirror = if extent >= 50_000 && extent % 10 == 0 {
                3
            } else {
                2
            };
            let state = if extent == 99_999 { Stale } else { Current };
            [(1, state), (mirror, Current)].into_iter()
        });
        let drawing = Drawing::new(extents);
        let late = "·".repeat(25) + &"░".repeat(25);
        assert_eq!(rows(&drawing), ["█".repeat(49) + "x", "█".repeat(50), late]);
        assert_eq!(
            drawing.ruler(0).trim_end(),
            "0         20000     40000     60000     80000"
        );
    }
}
