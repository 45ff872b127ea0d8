//! The master's side of the global cache: who holds each block, and who is next.
//!
//! Requests for a block are served one at a time, in order. Every transfer passes through the
//! master, so each holder sees one ordered stream of messages about each block.

use std::collections::VecDeque;

use ashlar_proto::interconnect::{BlockMessage, Mode, block_message::Step};
use bytes::Bytes;
use rustc_hash::FxHashMap;

use crate::ids::BlockAddress;

/// Neighbouring blocks share a master, so that a scan's requests travel together.
const RANGE_BLOCKS: u32 = 128;

pub(crate) fn master_of(address: BlockAddress, members: usize) -> usize {
    (usize::from(address.file()) + (address.block() / RANGE_BLOCKS) as usize) % members
}

pub(super) fn message(step: Step, address: BlockAddress, mode: Mode) -> BlockMessage {
    BlockMessage {
        step: step.into(),
        address: address.to_wire(),
        mode: mode.into(),
        ..BlockMessage::default()
    }
}

/// A set of members.
type Members = u32;

#[derive(Default)]
struct Entry {
    holders: Members,
    transfer: Option<Box<Transfer>>,
}

#[derive(Default)]
struct Transfer {
    /// A member has at most one request here.
    queue: VecDeque<(usize, Mode)>,
    /// The holders whose answers the first request awaits.
    recalled: Members,
    answered: bool,
    image: Bytes,
    duty: bool,
}

#[derive(Default)]
pub(super) struct Directory {
    entries: FxHashMap<BlockAddress, Entry>,
}

impl Directory {
    pub(super) fn add_holder(&mut self, address: BlockAddress, member: usize) {
        self.entries.entry(address).or_default().holders |= 1 << member;
    }

    /// Takes a request, a yield or a release.
    pub(super) fn step(
        &mut self,
        from: usize,
        received: BlockMessage,
        send: &mut impl FnMut(usize, BlockMessage),
    ) {
        let address = BlockAddress::from_wire(received.address);
        let entry = self.entries.entry(address).or_default();
        let sender: Members = 1 << from;
        if received.step() == Step::Request {
            entry
                .transfer
                .get_or_insert_default()
                .queue
                .push_back((from, received.mode()));
        } else {
            if received.mode() == Mode::None {
                entry.holders &= !sender;
            }
            if let Some(transfer) = entry
                .transfer
                .as_mut()
                .filter(|transfer| transfer.recalled & sender != 0)
            {
                transfer.recalled &= !sender;
                transfer.answered |= received.step() == Step::Yield;
                transfer.duty |= received.duty;
                if !received.image.is_empty() {
                    transfer.image = received.image;
                }
            }
        }
        entry.serve(address, send);
        if entry.holders == 0 && entry.transfer.is_none() {
            self.entries.remove(&address);
        }
    }
}

impl Entry {
    fn serve(&mut self, address: BlockAddress, send: &mut impl FnMut(usize, BlockMessage)) {
        while let Some(transfer) = self
            .transfer
            .as_mut()
            .filter(|transfer| transfer.recalled == 0)
        {
            let Some(&(asker, mode)) = transfer.queue.front() else {
                self.transfer = None;
                return;
            };
            let others = self.holders & !(1 << asker);
            let needs_copy = others == self.holders && !transfer.answered;
            // Any holder's copy is current, and a holder without one knows that the disk is.
            let source = if needs_copy {
                others & others.wrapping_neg()
            } else {
                0
            };
            let (recalled, keep) = if mode == Mode::Exclusive {
                (others, Mode::None)
            } else {
                (source, Mode::Shared)
            };
            if recalled != 0 {
                transfer.recalled = recalled;
                for holder in
                    (0..Members::BITS as usize).filter(|holder| recalled & 1 << holder != 0)
                {
                    send(
                        holder,
                        BlockMessage {
                            ship: source == 1 << holder,
                            ..message(Step::Recall, address, keep)
                        },
                    );
                }
                return;
            }
            // A sole holder gets the block exclusively, which saves an upgrade and costs nothing.
            let granted = if others == 0 {
                Mode::Exclusive
            } else {
                Mode::Shared
            };
            let (image, duty) = (
                std::mem::take(&mut transfer.image),
                std::mem::take(&mut transfer.duty),
            );
            transfer.queue.pop_front();
            transfer.answered = false;
            self.holders |= 1 << asker;
            send(
                asker,
                BlockMessage {
                    image,
                    duty,
                    ..message(Step::Grant, address, granted)
                },
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BLOCK: BlockAddress = BlockAddress::new(1, 1);

    fn step(directory: &mut Directory, from: usize, received: BlockMessage) -> Vec<String> {
        let mut sent = Vec::new();
        directory.step(from, received, &mut |to, message| {
            let flags = [
                (message.ship, " ship"),
                (!message.image.is_empty(), " image"),
                (message.duty, " duty"),
            ];
            let flags: String = flags
                .iter()
                .filter(|(set, _)| *set)
                .map(|(_, name)| *name)
                .collect();
            sent.push(format!(
                "{to} {:?} {:?}{flags}",
                message.step(),
                message.mode()
            ));
        });
        sent
    }

    fn request(mode: Mode) -> BlockMessage {
        message(Step::Request, BLOCK, mode)
    }

    fn yielding(keep: Mode, duty: bool) -> BlockMessage {
        BlockMessage {
            image: Bytes::from_static(b"image"),
            duty,
            ..message(Step::Yield, BLOCK, keep)
        }
    }

    #[test]
    fn a_dirty_block_moves_with_its_duty_and_requests_wait_their_turn() {
        let directory = &mut Directory::default();
        assert_eq!(
            step(directory, 0, request(Mode::Shared)),
            ["0 Grant Exclusive"]
        );
        assert_eq!(
            step(directory, 1, request(Mode::Exclusive)),
            ["0 Recall None ship"]
        );
        assert!(step(directory, 2, request(Mode::Shared)).is_empty());
        assert_eq!(
            step(directory, 0, yielding(Mode::None, true)),
            ["1 Grant Exclusive image duty", "1 Recall Shared ship"]
        );
        assert_eq!(
            step(directory, 1, yielding(Mode::Shared, false)),
            ["2 Grant Shared image"]
        );
        assert_eq!(
            step(directory, 2, request(Mode::Exclusive)),
            ["1 Recall None"]
        );
        assert_eq!(
            step(directory, 1, yielding(Mode::None, true)),
            ["2 Grant Exclusive image duty"]
        );
        assert!(step(directory, 2, message(Step::Release, BLOCK, Mode::None)).is_empty());
        assert!(directory.entries.is_empty());
    }

    #[test]
    fn a_release_that_crosses_a_recall_sends_the_master_to_another_holder() {
        let directory = &mut Directory::default();
        directory.add_holder(BLOCK, 0);
        directory.add_holder(BLOCK, 1);
        assert_eq!(
            step(directory, 2, request(Mode::Shared)),
            ["0 Recall Shared ship"]
        );
        assert_eq!(
            step(directory, 0, message(Step::Release, BLOCK, Mode::None)),
            ["1 Recall Shared ship"]
        );
        assert_eq!(
            step(directory, 1, yielding(Mode::Shared, false)),
            ["2 Grant Shared image"]
        );
    }
}
