//! The decision table and its SQL, on each database. This is a stored format: `docs/two-phase-commit.md` specifies it.

use std::sync::LazyLock;

use super::codes::MYSQL_IS_READ_ONLY;
use super::postgres::{self, Command};
use crate::manager::Decision;
use crate::sql::Dialect::{self, MySql, Postgres, Sqlite};

pub const POSTGRES_TABLE: &str = "\
CREATE SCHEMA IF NOT EXISTS scopepool;
CREATE TABLE IF NOT EXISTS scopepool.decisions (
    coordinator  text        NOT NULL,
    transaction  text        NOT NULL,
    version      smallint    NOT NULL,
    participants text[]      NOT NULL,
    decided_at   timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (coordinator, transaction)
);
";

const MYSQL_TABLE: &str = "CREATE TABLE IF NOT EXISTS scopepool_decisions (coordinator varchar(48) NOT NULL, \
    `transaction` varchar(64) NOT NULL, version smallint NOT NULL, participants text NOT NULL, \
    decided_at timestamp NOT NULL DEFAULT CURRENT_TIMESTAMP, PRIMARY KEY (coordinator, `transaction`)) \
    ENGINE = InnoDB DEFAULT CHARSET = ascii COLLATE = ascii_bin";

const SQLITE_TABLE: &str = "CREATE TABLE IF NOT EXISTS scopepool_decisions (coordinator text NOT NULL, \
    `transaction` text NOT NULL, version integer NOT NULL, participants text NOT NULL, \
    decided_at text NOT NULL DEFAULT CURRENT_TIMESTAMP, PRIMARY KEY (coordinator, `transaction`)) WITHOUT ROWID";

/// Returns a row for each fact, in the order of [`Survey`]. It reads the catalogs, which unlike a look-up by name need
/// no privilege on the schema.
const POSTGRES_SURVEY: &str = "\
    SELECT pg_catalog.unnest(ARRAY[ \
        current_user::text, \
        CASE WHEN c.oid IS NULL THEN '' ELSE 'sound' END, \
        pg_catalog.pg_is_in_recovery()::text, \
        pg_catalog.concat(s.system_identifier, '-', d.oid), \
        (pg_catalog.current_setting('max_prepared_transactions')::int > 0)::text, \
        pg_catalog.current_setting('is_superuser')::bool::text, \
        coalesce(pg_catalog.has_schema_privilege(n.oid, 'USAGE') \
            AND pg_catalog.has_table_privilege(c.oid, 'SELECT') \
            AND pg_catalog.has_table_privilege(c.oid, 'INSERT') \
            AND pg_catalog.has_table_privilege(c.oid, 'DELETE'), false)::text]) \
    FROM pg_catalog.pg_control_system() s \
    JOIN pg_catalog.pg_database d ON d.datname = pg_catalog.current_database() \
    LEFT JOIN pg_catalog.pg_namespace n ON n.nspname = 'scopepool' \
    LEFT JOIN pg_catalog.pg_class c ON c.relnamespace = n.oid AND c.relname = 'decisions'";

static MYSQL_SURVEY: LazyLock<String> = LazyLock::new(|| {
    format!(
        "SELECT coalesce(DATABASE(), ''); \
         SELECT IF(@@log_bin AND @@binlog_format = 'STATEMENT', '{LOGS_STATEMENTS}', \
                coalesce(max(IF(engine = 'InnoDB', 'sound', engine)), '')) \
            FROM information_schema.tables WHERE table_schema = DATABASE() AND table_name = 'scopepool_decisions'; \
         SELECT IF({MYSQL_IS_READ_ONLY}, 'true', 'false')"
    )
});

/// Reported as the table's state on a MySQL server that refuses every write at read committed, because it logs
/// statements.
const LOGS_STATEMENTS: &str = "logs statements";

/// Returns the publications that send the rows of every table to their subscribers, and so would send the decisions.
pub const PUBLICATIONS: &str =
    "SELECT pubname::text FROM pg_catalog.pg_publication WHERE puballtables ORDER BY 1";

const SQLITE_SURVEY: &str = "SELECT 'main'; \
    SELECT coalesce(max('sound'), '') FROM main.sqlite_master WHERE name = 'scopepool_decisions'";

/// The decider's commit must be durable. So must an answer that is read from the log.
///
/// This statement and the next return no row. Each needs its `CASE`, as the planner is free to run the halves of an
/// `AND` in any order.
const POSTGRES_DURABLY: &str = "\
    SELECT WHERE CASE WHEN pg_catalog.current_setting('synchronous_commit') IN ('off', 'local') \
    THEN pg_catalog.set_config('synchronous_commit', 'on', true) IS NULL END";

/// If the application's host vanishes, the server must end the decider's session, since recovery waits for as long as
/// that lives.
const POSTGRES_MORTAL: &str = "\
    SELECT WHERE CASE WHEN pg_catalog.current_setting('idle_in_transaction_session_timeout') = '0' \
    THEN pg_catalog.set_config('idle_in_transaction_session_timeout', '60s', true) IS NULL END";

const POSTGRES_RECORD: &str = "\
    INSERT INTO scopepool.decisions (coordinator, transaction, version, participants) VALUES ($1, $2, 1, $3::text[])";

/// The `participants` of a row that says that its transaction has not committed.
pub const FENCE: &str = "{fence}";

/// The key of the row that holds a database's identity, where the server has none to give.
pub const IDENTITY: Decision<'static> = Decision { coordinator: "", transaction: "identity", home: "" };

/// What a database reports about itself and its decision table.
#[derive(Debug)]
pub struct Survey {
    /// The session's role on PostgreSQL, and its database on the others.
    pub home: String,
    /// `sound`, the name of an engine that has no transactions, `LOGS_STATEMENTS`, or empty if there is no table.
    table: String,
    pub is_replica: bool,
    /// `None` if it is kept in the table.
    pub identity: Option<String>,
    pub can_prepare: bool,
    pub is_superuser: bool,
    /// Whether the user has the privileges that it needs. Where that cannot be queried, this is true, and the
    /// privileges are tried instead.
    has_rights: bool,
}

impl Survey {
    pub fn read(answers: Vec<String>) -> Self {
        let is = |at: usize| answers.get(at).map(|answer| answer == "true");
        Self {
            home: answers.first().cloned().unwrap_or_default(),
            table: answers.get(1).cloned().unwrap_or_default(),
            is_replica: is(2).unwrap_or(false),
            identity: answers.get(3).cloned(),
            can_prepare: is(4).unwrap_or(false),
            is_superuser: is(5).unwrap_or(false),
            has_rights: is(6).unwrap_or(true),
        }
    }

    pub fn has_table(&self) -> bool {
        !self.table.is_empty()
    }

    /// What keeps the database from taking part, each with its remedy.
    pub fn lacks(&self, table: Table, must_prepare: bool) -> Vec<String> {
        let mut lacks = Vec::new();
        if self.is_replica {
            lacks.push("the server is a standby, or read-only".into());
        }
        if must_prepare && table.0 == Postgres && !self.can_prepare {
            lacks.push(
                "max_prepared_transactions is 0; set it to max_connections and restart the server".into(),
            );
        }
        match self.table.as_str() {
            _ if self.home.is_empty() => lacks.push("the connection string names no database".into()),
            "" => lacks.push(format!("the table {} is missing; run {}", table.name(), table.how_to_create())),
            LOGS_STATEMENTS => lacks.push(
                "binlog_format is STATEMENT, which cannot log the coordinator's writes at read committed; set it to ROW or MIXED".into(),
            ),
            "sound" if self.has_rights => {}
            "sound" => lacks.push(table.missing_rights(&self.home)),
            engine => lacks.push(format!("the table {} uses {engine}; change that to InnoDB", table.name())),
        }
        lacks
    }
}

/// Writes the statements for one database's table.
#[derive(Clone, Copy, Debug)]
pub struct Table(pub Dialect);

impl Table {
    pub fn name(self) -> &'static str {
        if self.0 == Postgres { "scopepool.decisions" } else { "scopepool_decisions" }
    }

    /// The table's name in a session that the application has used, and may have switched to another database.
    fn name_from(self, home: &str) -> String {
        match self.0 {
            MySql | Sqlite if !home.is_empty() => format!("`{}`.{}", home.replace('`', "``"), self.name()),
            _ => self.name().into(),
        }
    }

    /// The name of the column `transaction`, which is a keyword.
    fn id(self) -> &'static str {
        if self.0 == Postgres { "transaction" } else { "`transaction`" }
    }

    fn text(self, text: &str) -> String {
        match self.0 {
            Postgres => postgres::literal(text),
            // What a backslash means depends on the session's `sql_mode`.
            MySql if text.contains('\\') => {
                text.bytes().fold("X'".into(), |hex: String, byte| format!("{hex}{byte:02x}")) + "'"
            }
            MySql | Sqlite => format!("'{}'", text.replace('\'', "''")),
        }
    }

    fn texts(self, texts: &[String]) -> String {
        Vec::from_iter(texts.iter().map(|text| self.text(text))).join(", ")
    }

    /// A value for the column `participants`.
    fn list(self, names: &[String]) -> String {
        match self.0 {
            Postgres => format!("ARRAY[{}]::text[]", self.texts(names)),
            MySql | Sqlite => self.text(&format!("{{{}}}", names.join(","))),
        }
    }

    fn row(self, key: Decision<'_>, version: u8, participants: &str) -> String {
        let (coordinator, transaction) = (self.text(key.coordinator), self.text(key.transaction));
        format!(
            "INTO {} (coordinator, {}, version, participants) VALUES ({coordinator}, {transaction}, {version}, {participants})",
            self.name_from(key.home),
            self.id()
        )
    }

    /// Inserts a row unless its key exists. If another open transaction has inserted the same key, this waits until
    /// that has ended.
    fn insert_if_absent(self, key: Decision<'_>, version: u8, participants: &str) -> String {
        let row = self.row(key, version, &self.text(participants));
        match self.0 {
            Postgres => format!("INSERT {row} ON CONFLICT DO NOTHING"),
            MySql => format!("INSERT IGNORE {row}"),
            Sqlite => format!("INSERT OR IGNORE {row}"),
        }
    }

    /// Gives the `participants` of the row with this key, if one has committed.
    pub fn select(self, key: Decision<'_>) -> String {
        let (coordinator, transaction) = (self.text(key.coordinator), self.text(key.transaction));
        format!(
            "SELECT participants FROM {} WHERE coordinator = {coordinator} AND {} = {transaction}",
            self.name(),
            self.id()
        )
    }

    fn delete(self, coordinator: &str, transactions: &[String]) -> String {
        let (name, id, coordinator) = (self.name(), self.id(), self.text(coordinator));
        let keys = self.texts(transactions);
        match self.0 {
            // The table changes too fast for its statistics, so the planner scans it. One process's keys are close
            // together, and the bounds keep that scan short.
            Postgres => {
                let [first, last] = [transactions.iter().min(), transactions.iter().max()]
                    .map(|key| self.text(key.map_or("", |key| key)));
                format!(
                    "DELETE FROM {name} WHERE coordinator = {coordinator} AND {id} BETWEEN {first} AND {last} AND {id} IN ({keys})"
                )
            }
            // A scan would wait for the rows that are not yet committed.
            MySql => format!(
                "DELETE {name} FROM {name} FORCE INDEX (PRIMARY) WHERE coordinator = {coordinator} AND {id} IN ({keys})"
            ),
            Sqlite => format!("DELETE FROM {name} WHERE coordinator = {coordinator} AND {id} IN ({keys})"),
        }
    }

    /// Begins one of the coordinator's own transactions. At a stricter isolation level, its reads would make the
    /// application's transactions fail. Its lock timeout decides nothing: it only frees the connection for other work.
    fn begin(self, wait_millis: u32) -> String {
        match self.0 {
            // The statements of one simple query are a transaction, which ends with the query.
            Postgres => format!("SET TRANSACTION ISOLATION LEVEL read committed READ WRITE; SET LOCAL lock_timeout = {wait_millis}"),
            MySql => "SET SESSION innodb_lock_wait_timeout = 1; SET TRANSACTION ISOLATION LEVEL READ COMMITTED; BEGIN".into(),
            Sqlite => "BEGIN IMMEDIATE".into(),
        }
    }

    /// Wraps `sql` in one of the coordinator's own transactions.
    fn alone(self, sql: String) -> String {
        format!("{}; {sql}{}", self.begin(250), if self.0 == Postgres { "" } else { "; COMMIT" })
    }

    /// Like `alone`, for a read, which on SQLite must not wait for the writers.
    fn reading(self, query: String) -> String {
        if self.0 == Sqlite { query } else { self.alone(query) }
    }

    pub fn create(self) -> String {
        match self.0 {
            // Processes that start together would race on IF NOT EXISTS.
            Postgres => {
                format!("SELECT pg_catalog.pg_advisory_xact_lock(8314604121892155503); {POSTGRES_TABLE}")
            }
            MySql => MYSQL_TABLE.into(),
            Sqlite => SQLITE_TABLE.into(),
        }
    }

    pub fn how_to_create(self) -> String {
        if self.0 == Postgres { "Postgres::DECISION_TABLE_SQL".into() } else { self.create() }
    }

    pub fn missing_rights(self, home: &str) -> String {
        let grant = format!("GRANT SELECT, INSERT, DELETE ON {} TO", self.name());
        match self.0 {
            Postgres => {
                let is_plain = home.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'));
                let role =
                    postgres::identifier(home).ok().filter(|_| !is_plain).unwrap_or_else(|| home.into());
                format!("rights are missing; run GRANT USAGE ON SCHEMA scopepool TO {role}; {grant} {role}")
            }
            MySql => format!("rights may be missing; run {grant} the pool's user"),
            Sqlite => "the database cannot be written".into(),
        }
    }

    /// The query whose result goes to [`Survey::read`].
    pub fn survey(self) -> &'static str {
        match self.0 {
            Postgres => POSTGRES_SURVEY,
            MySql => &MYSQL_SURVEY,
            Sqlite => SQLITE_SURVEY,
        }
    }

    /// Returns the identity that is kept in the table, and stores `fresh` if there is none. It uses every privilege
    /// that the coordinator needs.
    pub fn identity(self, fresh: &str) -> String {
        let (insert, select) = (self.insert_if_absent(IDENTITY, 0, fresh), self.select(IDENTITY));
        self.alone(format!("{insert}; {select}; {}", self.delete("", &[String::new()])))
    }

    /// The commands that write a decision inside the application's transaction.
    pub fn record(self, decision: Decision<'_>, participants: &[String]) -> Vec<Command> {
        if self.0 != Postgres {
            return vec![Command::plain(format!(
                "INSERT {}",
                self.row(decision, 1, &self.list(participants))
            ))];
        }
        let row = [decision.coordinator.into(), decision.transaction.into(), postgres::array(participants)];
        let insert = Command { sql: POSTGRES_RECORD.into(), parameters: row.into() };
        let [there, back] = at_home(decision.home);
        vec![Command::plain(POSTGRES_DURABLY), Command::plain(POSTGRES_MORTAL), there, insert, back]
    }

    /// Returns [`FENCE`] if the decision can never commit, and changes nothing. While the decider's transaction is
    /// open, it times out.
    pub fn probe(self, decision: Decision<'_>) -> String {
        format!(
            "{}{}; {}; {}; ROLLBACK",
            if self.0 == Postgres { "BEGIN; " } else { "" },
            self.begin(20),
            self.insert_if_absent(decision, 1, FENCE),
            self.select(decision)
        )
    }

    /// Gives committed decisions, each as its id, a space and its participants. Only PostgreSQL leaves out those with a
    /// participant that is not `known`.
    pub fn decisions(self, coordinator: &str, known: &[String], limit: usize) -> String {
        let (row, filter) = match self.0 {
            Postgres => ("transaction || ' {}'", format!("AND participants <@ {}", self.list(known))),
            MySql => ("concat(`transaction`, ' ', participants)", String::new()),
            Sqlite => ("`transaction` || ' ' || participants", String::new()),
        };
        let (name, coordinator, limit) = (self.name(), self.text(coordinator), limit.min(i32::MAX as usize));
        self.reading(format!("SELECT {row} FROM {name} WHERE coordinator = {coordinator} AND version = 1 {filter} LIMIT {limit}"))
    }

    /// Writes a receipt inside the application's transaction, on MySQL or SQLite.
    pub(super) fn receipt(self, key: Decision<'_>) -> String {
        format!("INSERT {}", self.row(key, 2, "'{}'"))
    }

    /// Makes sure that the receipt can never be written, unless it has committed. Gives the row's `participants`, and
    /// then the server's time in seconds.
    ///
    /// A second row is written and deleted, so that the commit waits for the disk and for a synchronous standby even if
    /// the receipt exists. The receipt can be visible before it has reached the standby, as after a crash.
    pub fn settle(self, key: Decision<'_>) -> String {
        let spare = format!("{}-", key.transaction);
        let mut statements = vec![
            self.insert_if_absent(key, 2, FENCE),
            self.select(key),
            format!("SELECT {}", self.now()),
            self.insert_if_absent(Decision { transaction: &spare, ..key }, 2, FENCE),
            self.delete(key.coordinator, std::slice::from_ref(&spare)),
        ];
        statements.extend((self.0 == Postgres).then(|| POSTGRES_DURABLY.into()));
        self.alone(statements.join("; "))
    }

    /// Terminates the session that has written a receipt and has not committed it. Only PostgreSQL needs this, as only
    /// there can the receipt arrive without its commit.
    pub fn end_writer(self, key: Decision<'_>) -> Option<String> {
        (self.0 == Postgres).then(|| {
            format!(
                "SELECT pg_catalog.pg_terminate_backend(pid) FROM pg_catalog.pg_locks WHERE locktype = 'advisory' \
                 AND objsubid = 1 AND classid::int8 << 32 | objid::int8 = pg_catalog.hashtextextended({}, 0)",
                self.text(key.transaction)
            )
        })
    }

    /// An expression for the seconds since 1970.
    fn now(self) -> &'static str {
        match self.0 {
            Postgres => "pg_catalog.date_part('epoch', pg_catalog.clock_timestamp())::int8",
            MySql => "unix_timestamp()",
            Sqlite => "strftime('%s', 'now')",
        }
    }

    /// Gives the ids of receipts and fences that were made more than `seconds` ago. Their ids sort by that time.
    pub fn expired(self, coordinator: &str, seconds: u64, limit: usize) -> String {
        let (name, id, coordinator, now) = (self.name(), self.id(), self.text(coordinator), self.now());
        let newest = match self.0 {
            Postgres => format!("(SELECT 't' || ({now} - {seconds})::text)"),
            MySql => format!("concat('t', {now} - {seconds})"),
            Sqlite => format!("'t' || ({now} - {seconds})"),
        };
        self.reading(format!(
            "SELECT {id} FROM {name} WHERE coordinator = {coordinator} AND {id} > 't' AND {id} < {newest} \
             AND version = 2 LIMIT {limit}"
        ))
    }

    pub fn forget(self, coordinator: &str, transactions: &[String]) -> String {
        self.alone(self.delete(coordinator, transactions))
    }
}

/// The commands that switch to PostgreSQL's role `home` and then back to the transaction's own role. So a tenant's role
/// needs no privilege on the table. A user that cannot take that role keeps the one that it has.
pub(super) fn at_home(home: &str) -> [Command; 2] {
    const THERE: &str = "SELECT pg_catalog.set_config('role', \
        CASE WHEN pg_catalog.pg_has_role(session_user, $1::name, \
            CASE WHEN pg_catalog.current_setting('server_version_num')::int < 160000 THEN 'MEMBER' ELSE 'SET' END) \
        THEN $1 ELSE own END, true) \
        FROM pg_catalog.set_config('scopepool.role', pg_catalog.current_setting('role'), true) AS own";
    const BACK: &str =
        "SELECT pg_catalog.set_config('role', pg_catalog.current_setting('scopepool.role'), true)";
    [Command { sql: THERE.into(), parameters: vec![home.into()] }, Command::plain(BACK)]
}
