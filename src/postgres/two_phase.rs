//! Two-phase commit on PostgreSQL's prepared transactions. The table is a stored format:
//! `docs/two-phase-commit.md` specifies it.

use std::time::Duration;

use tokio_postgres::Row;
use tokio_postgres::types::{ToSql, Type};

use super::wire::Request;
use super::{Connection, Postgres};
use crate::Error;
use crate::manager::{Decision, Outcome, Participant, TwoPhase};
use crate::rules::postgres::{identifier, literal};

pub(super) const CREATE_TABLE: &str = "\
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

const INSERT: &str = "INSERT INTO scopepool.decisions (coordinator, transaction, version, participants) \
    VALUES ($1, $2, 1, $3)";

/// The commit must be durable. And if the application's host vanishes, the server must end the
/// decider, since recovery waits for as long as it lives.
const BECOME_DECIDER: [&str; 2] = [
    "SELECT pg_catalog.set_config('synchronous_commit', 'on', true) \
     WHERE pg_catalog.current_setting('synchronous_commit') IN ('off', 'local')",
    "SELECT pg_catalog.set_config('idle_in_transaction_session_timeout', '60s', true) \
     WHERE pg_catalog.current_setting('idle_in_transaction_session_timeout') = '0'",
];

/// Goes through the catalogs, which unlike a look-up by name need no right on the schema.
const SURVEY: &str = "\
    SELECT pg_catalog.concat(s.system_identifier, '-', d.oid) AS identity, \
        pg_catalog.current_setting('max_prepared_transactions')::int AS prepared, \
        pg_catalog.pg_is_in_recovery() AS standby, \
        pg_catalog.current_setting('is_superuser')::bool AS superuser, \
        pg_catalog.quote_ident(current_user) AS role, \
        pg_catalog.has_schema_privilege(n.oid, 'USAGE') \
            AND pg_catalog.has_table_privilege(c.oid, 'SELECT') \
            AND pg_catalog.has_table_privilege(c.oid, 'INSERT') \
            AND pg_catalog.has_table_privilege(c.oid, 'DELETE') AS rights, \
        c.oid IS NOT NULL AS exists \
    FROM pg_catalog.pg_control_system() s \
    JOIN pg_catalog.pg_database d ON d.datname = pg_catalog.current_database() \
    LEFT JOIN pg_catalog.pg_namespace n ON n.nspname = 'scopepool' \
    LEFT JOIN pg_catalog.pg_class c ON c.relnamespace = n.oid AND c.relname = 'decisions'";

type Typed<'a> = &'a [(&'a (dyn ToSql + Sync), Type)];

impl Connection {
    async fn ask(&self, sql: &str, params: Typed<'_>) -> Result<Vec<Row>, Error> {
        self.0.ask(sql, params).await
    }

    async fn ask_texts(&self, sql: &str, params: Typed<'_>) -> Result<Vec<String>, Error> {
        self.ask(sql, params).await?.iter().map(|row| Ok(row.try_get(0)?)).collect()
    }

    async fn survey(&self) -> Result<Row, Error> {
        self.0.ask_one(SURVEY).await
    }

    /// Runs `finish` as the role that prepared `branch`, which a `SET ROLE` can make another than ours.
    async fn finish_as_owner(&self, branch: &str, finish: &str) -> Result<(), Error> {
        const OWNER: &str = "SELECT owner::text FROM pg_catalog.pg_prepared_xacts WHERE gid = $1";
        let Some(owner) = self.ask_texts(OWNER, &[(&branch, Type::TEXT)]).await?.pop() else { return Ok(()) };
        // As an application's statement, so that the connection is reset on return.
        self.batch_execute(&format!("SET ROLE {}", identifier(&owner)?)).await?;
        let finished = self.0.run(finish).await;
        self.0.run("RESET ROLE").await.and(finished)
    }
}

impl TwoPhase for Postgres {
    async fn create_log(&self, connection: &Connection) -> Result<(), Error> {
        if connection.survey().await?.try_get("exists")? {
            return Ok(());
        }
        // Copies that start together would trip over each other's IF NOT EXISTS.
        let create = format!("SELECT pg_catalog.pg_advisory_xact_lock(8314604121892155503); {CREATE_TABLE}");
        match connection.0.run(&create).await {
            Err(error) if !connection.survey().await?.try_get::<_, bool>("exists")? => Err(error.causing(
                error.kind(),
                "scopepool.decisions could not be created; grant CREATE on the database, or run \
                 Postgres::DECISION_TABLE_SQL as its owner",
            )),
            _ => Ok(()),
        }
    }

    async fn participant(&self, connection: &Connection) -> Result<Participant, Error> {
        let row = connection.survey().await?;
        let role: &str = row.try_get("role")?;
        let mut missing = Vec::new();
        if row.try_get("standby")? {
            missing.push("the server is a standby".into());
        }
        if row.try_get::<_, i32>("prepared")? == 0 {
            missing.push(
                "max_prepared_transactions is 0; set it to max_connections and restart the server".into(),
            );
        }
        if !row.try_get::<_, bool>("exists")? {
            missing.push("the table scopepool.decisions is missing; run Postgres::DECISION_TABLE_SQL".into());
        } else if !row.try_get::<_, bool>("rights")? {
            missing.push(format!(
                "rights are missing; run GRANT USAGE ON SCHEMA scopepool TO {role}; \
                 GRANT SELECT, INSERT, DELETE ON scopepool.decisions TO {role}"
            ));
        }
        if !missing.is_empty() {
            return Err(Error::config(missing.join("; and ")));
        }
        Ok(Participant::new(row.try_get::<_, String>("identity")?).finishes_any(row.try_get("superuser")?))
    }

    async fn record(
        &self,
        connection: &Connection,
        decision: Decision<'_>,
        participants: &[String],
    ) -> Result<(), Error> {
        let row: Typed<'_> = &[
            (&decision.coordinator, Type::TEXT),
            (&decision.transaction, Type::TEXT),
            (&participants, Type::TEXT_ARRAY),
        ];
        let record = async {
            for setting in BECOME_DECIDER {
                connection.0.wire().defer(Request::command(setting)?);
            }
            connection.ask(INSERT, row).await.map(drop)
        };
        record.await.map_err(|error: Error| {
            error.causing(error.kind(), "the decision could not be written to scopepool.decisions")
        })
    }

    async fn prepare(&self, connection: &Connection, branch: &str) -> Result<(), Error> {
        connection.0.conclude(&format!("PREPARE TRANSACTION {}", literal(branch))).await.map_err(|error| {
            match error.sqlstate() {
                Some("53200" | "55000") => error.causing(error.kind(), "raise max_prepared_transactions"),
                Some("0A000") => error.causing(
                    error.kind(),
                    "only one writer can do what cannot be prepared, and the pool cannot see it when a function or \
                     a trigger sends a notification or exports a snapshot; write on that connection first, so \
                     that it is the decider",
                ),
                _ => error,
            }
        })
    }

    async fn finish(&self, connection: &Connection, branch: &str, outcome: Outcome) -> Result<(), Error> {
        let verb = if outcome == Outcome::Commit { "COMMIT" } else { "ROLLBACK" };
        let finish = format!("{verb} PREPARED {}", literal(branch));
        loop {
            let mut result = connection.0.run(&finish).await;
            if result.as_ref().is_err_and(|error| error.sqlstate() == Some("42501")) {
                result = connection.finish_as_owner(branch, &finish).await;
            }
            match result.as_ref().err().and_then(Error::sqlstate) {
                Some("42704") => return Ok(()),
                // Another session is finishing it right now.
                Some("55000") => tokio::time::sleep(Duration::from_millis(2)).await,
                _ => return result,
            }
        }
    }

    async fn prepared(&self, connection: &Connection) -> Result<Vec<String>, Error> {
        let sql = "SELECT gid FROM pg_catalog.pg_prepared_xacts WHERE database = \
            pg_catalog.current_database() ORDER BY prepared";
        connection.ask_texts(sql, &[]).await
    }

    async fn probe(&self, connection: &Connection, decision: Decision<'_>) -> Result<Option<Outcome>, Error> {
        // The timeout decides nothing: it only ends the wait for a decider that is alive.
        const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = '20ms'";
        let nobody: &[String] = &[];
        let row: Typed<'_> = &[
            (&decision.coordinator, Type::TEXT),
            (&decision.transaction, Type::TEXT),
            (&nobody, Type::TEXT_ARRAY),
        ];
        // The insert is sent only inside a transaction that is known to be open: alone it would commit.
        let inserted = match connection.0.run(BEGIN).await {
            Ok(()) => connection.ask(INSERT, row).await,
            Err(error) => Err(error),
        };
        connection.0.run("ROLLBACK").await?;
        match inserted {
            Ok(_) => Ok(Some(Outcome::Rollback)),
            Err(error) if error.sqlstate() == Some("23505") => Ok(Some(Outcome::Commit)),
            // A lock timeout that fires twice is reported as a cancel.
            Err(error) if matches!(error.sqlstate(), Some("55P03" | "57014")) => Ok(None),
            Err(error) => Err(error),
        }
    }

    async fn decisions(
        &self,
        connection: &Connection,
        coordinator: &str,
        known: &[String],
        limit: usize,
    ) -> Result<Vec<String>, Error> {
        let sql = "SELECT transaction FROM scopepool.decisions WHERE coordinator = $1 AND version = 1 AND \
            participants <@ $2 LIMIT $3";
        let limit = i64::try_from(limit).unwrap_or(i64::MAX);
        connection
            .ask_texts(sql, &[(&coordinator, Type::TEXT), (&known, Type::TEXT_ARRAY), (&limit, Type::INT8)])
            .await
    }

    async fn forget(
        &self,
        connection: &Connection,
        coordinator: &str,
        transactions: &[String],
    ) -> Result<(), Error> {
        let sql = "DELETE FROM scopepool.decisions WHERE coordinator = $1 AND transaction = ANY($2)";
        match connection.ask(sql, &[(&coordinator, Type::TEXT), (&transactions, Type::TEXT_ARRAY)]).await {
            // Another copy is deleting the same rows.
            Err(error) if error.is_retryable() => Ok(()),
            result => result.map(drop),
        }
    }
}
