//! A lease is one operation's hold on a connection. This module handles its end, and its being dropped.

#[cfg(any(feature = "adapter", feature = "postgres"))]
#[cfg_attr(not(feature = "postgres"), expect(dead_code, reason = "an adapter needs only a part"))]
pub(super) mod driven;

use std::pin::pin;
use std::sync::Arc;

use crate::context::activity::PossibleWrite;
use crate::context::{Connections, Frame, Level, OpenLevel, Turn};
use crate::manager::{Condition, Outcome, Properties};
use crate::pool::{AnyCheckout, Checkout, PipelineUse, Sharing, Use, roll_back_unfinished};
use crate::rules::codes::name_timeout;
use crate::rules::unfinished::{Retention, left_open_by};
use crate::runtime::{Mutex, SharedWork};
use crate::sql::Control;
use crate::{Error, ErrorKind, Manager};

/// How long an operation keeps its connection busy.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Occupancy {
    /// For one reply, so it can share a pipelined connection.
    Brief,
    /// For as long as its caller likes.
    Long,
}

/// The connection that a handle has borrowed outside any context: for as long as a statement is in
/// flight, or a local transaction is open.
pub(super) struct ShortHold<M: Manager> {
    pub acquisition: SharedWork<Result<Arc<Checkout<M>>, Error>>,
    held: Mutex<Option<Arc<Checkout<M>>>>,
}

impl<M: Manager> ShortHold<M> {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { acquisition: SharedWork::default(), held: Mutex::default() })
    }

    pub fn held(&self) -> Option<Arc<Checkout<M>>> {
        self.held.lock().clone()
    }

    /// Keeps `checkout` unless it already has a connection, and returns the one that it keeps.
    pub fn hold(&self, checkout: Arc<Checkout<M>>) -> Arc<Checkout<M>> {
        self.held.lock().get_or_insert_with(|| checkout.clone()).clone()
    }

    fn release_idle(&self) {
        let is_done = |held: &mut Arc<Checkout<M>>| {
            Arc::strong_count(held) == 1 && held.condition() != Condition::InTransaction
        };
        let _returned_outside_the_lock = self.held.lock().take_if(is_done);
    }
}

/// What keeps the connection between operations, and must be told when one ends.
pub(super) enum Source<M: Manager> {
    Handle,
    ShortHold(Arc<ShortHold<M>>),
    Scope(Arc<Connections>),
    /// The statement's turn, and the transaction itself if that was begun for this one operation.
    Transaction(Turn, Option<Box<OpenLevel>>),
    Pipeline {
        _share: PipelineUse<M>,
    },
}

impl<M: Manager> Drop for Source<M> {
    fn drop(&mut self) {
        match self {
            Self::ShortHold(short_hold) => short_hold.release_idle(),
            Self::Scope(connections) => connections.release_idle(true),
            _ => {}
        }
    }
}

pub(crate) struct Lease<M: Manager> {
    // The fields are dropped in this order, so that the connection is idle when the source is told of the end.
    using: Use<M>,
    source: Source<M>,
    /// Who else may be using the connection: nobody, its context, or anyone.
    sharing: Sharing,
    pub(super) possible_write: Option<Box<PossibleWrite>>,
    pub(super) is_on_a_replica: bool,
    pub retention: Retention,
    /// The operation must not write, even if its connection may.
    pub is_read_only: bool,
    /// Set if the operation may leave a transaction open that nobody else could end. The value is the statement's kind
    /// of transaction control.
    pub(super) must_end_its_transaction: Option<Control>,
}

impl<M: Manager> Lease<M> {
    pub(super) fn new(
        checkout: Arc<Checkout<M>>,
        mut source: Source<M>,
        sharing: Sharing,
    ) -> Result<Self, Error> {
        let mut using = checkout.start_use()?;
        using.is_in_flight = true;
        using.is_timed |= matches!(source, Source::Scope(_));
        if let Source::Transaction(turn, _) = &mut source {
            turn.halt_if_dropped(true);
        }
        Ok(Self {
            using,
            source,
            sharing,
            possible_write: None,
            is_on_a_replica: false,
            retention: Retention::Lasting,
            is_read_only: false,
            must_end_its_transaction: None,
        })
    }

    /// Whether the operation can run without any preparation. Checking first keeps the future of `ready`, a third of a
    /// statement's size, off the usual path.
    pub(super) fn is_ready(&self, frame: Option<&Frame>, properties: Properties) -> bool {
        !self.using.is_abandoned()
            && match &self.source {
                Source::Transaction(turn, _) => turn.level().has_branch_on(&**self.using),
                _ => !frame.is_some_and(Frame::suspends_work) && self.using.has_properties(properties),
            }
    }

    /// Prepares the connection for the operation.
    pub(super) async fn ready(
        mut self,
        frame: Option<&Frame>,
        properties: Properties,
    ) -> Result<Self, Error> {
        let checkout: &Arc<_> = &self.using;
        let prepare = async |level: Option<Level>| {
            if checkout.is_abandoned() && checkout.active_uses() == 1 {
                checkout.interrupt().await?;
            }
            if let (Some(level), Some(frame)) = (level, frame) {
                return level.enlist(|| frame.suspends_work(), checkout.clone(), properties).await;
            }
            if frame.is_some_and(Frame::suspends_work) {
                checkout.manager().limit_lock_waits(checkout.connection());
            }
            checkout.configure(properties).await
        };
        let prepared = match &mut self.source {
            Source::Transaction(turn, _) => turn.hold(pin!(prepare(Some(turn.level().clone())))).await,
            _ => prepare(None).await,
        };
        match prepared {
            Ok(()) => Ok(self),
            Err(error) => Err(self.fail(error)),
        }
    }

    pub fn checkout(&self) -> &Arc<Checkout<M>> {
        &self.using
    }

    pub fn connection(&self) -> &M::Connection {
        self.checkout().connection()
    }

    pub(super) fn source(&self) -> &Source<M> {
        &self.source
    }

    pub fn sharing(&self) -> Sharing {
        self.sharing
    }

    /// Whether this is the only operation that its borrower runs on the connection.
    #[cfg(feature = "postgres")]
    pub fn is_lone(&self) -> bool {
        self.sharing == Sharing::Pipelined || self.retention == Retention::OneCall
    }

    /// The level of the managed transaction that the operation runs in.
    #[cfg(feature = "adapter")]
    pub fn level(&self) -> Option<&Level> {
        let Source::Transaction(turn, _) = &self.source else { return None };
        Some(turn.level())
    }

    pub fn is_in_transaction(&self) -> bool {
        matches!(self.source, Source::Transaction(..))
    }

    /// Records that the reply has arrived, so that dropping the lease no longer abandons the operation.
    pub fn answered(&mut self) {
        self.using.is_in_flight = false;
        if let Source::Transaction(turn, _) = &mut self.source {
            turn.halt_if_dropped(false);
        }
    }

    /// Ends the operation with nothing to report.
    pub fn release(mut self) {
        self.answered();
        if let Some(level) = self.into_own_transaction() {
            drop(level.end(Outcome::Commit, None));
        }
    }

    /// Whether `release` does all that `finish` would do after a success.
    #[cfg(feature = "postgres")]
    pub fn ends_at_once(&self) -> bool {
        self.must_end_its_transaction.is_none() && !self.has_own_transaction()
    }

    /// Whether a transaction was begun for this operation alone.
    #[cfg(feature = "postgres")]
    pub(crate) fn has_own_transaction(&self) -> bool {
        matches!(self.source, Source::Transaction(_, Some(_)))
    }

    fn into_own_transaction(mut self) -> Option<Box<OpenLevel>> {
        match &mut self.source {
            Source::Transaction(_, own) => own.take(),
            _ => None,
        }
    }

    /// Ends the operation with an error, and returns the error that the caller is to see.
    pub fn fail(mut self, mut error: Error) -> Error {
        self.answered();
        // Nothing is written on a replica, so the work can run again on another server.
        if self.is_on_a_replica && error.kind() == ErrorKind::ConnectionLost {
            error = error.retryable();
        }
        let checkout = self.checkout();
        checkout.report(&error);
        if error.kind() == ErrorKind::Timeout
            || error.kind() == ErrorKind::InDoubt && error.is_caused_by_a_timeout()
        {
            checkout.abandon();
        }
        if let Source::Transaction(turn, _) = &self.source {
            turn.level().note_failure(&error);
        }
        let error = name_timeout(error);
        checkout.revocation().filter(|_| error.kind() == ErrorKind::ConnectionLost).unwrap_or(error)
    }

    pub async fn finish<T>(mut self, result: Result<T, Error>) -> Result<T, Error> {
        let output = match result {
            Ok(output) => output,
            Err(error) => return Err(self.fail(error)),
        };
        self.answered();
        if let Some(control) = self.must_end_its_transaction
            && self.checkout().condition() == Condition::InTransaction
        {
            let open = [self.checkout().clone() as Arc<dyn AnyCheckout>];
            Box::pin(roll_back_unfinished(&open)).await.map_err(|error| left_open_by(control, error))?;
        }
        if let Some(level) = self.into_own_transaction() {
            level.end(Outcome::Commit, None).await?;
        }
        Ok(output)
    }
}
