//! The buffer cache, which is this instance's part of the global cache.
//!
//! One lock covers it. Code reaches blocks only through [`Cache::view`] and [`Cache::change`],
//! which between attempts pin the blocks that were missed, in address order, and hold nothing once
//! they return. That is how D6 is kept: nobody can wait for anything else while holding a block.
//!
//! The cache's lock comes before the redo buffer's, the transaction table's and a link's.

mod change;
mod directory;
mod frames;
mod rebuild;
mod writer;

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use ashlar_proto::interconnect::{BlockMessage, Mode, block_message::Step, message::Body};
use parking_lot::Mutex;
use rustc_hash::FxHashSet;
use tokio::sync::{Notify, oneshot};

pub(crate) use change::{Attempt, Blocks, Change, Halt};
pub(crate) use directory::master_of;

use self::change::{Draft, Miss};
use self::directory::Directory;
use self::frames::{Frames, Need, User};
use crate::block::Block;
use crate::clock::Clock;
use crate::cluster::View;
use crate::error::{Error, Malformed, Result};
use crate::files::{Files, Role};
use crate::ids::BlockAddress;
use crate::life::{Life, until};
use crate::options::Options;
use crate::redo::{LogPosition, Redo};
use crate::statistics::{Count, Statistics};

/// The most blocks in one read.
const READ_BLOCKS: usize = 128;
/// A closure whose wants keep moving starts its list of missed blocks again at this length.
const MAX_MISSED: usize = 256;

struct State {
    frames: Frames,
    draft: Draft,
    view: Arc<View>,
    directory: Directory,
    /// Messages from members that resumed before we did.
    early: Vec<(usize, BlockMessage)>,
    /// Yields that wait for redo.
    departures: Vec<(LogPosition, BlockMessage)>,
    /// Blocks that recovery is waiting to see written.
    adopted: FxHashSet<BlockAddress>,
    /// Somebody wants the checkpoint to reach this position.
    checkpoint_wanted: LogPosition,
    /// Changes wait while the writer's backlog is above this.
    ceiling: Option<u64>,
}

pub(crate) struct Cache {
    me: Weak<Cache>,
    pub(crate) statistics: Statistics,
    state: Mutex<State>,
    capacity: usize,
    /// See [`Options::recovery_blocks`].
    recovery_blocks: u32,
    clock: Arc<Clock>,
    redo: Arc<Redo>,
    files: Arc<Files>,
    life: Life,
    wake_writer: Notify,
    wake_shipper: Notify,
    /// Notified at each turn of the writer.
    written: Notify,
}

impl Cache {
    /// An empty cache, frozen until `view` resumes.
    pub(crate) fn new(
        options: &Options,
        view: Arc<View>,
        clock: Arc<Clock>,
        redo: Arc<Redo>,
        files: Arc<Files>,
        life: Life,
    ) -> Arc<Cache> {
        let mut frames = Frames::default();
        frames.frozen = true;
        let state = State {
            frames,
            draft: Draft::default(),
            view,
            directory: Directory::default(),
            early: Vec::new(),
            departures: Vec::new(),
            adopted: FxHashSet::default(),
            checkpoint_wanted: LogPosition::default(),
            ceiling: None,
        };
        Arc::new_cyclic(|me| Cache {
            me: me.clone(),
            statistics: Statistics::default(),
            state: Mutex::new(state),
            capacity: usize::try_from(options.cache_bytes).unwrap_or(usize::MAX),
            recovery_blocks: options.recovery_blocks,
            clock,
            redo,
            files,
            life,
            wake_writer: Notify::new(),
            wake_shipper: Notify::new(),
            written: Notify::new(),
        })
    }

    /// Runs `look` over current blocks, which are consistent with each other.
    pub(crate) async fn view<T>(
        &self,
        mut look: impl FnMut(Blocks<'_>) -> Attempt<T>,
    ) -> Result<T> {
        let mut pins = Pins::new(self);
        loop {
            let attempt = look(Blocks(&self.state.lock().frames));
            match attempt {
                Ok(value) => return Ok(value),
                Err(Halt::Failed(error)) => return Err(error),
                Err(Halt::Miss(miss)) => Box::pin(pins.add(miss)).await?,
            }
        }
    }

    /// The current version of one block.
    pub(crate) async fn read(&self, address: BlockAddress) -> Result<Block> {
        self.view(|blocks| blocks.read(address).cloned()).await
    }

    /// Runs `edit`, and makes what it emits one atomic change.
    pub(crate) async fn change<T>(
        &self,
        edit: impl FnMut(&mut Change<'_>) -> Attempt<T>,
    ) -> Result<T> {
        Ok(self.change_at(edit).await?.0)
    }

    /// Like [`Cache::change`], and returns once the change is durable.
    pub(crate) async fn change_durably<T>(
        &self,
        edit: impl FnMut(&mut Change<'_>) -> Attempt<T>,
    ) -> Result<T> {
        let (value, position) = self.change_at(edit).await?;
        self.redo.flush(position).await;
        Ok(value)
    }

    /// Like [`Cache::change`], and gives the position of the redo. It does not wait once the change is made.
    pub(crate) async fn change_at<T>(
        &self,
        mut edit: impl FnMut(&mut Change<'_>) -> Attempt<T>,
    ) -> Result<(T, LogPosition)> {
        let mut pins = Pins::new(self);
        loop {
            match self.try_change(&mut edit) {
                Some(Ok(done)) => return Ok(done),
                Some(Err(Halt::Failed(error))) => return Err(error),
                Some(Err(Halt::Miss(miss))) => Box::pin(pins.add(miss)).await?,
                None => {
                    pins.release();
                    Box::pin(self.room()).await;
                }
            }
        }
    }

    /// `None` if there is no room for a change.
    fn try_change<T>(
        &self,
        edit: &mut impl FnMut(&mut Change<'_>) -> Attempt<T>,
    ) -> Option<Attempt<(T, LogPosition)>> {
        self.with_state(|state| {
            if self.is_behind(state) || !self.redo.has_room() {
                return None;
            }
            let State { frames, draft, .. } = state;
            let mut change = Change::new(frames, draft, &self.clock);
            let attempt = edit(&mut change);
            let scn = change.scn();
            Some(attempt.map(|value| (value, draft.commit(frames, &self.redo, scn))))
        })
    }

    async fn room(&self) {
        self.wake_writer.notify_one();
        until(&self.written, || {
            (!self.is_behind(&self.state.lock())).then_some(())
        })
        .await;
        self.redo.room().await;
    }

    /// Starts to fetch `count` blocks from `first`, which will soon be read.
    pub(crate) fn prefetch(&self, first: BlockAddress, count: u32) {
        self.with_state(|state| {
            (0..count).for_each(|step| state.frames.ask_ahead(first.plus(step), change::READ))
        });
    }

    /// Tells `visit` of each block that is here, whether we hold it exclusively, and whether we must write it.
    pub(crate) fn each_block(&self, mut visit: impl FnMut(&Block, bool, bool)) {
        for frame in self
            .state
            .lock()
            .frames
            .map
            .values()
            .filter(|frame| frame.held >= Mode::Shared)
        {
            if let Some(block) = &frame.block {
                visit(block, frame.held == Mode::Exclusive, frame.duty);
            }
        }
    }

    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    pub(crate) fn receive(&self, view: &View, from: usize, messages: Vec<BlockMessage>) {
        self.with_state(|state| {
            for message in messages {
                if state.view.epoch != view.epoch {
                    return;
                } else if state.frames.frozen {
                    state.early.push((from, message));
                } else {
                    self.handle(state, from, message);
                }
            }
        });
    }

    /// Sends the yields that were waiting for redo, as it becomes durable (D1).
    pub(crate) async fn ship(&self) -> Result<()> {
        loop {
            let first = self.with_state(|state| {
                let State {
                    departures, frames, ..
                } = state;
                frames
                    .effects
                    .departures
                    .extend(departures.extract_if(.., |(redo, _)| self.redo.is_durable(*redo)));
                departures.iter().map(|(redo, _)| *redo).min()
            });
            match first {
                Some(position) => self.redo.flush(position).await,
                None => self.wake_shipper.notified().await,
            }
        }
    }

    /// Runs `act` under the lock, and then does all that follows from it.
    fn with_state<T>(&self, act: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = act(&mut state);
        self.settle(&mut state);
        let loads = std::mem::take(&mut state.frames.effects.loads);
        let wake_writer = std::mem::take(&mut state.frames.effects.wake_writer)
            || self.wants_cleaning(&state.frames);
        drop(state);
        if wake_writer {
            self.wake_writer.notify_one();
        }
        if !loads.is_empty() {
            self.start_loads(loads);
        }
        result
    }

    fn settle(&self, state: &mut State) {
        state.frames.evict(self.capacity);
        loop {
            let frames = &mut state.frames;
            if let Some(message) = frames.effects.to_masters.pop_front() {
                let master = master_of(
                    BlockAddress::from_wire(message.address),
                    state.view.members.len(),
                );
                if master == state.view.me {
                    self.handle(state, master, message);
                } else {
                    state.view.send(master, Body::Block(message));
                }
            } else if let Some((redo, message)) = frames.effects.departures.pop() {
                if self.redo.is_durable(redo) {
                    frames.edit(BlockAddress::from_wire(message.address), |frame| {
                        frame.departing = false
                    });
                    frames.effects.to_masters.push_back(message);
                } else {
                    state.departures.push((redo, message));
                    self.wake_shipper.notify_one();
                }
            } else {
                return;
            }
        }
    }

    fn handle(&self, state: &mut State, from: usize, message: BlockMessage) {
        let State {
            directory,
            frames,
            view,
            ..
        } = state;
        match message.step() {
            Step::Request | Step::Yield | Step::Release => {
                directory.step(from, message, &mut |to, message| {
                    if to == view.me {
                        self.obey(frames, message);
                    } else {
                        view.send(to, Body::Block(message));
                    }
                })
            }
            Step::Recall | Step::Grant => self.obey(frames, message),
            Step::Unspecified => self.life.stop(crate::cluster::unexpected_answer()),
        }
    }

    /// Takes a recall or a grant from a block's master.
    fn obey(&self, frames: &mut Frames, message: BlockMessage) {
        let address = BlockAddress::from_wire(message.address);
        if message.step() == Step::Recall {
            return frames.recalled(address, message.mode(), message.ship);
        }
        let image = (!message.image.is_empty()).then(|| Block::decode(address, &message.image));
        self.statistics
            .add(Count::BlocksReceived, image.is_some().into());
        match image.transpose() {
            Ok(block) => {
                self.clock
                    .observe(block.as_ref().map(Block::scn).unwrap_or_default());
                frames.granted(
                    address,
                    message.mode(),
                    block,
                    message.duty,
                    self.redo.position(),
                );
            }
            Err(error) => self.life.stop(error),
        }
    }

    fn start_loads(&self, mut loads: Vec<(BlockAddress, u64)>) {
        let Some(cache) = self.me.upgrade() else {
            return;
        };
        loads.sort_unstable();
        for run in loads
            .chunk_by(|a, b| a.0.plus(1) == b.0)
            .flat_map(|run| run.chunks(READ_BLOCKS))
        {
            let (cache, run) = (cache.clone(), run.to_vec());
            self.life.spawn(async move {
                let blocks = cache
                    .read_run(run[0].0, run.len())
                    .await
                    .unwrap_or_else(|error| vec![Err(error); run.len()]);
                cache.with_state(|state| {
                    for ((address, ticket), block) in run.into_iter().zip(blocks) {
                        state.frames.loaded(address, ticket, block);
                    }
                });
                Ok(())
            });
        }
    }

    async fn read_run(&self, first: BlockAddress, count: usize) -> Result<Vec<Result<Block>>> {
        let file = self.files.get(Role::Blocks(first.file())).await?;
        self.statistics.add(Count::Reads, count);
        let stored = file.read_newest(first.block().into(), count as u32).await?;
        let blocks = (0..).zip(stored).map(|(step, stored)| {
            let address = first.plus(step);
            let missing = || {
                Malformed::Shape("no copy of it is valid; restore it from a backup")
                    .at(format_args!("{address}, {},", file.info().name))
            };
            let block = Block::decode(address, &stored.ok_or_else(missing)?.data)?;
            self.clock.observe(block.scn());
            Ok(block)
        });
        Ok(blocks.collect())
    }
}

/// The blocks that a closure has missed so far, and its pins on them.
struct Pins<'a> {
    cache: &'a Cache,
    missed: BTreeMap<BlockAddress, Need>,
    held: Vec<(BlockAddress, u64)>,
}

impl<'a> Pins<'a> {
    fn new(cache: &'a Cache) -> Pins<'a> {
        Pins {
            cache,
            missed: BTreeMap::new(),
            held: Vec::new(),
        }
    }

    /// Pins every block missed so far. Taking them in address order rules out deadlock.
    async fn add(&mut self, miss: Miss) -> Result<()> {
        self.release();
        if self.missed.len() >= MAX_MISSED {
            self.missed.clear();
        }
        let need = self.missed.entry(miss.address).or_insert(miss.need);
        *need = Need {
            mode: need.mode.max(miss.need.mode),
            contents: need.contents || miss.need.contents,
        };
        for (&address, &need) in &self.missed {
            let (wake, woken) = oneshot::channel();
            self.cache.with_state(|State { frames, .. }| {
                let ticket = frames.ticket();
                self.held.push((address, ticket));
                frames.add_user(
                    address,
                    User {
                        ticket: Some(ticket),
                        need,
                        pinned: false,
                        wake: Some(wake),
                    },
                );
                if address == miss.address {
                    (1..=miss.ahead)
                        .for_each(|step| frames.ask_ahead(address.plus(step), miss.need));
                }
            });
            woken
                .await
                .map_err(|_| Error::Stopped("its cache is closed".to_owned()))??;
        }
        Ok(())
    }

    fn release(&mut self) {
        if !self.held.is_empty() {
            self.cache.with_state(|state| {
                self.held
                    .drain(..)
                    .for_each(|(address, ticket)| state.frames.remove_user(address, ticket));
            });
        }
    }
}

impl Drop for Pins<'_> {
    fn drop(&mut self) {
        self.release();
    }
}
