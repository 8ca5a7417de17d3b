//! Other shapes of work than small statements under saturation, each beside the one peer that suits it.

use std::cell::LazyCell;
use std::pin::pin;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use futures_util::{SinkExt, TryStreamExt};
use harness::Server;
use tokio::runtime::Runtime;
use tokio_postgres::types::Type;
use tokio_postgres_rustls::MakeRustlsConnect;
use xitca_postgres::iter::AsyncLendingIterator;
use xitca_postgres::{Execute, Statement};

use crate::contenders::{self, deadpool};
use crate::postgres::url;
use crate::rate::{Duel, FEW_TASKS, TASKS};
use crate::table::Ratios;
use crate::work::{READ, SQL, any_account};

/// Gives the rows with ids from 1 to its parameter. Their table is small, so that the server spends little on each.
pub const ROWS: &str = "SELECT id, name, price FROM items WHERE id <= $1";
pub const LONG_RESULT: i32 = 50_000;
const DIVIDE: &str = "SELECT 1 / $1";
const VALUE: &str = "SELECT body FROM documents";
const VALUE_SIZE: usize = 1_000_000;
const COPY: &str = "COPY loaded FROM STDIN";
const COPIED_ROWS: u64 = 10_000;

/// Makes the tables of these rows, and of those in `adapters.rs`.
pub fn add_tables(server: &Server) {
    server.sql(&format!(
        "CREATE TABLE items AS SELECT id, md5(id::text) AS name, id::int8 AS price \
             FROM generate_series(1, {LONG_RESULT}) id; \
         ALTER TABLE items ADD PRIMARY KEY (id); \
         CREATE TABLE documents (body bytea); \
         ALTER TABLE documents ALTER body SET STORAGE EXTERNAL; \
         INSERT INTO documents SELECT repeat('x', {VALUE_SIZE})::bytea; \
         CREATE UNLOGGED TABLE loaded (LIKE items)"
    ));
    server.sql("VACUUM ANALYZE items");
}

/// The point read, with SQL that no cache has seen.
fn new_text() -> String {
    format!("{} AND {} > 0", SQL[READ], fastrand::i64(1..))
}

/// One of 150 forms of the point read, each with a column name of its own.
fn one_of_many() -> &'static str {
    static ALL: LazyLock<[String; 150]> = LazyLock::new(|| {
        std::array::from_fn(|number| SQL[READ].replace("abalance", &format!("abalance AS balance_{number}")))
    });
    &ALL[fastrand::usize(..ALL.len())]
}

fn check_row(row: &tokio_postgres::Row) -> i32 {
    assert_eq!(row.get::<_, &str>(1).len(), 32);
    1
}

/// Each row's name, and our rate as a multiple of its peer's.
pub fn run(runtime: &Runtime, server: &LazyCell<Server>) -> Ratios {
    let _inside = runtime.enter();
    let mut duel = Duel::new(runtime, "shapes");
    let pools = || {
        let url = url(server.port());
        (deadpool(&url, tokio_postgres::NoTls), contenders::scopepool(&url))
    };
    let their_read = |pool: deadpool_postgres::Pool| async move {
        let db = pool.get().await.unwrap();
        let statement = db.prepare_cached(SQL[READ]).await.unwrap();
        db.query(&statement, &[&any_account()]).await.unwrap()[0].get::<_, i32>(0)
    };
    let our_read = |pool: scopepool::PgPool| async move {
        pool.query(SQL[READ], &[&any_account()]).await.unwrap()[0].get::<_, i32>(0)
    };
    duel.row(("point read, one task", "deadpool, tuned", 1), pools, their_read, our_read);
    duel.row(
        ("point read, TLS", "deadpool, tuned", TASKS),
        || {
            let url = url(server.port()).replace("sslmode=disable", "sslmode=require");
            (deadpool(&url, trusting(server)), contenders::scopepool(&url))
        },
        their_read,
        our_read,
    );
    duel.row(
        ("query_typed, new text", "deadpool", TASKS),
        pools,
        |pool| async move {
            let db = pool.get().await.unwrap();
            db.query_typed(&new_text(), &[(&any_account(), Type::INT4)]).await.unwrap()[0].get::<_, i32>(0)
        },
        |pool| async move {
            pool.query_typed(&new_text(), &[(&any_account(), Type::INT4)]).await.unwrap()[0].get::<_, i32>(0)
        },
    );
    duel.row(
        ("query, new text", "deadpool", TASKS),
        pools,
        |pool| async move {
            let db = pool.get().await.unwrap();
            db.query(&new_text(), &[&any_account()]).await.unwrap()[0].get::<_, i32>(0)
        },
        |pool| async move { pool.query(&new_text(), &[&any_account()]).await.unwrap()[0].get::<_, i32>(0) },
    );
    duel.row(
        ("150 statements in turn", "deadpool, tuned", TASKS),
        pools,
        |pool| async move {
            let db = pool.get().await.unwrap();
            let statement = db.prepare_cached(one_of_many()).await.unwrap();
            db.query(&statement, &[&any_account()]).await.unwrap()[0].get::<_, i32>(0)
        },
        |pool| async move { pool.query(one_of_many(), &[&any_account()]).await.unwrap()[0].get::<_, i32>(0) },
    );
    duel.row(
        ("statement that fails", "deadpool, tuned", TASKS),
        pools,
        |pool| async move {
            let db = pool.get().await.unwrap();
            let error = db.query(&db.prepare_cached(DIVIDE).await.unwrap(), &[&0]).await.unwrap_err();
            assert_eq!(error.code().unwrap().code(), "22012");
        },
        |pool| async move { assert_eq!(pool.query(DIVIDE, &[&0]).await.unwrap_err().sqlstate(), Some("22012")) },
    );
    duel.row(
        ("stream of 50,000 rows", "deadpool, tuned", FEW_TASKS),
        pools,
        |pool| async move {
            let db = pool.get().await.unwrap();
            let rows = db.query_raw(&db.prepare_cached(ROWS).await.unwrap(), [LONG_RESULT]).await.unwrap();
            let count = rows.try_fold(0, async |count, row| Ok(count + check_row(&row)));
            assert_eq!(count.await.unwrap(), LONG_RESULT);
        },
        |pool| async move {
            let rows = pool.query_raw(ROWS, [LONG_RESULT]).await.unwrap();
            let count = rows.try_fold(0, async |count, row| Ok(count + check_row(&row)));
            assert_eq!(count.await.unwrap(), LONG_RESULT);
        },
    );
    duel.row(
        ("value of 1 MB", "deadpool, tuned", FEW_TASKS),
        pools,
        |pool| async move {
            let db = pool.get().await.unwrap();
            let row = db.query_one(&db.prepare_cached(VALUE).await.unwrap(), &[]).await.unwrap();
            assert_eq!(row.get::<_, &[u8]>(0).len(), VALUE_SIZE);
        },
        |pool| async move {
            assert_eq!(pool.query_one(VALUE, &[]).await.unwrap().get::<_, &[u8]>(0).len(), VALUE_SIZE);
        },
    );
    // Each row is an item of the sink, as when a program formats its rows one by one.
    let lines: Arc<[Bytes]> = (0..COPIED_ROWS).map(|id| format!("{id}\t{id:032}\t{id}\n").into()).collect();
    duel.row(
        ("COPY of 10,000 rows", "deadpool, tuned", FEW_TASKS),
        || {
            let (theirs, ours) = pools();
            ((theirs, lines.clone()), (ours, lines.clone()))
        },
        |(pool, lines)| async move {
            let db = pool.get().await.unwrap();
            let mut sink = pin!(db.copy_in(&db.prepare_cached(COPY).await.unwrap()).await.unwrap());
            for line in &*lines {
                sink.feed(line.clone()).await.unwrap();
            }
            assert_eq!(sink.finish().await.unwrap(), COPIED_ROWS);
        },
        |(pool, lines)| async move {
            let mut sink = pool.copy_in(COPY).await.unwrap();
            for line in &*lines {
                sink.feed(line.clone()).await.unwrap();
            }
            assert_eq!(sink.finish().await.unwrap(), COPIED_ROWS);
        },
    );
    duel.row(
        ("pipelined read, 3 connections", "xitca-postgres", TASKS),
        || {
            let url = url(server.port());
            let theirs = xitca_postgres::pool::Pool::builder(url.as_str()).capacity(3).build().unwrap();
            let ours = scopepool::PgPool::builder(scopepool::Postgres::from_url(&url).unwrap()).max_size(3);
            (Arc::new(theirs), ours.build().unwrap().pipelined())
        },
        |pool| async move {
            let read = Statement::named(SQL[READ], &[xitca_postgres::types::Type::INT4]);
            let mut rows = read.bind([any_account()]).query(&*pool).await.unwrap();
            rows.try_next().await.unwrap().unwrap().get::<i32>(0)
        },
        our_read,
    );
    duel.into_ratios()
}

/// Gives a server that has not started yet a certificate. A client that asks for TLS then gets it.
pub fn offer_tls(server: &Server) {
    const MAKE: &str = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=bench \
        -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE -keyout data/server.key -out data/server.crt";
    harness::run(server.scratch().command("sh").args(["-c", MAKE]));
    server.configure(&["ssl = on"]);
}

fn trusting(server: &Server) -> MakeRustlsConnect {
    use rustls::pki_types::{CertificateDer, pem::PemObject};
    let mut roots = rustls::RootCertStore::empty();
    roots
        .add(CertificateDer::from_pem_file(server.scratch().path().join("data/server.crt")).unwrap())
        .unwrap();
    #[allow(deprecated, reason = "scopepool uses ring too")]
    let config = rustls::ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let config = config.with_safe_default_protocol_versions().unwrap();
    MakeRustlsConnect::new(config.with_root_certificates(roots).with_no_client_auth())
}
