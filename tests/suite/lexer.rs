//! The reading of SQL text, with the server as the oracle for whether a transaction is open.

use fastrand::Rng;
use scopepool::{ErrorKind, PgPool};

use crate::support::{Bench, logs};

const CONTROL: &[&str] = &["BEGIN", "start transaction", "Commit", "END work", "ROLLBACK", "abort"];
const INSIDE: &[&str] = &[
    "'",
    "\"",
    "\\",
    ";",
    "$",
    "$$",
    "$a$",
    "--",
    "/*",
    "*/",
    "\n",
    "é",
    " BEGIN ",
    "; BEGIN;",
    "; COMMIT;",
    "e'",
];

fn noise(rng: &mut Rng) -> String {
    (0..rng.usize(..6)).map(|_| INSIDE[rng.usize(..INSIDE.len())]).collect()
}

fn gap(rng: &mut Rng) -> String {
    match rng.u8(..5) {
        0 => format!("--{}\n", noise(rng).replace('\n', "")),
        1 => format!("/* /*{}*/ ; BEGIN */", noise(rng).replace(['*', '/'], "")),
        _ => [" ", "\t", "\r\n"][rng.usize(..3)].into(),
    }
}

/// Mostly well-formed, and sometimes with its quoting left to chance.
fn statement(rng: &mut Rng) -> String {
    let (text, careless) = (noise(rng), rng.u8(..4) == 0);
    let escape = |from: &str, to: &str| if careless { text.clone() } else { text.replace(from, to) };
    match rng.u8(..9) {
        0 | 1 => CONTROL[rng.usize(..CONTROL.len())].replace(' ', &gap(rng)),
        2 => format!("SELECT '{}'", escape("'", "''")),
        3 => format!("SELECT E'{}'", escape("\\", "\\\\").replace('\'', "\\'")),
        4 => format!("SELECT e'a'{}\n'\\'{}'", gap(rng), escape("\\", "").replace('\'', "''")),
        5 => format!("SELECT 1 AS \"x{}\"", escape("\"", "\"\"")),
        6 => format!("SELECT $b${text} $b$"),
        7 => "SELECT CASE WHEN true THEN 1 END AS a$b$, 2 AS begin".into(),
        _ => format!(
            "CREATE OR REPLACE FUNCTION f() RETURNS int BEGIN{}ATOMIC SELECT CASE WHEN true THEN 1 END; END",
            gap(rng)
        ),
    }
}

/// A pipelined handle refuses exactly the queries that the lexer says control a transaction, or doubts.
async fn is_refused(pool: &PgPool, text: &str) -> bool {
    pool.batch_execute(text).await.is_err_and(|error| error.kind() == ErrorKind::Misuse)
}

#[tokio::test]
async fn the_lexer_and_the_server_agree_on_what_opens_or_ends_a_transaction() {
    let bench = Bench::new().await;
    logs::install();
    let (pipelined, server) = (bench.pool(1).pipelined(), &bench.outside);
    let is_open = async || server.batch_execute("SAVEPOINT probe").await.is_ok();
    let (mut rng, mut seen) = (Rng::with_seed(7), [0, 0]);
    for _ in 0..1500 {
        let text: String = (0..rng.usize(1..4))
            .map(|_| format!("{}{}{};", gap(&mut rng), statement(&mut rng), gap(&mut rng)))
            .collect();
        // Control either opens a transaction from none, or ends the one that is open.
        if server.batch_execute(&text).await.is_err() {
            server.batch_execute("ROLLBACK").await.unwrap();
            continue;
        }
        let opened = is_open().await;
        server.batch_execute("ROLLBACK; BEGIN; SAVEPOINT before").await.unwrap();
        server.batch_execute(&text).await.unwrap();
        let controls = server.batch_execute("RELEASE before").await.is_err() || opened;
        server.batch_execute("ROLLBACK").await.unwrap();

        let refused = is_refused(&pipelined, &text).await;
        assert!(
            refused == controls || refused && text.contains('\\'),
            "{text:?}: the server says {controls}"
        );
        seen[usize::from(refused)] += 1;
    }
    assert!(seen.iter().all(|count| *count > 300), "{seen:?}");
}
