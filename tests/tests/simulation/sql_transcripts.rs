//! Plays each file of `tests/transcripts` on a new cluster of two instances.

use anyhow::Result;
use ashlar_tests::{
    sim,
    transcript::{self, Transcript},
};

fn play(folder: &str, name: &str) -> Result<()> {
    let transcript = Transcript::read(
        &transcript::folder()
            .join(folder)
            .join(format!("{name}.txt")),
    )?;
    sim::scenario(async move |cluster| {
        transcript
            .check(async |instance| cluster.connect(instance).await)
            .await
    })
}

macro_rules! transcripts {
    ($folder:ident: $($name:ident),+) => {
        mod $folder {
            $(#[test]
            fn $name() -> anyhow::Result<()> {
                super::play(stringify!($folder), stringify!($name))
            })+

            #[test]
            fn no_file_is_left_out() -> anyhow::Result<()> {
                let files = super::transcript::folder().join(stringify!($folder)).read_dir()?;
                assert_eq!(files.count(), [$(stringify!($name)),+].len());
                Ok(())
            }
        }
    };
}

transcripts!(common: changes, copy, datetime, definitions, numbers, queries, read_committed, repeatable_read, text, transactions, volatile);
transcripts!(ashlar: asm, dialect, memory, plans, segments, spill, storage, tablespaces, transactions, unsupported);
