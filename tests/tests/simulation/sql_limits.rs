//! Statements at and past the limits. A test's thread has the same 2 MB stack as a server's worker.

use std::time::Duration;

use anyhow::{Result, ensure};
use ashlar_tests::{Random, integers, sim};
use futures::StreamExt;
use tokio::time::timeout;

use crate::protocol::sqlstate;

/// Ways to nest: what comes first, the two halves that repeat, and what stands between them.
const SHAPES: [[&str; 4]; 23] = [
    ["select ", "(", "1", ")"],
    ["select ", "", "1", " + 1"],
    ["select ", "1 + (", "1", ")"],
    ["select ", "not ", "true", ""],
    ["select ", "abs(", "1", ")"],
    ["select ", "coalesce(null, ", "1", ")"],
    ["select ", "case when true then ", "1", " end"],
    ["select ", "cast(", "n", " as int8)"],
    ["select ", "true in (", "n = 1", ")"],
    ["select ", "true = any(array[", "true", "])"],
    ["select ", "true between false and (", "true", ")"],
    ["select ", "(n = 1 and ", "true", ")"],
    ["select ", "(select ", "n", ")"],
    [
        "select ",
        "exists (select max(n) from t having ",
        "true",
        ")",
    ],
    [
        "select ",
        "true in (select true from t order by ",
        "true",
        ")",
    ],
    [
        "",
        "select distinct n + 1 as n from (",
        "select n from t",
        ") s group by n order by n limit 1",
    ],
    ["", "with w as (", "select n from t", ") select * from w"],
    ["", "", "select n from t", " union select n from t"],
    ["", "", "select n from t", " union all select n from t"],
    ["", "(", "select n from t", " order by 1) except select 2"],
    [
        "select 1 from ",
        "",
        "t",
        " left join (select n from t) using (n)",
    ],
    ["select 1 from ", "(select 1 n) join ", "t", " using (n)"],
    ["select 1 from ", "", "t", ", (select n from t)"],
];

#[test]
fn nesting_ends_in_an_error_and_not_an_overflow() -> Result<()> {
    sim::scenario(async |cluster| {
        let client = cluster.connect(0).await?;
        client
            .batch_execute("create table t (n int primary key); insert into t values (1)")
            .await?;
        for [head, open, core, close] in SHAPES {
            let tail = if head == "select " { " from t" } else { "" };
            let nested = |depth: usize| {
                format!(
                    "{head}{}{core}{}{tail}",
                    open.repeat(depth),
                    close.repeat(depth)
                )
            };
            // Bisect, so that the deepest statement that is allowed does run.
            let (mut allowed, mut refused) = (0, 5000);
            while allowed + 1 < refused {
                let depth = (allowed + refused) / 2;
                match client.batch_execute(&nested(depth)).await {
                    Ok(()) => allowed = depth,
                    Err(error) => {
                        assert_eq!(sqlstate(Err::<(), _>(error)), "54001", "{}", nested(2));
                        refused = depth;
                    }
                }
            }
            ensure!(
                (20..260).contains(&allowed),
                "{} nests {allowed} deep",
                nested(2)
            );
        }
        Ok(())
    })
}

#[test]
fn statements_that_multiply_themselves_are_refused_and_long_ones_are_not() -> Result<()> {
    sim::scenario(async |cluster| {
        let client = cluster.connect(0).await?;
        let doubling: String = (1..60)
            .map(|n| format!(", w{n} as (select 1 from w{0} a, w{0} b)", n - 1))
            .collect();
        let between = format!(
            "select {}true{}",
            "(".repeat(40),
            " between false and true)".repeat(40)
        );
        for sql in [
            format!("with w0 as (select 1){doubling} select * from w59"),
            between,
        ] {
            assert_eq!(sqlstate(client.batch_execute(&sql).await), "54001");
        }
        let terms: String = (1..5000).map(|n| format!(" or n = {}", 2 * n)).collect();
        assert_eq!(
            integers(
                &client,
                &format!("select count(*) from generate_series(1, 10) n where false{terms}")
            )
            .await?,
            [[5]]
        );
        let joins: String = (1..64)
            .map(|n| format!(" join t t{n} on t{n}.id = t{}.next", n - 1))
            .collect();
        client
            .batch_execute(
                "create table t as select n id, n + 1 as next from generate_series(1, 70) n",
            )
            .await?;
        assert_eq!(
            integers(
                &client,
                &format!("select count(*), max(t63.id) from t t0{joins}")
            )
            .await?,
            [[7, 70]]
        );
        Ok(())
    })
}

/// Takes the queries of the transcripts apart, and puts the pieces together wrongly.
#[test]
fn mangled_statements_get_an_answer_or_an_error() -> Result<()> {
    let mut statements = Vec::new();
    for name in ["queries", "changes", "text", "datetime", "numbers"] {
        let text = std::fs::read_to_string(
            ashlar_tests::transcript::folder().join(format!("common/{name}.txt")),
        )?;
        statements.extend(
            text.lines()
                .filter_map(|line| line.strip_prefix("> "))
                .map(str::to_owned),
        );
    }
    sim::scenario(async move |cluster| {
        let (client, random) = (
            cluster.connect(0).await?,
            Random::new(sim::chosen_seed().unwrap_or(1)),
        );
        for setup in statements
            .iter()
            .filter(|sql| sql.starts_with("create") || sql.starts_with("insert"))
        {
            client.batch_execute(setup).await.ok();
        }
        let split = |sql| str::split_inclusive(sql, [' ', '(', ',']).collect::<Vec<_>>();
        let pieces: Vec<_> = statements
            .iter()
            .flat_map(|sql| split(sql))
            .filter(|piece| !piece.contains("000"))
            .collect();
        for _ in 0..3000 {
            let mut words = split(&statements[random.index(statements.len())]);
            let place = random.index(words.len());
            words[place] = pieces[random.index(pieces.len())];
            let sql = words.concat();
            if let Err(error) = client.batch_execute(&sql).await {
                let state = sqlstate(Err::<(), _>(error));
                ensure!(
                    state.len() == 5 && !state.starts_with("XX"),
                    "{sql}: {state}"
                );
            }
        }
        Ok(())
    })
}

/// Unchecked, each of these would take a gigabyte or more.
#[test]
fn a_long_value_cannot_be_multiplied() -> Result<()> {
    sim::scenario(async |cluster| {
        let client = cluster.connect(0).await?;
        let long = "x".repeat(1 << 20);
        let setup =
            format!("create table t (v text default '{long}'); insert into t default values");
        client.batch_execute(&setup).await?;
        let many = |item: &str, separator| vec![item; 1600].join(separator);
        let columns = many("v", ", ");
        let joins: Vec<_> = (0..1600).map(|n| format!("string_agg(v, '{n}')")).collect();
        for (sql, state) in [
            (format!("select {columns} from t for update"), "54000"),
            (format!("delete from t returning {columns}"), "54000"),
            (
                format!("select distinct on ({columns}) 1 from t order by v"),
                "54000",
            ),
            (
                format!(
                    "select 1 from t where {}",
                    many("exists (select where v > '')", " and ")
                ),
                "54000",
            ),
            (format!("select {} from t", joins.join(", ")), "53200"),
            (
                format!("select '{long}' order by {}", many("1", ", ")),
                "54001",
            ),
            (
                format!("insert into t values {}", many("(default)", ", ")),
                "54001",
            ),
            (
                format!(
                    "with w as (select '{long}') select 1 from {}",
                    ["(table w)"; 127].join(", ")
                ) + &format!(" where '{long}{long}' > ''"),
                "54001",
            ),
        ] {
            assert_eq!(
                sqlstate(client.batch_execute(&sql).await),
                state,
                "{sql:.60}"
            );
        }
        Ok(())
    })
}

#[test]
fn settings_and_the_copies_that_savepoints_keep_are_bounded() -> Result<()> {
    sim::scenario(async |cluster| {
        let client = cluster.connect(0).await?;
        let set = |name: &str| format!("set {name} = '{}'", "x".repeat(600_000));
        client.batch_execute(&set("my.first")).await?;
        client.batch_execute(&set("my.first")).await?;
        for name in ["my.second", "application_name"] {
            assert_eq!(sqlstate(client.batch_execute(&set(name)).await), "54000");
        }
        client
            .batch_execute(&format!("begin; {}", "savepoint s;".repeat(1000)))
            .await?;
        let changing = "set my.other = 1; savepoint s;".repeat(1000);
        assert_eq!(sqlstate(client.batch_execute(&changing).await), "54000");
        Ok(())
    })
}

/// The script's last statement waits for a lock, so what the client gets was sent along the way.
#[test]
fn a_script_sends_its_replies_as_it_goes() -> Result<()> {
    sim::scenario(async |cluster| {
        let holder = cluster.connect(1).await?;
        holder
            .batch_execute(
                "create table t (n int); insert into t values (1); commit; begin; delete from t",
            )
            .await?;
        let wide = format!("select {} where false;", ["1"; 1000].join(", "));
        for statement in ["show my.long;", &wide] {
            let client = cluster.connect(0).await?;
            client
                .batch_execute(&format!("set my.long = '{}'", "x".repeat(20_000)))
                .await?;
            let script = statement.repeat(20) + "delete from t";
            let replies = client.simple_query_raw(&script).await?;
            let early = timeout(Duration::from_secs(5), replies.take(20).count()).await?;
            assert_eq!(early, 20);
        }
        Ok(())
    })
}
