//! One request in the queue, from its acceptance until its reader has the whole reply.

use std::task::Waker;

use super::inbox::Inbox;
use super::request::{Keep, Request, Shape};
use super::write::{Cancel, Write};
use crate::Error;
use crate::handle::Watch;

/// A callback that is told how a request has ended, whether or not its reader is being polled.
pub(crate) type OnEnd = Box<dyn FnOnce(Result<(), Error>) + Send>;

/// Whether anybody waits for a request's reply.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Interest {
    /// Nobody waits for it. It goes out in front of the next request that somebody waits for.
    Deferred,
    Awaited,
    /// Its reader has left, or may, as with a stream. It keeps running unless the connection is needed back.
    Optional,
    /// It is not sent, or is cancelled as soon as that can hit nothing else.
    Abandoned,
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum RequestState {
    Waiting,
    /// Sent, in the middle of a batch.
    Inner,
    /// Sent, as the last of its batch, so the next ReadyForQuery is its own.
    Last {
        /// A Sync has gone out behind it.
        synced: bool,
        /// Nothing may be sent behind it until it has been answered.
        fence: bool,
    },
    Over,
}

/// The commands that follow a request's statement in front of its Sync, and that end in a reset.
#[derive(Clone, Copy, Default)]
pub(super) struct Epilogue {
    /// How many of them must complete before the statement has committed.
    pub until_commit: usize,
    /// The pool has put a `BEGIN` in front of the statement, and must roll back if that fails.
    pub is_in_own_block: bool,
    /// How many have been sent.
    pub commands: usize,
    /// How many have completed. `None` until the statement itself has.
    pub done: Option<usize>,
}

impl Epilogue {
    /// Whether the statement has committed, so that no later error is its own.
    pub fn has_committed(self) -> bool {
        self.done.is_some_and(|done| done >= self.until_commit)
    }

    pub fn is_complete(self) -> bool {
        self.done == Some(self.commands)
    }
}

pub(super) struct RequestSlot {
    /// Counts up in order of acceptance.
    pub number: u64,
    pub request: Request,
    /// It belongs to the managed transaction, and must not run outside it.
    pub in_transaction: bool,
    pub write: Option<Write>,
    /// Times a queued write whose caller has moved on.
    pub watch: Option<Watch<'static>>,
    pub interest: Interest,
    pub state: RequestState,
    /// How many commands of its prelude have completed.
    pub prelude_done: usize,
    pub epilogue: Option<Epilogue>,
    /// It is a simple query that has had its own ReadyForQuery, and ends at that of its Sync.
    pub awaits_sync: bool,
    pub inbox: Inbox,
    pub has_reader: bool,
    pub waker: Option<Waker>,
    pub on_end: Option<OnEnd>,
}

impl RequestSlot {
    /// Whether its messages are to be kept.
    pub fn is_read(&self) -> bool {
        self.has_reader && self.request.keep != Keep::Outcome && self.inbox.error.is_none()
    }

    /// Whether the next reply is to its prelude.
    pub fn is_in_prelude(&self) -> bool {
        self.prelude_done < self.request.prelude
    }

    /// Whether the next reply is to its prelude, or to one of the pool's own statements at the start of its SQL.
    pub fn is_in_own_commands(&self) -> bool {
        self.prelude_done < self.request.prelude + self.request.inlined
    }

    /// Whether it is a simple query that the server has not skipped, with a Sync behind it. The query and the Sync each
    /// get a ReadyForQuery.
    pub fn is_query_with_sync(&self) -> bool {
        self.request.shape == Shape::Query
            && matches!(self.state, RequestState::Last { synced: true, .. })
            && !self.is_in_prelude()
    }

    pub fn is_open_stream(&self) -> bool {
        self.request.keep == Keep::Stream && self.is_read()
    }

    /// Whether it is a queued write with this rule for cancelling it.
    pub fn is_cancelled(&self, when: Cancel) -> bool {
        self.write.as_ref().is_some_and(|write| write.cancel == when)
    }

    pub fn is_unwanted(&self) -> bool {
        matches!(self.interest, Interest::Optional | Interest::Abandoned)
    }
}
