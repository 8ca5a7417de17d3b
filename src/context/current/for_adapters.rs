//! What an adapter needs to know of a context in order to lend its connection.

use std::sync::Arc;

use super::ambient::Ambient;
use super::frame::within;
use super::{Context, Frame};
use crate::Error;
use crate::context::level::Level;

impl Context {
    /// Returns a new scope with the settings that are in force in `frame`. It is part of the same activity, and
    /// suspends nothing.
    pub(crate) fn apart_from(frame: &Frame) -> Self {
        let (mut scope, in_force) = (Frame::for_hook(None, frame.activity.clone()), frame.in_force());
        Arc::make_mut(&mut scope).settings = Ambient { inherited: in_force.clone(), unapplied: in_force };
        Self(Some(scope))
    }
}

/// The methods of a [`Context`] that only the project's own adapters use.
pub trait ContextExt {
    /// Whether its work must not write, whatever the mode of its transaction.
    fn is_read_only(&self) -> bool;

    /// Whether it is neither a scope nor a transaction.
    fn is_none(&self) -> bool;

    /// Whether its statements run in a managed transaction, as all do in the test sandbox.
    fn is_managed(&self) -> bool;

    /// Returns a copy of this context that is nested in the current one, as
    /// [`OpenTransaction::run`](crate::OpenTransaction::run) makes. The copy keeps its own settings, and inherits any
    /// others from the current context.
    fn moved_here(&self) -> Self;

    /// Runs `future` in this context. Unlike attached work, it does not keep a transaction from committing.
    fn enter<F: Future>(&self, future: F) -> impl Future<Output = F::Output> + use<Self, F>;

    /// Returns a context that refuses work on any pool, and hooks, with this message. Work that asks to be independent
    /// of its caller's transaction still runs.
    fn refusing(why: &'static str) -> Self;

    /// Reports an error that the pool has not seen to the transaction, so that `retry` can run it again.
    fn note_conflict(&self, error: &Error);
}

impl ContextExt for Context {
    fn is_read_only(&self) -> bool {
        self.0.as_ref().is_some_and(|frame| frame.is_read_only)
    }

    fn is_none(&self) -> bool {
        self.0.is_none()
    }

    fn is_managed(&self) -> bool {
        self.0.as_ref().is_some_and(|frame| frame.transaction().is_some() || frame.sandbox().is_some())
    }

    fn moved_here(&self) -> Self {
        Self(self.0.as_ref().map(|frame| frame.moved_here()))
    }

    fn enter<F: Future>(&self, future: F) -> impl Future<Output = F::Output> + use<F> {
        within(self.0.clone(), future)
    }

    fn refusing(why: &'static str) -> Self {
        Self(Some(Frame::in_transaction(Level::refusing(why), Frame::current())))
    }

    fn note_conflict(&self, error: &Error) {
        self.level().into_iter().for_each(|level| level.note_conflict(error));
    }
}
