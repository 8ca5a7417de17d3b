//! All that a statement can need beyond the usual path in `run`: a prepare, a long reply, a look-up of types, a second
//! attempt after a schema change, and the fallback from a replica to the primary.

use std::sync::Arc;

use super::operation::{Operation, Read, borrower, occupancy};
use crate::handle::{Lease, Occupancy};
use crate::manager::ScopeSettings;
use crate::postgres::session::{Call, Obstacle, Prepared, Query, Session, Undescribed};
use crate::postgres::wire::{Columns, Part, decode};
use crate::rules::queries::judge_unread;
use crate::{Error, Handle, Postgres};

/// A statement that is in the queue, with the first part of its reply.
type Started = (Operation, Part);

impl Handle<Postgres> {
    /// Takes over a statement from [`complete`](Self::complete).
    pub(super) async fn complete_slowly<T: Default>(
        &self,
        call: &mut Call<'_>,
        sent: Result<Started, Error>,
        read: Read<T>,
    ) -> Result<(T, u64), Error> {
        let mut result = self.read_reply(call, sent, read).await;
        if let Some(primary) = result.as_ref().err().and_then(|error| self.fallback(error, || call.effects()))
        {
            let sent = Box::pin(primary.send(call)).await;
            result = primary.read_reply(call, sent, read).await;
        }
        call.end(result)
    }

    /// Starts a stream. On a replica it waits for the first row, because until then it can still move to the primary.
    pub(super) async fn open_stream(&self, call: &mut Call<'_>) -> Result<Started, Error> {
        if !self.may_use_replicas() {
            return self.start(call).await;
        }
        Box::pin(async {
            let mut started = self.start(call).await;
            let error = match &mut started {
                Ok((operation, part)) => {
                    while !part.has_rows() && part.end.is_none() {
                        part.append(operation.pending.part().await);
                    }
                    part.end.clone().and_then(Result::err).filter(|_| !part.has_rows())
                }
                Err(error) => Some(error.clone()),
            };
            let Some(error) = error else { return started };
            let Some(primary) = self.fallback(&error, || call.effects()) else { return started };
            started.into_iter().for_each(|(operation, _)| drop(operation.fail(error.clone())));
            primary.start(call).await
        })
        .await
    }

    /// Queues a statement, and waits until the server has accepted it.
    pub(super) async fn start(&self, call: &mut Call<'_>) -> Result<Started, Error> {
        let sent = self.send(call).await?;
        self.check_start(call, sent).await
    }

    async fn send(&self, call: &mut Call<'_>) -> Result<Started, Error> {
        let mut operation = self.submit(call).await?;
        let first = operation.pending.part().await;
        Ok((operation, first))
    }

    /// Fails if the server has not accepted the statement. If a schema change has invalidated it, it is sent once more.
    async fn check_start(
        &self,
        call: &mut Call<'_>,
        (mut operation, mut first): Started,
    ) -> Result<Started, Error> {
        if operation.pending.may_run_again(call.query.sql, &mut first) {
            operation.release();
            (operation, first) = Box::pin(self.send(call)).await?;
            operation.pending.may_run_again(call.query.sql, &mut first);
        }
        if let Some(Err(error)) = first.end.as_ref().filter(|_| !first.summary.started) {
            return Err(operation.fail(error.clone()));
        }
        match self.review_columns(&mut operation, &first).await {
            Ok(()) => Ok((operation, first)),
            Err(error) => Err(operation.fail(error)),
        }
    }

    async fn read_reply<T: Default>(
        &self,
        call: &mut Call<'_>,
        sent: Result<Started, Error>,
        read: Read<T>,
    ) -> Result<(T, u64), Error> {
        let (mut operation, mut part) = self.check_start(call, sent?).await?;
        if let Some(statement) = operation.pending.take_undescribed() {
            match decode::description_in(&part.data).map_or(Ok(None), Columns::built_in) {
                Ok(Some(columns)) => statement.describe(call.query, operation.other_columns.insert(columns)),
                Ok(None) => {
                    return Box::pin(self.look_up_after(call, statement, (operation, part), read)).await;
                }
                Err(unreadable) => return Err(operation.fail(unreadable)),
            }
        }
        let mut value = T::default();
        let result = loop {
            if let Some(end) = read(&mut value, operation.columns(), part.data).err().map(Err).or(part.end) {
                break end.map(|()| (value, part.summary.affected));
            }
            part = operation.pending.part().await;
            if let Err(error) = self.review_columns(&mut operation, &part).await {
                break Err(error);
            }
        };
        operation.finish(result).await
    }

    /// Completes a statement whose reply has a column of a user-defined type. Looking that type up needs the connection
    /// again, so it takes a new lease after the statement has ended.
    async fn look_up_after<T: Default>(
        &self,
        call: &Call<'_>,
        statement: Undescribed,
        (mut operation, mut whole): Started,
        read: Read<T>,
    ) -> Result<(T, u64), Error> {
        operation.pending.read_to_end(&mut whole).await;
        let has_committed = whole.summary.left_idle || operation.has_own_transaction();
        operation.finish(whole.end.transpose()).await?;
        let look_up =
            |session: Arc<Session>| async move { Ok((session.columns_of(&whole.data).await?, whole.data)) };
        let found = async { on_session(self.lease(Occupancy::Brief).await?, look_up).await.map(end_lease) };
        let (columns, data) =
            found.await.map_err(|error| judge_unread(&call.effects(), has_committed, error))?;
        statement.describe(call.query, &columns);
        let mut value = T::default();
        read(&mut value, Some(&columns), data).map(|()| (value, whole.summary.affected))
    }

    /// Queues a statement that must first be prepared, or wait behind others that are being prepared.
    pub(super) async fn submit_slowly(
        &self,
        call: &mut Call<'_>,
        mut lease: Lease<Postgres>,
    ) -> Result<Operation, Error> {
        let mut fresh = None;
        loop {
            let borrower = borrower(&lease);
            if !lease.is_awaited() {
                let submitted = lease.in_turn(|connection| connection.0.submit(call, borrower)).await;
                return Operation::new(self, submitted, lease);
            }
            match lease.connection().0.try_submit(call, borrower, fresh.as_ref()) {
                Ok(pending) => return Operation::new(self, Ok(pending), lease),
                Err(Obstacle::Refused(error) | Obstacle::CannotCommit(error)) => {
                    return Err(lease.fail(error));
                }
                Err(Obstacle::Unprepared | Obstacle::RepliesDue | Obstacle::Needs(_)) => {
                    let (prepared, kept) =
                        Box::pin(prepare_on(lease, call.query, call.settings.clone())).await?;
                    fresh = Some(prepared);
                    lease = match kept {
                        Some(lease) => lease,
                        None => self.lease(occupancy(call)).await?,
                    };
                }
            }
        }
    }

    /// The statement from the cache of the handle's connection, or prepared there now.
    pub(super) async fn prepared(&self, query: Query<'_>) -> Result<Arc<Prepared>, Error> {
        prepare_on(self.lease(Occupancy::Brief).await?, query, ScopeSettings::current()).await.map(end_lease)
    }

    /// Looks the columns up again if `part` shows that they, or their types, have changed.
    async fn review_columns(&self, operation: &mut Operation, part: &Part) -> Result<(), Error> {
        if let Some(description) = operation.columns().and_then(|columns| columns.outdated_by(&part.data)) {
            let columns = Box::pin(self.describe(operation, description)).await;
            let own_error = || part.end.clone().and_then(Result::err);
            // A statement outside a transaction goes on to its commit, whether or not its rows are read.
            let commits = operation.pending.commits_alone(part);
            let unread = |error| judge_unread(operation.pending.effects(), commits, error);
            let columns = columns.map_err(|error| own_error().unwrap_or_else(|| unread(error)))?;
            operation.other_columns = Some(columns);
        }
        Ok(())
    }

    async fn describe(&self, operation: &Operation, columns: &[u8]) -> Result<Arc<Columns>, Error> {
        if let Some(session) = operation.lease().map(|lease| &lease.connection().0) {
            return session.in_time(session.describe_afresh(columns)).await;
        }
        let columns = columns.to_vec();
        let describe = |session: Arc<Session>| async move { session.describe_afresh(&columns).await };
        on_session(self.lease(Occupancy::Brief).await?, describe).await.map(end_lease)
    }
}

/// A step's result, and the lease that it ran under, unless that had to be released.
type Stepped<T> = (T, Option<Lease<Postgres>>);

fn end_lease<T>((output, lease): Stepped<T>) -> T {
    if let Some(mut lease) = lease {
        lease.only_reads();
        lease.release();
    }
    output
}

async fn prepare_on(
    lease: Lease<Postgres>,
    query: Query<'_>,
    settings: ScopeSettings,
) -> Result<Stepped<Arc<Prepared>>, Error> {
    let (sql, types) = (query.sql.to_owned(), query.types.to_vec());
    let prepare = |session: Arc<Session>| async move {
        session.prepared(Query { sql: &sql, types: &types }, &settings).await
    };
    on_session(lease, prepare).await
}

/// Runs a step under a lease, in such a way that a caller who stops polling it blocks nobody.
async fn on_session<T, F>(
    mut lease: Lease<Postgres>,
    step: impl FnOnce(Arc<Session>) -> F,
) -> Result<Stepped<T>, Error>
where
    T: Send + 'static,
    F: Future<Output = Result<T, Error>> + Send + 'static,
{
    let session = lease.connection().0.clone();
    let step = step(session.clone());
    let step = async move { session.in_time(step).await };
    if lease.is_awaited() {
        return lease.unattended(step).await;
    }
    match lease.in_turn(|_| step).await {
        Ok(output) => Ok((output, Some(lease))),
        Err(error) => Err(lease.fail(error)),
    }
}
