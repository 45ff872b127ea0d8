//! The one way in which work spills: a stable merge sort of records, by keys that compare as bytes.
//!
//! Records gather in memory. Whenever that runs short they are sorted and written as a *run*. At the
//! end, neighbouring runs are merged until few enough are left to be read side by side.

use std::sync::Arc;

use ashlar_engine::Piece;

use super::machine::Step;
use super::tape::{Record, Tape};
use super::workspace::{Share, Workspace};

/// With a limit, records beyond it are dropped whenever this many bytes more than twice the kept ones have gathered.
const SLACK_BYTES: usize = 16 << 10;
const MAX_FAN_IN: usize = 64;
/// A merge takes this much however small `work_mem` is, or it would need too many passes.
const LEAST_MERGE_BYTES: usize = 512 << 10;

#[derive(Clone, Copy)]
struct Entry {
    /// The key's first bytes, which settle most comparisons.
    head: u64,
    start: usize,
    key_length: u32,
    length: u32,
}

/// Records in memory.
#[derive(Default)]
struct Buffer {
    bytes: Vec<u8>,
    entries: Vec<Entry>,
    /// Its size when it last held just the wanted records.
    pruned_size: usize,
    /// Once it is sorted for good, the next record to take from it.
    position: Option<usize>,
}

impl Buffer {
    /// Gives the record's length.
    fn push(&mut self, key: &[u8], payload: impl FnOnce(&mut Vec<u8>)) -> usize {
        let (start, mut head) = (self.bytes.len(), [0; 8]);
        head.iter_mut().zip(key).for_each(|(to, from)| *to = *from);
        self.bytes.extend_from_slice(key);
        payload(&mut self.bytes);
        let length = self.bytes.len() - start;
        self.entries.push(Entry {
            head: u64::from_be_bytes(head),
            start,
            key_length: key.len() as u32,
            length: length as u32,
        });
        length
    }

    fn sort(&mut self) {
        let key = |entry: &Entry| &self.bytes[entry.start..][..entry.key_length as usize];
        self.entries.sort_unstable_by(|a, b| {
            a.head
                .cmp(&b.head)
                .then_with(|| key(a).cmp(key(b)))
                .then(a.start.cmp(&b.start))
        });
    }

    fn get(&self, place: usize) -> Option<Record<'_>> {
        let entry = self.entries.get(place)?;
        Some(self.bytes[entry.start..][..entry.length as usize].split_at(entry.key_length as usize))
    }

    /// The next record in order. Nothing may be pushed afterwards.
    fn first(&mut self) -> Option<Record<'_>> {
        if self.position.is_none() {
            self.sort();
        }
        let place = *self.position.get_or_insert(0);
        self.get(place)
    }

    fn advance(&mut self) {
        self.position = self.position.map(|place| place + 1);
    }

    fn size(&self) -> usize {
        self.bytes.len() + size_of_val(&self.entries[..])
    }

    fn keep_least(&mut self, count: usize) {
        self.sort();
        let all = std::mem::take(self);
        for (key, payload) in (0..count).map_while(|place| all.get(place)) {
            self.push(key, |out| out.extend_from_slice(payload));
        }
        self.pruned_size = self.size();
    }
}

/// Reads runs side by side. Of equal keys, that of the earlier run comes first.
struct Merge {
    runs: Vec<Tape>,
    /// The runs that have a record in memory, the least last.
    ready: Vec<usize>,
    /// The runs whose next record is yet to be loaded.
    behind: Vec<usize>,
}

impl Merge {
    fn new(runs: Vec<Tape>) -> Self {
        Self {
            ready: Vec::new(),
            behind: (0..runs.len()).collect(),
            runs,
        }
    }

    fn first(&mut self, workspace: &Arc<Workspace>) -> Step<Option<Record<'_>>> {
        while let Some(&run) = self.behind.last() {
            if self.runs[run].load(workspace)? {
                let rank = |run: usize| (self.runs[run].current().map(|(key, _)| key), run);
                let own = rank(run);
                let place = self.ready.partition_point(|other| rank(*other) > own);
                self.ready.insert(place, run);
            }
            self.behind.pop();
        }
        Ok(self.ready.last().and_then(|run| self.runs[*run].current()))
    }

    fn advance(&mut self) {
        if let Some(run) = self.ready.pop() {
            self.runs[run].advance();
            self.behind.push(run);
        }
    }
}

/// Takes records by [`Sorter::push`], and then gives them in order by [`Sorter::first`]. Records of
/// equal keys stay in the order in which they came.
pub struct Sorter {
    share: Share,
    buffer: Buffer,
    /// How many of the first records will be read.
    wanted: usize,
    longest_record: usize,
    /// In the order in which their records came.
    runs: Vec<Tape>,
    /// The run that is being written, from `merge` if there is one and otherwise from the buffer.
    output: Option<Tape>,
    merge: Option<Merge>,
    /// Where in `runs` the output of the next merge belongs.
    place: usize,
}

impl Sorter {
    pub fn new(workspace: &Arc<Workspace>) -> Self {
        Self {
            share: Share::new(workspace),
            buffer: Buffer::default(),
            wanted: usize::MAX,
            longest_record: 0,
            runs: Vec::new(),
            output: None,
            merge: None,
            place: 0,
        }
    }

    /// Lets it forget records that cannot be among the first `count`.
    pub fn want_only(&mut self, count: usize) {
        self.wanted = count;
    }

    /// Never halts, so the caller must [`Sorter::make_room`] between its rows.
    pub fn push(&mut self, key: &[u8], payload: impl FnOnce(&mut Vec<u8>)) {
        let buffer = &mut self.buffer;
        // Since the last pruning, no record after the last wanted one can be among the first.
        if buffer.pruned_size > 0
            && (buffer.get(self.wanted.saturating_sub(1))).is_some_and(|(last, _)| last <= key)
        {
            return;
        }
        self.longest_record = self.longest_record.max(buffer.push(key, payload));
        if buffer.entries.len() > self.wanted
            && buffer.size() > 2 * buffer.pruned_size + SLACK_BYTES
        {
            buffer.keep_least(self.wanted);
        }
        self.share.set(buffer.size());
    }

    /// Writes a run if memory is short. After a halt, nothing may be pushed until this has succeeded.
    pub fn make_room(&mut self) -> Step<()> {
        if self.output.is_some() || self.share.is_over() {
            self.write_run()?;
        }
        Ok(())
    }

    fn write_run(&mut self) -> Step<()> {
        let (workspace, output) = (&self.share.workspace, self.output.get_or_insert_default());
        while let Some(record) = self.buffer.first() {
            output.push(record);
            self.buffer.advance();
            output.pace(workspace)?;
        }
        output.flush(workspace)?;
        if self.runs.is_empty() {
            workspace.count_disk_sort();
        }
        self.runs.extend(self.output.take());
        self.buffer = Buffer::default();
        self.share.set(0);
        Ok(())
    }

    /// The least record that is left: the same one, until [`Sorter::advance`]. It ends the input.
    pub fn first(&mut self) -> Step<Option<Record<'_>>> {
        if self.merge.is_none() && !self.runs.is_empty() || self.output.is_some() {
            self.reduce_runs()?;
        }
        match &mut self.merge {
            Some(merge) => merge.first(&self.share.workspace),
            None => Ok(self.buffer.first()),
        }
    }

    pub fn advance(&mut self) {
        match &mut self.merge {
            Some(merge) => merge.advance(),
            None => self.buffer.advance(),
        }
    }

    /// Goes on until one merge has all the runs.
    fn reduce_runs(&mut self) -> Step<()> {
        if !self.buffer.entries.is_empty() {
            self.write_run()?;
        }
        loop {
            if let (Some(merge), Some(output)) = (&mut self.merge, &mut self.output) {
                let workspace = &self.share.workspace;
                while let Some(record) = merge.first(workspace)? {
                    output.push(record);
                    merge.advance();
                    output.pace(workspace)?;
                }
                output.flush(workspace)?;
                self.runs.insert(self.place, std::mem::take(output));
                (self.output, self.place) = (None, self.place + 1);
            }
            let run_bytes = Piece::MAX_BYTES + self.longest_record;
            let memory = self.share.assured_bytes().max(LEAST_MERGE_BYTES);
            let fan_in = (memory / run_bytes).clamp(2, MAX_FAN_IN);
            // The buffers of a small merge are not counted, or they would leave the others nothing.
            (self.share)
                .set((fan_in.min(self.runs.len()) * run_bytes).min(self.share.assured_bytes()));
            if self.runs.len() <= fan_in {
                self.merge = Some(Merge::new(std::mem::take(&mut self.runs)));
                return Ok(());
            }
            if self.place + 2 > self.runs.len() {
                self.place = 0;
            }
            let count = fan_in.min(self.runs.len() - fan_in + 1);
            let end = self.runs.len().min(self.place + count);
            self.merge = Some(Merge::new(self.runs.drain(self.place..end).collect()));
            self.output = Some(Tape::default());
        }
    }
}
