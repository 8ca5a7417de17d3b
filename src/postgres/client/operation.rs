//! A statement that is in its connection's queue, together with its lease on that connection.

use std::sync::Arc;
use std::task::Poll;

use bytes::BytesMut;
use futures_util::future::Either;

use crate::handle::{Lease, LeaseResult, Occupancy, Watch};
use crate::postgres::session::{Borrower, Call, Pending};
use crate::postgres::wire::{Columns, Keep, Part};
use crate::rules::outcome::reported;
use crate::{Error, Handle, Postgres};

pub(super) struct Operation {
    // The fields are dropped in this order, so that the statement is abandoned before its context is told of the end.
    pub pending: Pending,
    hold: OperationLease,
    /// The columns of the result, where no prepared statement has them.
    pub other_columns: Option<Arc<Columns>>,
}

/// Folds one part of a reply into the result so far. A simple query has no columns to pass.
pub(super) type Read<T> = fn(&mut T, Option<&Arc<Columns>>, BytesMut) -> Result<(), Error>;

enum OperationLease {
    Lease(Lease<Postgres>),
    /// Others wait for the lease, so the connection's task ends it when the reply arrives.
    HandedOver(Option<LeaseResult>),
}

pub(super) fn borrower(lease: &Lease<Postgres>) -> Borrower {
    Borrower {
        sharing: lease.sharing(),
        is_lone: lease.is_lone(),
        retention: lease.retention,
        is_read_only: lease.is_read_only,
    }
}

pub(super) fn occupancy(call: &Call<'_>) -> Occupancy {
    if call.keep == Keep::Stream { Occupancy::Long } else { Occupancy::Brief }
}

impl Operation {
    #[inline]
    pub fn new(
        handle: &Handle<Postgres>,
        submitted: Result<Pending, Error>,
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
        let hold = if lease.is_awaited() {
            let (end, lease_result) = lease.hand_over();
            pending.reply.on_end(Box::new(end));
            OperationLease::HandedOver(lease_result)
        } else {
            OperationLease::Lease(lease)
        };
        Ok(Self { pending, hold, other_columns: None })
    }

    /// Whether `part` ends the reply with a success, and nothing is left to do but read its rows and release the lease.
    #[inline]
    pub fn is_finished_by(&self, part: &Part) -> bool {
        let ends_at_once = match &self.hold {
            OperationLease::Lease(lease) => lease.ends_at_once(),
            OperationLease::HandedOver(lease_result) => lease_result.is_none(),
        };
        ends_at_once
            && matches!(part.end, Some(Ok(())))
            && !self.pending.is_undescribed()
            && self.columns().is_none_or(|columns| columns.outdated_by(&part.data).is_none())
    }

    /// Whether `finish` commits a transaction that was begun for this statement alone.
    pub fn has_own_transaction(&self) -> bool {
        match &self.hold {
            OperationLease::Lease(lease) => lease.has_own_transaction(),
            OperationLease::HandedOver(lease_result) => lease_result.is_some(),
        }
    }

    /// The lease, unless it has been handed over to the connection.
    pub fn lease(&self) -> Option<&Lease<Postgres>> {
        let OperationLease::Lease(lease) = &self.hold else { return None };
        Some(lease)
    }

    /// The columns of the result. `None` for a simple query.
    pub fn columns(&self) -> Option<&Arc<Columns>> {
        self.other_columns.as_ref().or(self.pending.statement().map(|statement| statement.columns()))
    }

    /// Turns the operation into a stream. Dropping that only discards the rest of its rows.
    pub fn become_stream(&mut self) {
        self.pending.timer.limit_each_wait();
        self.pending.reply.may_be_dropped();
        if let OperationLease::Lease(lease) = &mut self.hold {
            lease.answered();
            lease.linger();
        }
    }

    /// Turns the operation into a sink. Dropping that abandons the statement.
    pub fn become_sink(&mut self) {
        self.pending.timer.limit_each_wait();
        if let OperationLease::Lease(lease) = &mut self.hold {
            lease.linger();
        }
    }

    /// Takes over the timing of `call`, for a stream or a sink that has begun. From now on the clock runs only while it
    /// waits for the server.
    pub fn take_watch(&self, call: &mut Call<'_>) -> Watch<'static> {
        let watch = call.watch.take().expect("the application's statement has had its connection");
        let mut watch = watch.into_owned(self.pending.statement().map(|statement| statement.sql()));
        watch.follow(&Poll::Ready(()));
        watch
    }

    fn into_hold(self) -> OperationLease {
        self.hold
    }

    /// Ends the operation with nothing to report.
    pub fn release(self) {
        if let OperationLease::Lease(lease) = self.into_hold() {
            lease.release();
        }
    }

    pub fn fail(self, error: Error) -> Error {
        match self.into_hold() {
            OperationLease::Lease(lease) => lease.fail(error),
            OperationLease::HandedOver(_) => error,
        }
    }

    /// Ends the operation with its result. The future holds only the lease, to avoid copying the whole operation.
    pub fn finish<T>(self, result: Result<T, Error>) -> impl Future<Output = Result<T, Error>> {
        match self.into_hold() {
            OperationLease::Lease(lease) => Either::Left(lease.finish(result)),
            OperationLease::HandedOver(lease_result) => Either::Right(async {
                let output = result?;
                if let Some(lease_result) = lease_result {
                    reported(lease_result.await.map_err(Error::other))??;
                }
                Ok(output)
            }),
        }
    }
}
