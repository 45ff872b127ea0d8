//! The PostgreSQL protocol's framing and recovery from errors, message by message.

use std::time::Duration;

use anyhow::{Result, bail};
use ashlar_proto::network::Connection;
use ashlar_tests::{
    integers,
    sim::{self, Cluster},
};
use bytes::BytesMut;
use postgres_protocol::{
    authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256},
    message::frontend,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::sleep,
};
use tokio_postgres::NoTls;

/// The SQLSTATE of an outcome that must be an error from the server.
#[track_caller]
pub fn sqlstate<T>(outcome: Result<T, impl Into<anyhow::Error>>) -> String {
    let error = outcome.err().expect("this should have failed").into();
    let state = (error.downcast_ref()).and_then(tokio_postgres::Error::code);
    (state.map(|state| state.code().to_owned())).unwrap_or_else(|| format!("{error:#}"))
}

/// A client that sends whatever it is told to.
pub struct Raw(pub Connection);

impl Raw {
    pub async fn log_in(cluster: &Cluster) -> Result<Raw> {
        let mut raw = Raw(cluster.socket(0).await?);
        let mut scram = ScramSha256::new(sim::PASSWORD.as_bytes(), ChannelBinding::unsupported());
        let mut out = BytesMut::new();
        frontend::startup_message([("user", sim::USER), ("database", sim::DATABASE)], &mut out)?;
        frontend::sasl_initial_response(SCRAM_SHA_256, scram.message(), &mut out)?;
        raw.0.write_all_buf(&mut out).await?;
        raw.receive().await?;
        scram.update(&raw.receive().await?.1[4..])?;
        raw.send(&[(b'p', scram.message())]).await?;
        scram.finish(&raw.receive().await?.1[4..])?;
        raw.replies().await?;
        Ok(raw)
    }

    async fn send(&mut self, messages: &[(u8, &[u8])]) -> Result<()> {
        for (kind, body) in messages {
            let length = (body.len() as u32 + 4).to_be_bytes();
            self.0
                .write_all(&[&[*kind], &length[..], body].concat())
                .await?;
        }
        Ok(())
    }

    async fn receive(&mut self) -> std::io::Result<(u8, Vec<u8>)> {
        let kind = self.0.read_u8().await?;
        let mut body = vec![0; self.0.read_u32().await? as usize - 4];
        self.0.read_exact(&mut body).await?;
        Ok((kind, body))
    }

    /// The type of each reply up to ReadyForQuery, CopyInResponse or the end of the connection,
    /// with an error's SQLSTATE and the transaction's status.
    async fn replies(&mut self) -> Result<String> {
        let mut words = Vec::new();
        loop {
            let (word, is_last) = match self.receive().await {
                Err(_) => ("closed".to_owned(), true),
                Ok((b'Z', status)) => (format!("Z:{}", char::from(status[0])), true),
                Ok((b'E', fields)) => match (fields.split(|&byte| byte == 0))
                    .find_map(|field| field.strip_prefix(b"C"))
                {
                    Some(state) => (format!("E:{}", str::from_utf8(state)?), false),
                    None => bail!("an error has no SQLSTATE"),
                },
                Ok((kind, _)) => (char::from(kind).to_string(), kind == b'G'),
            };
            words.push(word);
            if is_last {
                return Ok(words.join(" "));
            }
        }
    }

    async fn expect(&mut self, messages: &[(u8, &[u8])], replies: &str) -> Result<()> {
        self.send(messages).await?;
        assert_eq!(self.replies().await?, replies, "after {messages:?}");
        Ok(())
    }
}

/// The unnamed statement to the unnamed portal, with no parameters.
const BIND: (u8, &[u8]) = (b'B', b"\0\0\0\0\0\0\0\0");
const EXECUTE: (u8, &[u8]) = (b'E', b"\0\0\0\0\0");
const EXECUTE_TWO_ROWS: (u8, &[u8]) = (b'E', b"\0\0\0\0\x02");
const SYNC: (u8, &[u8]) = (b'S', b"");
const COPY_DONE: (u8, &[u8]) = (b'c', b"");

#[test]
fn an_error_skips_to_the_next_sync_and_undoes_the_batch() -> Result<()> {
    sim::scenario(async |cluster| {
        let mut raw = Raw::log_in(&cluster).await?;
        raw.expect(&[(b'Q', b"create table t (n integer)\0")], "C Z:I")
            .await?;
        raw.expect(&[(b'Q', b"\0")], "I Z:I").await?;
        let insert = (b'P', &b"\0insert into t values (1)\0\0\0"[..]);
        let wrong = (b'P', &b"\0selec\0\0\0"[..]);
        let batch = [
            insert, BIND, EXECUTE, wrong, BIND, EXECUTE, insert, BIND, EXECUTE, SYNC,
        ];
        raw.expect(&batch, "1 2 C E:42601 Z:I").await?;
        raw.expect(&[(b'Q', b"select n from t\0")], "T C Z:I")
            .await?;
        raw.expect(&[(b'D', b"X\0"), SYNC], "E:08P01 Z:I").await?;

        let three_rows = (b'P', &b"\0select * from generate_series(1, 3)\0\0\0"[..]);
        let describe = (b'D', &b"S\0"[..]);
        let batch = [
            three_rows,
            describe,
            BIND,
            EXECUTE_TWO_ROWS,
            EXECUTE_TWO_ROWS,
            SYNC,
        ];
        raw.expect(&batch, "1 t T 2 D D s D C Z:I").await
    })
}

#[test]
fn text_that_is_not_utf8_is_refused_and_not_mended() -> Result<()> {
    sim::scenario(async |cluster| {
        let mut raw = Raw::log_in(&cluster).await?;
        raw.expect(
            &[(b'P', b"\0select 'caf\xe9'\0\0\0"), BIND, SYNC],
            "E:22021 Z:I",
        )
        .await?;
        raw.expect(&[(b'Q', b"begin\0")], "C Z:T").await?;
        raw.expect(&[(b'Q', b"select 'caf\xe9'\0")], "E:22021 Z:E")
            .await
    })
}

#[test]
fn copy_ends_cleanly_however_it_ends() -> Result<()> {
    sim::scenario(async |cluster| {
        let mut raw = Raw::log_in(&cluster).await?;
        raw.expect(&[(b'Q', b"create table t (n integer)\0")], "C Z:I")
            .await?;
        let copy = (b'Q', &b"copy t from stdin\0"[..]);
        raw.expect(&[copy], "G").await?;
        raw.expect(&[(b'd', b"1\n2"), (b'd', b"3\n"), COPY_DONE], "C Z:I")
            .await?;
        raw.expect(&[copy], "G").await?;
        raw.expect(&[(b'd', b"4\n"), (b'f', b"never mind\0")], "E:57014 Z:I")
            .await?;
        raw.expect(&[copy], "G").await?;
        raw.expect(&[(b'd', b"x\n"), (b'd', b"5\n"), COPY_DONE], "E:22P02 Z:I")
            .await?;

        let parse = (b'P', &b"\0copy t from stdin\0\0\0"[..]);
        raw.expect(&[parse, BIND, EXECUTE, SYNC], "1 2 G").await?;
        raw.expect(&[(b'd', b"6\n"), COPY_DONE, SYNC], "C Z:I")
            .await?;
        raw.expect(&[(b'Q', b"copy t to stdout\0")], "H d d d c C Z:I")
            .await?;

        let rows = integers(&cluster.connect(1).await?, "select n from t order by n").await?;
        assert_eq!(rows, [[1], [6], [23]]);
        Ok(())
    })
}

#[test]
fn a_malformed_message_ends_only_its_own_connection() -> Result<()> {
    sim::scenario(async |cluster| {
        let bystander = cluster.connect(0).await?;
        for (bytes, replies) in [
            (&b"?\0\0\0\x04"[..], "E:08P01 closed"),
            (b"Q\0\0\0\x01", "E:08P01 closed"),
            (b"B\0\0\0\x07\0\0\x09", "E:08P01 closed"),
            (b"Q\x10\0\0\0", "E:54000 closed"),
        ] {
            let mut raw = Raw::log_in(&cluster).await?;
            raw.0.write_all(bytes).await?;
            assert_eq!(raw.replies().await?, replies, "after {bytes:?}");
        }
        let mut browser = Raw(cluster.socket(0).await?);
        browser.0.write_all(b"GET / HTTP/1.1\r\n\r\n").await?;
        assert_eq!(browser.replies().await?, "E:08P01 closed");
        assert_eq!(integers(&bystander, "select 1").await?, [[1]]);
        Ok(())
    })
}

#[test]
fn a_newer_protocol_is_negotiated_down() -> Result<()> {
    sim::scenario(async |cluster| {
        let mut raw = Raw(cluster.socket(0).await?);
        raw.0.write_all(b"\0\0\0\x08\x04\xd2\x16\x2f").await?;
        assert_eq!(raw.0.read_u8().await?, b'N', "TLS is declined");
        raw.0
            .write_all(b"\0\0\0\x15\0\x03\0\x02user\0system\0\0")
            .await?;
        assert_eq!(raw.receive().await?, (b'v', b"\0\x03\0\0\0\0\0\0".to_vec()));
        assert_eq!(raw.receive().await?.0, b'R');
        Ok(())
    })
}

#[test]
fn only_the_right_password_and_database_let_a_client_in() -> Result<()> {
    sim::scenario(async |cluster| {
        let mut logins = [(); 3].map(|()| cluster.login());
        logins[0].password("wrong");
        logins[1].user("nobody");
        logins[2].dbname("other");
        for (login, state) in logins.iter().zip(["28P01", "28P01", "3D000"]) {
            assert_eq!(sqlstate(cluster.connect_as(0, login).await), state);
        }
        Ok(())
    })
}

#[test]
fn cancel_ends_a_wait_and_keeps_the_session() -> Result<()> {
    sim::scenario(async |cluster| {
        let (waiter, holder) = (cluster.connect(0).await?, cluster.connect(1).await?);
        (holder.batch_execute("create table t (n integer); insert into t values (1)")).await?;
        holder.batch_execute("begin; update t set n = 2").await?;
        let cancel = async {
            sleep(Duration::from_millis(200)).await;
            let socket = cluster.socket(0).await?;
            anyhow::Ok(
                waiter
                    .cancel_token()
                    .cancel_query_raw(socket, NoTls)
                    .await?,
            )
        };
        let (waited, cancelled) = tokio::join!(waiter.batch_execute("update t set n = 3"), cancel);
        cancelled?;
        assert_eq!(sqlstate(waited), "57014");
        assert_eq!(integers(&waiter, "select n from t").await?, [[1]]);
        Ok(())
    })
}

#[test]
fn a_client_that_vanishes_is_rolled_back() -> Result<()> {
    sim::scenario(async |cluster| {
        let other = cluster.connect(1).await?;
        (other.batch_execute("create table t (n integer); insert into t values (1)")).await?;
        let mut raw = Raw::log_in(&cluster).await?;
        raw.expect(&[(b'Q', b"begin; update t set n = 100\0")], "C C Z:T")
            .await?;
        drop(raw);
        other.batch_execute("update t set n = n + 1").await?;
        assert_eq!(integers(&other, "select n from t").await?, [[2]]);
        Ok(())
    })
}
