//! What Raft keeps about a redo thread: a format version, a state and that state's fields.

use ashlar_asm_client::ThreadState;
use bytes::{Buf, BufMut, Bytes};

use super::LogPosition;
use super::checkpoint::Checkpoint;
use crate::error::{Malformed, Result, require_format};
use crate::ids::Scn;

const FORMAT: u8 = 1;
const CLOSED: u8 = 1;
const OPEN: u8 = 2;
const SEALED: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Thread {
    /// Nothing in it needs recovery. No block that it changed has an SCN above `clock`.
    Closed {
        next_sequence: u32,
        clock: Scn,
    },
    /// Its owner writes it, or did until it died, under the generation that Raft shows.
    Open {
        first_sequence: u32,
    },
    Sealed(Sealed),
}

/// A thread whose end is fixed, and which is still to be recovered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sealed {
    /// The generation under which its redo was written.
    pub(crate) generation: u32,
    pub(crate) checkpoint: Checkpoint,
    pub(crate) end: LogPosition,
}

impl Thread {
    pub(crate) const UNUSED: Thread = Thread::Closed {
        next_sequence: 1,
        clock: Scn(0),
    };

    pub(crate) fn encode(&self) -> Bytes {
        let mut output = vec![FORMAT];
        match self {
            Thread::Closed {
                next_sequence,
                clock,
            } => {
                output.put_u8(CLOSED);
                output.put_u32_le(*next_sequence);
                output.put_u64_le(clock.0);
            }
            Thread::Open { first_sequence } => {
                output.put_u8(OPEN);
                output.put_u32_le(*first_sequence);
            }
            Thread::Sealed(Sealed {
                generation,
                checkpoint,
                end,
            }) => {
                output.put_u8(SEALED);
                output.put_u32_le(*generation);
                checkpoint.encode(&mut output);
                output.put_u64_le(end.to_wire());
            }
        }
        output.into()
    }

    pub(crate) fn of(state: &ThreadState) -> Result<Thread> {
        Thread::decode(&state.record).map_err(|malformed| {
            malformed.at(format_args!("the record of thread {}", state.thread))
        })
    }

    fn decode(mut input: &[u8]) -> Result<Thread, Malformed> {
        require_format(input.try_get_u8()?, FORMAT)?;
        Ok(match input.try_get_u8()? {
            CLOSED => Thread::Closed {
                next_sequence: input.try_get_u32_le()?,
                clock: Scn(input.try_get_u64_le()?),
            },
            OPEN => Thread::Open {
                first_sequence: input.try_get_u32_le()?,
            },
            SEALED => Thread::Sealed(Sealed {
                generation: input.try_get_u32_le()?,
                checkpoint: Checkpoint::decode(&mut input)?,
                end: LogPosition::from_wire(input.try_get_u64_le()?),
            }),
            _ => return Err(Malformed::Shape("its state is unknown")),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_are_pinned() {
        let checkpoint = Checkpoint {
            position: LogPosition {
                sequence: 2,
                block: 3,
            },
            clock: Scn(4),
            double_write_done: 5,
        };
        let sealed = Sealed {
            generation: 1,
            checkpoint,
            end: LogPosition {
                sequence: 6,
                block: 7,
            },
        };
        let cases: [(Thread, &[u8]); 3] = [
            (Thread::Closed { next_sequence: 8, clock: Scn(9) }, b"\x01\x01\x08\0\0\0\x09\0\0\0\0\0\0\0"),
            (Thread::Open { first_sequence: 8 }, b"\x01\x02\x08\0\0\0"),
            (
                Thread::Sealed(sealed),
                b"\x01\x03\x01\0\0\0\x03\0\0\0\x02\0\0\0\x04\0\0\0\0\0\0\0\x05\0\0\0\0\0\0\0\x07\0\0\0\x06\0\0\0",
            ),
        ];
        for (thread, bytes) in cases {
            assert_eq!(
                (&thread.encode()[..], Thread::decode(bytes)),
                (bytes, Ok(thread))
            );
        }
        assert_eq!(Thread::decode(&[2, 1]), Err(Malformed::Version(2)));
    }
}
