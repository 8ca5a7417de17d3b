//! One statement on a handle, from finding its connection to the end of its reply.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::BytesMut;
use futures_util::future::Either;

use crate::handle::{Lease, LeaseResult, Occupancy, Watch};
use crate::manager::ScopeSettings;
use crate::postgres::errors::timed_out;
use crate::postgres::session::{
    Borrower, Call, Obstacle, Pending, Prepared, Query, Session, Timer, Undescribed,
};
use crate::postgres::wire::{Columns, Keep, Part, Reply, Summary, decode};
use crate::rules::outcome::reported;
use crate::rules::texts::judge_unread;
use crate::runtime::Patience;
use crate::{Error, Handle, Postgres};

/// A statement that its connection has accepted.
pub(super) struct Operation {
    // The fields are dropped in this order, so that the statement is given up before its context hears of the end.
    pending: Pending,
    grip: Grip,
    timer: Timer,
    /// Takes the timer's place in a stream or a sink.
    patience: Option<Box<Patience>>,
    /// The columns of the result, where no prepared statement has them.
    other_columns: Option<Arc<Columns>>,
}

/// Adds a part of a reply to what has been made of the earlier parts. A simple query has no columns to pass.
pub(super) type Read<T> = fn(&mut T, Option<&Arc<Columns>>, BytesMut) -> Result<(), Error>;

enum Grip {
    Lease(Lease<Postgres>),
    /// Others wait for the lease, so the connection ends it along with the reply.
    HandedOver(Option<LeaseResult>),
}

impl Handle<Postgres> {
    /// Runs a statement to its end. `read` adds each part of its reply to a value.
    pub(super) async fn complete<T: Default>(
        &self,
        call: &mut Call<'_>,
        read: Read<T>,
    ) -> Result<(T, Summary), Error> {
        let mut result = self.complete_here(call, read).await;
        if let Some(primary) = result.as_ref().err().and_then(|error| self.fallback(error, || call.effects()))
        {
            result = Box::pin(primary.complete_here(call, read)).await;
        }
        match (call.watch.get_mut(), &mut result) {
            (Some(watch), Ok((_, summary))) => watch.succeed(summary.affected),
            (Some(watch), Err(error)) => *error = watch.fail(error.clone()),
            (None, _) => {}
        }
        result
    }

    /// Starts a stream. On a replica it waits for the first row, as until then it can move to the primary unseen.
    pub(super) async fn open_stream(&self, call: &mut Call<'_>) -> Result<(Operation, Part), Error> {
        if !self.may_use_replicas() {
            return self.start(call).await;
        }
        Box::pin(async {
            let first_row = async {
                let (mut operation, mut part) = self.start(call).await?;
                while !part.has_rows() && part.end.is_none() {
                    match operation.part().await {
                        Ok(next) => part.append(next),
                        Err(timeout) => return Err(operation.fail(timeout)),
                    }
                }
                Ok((operation, part))
            };
            let started = first_row.await;
            let error = match &started {
                Ok((_, part)) => {
                    part.end.as_ref().and_then(|end| end.as_ref().err()).filter(|_| !part.has_rows())
                }
                Err(error) => Some(error),
            };
            let Some((primary, error)) =
                error.and_then(|error| Some((self.fallback(error, || call.effects())?, error.clone())))
            else {
                return started;
            };
            started.into_iter().for_each(|(operation, _)| drop(operation.fail(error.clone())));
            primary.start(call).await
        })
        .await
    }

    async fn complete_here<T: Default>(
        &self,
        call: &mut Call<'_>,
        read: Read<T>,
    ) -> Result<(T, Summary), Error> {
        let (mut operation, mut part) = self.start(call).await?;
        let mut value = T::default();
        if let Some(text) = operation.pending.take_undescribed() {
            match decode::description_in(&part.data).map_or(Ok(None), Columns::built_in) {
                Ok(Some(columns)) => text.describe(call.query, operation.other_columns.insert(columns)),
                Ok(None) => return Box::pin(self.look_up_after(call, text, (operation, part), read)).await,
                Err(unreadable) => return Err(operation.fail(unreadable)),
            }
        }
        let result = loop {
            if let Some(end) = read(&mut value, operation.columns(), part.data).err().map(Err).or(part.end) {
                break end.map(|()| (value, part.summary));
            }
            match operation.part().await {
                Ok(next) => part = next,
                Err(timeout) => break Err(timeout),
            }
            if let Err(error) = self.review_columns(&mut operation, &part).await {
                break Err(error);
            }
        };
        operation.finish(result).await
    }

    /// Completes a statement whose reply has shown a column of a user-defined type. Looking that up is further work for the
    /// connection, so it takes its turn after the statement has ended.
    async fn look_up_after<T: Default>(
        &self,
        call: &Call<'_>,
        text: Undescribed,
        (mut operation, mut whole): (Operation, Part),
        read: Read<T>,
    ) -> Result<(T, Summary), Error> {
        while whole.end.is_none() {
            match operation.part().await {
                Ok(next) => whole.append(next),
                Err(timeout) => return Err(operation.fail(timeout)),
            }
        }
        let has_committed = whole.summary.left_idle || operation.has_own_transaction();
        operation.finish(whole.end.transpose()).await?;
        let look_up =
            |session: Arc<Session>| async move { Ok((session.columns_of(&whole.data).await?, whole.data)) };
        let found = async { on_session(self.lease(Occupancy::Brief).await?, look_up).await.map(end_lease) };
        let (columns, data) =
            found.await.map_err(|error| judge_unread(&call.effects(), has_committed, error))?;
        text.describe(call.query, &columns);
        let mut value = T::default();
        read(&mut value, Some(&columns), data).map(|()| (value, whole.summary))
    }

    /// Queues a statement, and waits for the first part of its reply. If a schema change has
    /// outdated it, and that is all that happened, it is sent once more.
    pub(super) async fn start(&self, call: &mut Call<'_>) -> Result<(Operation, Part), Error> {
        let mut may_retry = true;
        loop {
            let mut operation = self.submit(call).await?;
            let mut first = match operation.part().await {
                Ok(first) => first,
                Err(timeout) => return Err(operation.fail(timeout)),
            };
            if operation.pending.may_run_again(call.query.text, &mut first) && std::mem::take(&mut may_retry)
            {
                operation.release();
                continue;
            }
            if let Some(Err(error)) = first.end.as_ref().filter(|_| !first.summary.started) {
                return Err(operation.fail(error.clone()));
            }
            if let Err(error) = self.review_columns(&mut operation, &first).await {
                return Err(operation.fail(error));
            }
            return Ok((operation, first));
        }
    }

    /// Finds the handle's connection, and queues a statement on it.
    pub(super) async fn submit(&self, call: &mut Call<'_>) -> Result<Operation, Error> {
        let lease = self.lease(occupancy(call)).await?;
        if let (Some(site), watch @ None) = (call.site, call.watch.get_mut()) {
            let watch = watch.insert(Watch::start(call.query.text, self.observer(), site));
            call.write.iter().for_each(|_| watch.keep_span());
        }
        let session = &lease.connection().0;
        match session.submit_at_once(call, borrower(&lease)) {
            Some(submitted) => Operation::new(self, submitted, session.timer(), lease),
            None => Box::pin(self.submit_later(call, lease)).await,
        }
    }

    /// Queues a statement that must first be prepared, or wait for others that are.
    async fn submit_later(&self, call: &Call<'_>, mut lease: Lease<Postgres>) -> Result<Operation, Error> {
        let mut fresh = None;
        loop {
            let (timer, borrower) = (lease.connection().0.timer(), borrower(&lease));
            if !lease.is_awaited() {
                let submitted =
                    lease.in_turn(|connection| timer.run(connection.0.submit(call, borrower))).await;
                return Operation::new(self, submitted, timer, lease);
            }
            match lease.connection().0.try_submit(call, borrower, fresh.as_ref()) {
                Ok(pending) => return Operation::new(self, Ok(pending), timer, lease),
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
            let columns = Box::pin(operation.timer.run(self.describe(operation, description))).await;
            let own_error = || part.end.clone().and_then(Result::err);
            // A statement that runs alone goes on to its commit, whether or not its rows are read.
            let commits = operation.pending.commits_alone(part);
            let unread = |error| judge_unread(operation.pending.effects(), commits, error);
            let columns = columns.map_err(|error| own_error().unwrap_or_else(|| unread(error)))?;
            operation.other_columns = Some(columns);
        }
        Ok(())
    }

    async fn describe(&self, operation: &Operation, columns: &[u8]) -> Result<Arc<Columns>, Error> {
        if let Grip::Lease(lease) = &operation.grip {
            return lease.connection().0.describe_afresh(columns).await;
        }
        let columns = columns.to_vec();
        let describe = |session: Arc<Session>| async move { session.describe_afresh(&columns).await };
        on_session(self.lease(Occupancy::Brief).await?, describe).await.map(end_lease)
    }
}

fn borrower(lease: &Lease<Postgres>) -> Borrower {
    Borrower {
        sharing: lease.sharing(),
        is_lone: lease.is_lone(),
        tenure: lease.tenure,
        is_read_only: lease.is_read_only,
    }
}

fn occupancy(call: &Call<'_>) -> Occupancy {
    if call.keep == Keep::Stream { Occupancy::Long } else { Occupancy::Brief }
}

/// What a step has made, and the lease that it ran under, unless that had to be given up.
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
    let (text, types) = (query.text.to_owned(), query.types.to_vec());
    let prepare = |session: Arc<Session>| async move {
        session.prepared(Query { text: &text, types: &types }, &settings).await
    };
    on_session(lease, prepare).await
}

/// Runs a step under a lease, in such a way that a caller who is parked in it holds nobody up.
async fn on_session<T, F>(
    mut lease: Lease<Postgres>,
    step: impl FnOnce(Arc<Session>) -> F,
) -> Result<Stepped<T>, Error>
where
    T: Send + 'static,
    F: Future<Output = Result<T, Error>> + Send + 'static,
{
    let session = lease.connection().0.clone();
    let (timer, step) = (session.timer(), step(session));
    let step = async move { timer.run(step).await };
    if lease.is_awaited() {
        return lease.unattended(step).await;
    }
    match lease.in_turn(|_| step).await {
        Ok(output) => Ok((output, Some(lease))),
        Err(error) => Err(lease.fail(error)),
    }
}

impl Operation {
    fn new(
        handle: &Handle<Postgres>,
        submitted: Result<Pending, Error>,
        timer: Timer,
        mut lease: Lease<Postgres>,
    ) -> Result<Self, Error> {
        let pending = match submitted {
            Ok(pending) => pending,
            Err(error) => return Err(lease.fail(error)),
        };
        handle.note_statement(&mut lease, pending.effects());
        if pending.only_reads() {
            lease.only_reads();
        }
        lease.accepted();
        let grip = if lease.is_awaited() {
            let (end, lease_result) = lease.hand_over();
            pending.reply.on_end(Box::new(end));
            Grip::HandedOver(lease_result)
        } else {
            Grip::Lease(lease)
        };
        Ok(Self { pending, grip, timer, patience: None, other_columns: None })
    }

    /// Whether `finish` commits a transaction that was begun for this statement alone.
    fn has_own_transaction(&self) -> bool {
        match &self.grip {
            Grip::Lease(lease) => lease.has_own_transaction(),
            Grip::HandedOver(lease_result) => lease_result.is_some(),
        }
    }

    pub fn reply(&self) -> &Reply {
        &self.pending.reply
    }

    /// The columns of the result. `None` for a simple query.
    pub fn columns(&self) -> Option<&Arc<Columns>> {
        self.other_columns.as_ref().or(self.pending.statement().map(|statement| statement.columns()))
    }

    /// The next part of the reply of a stream or a sink. A timeout ends the reply.
    pub fn poll_part(&mut self, cx: &mut Context<'_>) -> Poll<Part> {
        let poll = self.pending.poll_part(cx);
        self.in_time(poll, cx).map(|part| part.unwrap_or_else(Part::unsent))
    }

    /// Ready when a `COPY IN` can take more data.
    pub fn poll_copy_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.in_time(self.pending.reply.poll_copy_ready(cx), cx)
    }

    fn in_time<T>(&mut self, poll: Poll<T>, cx: &mut Context<'_>) -> Poll<Result<T, Error>> {
        let Some(patience) = &mut self.patience else { return poll.map(Ok) };
        patience.watch(poll, cx).map_err(|limit| {
            self.pending.reply.cancel_if_dropped();
            self.pending.give_up(timed_out(limit))
        })
    }

    /// Makes all further waits share one `statement_timeout`.
    pub fn add_up_waits(&mut self) {
        self.patience.iter_mut().for_each(|patience| patience.add_up());
    }

    /// The next part of the reply. It fails only at the timeout: a server's error is inside the part.
    async fn part(&mut self) -> Result<Part, Error> {
        let part = self.timer.run(poll_fn(|cx| self.pending.poll_part(cx).map(Ok))).await;
        part.map_err(|timeout| self.pending.give_up(timeout))
    }

    /// Turns the operation into a stream. Dropping that only discards the rest of its rows.
    pub fn become_stream(&mut self) {
        self.patience = self.timer.stop();
        self.pending.reply.may_be_dropped();
        if let Grip::Lease(lease) = &mut self.grip {
            lease.answered();
            lease.linger();
        }
    }

    /// Turns the operation into a sink. Dropping that abandons the statement.
    pub fn become_sink(&mut self) {
        self.patience = self.timer.stop();
        if let Grip::Lease(lease) = &mut self.grip {
            lease.linger();
        }
    }

    /// Takes over the timing of `call`, for a stream or a sink that has begun. From now on its clock runs only during waits.
    pub fn take_watch(&self, call: &mut Call<'_>) -> Watch<'static> {
        let watch = call.watch.get_mut().take().expect("the application's statement has had its connection");
        let mut watch = watch.into_owned(self.pending.statement().map(|statement| statement.text()));
        watch.follow(&Poll::Ready(()));
        watch
    }

    fn into_grip(self) -> Grip {
        self.grip
    }

    /// Ends it with nothing to report.
    pub fn release(self) {
        if let Grip::Lease(lease) = self.into_grip() {
            lease.release();
        }
    }

    pub fn fail(self, error: Error) -> Error {
        match self.into_grip() {
            Grip::Lease(lease) => lease.fail(error),
            Grip::HandedOver(_) => error,
        }
    }

    /// Ends it with its result. The future is that of the lease alone, as it would otherwise copy the whole operation.
    pub fn finish<T>(self, result: Result<T, Error>) -> impl Future<Output = Result<T, Error>> {
        match self.into_grip() {
            Grip::Lease(lease) => Either::Left(lease.finish(result)),
            Grip::HandedOver(lease_result) => Either::Right(async {
                let output = result?;
                if let Some(lease_result) = lease_result {
                    reported(lease_result.await.map_err(Error::other))??;
                }
                Ok(output)
            }),
        }
    }
}
