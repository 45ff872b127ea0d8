//! Damaged statements and messages, against a running instance. It may refuse them, and nothing worse.

use std::time::Duration;

use anyhow::Result;
use ashlar_tests::{
    integers, rows, sim,
    transcript::{self, Transcript},
};
use tokio::{io::AsyncWriteExt, time::timeout};

use crate::protocol::Raw;

const TRANSCRIPTS: [&str; 7] = [
    "common/queries",
    "common/changes",
    "common/definitions",
    "common/numbers",
    "common/text",
    "common/datetime",
    "ashlar/dialect",
];
/// Statements that could run for ever, or wait for data.
const UNBOUNDED: [&str; 6] = [
    "generate_series",
    "repeat",
    "pad",
    "pg_sleep",
    "copy",
    "set ",
];
const ACCOUNTS: [&str; 3] = [
    "create user u identified by p",
    "grant select, insert on t to u, public",
    "revoke create session from u",
];
#[rustfmt::skip]
const SPICE: [&str; 20] = [
    "(", ")", ",", "null", "*", "-", "0", "''", "'é'", "2147483648", "-9223372036854775808", "1e38", "$1", "::int[]", "::numeric(3,9)",
    "not", "distinct", "(select 1)", "count(*)", "default",
];

fn words(sql: &str) -> Vec<String> {
    let spaced = sql
        .replace('(', " ( ")
        .replace(')', " ) ")
        .replace(',', " , ");
    spaced.split_whitespace().map(str::to_owned).collect()
}

#[test]
fn fuzzed_statements_are_answered_or_refused() -> Result<()> {
    for name in TRANSCRIPTS {
        let transcript = Transcript::read(&transcript::folder().join(format!("{name}.txt")))?;
        sim::scenario(async move |cluster| {
            let client = cluster.connect(0).await?;
            let mut valid = Vec::from(ACCOUNTS.map(words));
            for sql in transcript
                .statements()
                .filter(|sql| UNBOUNDED.iter().all(|it| !sql.to_lowercase().contains(it)))
            {
                if !sql.starts_with("drop") {
                    let _ = client.batch_execute(sql).await;
                }
                valid.push(words(sql));
            }
            for input in
                ashlar_fuzz::sequences(400, valid, |random| vec![random.pick(&SPICE).to_owned()])
            {
                let sql = format!("rollback; begin; {}", input.0.join(" "));
                if let Err(error) = client.batch_execute(&sql).await {
                    assert!(
                        error
                            .code()
                            .is_some_and(|state| !state.code().starts_with("XX")),
                        "{sql}: {error:?}"
                    );
                }
            }
            client.batch_execute("rollback").await?;
            assert!(
                rows(&client, "validate database")
                    .await?
                    .iter()
                    .all(|row| row[3] == "NULL")
            );
            Ok(())
        })?;
    }
    Ok(())
}

fn framed(messages: &[(u8, &[u8])]) -> Vec<u8> {
    let frame = |(kind, body): &(u8, &[u8])| {
        [&[*kind], &(body.len() as u32 + 4).to_be_bytes()[..], body].concat()
    };
    messages.iter().flat_map(frame).collect()
}

#[test]
fn fuzzed_messages_end_at_most_their_own_connection() -> Result<()> {
    sim::scenario(async |cluster| {
        let bystander = cluster.connect(0).await?;
        bystander
            .batch_execute("create table t (n integer, s text)")
            .await?;
        let first = b"SCRAM-SHA-256\0\0\0\0\x0dn,,n=,r=nonce";
        let openings = vec![
            [
                &b"\0\0\0\x08\x04\xd2\x16\x2f\0\0\0\x15\0\x03\0\0user\0system\0\0"[..],
                &framed(&[(b'p', first), (b'p', b"c=biws,r=nonce,p=AAAA")]),
            ]
            .concat(),
            b"\0\0\0\x10\x04\xd2\x16\x2e\0\0\0\x01\0\0\0\x02".to_vec(),
        ];
        let conversations = vec![
            framed(&[
                (b'P', b"s\0select $1, $2\0\0\x02\0\0\0\x17\0\0\x06\xa4"),
                (
                    b'B',
                    b"p\0s\0\0\x02\0\x01\0\0\0\x02\0\0\0\x04\0\0\0\x07\0\0\0\x031.5\0\x01\0\x01",
                ),
                (b'D', b"Pp\0"),
                (b'E', b"p\0\0\0\0\x01"),
                (b'C', b"Ss\0"),
                (b'S', b""),
            ]),
            framed(&[
                (b'Q', b"copy t from stdin csv\0"),
                (b'd', b"1,\"a\"\"\n\"\r\n2,"),
                (b'd', b"\n\\.\n"),
                (b'c', b""),
            ]),
            framed(&[
                (b'Q', b"copy t from stdin\0"),
                (b'd', b"1\t\\x41\\101\\n\n\\N\t\n"),
                (b'f', b"no\0"),
            ]),
        ];
        for (logs_in, count, valid) in [(false, 600, openings), (true, 200, conversations)] {
            for input in ashlar_fuzz::bytes(count, valid) {
                let mut socket = match logs_in {
                    true => Raw::log_in(&cluster).await?.0,
                    false => cluster.socket(0).await?,
                };
                socket.write_all(&input.0).await?;
                socket.shutdown().await?;
                let closed = timeout(
                    Duration::from_secs(5),
                    tokio::io::copy(&mut socket, &mut tokio::io::sink()),
                )
                .await;
                assert!(closed.is_ok(), "the connection stays open");
            }
        }
        assert_eq!(integers(&bystander, "select 1").await?, [[1]]);
        Ok(())
    })
}
