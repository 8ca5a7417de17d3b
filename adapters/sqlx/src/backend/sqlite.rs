use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use scopepool::adapter::Dialect;
use scopepool::rules::codes::{Code, Meaning};
use scopepool::{Credentials, Error, ErrorKind};
use sqlx::error::DatabaseError;
use sqlx::sqlite::{SqliteConnectOptions, SqliteRow};
use sqlx::{ConnectOptions, Connection, Row, Sqlite, SqliteConnection, TypeInfo, ValueRef};

use super::{Backend, Driver, Pending, Stop};

impl Backend for Sqlite {}

impl Driver for Sqlite {
    const DIALECT: Dialect = Dialect::Sqlite;

    executor_methods!();

    fn size(row: &SqliteRow) -> usize {
        // Reading a number as bytes would convert it in place.
        let length = |column| match row.try_get_raw(column).ok()?.type_info().name() {
            "TEXT" | "BLOB" => row.try_get_unchecked::<Option<Vec<u8>>, _>(column).ok()?.map(|it| it.len()),
            _ => None,
        };
        (0..row.len()).map(|column| 96 + length(column).unwrap_or(0)).sum()
    }

    fn code(error: &dyn DatabaseError) -> Option<Code<'_>> {
        error.code()?.parse().ok().map(Code::Sqlite)
    }

    fn refuses_for_now(error: &dyn DatabaseError) -> bool {
        Self::code(error).is_some_and(|code| code.meaning() == Meaning::Conflict)
    }

    fn sign_on(_: SqliteConnectOptions, _: &Credentials) -> Result<SqliteConnectOptions, Error> {
        Err(Error::new(ErrorKind::Config, "SQLite has no users, so it takes no credentials"))
    }

    /// A database in memory belongs to one connection, or else to a shared cache, where a wait for a lock
    /// has no limit. So it moves to the `memdb` file system, which connections share and lock as a file.
    fn share(
        options: SqliteConnectOptions,
    ) -> Pending<'static, (SqliteConnectOptions, Option<SqliteConnection>)> {
        const FILE: &str = "SELECT file FROM pragma_database_list WHERE name = 'main'";
        static UNNAMED: AtomicU64 = AtomicU64::new(0);
        Box::pin(async move {
            let mut first = options.connect().await?;
            let file: String = sqlx::query_scalar(FILE).fetch_one(&mut first).await?;
            first.close().await?;
            if !file.is_empty() {
                return Ok((options, None));
            }
            let mut name = DefaultHasher::new();
            match options.get_filename().to_str() {
                Some("" | ":memory:") => UNNAMED.fetch_add(1, Relaxed).hash(&mut name),
                _ => options.get_filename().hash(&mut name),
            }
            let options = options.filename(format!("/scopepool-{:x}", name.finish())).vfs("memdb");
            let options = options.in_memory(false).shared_cache(false).create_if_missing(true);
            let keeper = options.connect().await?;
            Ok((options, Some(keeper)))
        })
    }

    fn set_up(connection: &mut SqliteConnection, _: SqliteConnectOptions) -> Pending<'_, Arc<dyn Stop>> {
        Box::pin(async move {
            let brake = Arc::new(Brake(AtomicBool::new(false)));
            let seen = brake.clone();
            connection.lock_handle().await?.set_progress_handler(10_000, move || !seen.0.load(Relaxed));
            Ok(brake as _)
        })
    }
}

/// While it is on, the connection's progress handler interrupts whatever runs.
struct Brake(AtomicBool);

impl Stop for Brake {
    fn stop(&self) -> Pending<'_, ()> {
        self.0.store(true, Relaxed);
        Box::pin(std::future::ready(Ok(())))
    }

    fn resume(&self) {
        self.0.store(false, Relaxed);
    }
}
