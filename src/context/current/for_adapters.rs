//! What an adapter needs to know of a context in order to lend its connection.

use std::sync::Arc;

use super::ambient::Ambient;
use super::{Context, Frame};
use crate::Error;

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

    /// Whether this context, or one that it suspends, is at the level of `outer` or in a savepoint inside that level.
    fn is_inside(&self, outer: &Self) -> bool;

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

    fn is_inside(&self, outer: &Self) -> bool {
        let Some((frame, outer)) = self.0.as_ref().zip(outer.level().ok()) else { return false };
        frame
            .chain()
            .filter_map(Frame::transaction)
            .any(|own| own.same_transaction(outer) && own.id >= outer.id)
    }

    fn note_conflict(&self, error: &Error) {
        self.level().into_iter().for_each(|level| level.note_conflict(error));
    }
}
