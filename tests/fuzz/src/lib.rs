//! Feeds a decoder with damaged forms of valid inputs. The same inputs come in every run, and
//! `ASHLAR_FUZZ=100` makes a hundred times as many.

mod random;

pub use random::Random;

/// Lengths, counts and varints at their edges.
const EDGES: [&[u8]; 8] = [
    b"\0",
    b"\x01",
    b"\x7f",
    b"\x80",
    b"\xff\xff",
    b"\0\0\0\0",
    b"\x7f\xff\xff\xff",
    b"\xff\xff\xff\xff\xff\xff\xff\xff\x7f",
];

/// One input. If a panic drops it, it says what it was.
pub struct Input<T: std::fmt::Debug>(pub Vec<T>);

impl<T: std::fmt::Debug> Drop for Input<T> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the input was {:?}", self.0);
        }
    }
}

/// So many of `valid`, each with a few parts cut, overwritten or added: from another, or from `spice`.
pub fn sequences<T: Clone + std::fmt::Debug>(
    count: usize,
    valid: Vec<Vec<T>>,
    spice: impl Fn(&Random) -> Vec<T>,
) -> impl Iterator<Item = Input<T>> {
    let times = std::env::var("ASHLAR_FUZZ")
        .map_or(1, |text| text.parse().expect("ASHLAR_FUZZ is a number"));
    let random = Random::new(1);
    (0..count * times).map(move |_| {
        let place = |length: usize| {
            let start = random.index(length + 1);
            start..length.min(start + 1 + random.index(4))
        };
        let mut input = valid[random.index(valid.len())].clone();
        for _ in 0..random.pick(&[1, 1, 1, 2, 2, 4]) {
            let (other, at) = (&valid[random.index(valid.len())], place(input.len()));
            let new = if random.below(3) == 0 {
                other[place(other.len())].to_vec()
            } else {
                spice(&random)
            };
            match random.below(8) {
                0 => drop(input.drain(at)),
                1 => input.truncate(at.start),
                2 => drop(input.splice(at.start..at.start, new)),
                _ => drop(input.splice(at.start..input.len().min(at.start + new.len()), new)),
            }
        }
        Input(input)
    })
}

pub fn bytes(count: usize, valid: Vec<Vec<u8>>) -> impl Iterator<Item = Input<u8>> {
    sequences(count, valid, |random| match random.below(4) {
        0 => random.pick(&EDGES).to_vec(),
        1 => vec![b'9'; random.index(24)],
        2 => vec![random.below(8) as u8],
        _ => vec![random.any() as u8],
    })
}
