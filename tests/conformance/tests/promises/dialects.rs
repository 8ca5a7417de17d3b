//! Statements and tables that only MySQL or SQLite has.

use std::time::Duration;

use conformance::{Bench, Engine, Failure, eventually, outside};
use harness::{MySqlServer, Scratch};
use scopepool::ErrorKind::Misuse;
use scopepool::{Propagation, Transaction, scope, transaction};
use tokio::time::timeout;

pub async fn a_backslash_in_a_string_does_not_make_a_write_into_ddl(bench: &Bench) {
    bench.outside("CREATE TABLE notes (body text)").await;
    let db = bench.pool(1);
    transaction(db.execute(r"INSERT INTO notes VALUES ('It\'s late; check the log')")).await.unwrap();
    assert_eq!(bench.outside("SELECT count(*) FROM notes").await, [1]);
}

pub async fn the_function_replace_is_no_write(bench: &Bench) {
    let other = bench.another().await;
    let (db, reader) = (bench.pool(1), other.pool(1));
    let body = async { reader.execute("SELECT replace('a', 'a', 'b')").await.and(db.insert(1).await) };
    transaction(body).await.unwrap();
    assert_eq!(bench.committed().await, [1]);
}

pub async fn a_temporary_table_does_not_put_a_nested_rollback_in_doubt(bench: &Bench) {
    // The warning is believed if the user can see a MyISAM table, and other tests leave some on the shared server.
    let server = MySqlServer::start(&[], "CREATE DATABASE shop;\nCREATE TABLE shop.t (id bigint);");
    let url = MySqlServer::url(server.port(), "shop");
    let db = bench.library.open(bench.engine, &[&url], 1);
    let body = async {
        db.execute("CREATE TEMPORARY TABLE scratch (id int) ENGINE = InnoDB").await?;
        db.insert(1).await?;
        let failing = async { db.insert(2).await.and(Err::<(), _>(Failure::own())) };
        let undone = Transaction::new().propagation(Propagation::Nested).run(failing).await.unwrap_err();
        assert_eq!(undone.kind, None, "{undone:?}");
        db.insert(3).await
    };
    transaction(body).await.unwrap();
    assert_eq!(outside(&url, "SELECT id FROM t ORDER BY id").await, [1, 3]);
}

pub async fn a_transaction_reads_through_a_read_only_view_and_then_writes(bench: &Bench) {
    let db = bench.pool(2);
    transaction(async { db.read_only().ids().await.and(db.insert(1).await) }).await.unwrap();
    assert_eq!(bench.committed().await, [1]);
}

pub async fn a_database_in_memory_never_pretends_to_use_a_file(bench: &Bench) {
    let (db, folder) = (bench.library.open(Engine::Sqlite, &["sqlite::memory:"], 2), Scratch::new());
    let file = folder.path().join("copy");
    for text in [format!("VACUUM INTO '{}'", file.display()), format!("ATTACH '{}' AS more", file.display())]
    {
        let refusal = scopepool::scope(db.execute(&text)).await.unwrap_err();
        assert_eq!(refusal.kind, Some(Misuse), "{refusal:?}");
        assert!(refusal.message.contains("in-memory"), "{refusal:?}");
    }
    db.execute("VACUUM").await.unwrap();
}

pub async fn an_abandoned_write_that_waits_for_a_lock_is_never_stored(bench: &Bench) {
    let (db, rival) = (bench.pool(1), bench.pool(1));
    db.insert(1).await.unwrap();
    let holding = async {
        rival.execute("BEGIN IMMEDIATE").await?;
        // It runs outside the scope, so that its connection goes back to the pool.
        let writer = db.clone();
        let write = tokio::spawn(async move { timeout(Duration::from_millis(300), writer.insert(2)).await });
        write.await.unwrap().unwrap_err();
        // The write has been told to stop, and has been given up, by the time that the pool is done with it.
        eventually(async || db.status().in_use == 0).await;
        rival.execute("COMMIT").await
    };
    scope(holding).await.unwrap();
    db.insert(3).await.unwrap();
    assert_eq!(bench.committed().await, [1, 3]);
}
