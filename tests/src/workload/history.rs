//! Checks a history of list-append transactions for the anomalies that their levels forbid.
//!
//! Every element is appended once, so the final lists give the order of all writes, and each read
//! names the last write that it saw. Each transaction is two events, its begin and its commit, and
//! each dependency puts one event before another:
//!
//! | Dependency | Order |
//! |---|---|
//! | B read A's write, or wrote after it | A's commit, then B's commit; under REPEATABLE READ, then B's begin |
//! | B overwrote what A read | A's begin, then B's commit |
//! | A was acknowledged before B was sent | A's commit, then B's begin |
//!
//! A cycle is a dirty write, circular information flow or a stale read; or under REPEATABLE READ a
//! lost update or read skew. Write skew makes none, and snapshot isolation allows it.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};

use super::Fate;

/// On a list, by its number.
#[derive(Clone, Debug)]
pub enum Operation {
    Append(u64, u64),
    Read(u64, Vec<u64>),
}

#[derive(Debug)]
struct Transaction {
    repeatable: bool,
    operations: Vec<Operation>,
    fate: Fate,
    /// How many commits had been acknowledged when it was sent.
    after: usize,
}

impl Transaction {
    fn appends(&self) -> impl Iterator<Item = (u64, u64)> {
        self.operations
            .iter()
            .filter_map(|operation| match operation {
                Operation::Append(list, element) => Some((*list, *element)),
                Operation::Read(..) => None,
            })
    }
}

#[derive(Default)]
pub struct History {
    transactions: Vec<Transaction>,
    /// In the order of their acknowledgements.
    committed: Vec<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Begin(usize),
    Commit(usize),
    /// The moment by which this many commits had been acknowledged.
    Acknowledged(usize),
}

/// For each event, those that must come before it.
type Order = BTreeMap<Event, Vec<Event>>;
type Lists = BTreeMap<u64, Vec<u64>>;
/// By list and element, the transaction that appended it.
type Writers = BTreeMap<(u64, u64), usize>;

impl History {
    /// Call it before sending BEGIN. Gives the transaction's number.
    pub fn begin(&mut self) -> usize {
        self.transactions.push(Transaction {
            repeatable: false,
            operations: Vec::new(),
            fate: Fate::Undone,
            after: self.committed.len(),
        });
        self.transactions.len() - 1
    }

    pub fn set_repeatable(&mut self, number: usize, repeatable: bool) {
        self.transactions[number].repeatable = repeatable;
    }

    pub fn record(&mut self, number: usize, operation: Operation) {
        self.transactions[number].operations.push(operation);
    }

    pub fn settle(&mut self, number: usize, fate: Fate) {
        self.transactions[number].fate = fate;
        self.committed
            .extend((fate == Fate::Committed).then_some(number));
    }

    /// `lists` is what the database holds in the end.
    pub fn check(&self, lists: &Lists) -> Result<()> {
        let writers = self.writers(lists)?;
        let mut order = Order::new();
        for (count, &number) in (1..).zip(&self.committed) {
            order.insert(
                Event::Acknowledged(count),
                vec![Event::Acknowledged(count - 1), Event::Commit(number)],
            );
        }
        for (&list, elements) in lists {
            for pair in elements.windows(2) {
                self.depends(
                    &mut order,
                    writers[&(list, pair[1])],
                    writers[&(list, pair[0])],
                );
            }
        }
        for (number, transaction) in self.transactions.iter().enumerate() {
            order
                .entry(Event::Begin(number))
                .or_default()
                .push(Event::Acknowledged(transaction.after));
            order
                .entry(Event::Commit(number))
                .or_default()
                .push(Event::Begin(number));
            self.order_reads(&mut order, number, lists, &writers)?;
        }
        let Some(cycle) = find_cycle(&order) else {
            return Ok(());
        };
        let describe = |event: &Event| match *event {
            Event::Begin(number) | Event::Commit(number) => {
                Some(format!("{event:?} of {:?}", self.transactions[number]))
            }
            Event::Acknowledged(_) => None,
        };
        bail!(
            "each of these must follow the next, in a cycle: {:#?}",
            cycle.iter().filter_map(describe).collect::<Vec<_>>()
        )
    }

    /// Checks that the lists hold whole transactions, all that committed and none that did not.
    fn writers(&self, lists: &Lists) -> Result<Writers> {
        let mut writers = Writers::new();
        for (number, transaction) in self.transactions.iter().enumerate() {
            let is_stored = |(list, element): &(u64, u64)| {
                lists
                    .get(list)
                    .is_some_and(|elements| elements.contains(element))
            };
            let (stored, missing): (Vec<_>, Vec<_>) = transaction.appends().partition(is_stored);
            ensure!(
                stored.is_empty() || transaction.fate != Fate::Undone,
                "an aborted write is stored: {transaction:?}"
            );
            ensure!(
                missing.is_empty() || (stored.is_empty() && transaction.fate != Fate::Committed),
                "{missing:?} is lost from {transaction:?}"
            );
            writers.extend(stored.into_iter().map(|write| (write, number)));
        }
        let stored: usize = lists.values().map(Vec::len).sum();
        ensure!(
            stored == writers.len(),
            "the lists have {stored} elements, from {} appends",
            writers.len()
        );
        Ok(writers)
    }

    /// `later` has seen a write of `earlier`.
    fn depends(&self, order: &mut Order, later: usize, earlier: usize) {
        if later != earlier {
            let event = if self.transactions[later].repeatable {
                Event::Begin(later)
            } else {
                Event::Commit(later)
            };
            order.entry(event).or_default().push(Event::Commit(earlier));
        }
    }

    fn order_reads(
        &self,
        order: &mut Order,
        number: usize,
        lists: &Lists,
        writers: &Writers,
    ) -> Result<()> {
        let transaction = &self.transactions[number];
        let mut own = Lists::new();
        for operation in &transaction.operations {
            let (list, seen) = match operation {
                Operation::Append(list, element) => {
                    own.entry(*list).or_default().push(*element);
                    continue;
                }
                Operation::Read(list, seen) => (*list, seen),
            };
            let Some(others) = seen.strip_suffix(&own.entry(list).or_default()[..]) else {
                bail!("a read misses its own writes: {transaction:?}");
            };
            let Some(later) = lists
                .get(&list)
                .map_or(&[][..], Vec::as_slice)
                .strip_prefix(others)
            else {
                bail!(
                    "a dirty read: list {list} ends as {:?}, after {transaction:?}",
                    lists.get(&list)
                );
            };
            let [last, next] =
                [others.last(), later.first()].map(|element| Some(writers[&(list, *element?)]));
            ensure!(
                last.is_none() || last != next,
                "an intermediate read of list {list}: {transaction:?}"
            );
            if let Some(last) = last {
                self.depends(order, number, last);
            }
            if let Some(next) = next {
                order
                    .entry(Event::Commit(next))
                    .or_default()
                    .push(Event::Begin(number));
            }
        }
        Ok(())
    }
}

/// A depth-first search, with its own stack.
fn find_cycle(order: &Order) -> Option<Vec<Event>> {
    // False while an event is on the path.
    let mut cleared = BTreeMap::new();
    for &start in order.keys() {
        let mut path = vec![(start, 0)];
        while let Some((event, tried)) = path.pop() {
            cleared.entry(event).or_insert(false);
            let Some(&earlier) = order.get(&event).and_then(|earlier| earlier.get(tried)) else {
                cleared.insert(event, true);
                continue;
            };
            path.push((event, tried + 1));
            match cleared.get(&earlier) {
                None => path.push((earlier, 0)),
                Some(false) => {
                    return Some(
                        path.iter()
                            .map(|(event, _)| *event)
                            .skip_while(|event| *event != earlier)
                            .collect(),
                    );
                }
                Some(true) => {}
            }
        }
    }
    None
}
