//! Holds the common transcripts to a real PostgreSQL, which is where their answers come from.

use std::path::PathBuf;

use anyhow::Result;
use ashlar_tests::transcript::{self, Transcript};
use tokio_postgres::{Config, NoTls};

use crate::{pgbench::psql, postgres::Postgres};

/// Ashlar's rules for text: binary order, and Unicode's cases.
const CREATE: &str = "create database transcript template template0 encoding 'UTF8' lc_collate 'C' lc_ctype 'C.UTF-8'";

#[derive(clap::Args)]
pub struct Arguments {
    /// Write PostgreSQL's answers into the files, instead of comparing
    #[arg(long)]
    record: bool,
    /// The folder of PostgreSQL's server programs
    #[arg(long, default_value = "/usr/lib/postgresql/15/bin")]
    postgres: PathBuf,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let postgres = Postgres::start(&arguments.postgres, 32 << 20)?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let mut login: Config = postgres.url().parse()?;
    login.dbname("transcript");
    let connect = async |_| {
        let (client, connection) = login.connect(NoTls).await?;
        tokio::spawn(connection);
        Ok(client)
    };
    for entry in transcript::folder().join("common").read_dir()? {
        let path = entry?.path();
        let transcript = Transcript::read(&path)?;
        psql(
            &postgres.url(),
            "drop database if exists transcript (force)",
        )?;
        psql(&postgres.url(), CREATE)?;
        if arguments.record {
            runtime.block_on(transcript.record(&connect))?;
        } else {
            runtime.block_on(transcript.check(&connect))?;
        }
        println!("{}: as PostgreSQL answers", path.display());
    }
    Ok(())
}
