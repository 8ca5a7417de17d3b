//! The adapter's SQL and rules for MySQL and MariaDB.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use scopepool::adapter::Dialect;
use scopepool::internal::rules::codes::{Code, MYSQL_IS_READ_ONLY};
use scopepool::internal::rules::poolers::unique_name;
use scopepool::internal::rules::transactions::{modes, modes_of};
use scopepool::manager::{Begin, Progress, Properties, Role, Standing};
use scopepool::{Credentials, Error};
use sqlx::error::DatabaseError;
use sqlx::mysql::{MySqlConnectOptions, MySqlDatabaseError, MySqlRow};
use sqlx::{AssertSqlSafe, Column, Connection, MySql, MySqlConnection, Row};

use super::driver::{
    CommitWatch, ConnectionInfo, Driver, Pending, ShownState, StatusProbe, Stop, WriteGuard,
};
use super::hosts::Hosts;
use super::reconnect::Reconnect;

/// With other values, which can be the server's defaults, a lone statement would start a transaction and be lost.
const AUTOCOMMIT: &str = "SET SESSION autocommit = 1, SESSION completion_type = 0";
/// The warning that a rollback has left changes in place.
const NOT_ALL_UNDONE: &str = "1196";
/// Returns a row if the user can see a non-transactional table, or if new temporary tables would be non-transactional.
const WITHOUT_TRANSACTIONS: &str = "SELECT 1 FROM information_schema.engines e WHERE transactions = 'NO' \
    AND (engine = coalesce(nullif(@@default_tmp_storage_engine, ''), @@default_storage_engine) \
        OR engine IN (SELECT engine FROM information_schema.tables \
            WHERE table_schema NOT IN ('mysql', 'information_schema', 'performance_schema', 'sys')))";

/// Counts the commands that leave session state, including those inside stored routines. Each server knows only some of
/// these counters.
const COUNT_CHANGES: &str = "SHOW SESSION STATUS WHERE variable_name IN ('Com_set_option', 'Com_set_role', \
    'Com_set_resource_group', 'Com_change_db', 'Com_create_table', 'Com_create_temporary_table', 'Com_create_sequence', \
    'Com_lock_tables', 'Com_lock_instance', 'Com_flush', 'Com_backup', 'Com_backup_lock', 'Com_prepare_sql', \
    'Com_ha_open', 'Com_xa_start')";
/// Any query can assign a user variable. Only MariaDB reads the first comment, and only Oracle's MySQL the second.
const USER_VARIABLES: &str = "SELECT variable_name, variable_value FROM /*M! information_schema.user_variables */ \
    /*!80016 performance_schema.user_variables_by_thread WHERE thread_id = ps_current_thread_id() */";
const NO_SUCH_SAVEPOINT: u16 = 1305;

impl Driver for MySql {
    const DIALECT: Dialect = Dialect::MySql;
    const COMMITS_UNASKED: bool = true;
    const CAN_LEAVE_WRITES: bool = true;
    const LIMITS_STATEMENTS: bool = true;

    /// Outside a transaction, a savepoint ends with its own statement.
    const STATUS_PROBE: StatusProbe =
        StatusProbe::WorksInside("SAVEPOINT scopepool_probe; RELEASE SAVEPOINT scopepool_probe");
    /// A transaction's access mode cannot change. These counts include the statements inside stored routines.
    const WRITE_GUARD: WriteGuard = WriteGuard::Counted(
        "SHOW SESSION STATUS WHERE variable_name REGEXP '^Com_(insert|update|delete|replace|load)'",
    );
    /// The names of these variables depend on the server and its version, so both forms are asked for.
    const DEFAULT_PROPERTIES: &'static str = "SHOW SESSION VARIABLES WHERE variable_name IN \
        ('transaction_isolation', 'transaction_read_only', 'tx_isolation', 'tx_read_only')";

    const COMMIT_WATCH: Option<CommitWatch> = Some(CommitWatch {
        start: "SET SESSION autocommit = 0",
        // This counts every kind of command but those that are known to end no transaction.
        count: "SHOW SESSION STATUS WHERE variable_name LIKE 'Com%' AND value <> '0' AND variable_name NOT REGEXP \
            '^Com_(select|insert|update|delete|replace|do$|call_|savepoint|release_|rollback_to|stmt_|show_|admin_comm)'",
        // Without autocommit, a savepoint works outside a transaction too.
        probe: StatusProbe::WorksOutside("SET TRANSACTION READ ONLY"),
        stop: "SET SESSION autocommit = 1",
    });

    fn begin(begin: &Begin) -> String {
        modes_of(begin).map_or("BEGIN".into(), |modes| format!("SET TRANSACTION {modes}; BEGIN"))
    }

    fn configure(properties: Properties) -> Option<String> {
        Some(format!("SET SESSION TRANSACTION {}", modes(properties, false)?))
    }

    fn restore_properties(defaults: &[Vec<String>]) -> String {
        // The names and the values come from the server, and not from the application, so they need no quoting.
        defaults.iter().map(|row| format!("SET SESSION {} = '{}';", row[0], row[1])).collect()
    }

    fn left_writes(connection: &mut MySqlConnection, made_temporary: bool) -> Pending<'_, bool> {
        Box::pin(async move {
            let warnings = sqlx::raw_sql("SHOW WARNINGS").fetch_all(&mut *connection).await?;
            let has_warned =
                warnings.iter().any(|row| Self::text(row, 1).is_ok_and(|code| code == NOT_ALL_UNDONE));
            if !has_warned || !made_temporary {
                return Ok(has_warned);
            }
            // MariaDB gives the same warning because it cannot undo the creation of a temporary table.
            Ok(!Self::undoes_every_table(connection).await?)
        })
    }

    fn undoes_every_table(connection: &mut MySqlConnection) -> Pending<'_, bool> {
        Box::pin(async { Ok(sqlx::raw_sql(WITHOUT_TRANSACTIONS).fetch_all(connection).await?.is_empty()) })
    }

    fn session_state(connection: &mut MySqlConnection, after_loan: bool) -> Pending<'_, Option<ShownState>> {
        Box::pin(async move {
            // Named locks can only be counted by releasing them, and count as changes. The server's `read_only` counts
            // as state, so that the pool reconnects when a primary has been demoted.
            let (end, locks) = if after_loan { ("ROLLBACK;", "release_all_locks()") } else { ("", "0") };
            let sql = AssertSqlSafe(format!(
                "{end} SELECT {MYSQL_IS_READ_ONLY} AS server, {locks} AS value; {COUNT_CHANGES}; {USER_VARIABLES}"
            ));
            let rows = match sqlx::raw_sql(sql).fetch_all(connection).await {
                Err(sqlx::Error::Database(_)) => return Ok(None),
                rows => rows?,
            };
            let mut state = ShownState::default();
            state.values.extend(rows.first().map(|row| row.try_get_unchecked(0)).transpose()?);
            for row in rows {
                if row.column(1).name().eq_ignore_ascii_case("value") {
                    let Ok(count) = Self::text(&row, 1)?.parse::<u64>() else { return Ok(None) };
                    state.changes += count;
                } else {
                    state.values.extend([row.try_get_unchecked(0)?, row.try_get_unchecked(1)?]);
                }
            }
            Ok(Some(state))
        })
    }

    fn changes_by(sql: &str) -> u64 {
        sql.split(';').filter(|statement| statement.trim_start().starts_with("SET ")).count() as u64
    }

    /// After a deadlock, the savepoint that a dropped `Transaction` rolls back to is gone. The connection is still needed
    /// to find out what became of the transaction.
    async fn after_release(connection: &mut MySqlConnection) -> sqlx::Result<()> {
        loop {
            match connection.flush().await {
                Err(sqlx::Error::Database(error))
                    if matches!(Self::code(&*error), Some(Code::MySql(NO_SUCH_SAVEPOINT, _))) => {}
                result => return result,
            }
        }
    }

    /// sqlx gets out of step with the replies if a future is dropped while it prepares, and one `OK` packet looks like
    /// any other.
    fn drain(connection: &mut MySqlConnection) -> Pending<'_, ()> {
        Box::pin(async {
            let token = unique_name();
            match &sqlx::raw_sql(AssertSqlSafe(format!("SELECT '{token}'"))).fetch_all(connection).await?[..]
            {
                [row] if Self::text(row, 0).is_ok_and(|echo| echo == token) => Ok(()),
                _ => {
                    Err(sqlx::Error::Protocol("the connection's replies no longer match its requests".into()))
                }
            }
        })
    }

    /// On MySQL a timeline is one server's binary log, identified by that server's id.
    fn standing(connection: &mut MySqlConnection, role: Role) -> Pending<'_, Result<Standing, Error>> {
        Box::pin(async move {
            // A server that was promoted by `STOP REPLICA` alone still has a replica's status.
            if role == Role::Replica
                && let Some(status) = show(connection, "SHOW REPLICA STATUS").await?
            {
                return Ok(replicas_standing(&status));
            }
            let status = match show(connection, "SHOW MASTER STATUS").await {
                // MySQL 8.4 has only the newer name of this command.
                Err(error @ sqlx::Error::Database(_)) => {
                    match show(connection, "SHOW BINARY LOG STATUS").await {
                        Err(sqlx::Error::Database(_)) => Err(error),
                        status => status,
                    }
                }
                status => status,
            }?;
            let timeline = sqlx::raw_sql("SELECT @@server_id").fetch_all(connection).await?;
            let timeline = timeline.first().ok_or(sqlx::Error::RowNotFound)?.try_get_unchecked(0)?;
            let written = position(&status.unwrap_or_default(), "File", "Position");
            Ok(written.map(|written| Standing {
                timeline,
                ..Progress::Primary { written, flushed: written }.into()
            }))
        })
    }

    executor_methods!();

    fn size(row: &MySqlRow) -> usize {
        let length = |column| row.try_get_unchecked::<Option<&[u8]>, _>(column).ok()?.map(<[u8]>::len);
        (0..row.len()).map(|column| 24 + length(column).unwrap_or(0)).sum()
    }

    fn code(error: &dyn DatabaseError) -> Option<Code<'_>> {
        let error = error.as_error().downcast_ref::<MySqlDatabaseError>()?;
        Some(Code::MySql(error.number(), error.message()))
    }

    fn read_url(url: &str) -> Result<Hosts<Self>, Error> {
        super::url::mysql(url).map(Hosts::one)
    }

    fn place(options: &MySqlConnectOptions) -> String {
        let host = options.get_socket().map_or(options.get_host().into(), |socket| socket.to_string_lossy());
        format!("{host}:{}", options.get_port())
    }

    fn afresh(options: MySqlConnectOptions) -> MySqlConnectOptions {
        let mode = options.get_ssl_mode();
        options.ssl_mode(mode)
    }

    fn with_credentials(
        options: MySqlConnectOptions,
        credentials: &Credentials,
    ) -> Result<MySqlConnectOptions, Error> {
        Ok(options.username(credentials.user()).password(credentials.password()))
    }

    fn leading_nowhere(options: MySqlConnectOptions) -> MySqlConnectOptions {
        options.socket("/\0")
    }

    fn inspect_new(
        connection: &mut MySqlConnection,
        reconnect: Reconnect<Self>,
    ) -> Pending<'_, ConnectionInfo> {
        Box::pin(async move {
            let set_up = format!("{AUTOCOMMIT}; SELECT {MYSQL_IS_READ_ONLY}");
            let rows = sqlx::raw_sql(AssertSqlSafe(set_up)).fetch_all(&mut *connection).await?;
            let is_writable = Self::text(rows.first().ok_or(sqlx::Error::RowNotFound)?, 0)? == "0";
            let (id, server) = identify(connection).await?;
            Ok(ConnectionInfo {
                stop: Arc::new(Thread { reconnect, id, server }),
                is_writable,
                has_standby: false,
                reset: None,
            })
        })
    }
}

/// The row of a `SHOW … STATUS`, by column, without its nulls.
type StatusRow = HashMap<String, String>;

async fn show(connection: &mut MySqlConnection, sql: &'static str) -> sqlx::Result<Option<StatusRow>> {
    let rows = sqlx::raw_sql(sql).fetch_all(connection).await?;
    Ok(rows.first().map(|row| {
        // MariaDB's columns have the older names.
        let names = row.columns().iter().map(|column| column.name().replace("Master", "Source"));
        names.enumerate().filter_map(|(index, name)| Some((name, MySql::text(row, index).ok()?))).collect()
    }))
}

/// A replica reports its position in its source's binary log, so it must replicate directly from the primary.
fn replicas_standing(status: &StatusRow) -> Result<Standing, Error> {
    /// The first offset of a relay log. Until the replica is past it, its status can refer to an earlier source.
    const START: u64 = 4;
    let number = |column: &str| status.get(column).and_then(|text| text.parse().ok());
    let timeline = number("Source_Server_Id").filter(|_| number("Relay_Log_Pos") > Some(START));
    let timeline = timeline.ok_or_else(|| Error::other("the replica has not yet heard from its source"))?;
    // It is null while replication is stopped.
    let age = number("Seconds_Behind_Source").map_or(Duration::MAX, Duration::from_secs);
    let replayed = position(status, "Relay_Source_Log_File", "Exec_Source_Log_Pos")?;
    Ok(Standing { timeline, ..Progress::Replica { replayed, age }.into() })
}

/// Combines a log file's number, as in `binlog.000042`, and an offset in that file into one position.
fn position(status: &StatusRow, file: &str, offset: &str) -> Result<u64, Error> {
    const OFFSET_BITS: u32 = 40;
    let number = |column: &str| status.get(column)?.rsplit('.').next()?.parse::<u64>().ok();
    let position = number(file).zip(number(offset)).map(|(file, offset)| (file << OFFSET_BITS) + offset);
    position.ok_or_else(|| {
        Error::other("the server names no place in a binary log; is log_bin on at the primary?")
    })
}

struct Thread {
    reconnect: Reconnect<MySql>,
    id: u64,
    server: String,
}

/// Returns the connection's id, and a name for the server on which that id is unique.
async fn identify(connection: &mut MySqlConnection) -> sqlx::Result<(u64, String)> {
    const OWN: &str = "SELECT CONNECTION_ID(), CONCAT(@@hostname, ':', @@port, ':', @@server_id)";
    let row = sqlx::raw_sql(OWN).fetch_all(connection).await?.pop().ok_or(sqlx::Error::RowNotFound)?;
    Ok((row.try_get_unchecked(0)?, row.try_get_unchecked(1)?))
}

impl Stop for Thread {
    fn stop(&self) -> Pending<'_, ()> {
        self.kill("QUERY")
    }

    fn end_session(&self, _: Option<&str>) -> Pending<'_, ()> {
        self.kill("CONNECTION")
    }
}

impl Thread {
    fn kill(&self, what: &'static str) -> Pending<'_, ()> {
        Box::pin(async move {
            let mut second = self.reconnect.connect().await?;
            // Connection ids only grow until the server restarts, so a lower one shows that ours may have been reused.
            if !matches!(identify(&mut second).await?, (id, server) if id > self.id && server == self.server)
            {
                return Err(sqlx::Error::Protocol("a second connection reached another server".into()));
            }
            sqlx::raw_sql(AssertSqlSafe(format!("KILL {what} {}", self.id))).execute(&mut second).await?;
            second.close().await
        })
    }
}
