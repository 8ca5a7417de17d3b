//! One statement, from its first request to its last reply.

use std::future::{Future, poll_fn};
use std::pin::Pin;
use std::sync::Arc;

use tokio::sync::MutexGuard;
use tokio_postgres::Client;

use super::{Backlog, Session, State};
use crate::postgres::errors::is_garbled_reply;
use crate::{Error, ErrorKind};

/// Something that has the connection to itself. A statement sent behind it would wait for ever.
#[derive(Clone, Copy)]
pub(in crate::postgres) enum Blocker {
    Stream,
    CopyIn,
    Lent,
}

impl Blocker {
    pub(super) fn error(self) -> Error {
        Error::misuse(match self {
            Self::Stream => {
                "a row stream is open on this connection; read it to its end or drop it first, or use a cursor"
            }
            Self::CopyIn => "a COPY IN is open on this connection; finish or drop its sink first",
            Self::Lent => "this connection's client is lent out; drop the guard first",
        })
    }
}

pub(in crate::postgres) struct Flight {
    pub(super) session: Arc<Session>,
    pub(super) number: u64,
    /// What is left on the connection if this is dropped now.
    leaves: Option<Backlog>,
    blocks: bool,
    #[cfg(feature = "testing")]
    pub(super) script: Option<super::rehearsal::Line>,
}

/// What a request does if the `BEGIN` in front of it fails.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Effect {
    None,
    CommitsAlone,
}

impl Flight {
    /// The caller holds the gate.
    pub(super) fn start(session: &Arc<Session>, state: &mut State) -> Self {
        state.started += 1;
        state.in_flight += 1;
        Self {
            session: session.clone(),
            number: state.started,
            leaves: Some(Backlog::Abandoned),
            blocks: false,
            #[cfg(feature = "testing")]
            script: None,
        }
    }

    pub(super) fn block(&mut self, blocker: Blocker) {
        self.session.state.lock().blocker = Some(blocker);
        self.blocks = true;
    }

    /// Waits for the end of a `COPY`'s reply, and fails with an error that came after its last row.
    pub async fn await_last_reply(&self) -> Result<(), Error> {
        let client = self.session.state.lock().client.clone().ok_or_else(super::closed)?;
        self.session.barrier(&client).await?;
        let seen = self.session.link.wire.seen.lock();
        seen.cause.clone().filter(|_| seen.copy_failed).map_or(Ok(()), Err)
    }

    /// From now on dropping it only leaves replies unread.
    pub fn may_be_dropped(&mut self) {
        self.leaves = Some(Backlog::Unread);
    }

    /// Queues `request` behind whatever the transaction still has to send, and then opens the gate.
    /// The driver queues a request on its first poll, so all of it takes one round trip.
    pub(super) async fn send<T>(
        &self,
        client: &Client,
        mut gate: Option<MutexGuard<'_, ()>>,
        effect: Effect,
        mut request: Pin<&mut impl Future<Output = Result<T, tokio_postgres::Error>>>,
    ) -> Result<T, Error> {
        let prelude = self.session.take_prelude();
        let request = poll_fn(|cx| {
            let poll = request.as_mut().poll(cx);
            gate = None;
            poll
        });
        let Some(prelude) = prelude else { return Ok(request.await?) };
        match prelude.send_before(client, request).await {
            (Err(error), _, reply) => {
                let ran_alone = reply.is_ok() && effect == Effect::CommitsAlone;
                Err(self.session.begin_failed(error.into(), self.number, ran_alone))
            }
            (_, Err(error), _) => Err(error.into()),
            (_, _, reply) => Ok(reply?),
        }
    }

    /// Its last reply has come.
    pub fn succeed(mut self) {
        self.leaves = None;
        let mut state = self.session.state.lock();
        state.answered = state.answered.max(self.number);
        state.backlog.take_if(|(_, number)| *number < self.number);
    }

    /// Nothing more is coming for it, and it did nothing.
    pub(super) fn withdraw(mut self) {
        self.leaves = None;
        #[cfg(feature = "testing")]
        self.script.take();
    }

    /// Ends it with `error`, once the status that the error left is known, and returns the best
    /// account of what happened.
    pub async fn fail(self, error: Error) -> Error {
        let wire = &self.session.link.wire;
        let error = match error.kind() {
            ErrorKind::ConnectionLost if error.sqlstate().is_none() => wire.closed().await,
            ErrorKind::Other if is_garbled_reply(&error) => {
                let error = error.causing(ErrorKind::ConnectionLost, "the connection was given up");
                self.session.link.sever(error.clone());
                error
            }
            ErrorKind::Database => {
                wire.settled().await;
                self.session.explain(error)
            }
            _ => error,
        };
        let mut state = self.session.state.lock();
        state.answered = state.answered.max(self.number);
        drop(state);
        self.withdraw();
        error
    }

    pub async fn finish<T>(self, result: Result<T, Error>) -> Result<T, Error> {
        match result {
            Ok(output) => {
                self.succeed();
                Ok(output)
            }
            Err(error) => Err(Box::pin(self.fail(error)).await),
        }
    }

    pub fn session(&self) -> &Arc<Session> {
        &self.session
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        let mut state = self.session.state.lock();
        state.in_flight -= 1;
        if self.blocks {
            state.blocker = None;
        }
        if let Some(left) = self.leaves {
            let (before, number) = state.backlog.unwrap_or((left, 0));
            state.backlog = Some((left.max(before), self.number.max(number)));
            if left == Backlog::Abandoned {
                let seen = self.session.link.wire.seen.lock();
                state.transaction.spoil(seen.status, seen.ended);
            }
        }
        #[cfg(feature = "testing")]
        if let Some(line) = self.script.take() {
            state.rehearsal.record(line);
        }
        let is_stuck = state.in_flight == 0 && matches!(state.backlog, Some((Backlog::Abandoned, _)));
        drop(state);
        if is_stuck {
            drop(self.session.stop_backlog());
        }
    }
}

impl Session {
    /// Keeps the driver's fuller form of the error that aborted the transaction, and says what a
    /// lock timeout of our own means.
    fn explain(&self, error: Error) -> Error {
        let error = self.state.lock().locks.explain(error);
        if let Some(cause) = self.link.wire.seen.lock().cause.as_mut()
            && error.to_string().ends_with(&cause.to_string())
        {
            *cause = error.clone();
        }
        error
    }
}
