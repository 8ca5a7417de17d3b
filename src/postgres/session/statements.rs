//! The application's statements: what is refused, and how the rest is sent.

use std::future::Future;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Buf;
use futures_util::TryStreamExt;
use tokio::sync::MutexGuard;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, CopyInSink, CopyOutStream, Row, RowStream, SimpleQueryStream, Statement};
use tracing::Instrument;

use super::flight::{Blocker, Effect, Flight};
use super::params::HideAll;
use super::{Session, State};
use crate::handle::{Access, shared_property_change};
use crate::postgres::errors::{is_outdated, is_unsent_parameter};
use crate::postgres::link::Status;
use crate::postgres::sql::{Class, Residue};
use crate::runtime::within;
use crate::{Error, ErrorKind};

pub(in crate::postgres) type Params<'a> = &'a [&'a (dyn ToSql + Sync)];

/// A statement's text, and the types that its first parameters are to have.
#[derive(Clone, Copy, Debug)]
pub struct Query<'a> {
    pub(in crate::postgres) text: &'a str,
    pub(in crate::postgres) types: &'a [Type],
}

impl<'a> Query<'a> {
    pub(in crate::postgres) fn new(text: &'a str) -> Self {
        Self { text, types: &[] }
    }
}

/// The method through which a text came.
#[derive(Clone, Copy, Eq, PartialEq)]
enum Form {
    Simple,
    Extended,
    /// It is prepared and not run.
    Described,
    CopyIn,
    CopyOut,
}

/// A statement that has passed the checks and holds the gate.
struct Admitted<'a> {
    client: Arc<Client>,
    gate: MutexGuard<'a, ()>,
    flight: Flight,
    class: Class,
    cached: Option<Statement>,
}

impl Session {
    /// Runs `statement` under the statement timeout, in a span.
    pub async fn timed<T>(&self, statement: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let span = tracing::debug_span!(
            "scopepool.statement",
            db.system.name = "postgresql",
            db.operation.name = tracing::field::Empty
        );
        let limit = match self.tuning.statement_timeout {
            None if span.is_disabled() => return statement.await,
            limit => limit.unwrap_or(Duration::MAX),
        };
        Box::pin(within(limit, statement.instrument(span))).await.unwrap_or_else(|| {
            let message = format!(
                "no reply within {limit:?} (statement_timeout); the statement is being \
                cancelled, but may have run"
            );
            Err(Error::plain(ErrorKind::Timeout, message))
        })
    }

    fn refuse(&self, state: &State, class: Class, form: Form, access: Access) -> Result<(), Error> {
        let managed = state.transaction.is_managed();
        let refusal = if form == Form::Described {
            return Ok(());
        } else if class.copies_in != (form == Form::CopyIn) || class.copies_out != (form == Form::CopyOut) {
            "COPY FROM STDIN goes through `copy_in` and COPY TO STDOUT through `copy_out`, and nothing else does"
        } else if managed && class.controls_transaction {
            "BEGIN, COMMIT, ROLLBACK and PREPARE TRANSACTION are refused inside a managed transaction, \
             which ends by its body's result; use Propagation::Nested or RequiresNew for an inner one"
        } else if managed && class.sets_property && access == Access::Shared {
            return Err(shared_property_change());
        } else if access == Access::Pipelined
            && (class.controls_transaction || class.residue != Residue::None)
        {
            "a pipelined handle refuses a statement that may leave a transaction or session state behind; \
             run it in a `scope` or a `transaction`"
        } else if self.tuning.transaction_pooler && class.residue >= Residue::Certain {
            "behind a transaction pooler session state would reach other clients, so this statement is \
             refused; use SET LOCAL, `Transaction::setting` or a transaction-level lock"
        } else {
            return Ok(());
        };
        Err(Error::misuse(refusal))
    }

    async fn admit(
        self: &Arc<Self>,
        query: Query<'_>,
        form: Form,
        access: Access,
    ) -> Result<Admitted<'_>, Error> {
        let gate = match self.gate.try_lock() {
            Ok(gate) => gate,
            Err(_) => Box::pin(self.gate.lock()).await,
        };
        let mut state = self.state.lock();
        let client = self.client(&state)?;
        let (class, cached) = match (form != Form::Simple).then(|| state.cache.get(query)).flatten() {
            Some((class, statement)) => (class, Some(statement)),
            None => (Class::of(query.text), None),
        };
        self.refuse(&state, class, form, access)?;
        self.check_transaction(&mut state)?;
        if form != Form::Described {
            state.residue = state.residue.max(class.residue);
            state.property_set_by_sql |= class.sets_property;
            state.transaction.note(class);
            if class.drops_statements {
                state.cache.clear();
            }
        }
        let flight = Flight::start(self, &mut state);
        drop(state);
        if let Some(verb) = class.verb.filter(|_| tracing::span_enabled!(tracing::Level::DEBUG)) {
            tracing::Span::current().record("db.operation.name", verb);
        }
        Ok(Admitted { client, gate, flight, class, cached })
    }

    /// Admits a statement that is to run. A `COMMIT` that the server would turn into a silent
    /// rollback is reported as one.
    async fn admit_to_run(
        self: &Arc<Self>,
        query: Query<'_>,
        form: Form,
        access: Access,
    ) -> Result<Admitted<'_>, Error> {
        let admitted = self.admit(query, form, access).await?;
        if admitted.class.starts_with_commit
            && let Err(cause) = Box::pin(self.verify(&admitted.client, 1)).await
        {
            let rolled_back = Box::pin(admitted.client.batch_execute("ROLLBACK")).await;
            let _the_cause_says_more = admitted.flight.finish(rolled_back.map_err(Error::from)).await;
            self.link.wire.end_if_closed();
            return Err(cause.rolled_back());
        }
        Ok(admitted)
    }

    /// The statement from the cache, or prepared now.
    async fn prepared<'a>(
        &self,
        mut admitted: Admitted<'a>,
        query: Query<'_>,
    ) -> Result<(Admitted<'a>, Statement), Error> {
        if let Some(statement) = admitted.cached.take() {
            return Ok((admitted, statement));
        }
        let Admitted { client, flight, .. } = &admitted;
        let prepare = async {
            flight.send(client, None, Effect::None, pin!(client.prepare_typed(query.text, query.types))).await
        };
        match Box::pin(prepare).await {
            Ok(statement) => {
                self.state.lock().cache.insert(query, admitted.class, &statement);
                Ok((admitted, statement))
            }
            Err(error) => Err(Box::pin(admitted.flight.fail(error)).await),
        }
    }

    pub async fn describe(self: &Arc<Self>, query: Query<'_>, access: Access) -> Result<Statement, Error> {
        let admitted = self.admit(query, Form::Described, access).await?;
        let (admitted, statement) = self.prepared(admitted, query).await?;
        admitted.flight.withdraw();
        Ok(statement)
    }

    /// Sends a statement, and returns once its rows begin.
    pub async fn start(
        self: &Arc<Self>,
        query: Query<'_>,
        params: Params<'_>,
        access: Access,
        blocker: Option<Blocker>,
    ) -> Result<(RowStream, Flight, Class), Error> {
        let mut may_retry = true;
        loop {
            let admitted = self.admit_to_run(query, Form::Extended, access).await?;
            let was_cached = admitted.cached.is_some();
            let (Admitted { client, gate, mut flight, class, .. }, statement) =
                self.prepared(admitted, query).await?;
            if let Some(blocker) = blocker {
                flight.block(blocker);
            }
            #[cfg(feature = "testing")]
            self.script(&mut flight, class, query.text, Some((statement.params(), params)));
            let started = if self.tuning.transaction_pooler && params.len() == statement.params().len() {
                // Parsed anew by whichever backend gets it, so the columns must be read anew too.
                let typed: Vec<_> = HideAll(params).zip(statement.params().iter().cloned()).collect();
                flight
                    .send(
                        &client,
                        Some(gate),
                        Effect::CommitsAlone,
                        Box::pin(client.query_typed_raw(query.text, typed)).as_mut(),
                    )
                    .await
            } else {
                flight
                    .send(
                        &client,
                        Some(gate),
                        Effect::CommitsAlone,
                        pin!(client.query_raw(&statement, HideAll(params))),
                    )
                    .await
            };
            let error = match started {
                Ok(rows) => return Ok((rows, flight, class)),
                Err(error) => self.failed_control(class, Box::pin(flight.fail(error)).await),
            };
            if !(was_cached && self.evict_after(query, &error) && std::mem::take(&mut may_retry)) {
                return Err(error);
            }
        }
    }

    /// Drops a cached statement that a schema change may have outdated. True if it did not run, and
    /// can be sent again.
    fn evict_after(&self, query: Query<'_>, error: &Error) -> bool {
        let mut state = self.state.lock();
        let outdated = error.as_db_error().is_some_and(is_outdated);
        let is_mismatch = is_unsent_parameter(error);
        if outdated {
            state.cache.outdate_all();
        } else if is_mismatch || error.sqlstate().is_some_and(|code| code.starts_with("42")) {
            state.cache.remove(query.text);
        }
        if error.sqlstate() == Some("26000") && outdated {
            state.residue = Residue::Permanent;
        }
        is_mismatch
            || outdated && self.link.wire.status() == Status::Idle && error.kind() == ErrorKind::Database
    }

    /// Runs a statement to its end, and returns how many rows it affected.
    pub async fn rows(
        self: &Arc<Self>,
        query: Query<'_>,
        params: Params<'_>,
        access: Access,
        mut each: impl FnMut(Row),
    ) -> Result<u64, Error> {
        let (rows, flight, class) = self.start(query, params, access, None).await?;
        let read = async {
            let mut rows = pin!(rows);
            while let Some(row) = rows.try_next().await? {
                each(row);
            }
            Ok(rows.rows_affected().unwrap_or(0))
        };
        let result = read.await;
        flight.finish(result).await.map_err(|error| self.failed_control(class, error))
    }

    pub async fn batch(self: &Arc<Self>, text: &str, access: Access) -> Result<(), Error> {
        let (stream, flight, class) = self.start_simple(text, access, None).await?;
        let result = stream.try_for_each(|_| std::future::ready(Ok(()))).await;
        flight.finish(result.map_err(Error::from)).await.map_err(|error| self.failed_control(class, error))
    }

    pub async fn start_simple(
        self: &Arc<Self>,
        text: &str,
        access: Access,
        blocker: Option<Blocker>,
    ) -> Result<(SimpleQueryStream, Flight, Class), Error> {
        let Admitted { client, gate, mut flight, class, .. } =
            self.admit_to_run(Query::new(text), Form::Simple, access).await?;
        if let Some(blocker) = blocker {
            flight.block(blocker);
        }
        #[cfg(feature = "testing")]
        self.script(&mut flight, class, text, None);
        let sent =
            flight.send(&client, Some(gate), Effect::CommitsAlone, pin!(client.simple_query_raw(text))).await;
        match sent {
            Ok(stream) => Ok((stream, flight, class)),
            Err(error) => Err(self.failed_control(class, flight.fail(error).await)),
        }
    }

    pub async fn copy_out(
        self: &Arc<Self>,
        query: Query<'_>,
        access: Access,
    ) -> Result<(CopyOutStream, Flight), Error> {
        let admitted = self.admit(query, Form::CopyOut, access).await?;
        let (Admitted { client, gate, mut flight, .. }, statement) = self.prepared(admitted, query).await?;
        flight.block(Blocker::Stream);
        let sent =
            flight.send(&client, Some(gate), Effect::CommitsAlone, pin!(client.copy_out(&statement))).await;
        match sent {
            Ok(stream) => Ok((stream, flight)),
            Err(error) => Err(flight.fail(error).await),
        }
    }

    pub async fn copy_in<T: Buf + Send + 'static>(
        self: &Arc<Self>,
        query: Query<'_>,
        access: Access,
    ) -> Result<(CopyInSink<T>, Flight), Error> {
        let admitted = self.admit(query, Form::CopyIn, access).await?;
        let (Admitted { client, gate, mut flight, .. }, statement) = self.prepared(admitted, query).await?;
        flight.block(Blocker::CopyIn);
        #[cfg(feature = "testing")]
        self.script_unrepeatable(&mut flight);
        let sent = flight.send(&client, Some(gate), Effect::None, pin!(client.copy_in(&statement))).await;
        match sent {
            Ok(sink) => Ok((sink, flight)),
            Err(error) => {
                // The driver now sends a second Sync, and would take its reply for the next request's.
                self.link.sever(
                    error.causing(
                        ErrorKind::ConnectionLost,
                        "a COPY that could not start cost the connection",
                    ),
                );
                Err(flight.fail(error).await)
            }
        }
    }

    /// Takes the client out, with the transaction begun. Nothing is known of what is done with it.
    pub async fn lend(self: &Arc<Self>) -> Result<(Client, Flight), Error> {
        self.flush().await?;
        let _gate = self.gate.lock().await;
        let mut state = self.state.lock();
        drop(self.client(&state)?);
        self.check_transaction(&mut state)?;
        let client = state.client.take().expect("it was just seen");
        let client = match if state.in_flight == 0 { Arc::try_unwrap(client) } else { Err(client) } {
            Ok(client) => client,
            Err(client) => {
                state.client = Some(client);
                return Err(Error::misuse(
                    "the client cannot be lent while a statement is in flight on its connection",
                ));
            }
        };
        state.residue = state.residue.max(Residue::Possible);
        state.property_set_by_sql = true;
        let mut flight = Flight::start(self, &mut state);
        drop(state);
        flight.block(Blocker::Lent);
        flight.may_be_dropped();
        #[cfg(feature = "testing")]
        self.script_unrepeatable(&mut flight);
        Ok((client, flight))
    }

    /// A `COMMIT` whose reply is lost is in doubt, whoever sent it. Like a `ROLLBACK`, it ends the
    /// transaction of a lost connection.
    pub fn failed_control(&self, class: Class, error: Error) -> Error {
        if class.starts_with_commit || class.controls_transaction && class.verb == Some("ROLLBACK") {
            self.link.wire.end_if_closed();
        }
        let was_sent = matches!(error.kind(), ErrorKind::ConnectionLost | ErrorKind::Database);
        if class.commits && was_sent && !self.is_refusal(&error) { error.in_doubt() } else { error }
    }

    pub fn take_back(&self, client: Client) {
        self.state.lock().client = Some(Arc::new(client));
    }
}
