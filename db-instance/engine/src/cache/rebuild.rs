//! The cache's part in a change of membership: freeze, report, adopt, resume.
//!
//! Messages in flight are dropped with their epoch, and a dirty block may be among them. Whoever
//! changed it has a note, so recovery rebuilds it from redo.

use std::sync::Arc;

use ashlar_proto::interconnect::{Mode, Report, Resume};

use super::Cache;
use super::directory::Directory;
use crate::cluster::View;
use crate::ids::BlockAddress;
use crate::life::until;

impl Cache {
    /// Stops granting, yielding and evicting. The blocks that are here can still be used.
    pub(crate) fn freeze(&self, view: Arc<View>) {
        self.with_state(|state| {
            state.view = view;
            state.directory = Directory::default();
            state.early.clear();
            state.departures.clear();
            state.frames.frozen = true;
            for frame in state.frames.map.values_mut() {
                (
                    frame.requested,
                    frame.recall,
                    frame.departing,
                    frame.loading,
                ) = (false, None, false, None);
                // A hold without a copy relies on the disk, which recovery may be about to mend.
                if frame.block.is_none() {
                    frame.held = Mode::None;
                    frame.users.iter_mut().for_each(|user| user.pinned = false);
                }
            }
        });
    }

    pub(crate) async fn report(&self) -> Report {
        let mut report = Report::default();
        self.with_state(|state| {
            let frames = &state.frames;
            for (address, frame) in frames
                .map
                .iter()
                .filter(|(_, frame)| frame.held != Mode::None)
            {
                report.held.push(address.to_wire());
                report.duties.extend(frame.duty.then(|| address.to_wire()));
            }
            for (position, address) in frames.unwritten.oldest_first() {
                if !frames.map.get(&address).is_some_and(|frame| frame.duty) {
                    report.notes.push(address.to_wire());
                    report.note_positions.push(position.to_wire());
                }
            }
        });
        report.redo_end = self.redo.flush_all().await.to_wire();
        report
    }

    /// Takes the duty for blocks that we reported, and returns once they are on disk.
    pub(crate) async fn adopt(&self, view: &View, addresses: &[u64]) {
        self.with_state(|state| {
            if state.view.epoch != view.epoch {
                return;
            }
            for address in addresses.iter().copied().map(BlockAddress::from_wire) {
                if state.frames.edit(address, |frame| {
                    frame.duty |= frame.block.is_some();
                    frame.duty
                }) {
                    state.frames.unwritten.add(address, self.redo.position());
                    state.frames.queue_write(address);
                    state.frames.effects.wake_writer = true;
                    state.adopted.insert(address);
                }
            }
        });
        until(&self.written, || {
            self.state.lock().adopted.is_empty().then_some(())
        })
        .await;
    }

    /// Installs our share of the directory, and goes back to work.
    pub(crate) fn resume(&self, view: &View, resume: &Resume) {
        self.with_state(|state| {
            if state.view.epoch != view.epoch || !state.frames.frozen {
                return;
            }
            for (member, holdings) in resume.members.iter().enumerate().take(view.members.len()) {
                for address in &holdings.addresses {
                    state
                        .directory
                        .add_holder(BlockAddress::from_wire(*address), member);
                }
            }
            state.frames.frozen = false;
            let wanted = state
                .frames
                .map
                .iter()
                .filter(|(_, frame)| !frame.users.is_empty());
            for address in wanted.map(|(address, _)| *address).collect::<Vec<_>>() {
                state.frames.advance(address);
            }
            for (from, message) in std::mem::take(&mut state.early) {
                self.handle(state, from, message);
            }
            view.set_resumed();
        });
    }
}
