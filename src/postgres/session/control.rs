//! Transactions and savepoints. What need not be answered first waits, and goes out in front of the
//! next request.

use std::borrow::Cow;
use std::fmt::Write;
use std::pin::pin;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{OptionFuture, join, maybe_done};
use tokio_postgres::Client;
use tokio_postgres::types::Type;

use super::flight::{Effect, Flight};
use super::params::Hidden;
use super::{Session, State};
use crate::manager::{Begin, Outcome, Properties, Savepoint, Writes};
use crate::postgres::link::Status;
use crate::postgres::sql::Class;
use crate::{Error, ErrorKind, Isolation};

type Reply = Result<(), tokio_postgres::Error>;

pub(super) enum Transaction {
    /// None, or one that the application drives.
    Local {
        /// A statement was abandoned: the count of ended transactions as of then.
        spoiled: Option<u64>,
    },
    Managed(Managed),
}

pub(super) struct Managed {
    read_only: bool,
    unpreparable: bool,
    /// The count of ended transactions when `BEGIN` went out; `None` until it has.
    sent: Option<u64>,
    /// Why nothing more may be sent in it.
    broken: Option<Error>,
}

impl Default for Transaction {
    fn default() -> Self {
        Self::Local { spoiled: None }
    }
}

impl Transaction {
    pub fn is_managed(&self) -> bool {
        matches!(self, Self::Managed(_))
    }

    pub fn is_read_only(&self) -> bool {
        matches!(self, Self::Managed(managed) if managed.read_only)
    }

    pub fn note(&mut self, class: Class) {
        if let Self::Managed(managed) = self {
            managed.unpreparable |= class.unpreparable;
        }
    }

    /// Notes an abandoned statement in the local transaction that the wire shows open.
    pub fn spoil(&mut self, status: Status, ended: u64) {
        if let (Self::Local { spoiled }, Status::Open | Status::Aborted) = (self, status) {
            *spoiled = Some(ended);
        }
    }
}

/// What must go out before the next request.
#[derive(Default)]
pub(super) struct Prelude {
    begin: Option<Cow<'static, str>>,
    settings: Vec<(String, String)>,
    pub then: String,
}

impl Prelude {
    /// Returns the reply to `BEGIN`, the first failure among the rest, and the request's own output.
    pub async fn send_before<F: Future>(&self, client: &Client, request: F) -> (Reply, Reply, F::Output) {
        let mut begin =
            pin!(maybe_done(OptionFuture::from(self.begin.as_deref().map(|sql| client.batch_execute(sql)))));
        // Its reply is two messages, which the driver can hold, so the task need not wake for it.
        begin.as_mut().now_or_never();
        let (rest, output) = if self.settings.is_empty() && self.then.is_empty() {
            (Ok(()), request.await)
        } else {
            join(Box::pin(self.send_rest(client)), request).await
        };
        begin.as_mut().await;
        (begin.take_output().flatten().unwrap_or(Ok(())), rest, output)
    }

    async fn send_rest(&self, client: &Client) -> Reply {
        let settings =
            OptionFuture::from((!self.settings.is_empty()).then(|| set_locally(client, &self.settings)));
        let then = OptionFuture::from((!self.then.is_empty()).then(|| client.batch_execute(&self.then)));
        let (settings, then) = join(settings, then).await;
        settings.unwrap_or(Ok(())).and(then.unwrap_or(Ok(())))
    }
}

pub(super) const SET_LOCALLY: &str = "SELECT pg_catalog.set_config(name, value, true) FROM ROWS FROM \
    (pg_catalog.unnest($1), pg_catalog.unnest($2)) AS s(name, value)";

async fn set_locally(client: &Client, settings: &[(String, String)]) -> Reply {
    let (names, values): (Vec<_>, Vec<_>) = settings.iter().cloned().unzip();
    let (names, values) = (Hidden(names), Hidden(values));
    client
        .execute_typed(SET_LOCALLY, &[(&names, Type::TEXT_ARRAY), (&values, Type::TEXT_ARRAY)])
        .await
        .map(drop)
}

pub(super) fn isolation_name(isolation: Isolation) -> &'static str {
    match isolation {
        Isolation::ReadUncommitted => "read uncommitted",
        Isolation::ReadCommitted => "read committed",
        Isolation::RepeatableRead => "repeatable read",
        Isolation::Serializable => "serializable",
    }
}

fn begin_sql(begin: &Begin) -> Cow<'static, str> {
    if begin.properties == Properties::default() && !begin.deferrable {
        return "BEGIN".into();
    }
    let mut sql = String::from("BEGIN");
    if let Some(isolation) = begin.properties.isolation {
        let _ = write!(sql, " ISOLATION LEVEL {}", isolation_name(isolation));
    }
    sql.extend(begin.properties.read_only.then_some(" READ ONLY"));
    sql.extend(begin.deferrable.then_some(" DEFERRABLE"));
    sql.into()
}

fn escaped() -> Error {
    let message = "the transaction was ended behind the pool's back, so some of its work may have \
        committed; do not begin, commit or roll back through a lent client inside a managed transaction";
    Error::plain(ErrorKind::InDoubt, message)
}

impl Session {
    pub(super) fn take_prelude(&self) -> Option<Prelude> {
        let mut state = self.state.lock();
        let State { transaction: Transaction::Managed(managed), prelude, locks, .. } = &mut *state else {
            return None;
        };
        if prelude.begin.is_some() {
            managed.sent = Some(self.link.wire.seen.lock().ended);
        }
        locks.add_to(prelude, self);
        (prelude.begin.is_some() || !prelude.then.is_empty()).then(|| std::mem::take(prelude))
    }

    /// Records that `BEGIN` failed in front of flight `number`, and returns what that means.
    pub(super) fn begin_failed(&self, error: Error, number: u64, ran_alone: bool) -> Error {
        let mut state = self.state.lock();
        let error = if error.kind() == ErrorKind::Database && (ran_alone || state.started > number) {
            error.causing(
                ErrorKind::InDoubt,
                "a statement ran outside its transaction (see `wait_for_begin`), as BEGIN failed",
            )
        } else {
            error
        };
        if let Transaction::Managed(managed) = &mut state.transaction {
            managed.broken = Some(error.clone());
        }
        error
    }

    /// Fails if a statement sent now would not be in the transaction that it is meant for.
    pub(super) fn check_transaction(&self, state: &mut State) -> Result<(), Error> {
        #[cfg(feature = "testing")]
        state.rehearsal.check()?;
        self.check_not_escaped(state)
    }

    fn check_not_escaped(&self, state: &mut State) -> Result<(), Error> {
        let Transaction::Managed(managed) = &mut state.transaction else { return Ok(()) };
        if managed.broken.is_none()
            && managed.sent.is_some_and(|ended| ended != self.link.wire.seen.lock().ended)
        {
            managed.broken = Some(escaped());
        }
        managed.broken.clone().map_or(Ok(()), Err)
    }

    /// Fails with the cause if the open transaction cannot commit. The caller holds the gate, and
    /// has `own` flights in the air.
    pub(super) async fn verify(&self, client: &Client, own: usize) -> Result<(), Error> {
        let has_replies_due = {
            let state = self.state.lock();
            state.backlog.is_some() || state.in_flight > own
        };
        if has_replies_due {
            Box::pin(self.barrier(client)).await?;
        }
        let mut state = self.state.lock();
        self.check_transaction(&mut state)?;
        let seen = self.link.wire.seen.lock();
        seen.closed.clone().map_or(Ok(()), Err)?;
        match (&state.transaction, seen.status) {
            (Transaction::Local { spoiled }, Status::Open | Status::Aborted)
                if *spoiled == Some(seen.ended) =>
            {
                Err(Error::misuse("a statement was dropped before its reply, so it may or may not have run"))
            }
            (_, Status::Aborted) => {
                Err(seen.cause.clone().unwrap_or_else(|| Error::other("the server aborted the transaction")))
            }
            (Transaction::Managed(Managed { sent: Some(_), .. }), Status::Idle) => Err(escaped()),
            _ => Ok(()),
        }
    }

    /// Starts the flight of a request of the pool's own. The caller holds the gate.
    fn start_own(self: &Arc<Self>) -> Result<(Arc<Client>, Flight), Error> {
        let mut state = self.state.lock();
        Ok((self.client(&state)?, Flight::start(self, &mut state)))
    }

    /// Runs a request of the pool's own, which no rule refuses.
    pub(in crate::postgres) async fn request<T>(
        self: &Arc<Self>,
        request: impl AsyncFnOnce(&Client) -> Result<T, tokio_postgres::Error>,
    ) -> Result<T, Error> {
        let gate = self.gate.lock().await;
        let (client, flight) = self.start_own()?;
        let result = flight.send(&client, Some(gate), Effect::None, pin!(request(&client))).await;
        flight.finish(result).await
    }

    pub(in crate::postgres) async fn run(self: &Arc<Self>, sql: &str) -> Result<(), Error> {
        self.request(async |client| client.batch_execute(sql).await).await
    }

    /// Sends the prelude now.
    pub(super) async fn flush(self: &Arc<Self>) -> Result<(), Error> {
        let gate = self.gate.lock().await;
        let (client, flight) = self.start_own()?;
        let result = flight.send(&client, None, Effect::None, pin!(std::future::ready(Ok(())))).await;
        drop((client, gate));
        match result {
            Ok(()) => {
                flight.withdraw();
                Ok(())
            }
            Err(error) => Err(flight.fail(error).await),
        }
    }

    pub(in crate::postgres) async fn begin(self: &Arc<Self>, begin: &Begin) -> Result<(), Error> {
        if begin.local {
            return Box::pin(self.timed(self.run("BEGIN"))).await;
        }
        if self.state.lock().backlog.is_some() {
            // Until those replies are in, the status could be that of an earlier transaction.
            Box::pin(self.drain()).await?;
        }
        if self.link.wire.status() != Status::Idle {
            return Err(Error::misuse("a local transaction is open on this connection"));
        }
        {
            let mut state = self.state.lock();
            let read_only = begin.properties.read_only;
            state.transaction =
                Transaction::Managed(Managed { read_only, unpreparable: false, sent: None, broken: None });
            state.prelude = Prelude {
                begin: Some(begin_sql(begin)),
                settings: begin.settings.clone(),
                then: String::new(),
            };
        }
        if self.tuning.wait_for_begin { Box::pin(self.timed(self.flush())).await } else { Ok(()) }
    }

    /// Waits for every reply that is due.
    pub(in crate::postgres) async fn drain(self: &Arc<Self>) -> Result<(), Error> {
        let _gate = self.gate.lock().await;
        let client = self.client(&self.state.lock())?;
        self.barrier(&client).await
    }

    fn has_sent_nothing(&self) -> bool {
        matches!(self.state.lock().transaction, Transaction::Managed(Managed { sent: None, .. }))
    }

    fn end_transaction(&self) {
        let mut state = self.state.lock();
        (state.transaction, state.prelude) = Default::default();
        state.locks.end_transaction();
        state.property_set_by_sql &= state.residue != crate::postgres::sql::Residue::None;
        #[cfg(feature = "testing")]
        std::mem::take(&mut state.rehearsal);
    }

    /// Ends the transaction with `sql`, a `COMMIT` or a `PREPARE TRANSACTION`. Either reports
    /// success on an aborted transaction, so that is ruled out first.
    pub(in crate::postgres) async fn conclude(self: &Arc<Self>, sql: &str) -> Result<(), Error> {
        let gate = self.gate.lock().await;
        let client = self.client(&self.state.lock()).map_err(Error::rolled_back)?;
        self.verify(&client, 0).await.map_err(Error::rolled_back)?;
        let mut result = Ok(());
        if !self.has_sent_nothing() {
            let flight = Flight::start(self, &mut self.state.lock());
            let reply = flight.send(&client, Some(gate), Effect::None, pin!(client.batch_execute(sql))).await;
            result = flight.finish(reply).await;
        }
        self.end_transaction();
        result.map_err(|error| if self.is_refusal(&error) { error.rolled_back() } else { error.in_doubt() })
    }

    /// Whether an error is the server's own no. A proxy that has lost its server reports an error too.
    pub(super) fn is_refusal(&self, error: &Error) -> bool {
        let is_about_the_link = error.sqlstate().is_some_and(|code| code.starts_with("08"));
        error.kind() == ErrorKind::Database && !is_about_the_link && self.link.wire.fault().is_none()
    }

    pub(in crate::postgres) async fn rollback(self: &Arc<Self>) -> Result<(), Error> {
        let stopped = self.stop_backlog().await;
        let doubt = self
            .check_not_escaped(&mut self.state.lock())
            .err()
            .filter(|error| error.kind() == ErrorKind::InDoubt);
        let is_open = self.link.wire.status() != Status::Idle || self.state.lock().in_flight > 0;
        self.end_transaction();
        let result = if stopped.is_ok() && is_open { self.run("ROLLBACK").await } else { stopped };
        // No commit can follow on a closed connection, so that is a rollback too.
        doubt.map_or(if self.link.wire.end_if_closed() { Ok(()) } else { result }, Err)
    }

    pub(in crate::postgres) async fn verify_open(self: &Arc<Self>) -> Result<(), Error> {
        let _gate = self.gate.lock().await;
        let client = self.client(&self.state.lock())?;
        self.verify(&client, 0).await
    }

    pub(in crate::postgres) async fn writes(self: &Arc<Self>) -> Result<Writes, Error> {
        const WROTE: &str = "SELECT pg_catalog.pg_current_xact_id_if_assigned() IS NOT NULL";
        self.verify_open().await?;
        if self.has_sent_nothing()
            || !self.request(async |client| client.query_typed_one(WROTE, &[]).await?.try_get(0)).await?
        {
            return Ok(Writes::None);
        }
        let state = self.state.lock();
        let unpreparable =
            matches!(&state.transaction, Transaction::Managed(managed) if managed.unpreparable);
        Ok(if unpreparable { Writes::Unpreparable } else { Writes::Some })
    }

    pub(in crate::postgres) fn savepoint(&self, savepoint: &Savepoint) {
        let _ = write!(self.state.lock().prelude.then, "SAVEPOINT scopepool_{};", savepoint.depth);
    }

    pub(in crate::postgres) async fn close_savepoint(
        self: &Arc<Self>,
        savepoint: &Savepoint,
        outcome: Outcome,
    ) -> Result<(), Error> {
        if outcome == Outcome::Rollback {
            self.undo(savepoint.depth).await?;
        }
        let _ = write!(self.state.lock().prelude.then, "RELEASE scopepool_{};", savepoint.depth);
        Ok(())
    }

    /// Rolls back to a savepoint, and leaves it open.
    pub(super) async fn undo(self: &Arc<Self>, depth: usize) -> Result<(), Error> {
        self.check_not_escaped(&mut self.state.lock())?;
        self.run(&format!("ROLLBACK TO scopepool_{depth}")).await.map_err(|error| {
            // A savepoint is missing because the transaction was aborted before it.
            self.link
                .wire
                .seen
                .lock()
                .cause
                .clone()
                .filter(|_| error.sqlstate() == Some("3B001"))
                .unwrap_or(error)
        })?;
        self.state.lock().locks.undone();
        Ok(())
    }
}
