//! The adapter's SQL and rules for SQLite.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use scopepool::adapter::Dialect;
use scopepool::internal::rules::codes::Code;
use scopepool::manager::{Begin, Properties, Role, Standing};
use scopepool::{Credentials, Error, ErrorKind};
use sqlx::error::DatabaseError;
use sqlx::sqlite::{SqliteConnectOptions, SqliteRow};
use sqlx::{ConnectOptions, Connection, Row, Sqlite, SqliteConnection, TypeInfo, ValueRef};

use super::driver::{ConnectionInfo, Driver, Pending, ShownState, StatusProbe, Stop, WriteGuard};
use super::hosts::Hosts;
use super::reconnect::Reconnect;

/// The pragmas that belong to one connection, and that can be read as tables.
const PRAGMAS: &str = "analysis_limit automatic_index busy_timeout cache_size cache_spill cell_size_check \
    checkpoint_fullfsync count_changes foreign_keys full_column_names fullfsync ignore_check_constraints journal_mode \
    journal_size_limit legacy_alter_table locking_mode max_page_count read_uncommitted recursive_triggers \
    reverse_unordered_selects secure_delete short_column_names synchronous temp_store threads trusted_schema \
    writable_schema";

/// Ends any transaction, and returns the session's state, with `query_only` first. The version of the temporary schema
/// changes with each temporary table, view or trigger.
static SESSION_STATE: LazyLock<String> = LazyLock::new(|| {
    let pragmas: String =
        PRAGMAS.split(' ').map(|name| format!(" || ' ' || (SELECT * FROM pragma_{name})")).collect();
    format!(
        "SAVEPOINT scopepool_probe; ROLLBACK; PRAGMA query_only; PRAGMA temp.schema_version; PRAGMA mmap_size; \
         PRAGMA wal_autocheckpoint; \
         SELECT (SELECT group_concat(name || file) FROM pragma_database_list) || ('a' LIKE 'A'){pragmas}"
    )
});

impl Driver for Sqlite {
    const DIALECT: Dialect = Dialect::Sqlite;
    const HAS_SOCKET: bool = false;
    const HAS_ACCESS_MODES: bool = false;
    const MAKES_ROWS_ON_DEMAND: bool = true;
    const STOP_SPARES_TRANSACTION: bool = false;
    const REFUSES_IDLE_ROLLBACK: bool = true;

    const STATUS_PROBE: StatusProbe = StatusProbe::WorksOutside("BEGIN; ROLLBACK");
    const WRITE_GUARD: WriteGuard = WriteGuard::Session;
    const DEFAULT_PROPERTIES: &'static str = "PRAGMA query_only";
    /// A transaction takes no lock until its first statement.
    const RELEASE_READ_LOCKS: Option<&'static str> = Some("ROLLBACK; BEGIN");
    /// Foreign keys are all that SQLite can defer.
    const COUNT_VIOLATIONS: Option<&'static str> = Some(
        "SELECT CAST(count(*) AS text) FROM pragma_foreign_keys, pragma_foreign_key_check WHERE foreign_keys",
    );
    const WRITERS_WAIT: Option<&'static str> = Some("PRAGMA busy_timeout");
    const CONFLICT_AT_BEGIN: Option<&'static str> = Some(
        "SQLite has one writer, and another transaction stayed open for busy_timeout; if that is one that this \
         suspends, or another branch of this one, make one of them read-only",
    );

    fn begin(begin: &Begin) -> String {
        // A writer takes the write lock at `BEGIN`, where SQLite lets it wait. After a transaction has read, SQLite
        // fails its write at once if the lock is taken.
        if begin.properties().read_only { "BEGIN" } else { "BEGIN IMMEDIATE" }.into()
    }

    /// SQLite is always serializable.
    fn configure(properties: Properties) -> Option<String> {
        properties.read_only.then(|| "PRAGMA query_only = 1".into())
    }

    fn restore_properties(defaults: &[Vec<String>]) -> String {
        format!("PRAGMA query_only = {};", defaults.concat().concat())
    }

    fn session_state(connection: &mut SqliteConnection, _: bool) -> Pending<'_, Option<ShownState>> {
        Box::pin(async move {
            let rows = sqlx::query(SESSION_STATE.as_str()).fetch_all(connection).await?;
            let Some((query_only, rest)) = rows.split_first() else { return Ok(None) };
            let values = rest.iter().map(|row| row.try_get_unchecked(0)).collect::<Result<_, _>>()?;
            Ok(Some(ShownState { changes: 0, is_read_only: Some(query_only.try_get(0)?), values }))
        })
    }

    fn standing(_: &mut SqliteConnection, _: Role) -> Pending<'_, Result<Standing, Error>> {
        let refusal = Error::new(
            ErrorKind::Misuse,
            "`with_replicas` needs PostgreSQL or MySQL: SQLite has no replicas",
        );
        Box::pin(async { Ok(Err(refusal)) })
    }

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

    fn read_url(url: &str) -> Result<Hosts<Self>, Error> {
        url.trim()
            .parse()
            .and_then(require_file)
            .map(Hosts::one)
            .map_err(|error| Error::new(scopepool::ErrorKind::Config, error))
    }

    fn place(options: &SqliteConnectOptions) -> String {
        options.get_filename().display().to_string()
    }

    fn with_credentials(_: SqliteConnectOptions, _: &Credentials) -> Result<SqliteConnectOptions, Error> {
        Err(Error::new(ErrorKind::Config, "SQLite has no users, so it takes no credentials"))
    }

    fn leading_nowhere(options: SqliteConnectOptions) -> SqliteConnectOptions {
        options.filename("\0")
    }

    /// An in-memory database belongs to one connection, or else to a shared cache, where lock waits have no timeout. So
    /// it is moved to the `memdb` file system, which connections share and lock like a file.
    fn share(
        options: SqliteConnectOptions,
    ) -> Pending<'static, (SqliteConnectOptions, Option<SqliteConnection>)> {
        const FILE: &str = "SELECT file FROM pragma_database_list WHERE name = 'main'";
        static UNNAMED: AtomicU64 = AtomicU64::new(0);
        Box::pin(async move {
            let options = require_file(options)?;
            let mut first = options.connect().await?;
            let file: String = sqlx::query_scalar(FILE).fetch_one(&mut first).await?;
            first.close().await?;
            if !file.is_empty() {
                return Ok((options, None));
            }
            let mut name = DefaultHasher::new();
            match options.get_filename().to_str() {
                Some(":memory:") => UNNAMED.fetch_add(1, Relaxed).hash(&mut name),
                _ => options.get_filename().hash(&mut name),
            }
            let options = options.filename(format!("/scopepool-{:x}", name.finish())).vfs("memdb");
            let options = options.in_memory(false).shared_cache(false).create_if_missing(true);
            let keeper = options.connect().await?;
            Ok((options, Some(keeper)))
        })
    }

    fn inspect_new(connection: &mut SqliteConnection, _: Reconnect<Self>) -> Pending<'_, ConnectionInfo> {
        Box::pin(async move {
            let (interrupter, mut handle) = (Arc::<Interrupter>::default(), connection.lock_handle().await?);
            let is_off = |interrupter: Arc<Interrupter>| {
                move || !interrupter.is_on.load(Relaxed) && !interrupter.is_for_good.load(Relaxed)
            };
            handle.set_progress_handler(10_000, is_off(interrupter.clone()));
            handle.set_commit_hook(is_off(interrupter.clone()));
            Ok(ConnectionInfo { stop: interrupter, is_writable: true, has_standby: false, reset: None })
        })
    }
}

/// While it is on, the connection's progress handler interrupts whatever runs, and its commit hook lets nothing commit.
#[derive(Default)]
struct Interrupter {
    is_on: AtomicBool,
    is_for_good: AtomicBool,
}

impl Stop for Interrupter {
    fn stop(&self) -> Pending<'_, ()> {
        self.is_on.store(true, Relaxed);
        Box::pin(std::future::ready(Ok(())))
    }

    fn end_session(&self, _: Option<&str>) -> Pending<'_, ()> {
        self.is_for_good.store(true, Relaxed);
        self.stop()
    }

    /// A statement that survives an interrupt is waiting for a lock, and that wait cannot be interrupted. It is left to
    /// time out.
    fn timeout(&self) -> Duration {
        Duration::ZERO
    }

    fn resume(&self) {
        self.is_on.store(false, Relaxed);
    }
}

/// For an empty name SQLite makes a database that vanishes when it is closed. Such a name most likely comes from an unset variable.
fn require_file(options: SqliteConnectOptions) -> sqlx::Result<SqliteConnectOptions> {
    if options.get_filename().as_os_str().is_empty() {
        return Err(sqlx::Error::Configuration(
            "the URL names no file; for a database in memory, use sqlite::memory:".into(),
        ));
    }
    Ok(options)
}
