//! Sorting in memory, by keys that compare as bytes.

use std::sync::Arc;

use super::machine::{Held, Machine, Step};
use super::operator::{Input, Operator, limit_counts};
use crate::bind::tree::{Expr, Sorting};
use crate::types::key;

/// With a LIMIT, rows beyond it are dropped whenever this many bytes more than twice the kept ones have gathered.
const SLACK_BYTES: usize = 16 << 10;

#[derive(Clone, Copy)]
struct Record {
    /// The key's first bytes, which settle most comparisons.
    head: u64,
    start: usize,
    key_length: u32,
    length: u32,
}

/// Records of a key and a payload, in one buffer.
#[derive(Default)]
pub struct SortBuffer {
    bytes: Vec<u8>,
    records: Vec<Record>,
}

impl SortBuffer {
    pub fn push(&mut self, key: &[u8], payload: impl FnOnce(&mut Vec<u8>)) {
        let (start, mut head) = (self.bytes.len(), [0; 8]);
        head.iter_mut().zip(key).for_each(|(to, from)| *to = *from);
        self.bytes.extend_from_slice(key);
        payload(&mut self.bytes);
        let length = (self.bytes.len() - start) as u32;
        self.records.push(Record {
            head: u64::from_be_bytes(head),
            start,
            key_length: key.len() as u32,
            length,
        });
    }

    /// Records of equal keys stay in the order in which they came.
    pub fn sort(&mut self) {
        let key = |record: &Record| &self.bytes[record.start..][..record.key_length as usize];
        self.records.sort_unstable_by(|a, b| {
            a.head
                .cmp(&b.head)
                .then_with(|| key(a).cmp(key(b)))
                .then(a.start.cmp(&b.start))
        });
    }

    /// A record's key and payload.
    pub fn get(&self, place: usize) -> Option<(&[u8], &[u8])> {
        let record = self.records.get(place)?;
        Some(
            self.bytes[record.start..][..record.length as usize]
                .split_at(record.key_length as usize),
        )
    }

    pub fn size(&self) -> usize {
        self.bytes.len() + size_of_val(&self.records[..])
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.records.clear();
    }

    fn keep_least(&mut self, count: usize) {
        self.sort();
        let all = std::mem::take(self);
        (0..count)
            .map_while(|place| all.get(place))
            .for_each(|(key, payload)| self.push(key, |out| out.extend_from_slice(payload)));
    }
}

pub struct Sort {
    input: Input,
    plan: Arc<Sorting>,
    limit: Option<Arc<[Expr; 2]>>,
    buffer: SortBuffer,
    key: Vec<u8>,
    /// The size of the buffer when it last held just the wanted rows.
    pruned_size: usize,
    /// Once the input has ended, the next record.
    position: Option<usize>,
    held: Held,
}

impl Sort {
    pub fn boxed(
        input: Input,
        plan: &Arc<Sorting>,
        limit: &Option<Arc<[Expr; 2]>>,
    ) -> Box<dyn Operator> {
        let (buffer, key, held) = Default::default();
        Box::new(Self {
            input,
            plan: plan.clone(),
            limit: limit.clone(),
            buffer,
            key,
            pruned_size: 0,
            position: None,
            held,
        })
    }

    fn gather(&mut self, machine: &mut Machine) -> Step<()> {
        let [skip, give] = self
            .limit
            .as_ref()
            .map_or(Ok([0, u64::MAX]), |counts| limit_counts(machine, counts))?;
        let wanted = usize::try_from(skip.saturating_add(give)).unwrap_or(usize::MAX);
        while self.input.next(machine)? {
            self.key.clear();
            self.plan.keys.iter().for_each(|(slot, order)| {
                key::write_ordered(&machine.slots[*slot], *order, &mut self.key)
            });
            // Since the last pruning, no row after the last wanted one can be among the first.
            if self.pruned_size > 0
                && self
                    .buffer
                    .get(wanted.saturating_sub(1))
                    .is_some_and(|(last, _)| *last <= *self.key)
            {
                continue;
            }
            self.buffer
                .push(&self.key, |out| machine.pack(&self.plan.kept, out));
            if self.buffer.records.len() > wanted
                && self.buffer.size() > 2 * self.pruned_size + SLACK_BYTES
            {
                self.buffer.keep_least(wanted);
                self.pruned_size = self.buffer.size();
            }
            machine.hold(&mut self.held, self.buffer.size(), "sorting")?;
        }
        self.buffer.sort();
        Ok(())
    }
}

impl Operator for Sort {
    fn open(&mut self, machine: &mut Machine) {
        (self.buffer, self.pruned_size, self.position) = Default::default();
        machine.release(&mut self.held);
        self.input.open(machine);
    }

    fn next(&mut self, machine: &mut Machine) -> Step<bool> {
        if self.position.is_none() {
            self.gather(machine)?;
        }
        let position = self.position.get_or_insert(0);
        machine.tick()?;
        let Some((_, mut payload)) = self.buffer.get(*position) else {
            return Ok(false);
        };
        machine.unpack(&self.plan.kept, &mut payload)?;
        *position += 1;
        Ok(true)
    }
}
