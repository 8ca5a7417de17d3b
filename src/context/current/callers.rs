//! The contexts that cannot end before a statement does, and so cannot release their locks while it waits.

use std::sync::{Arc, Weak};

use super::frame::Frame;
use crate::context::connections::Connections;
use crate::context::level::state::SharedTransaction;
use crate::pool::AnyCheckout;

/// The context of a statement, and those that it suspends. It keeps none of them alive.
#[derive(Clone, Default)]
pub(crate) struct Callers(Vec<(Weak<Connections>, Weak<SharedTransaction>, Relation)>);

#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Relation {
    /// The statement's own context.
    Own,
    Suspended,
}

impl Callers {
    pub fn current() -> Self {
        Frame::with_current(|current| {
            let Some(current) = current else { return Self::default() };
            let own = std::iter::once(&**current).filter(|frame| frame.transaction().is_some());
            let callers = own.chain(current.suspended()).map(|frame| {
                let transaction =
                    frame.transaction().map_or_else(Weak::new, |level| Arc::downgrade(&level.transaction));
                let is_own = Arc::ptr_eq(&frame.connections, &current.connections);
                (
                    Arc::downgrade(&frame.connections),
                    transaction,
                    if is_own { Relation::Own } else { Relation::Suspended },
                )
            });
            Self(callers.collect())
        })
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the connections of these contexts that are in a transaction now.
    pub fn connections(&self) -> Vec<(Arc<dyn AnyCheckout>, Relation)> {
        let mut all = Vec::new();
        for (connections, transaction, relation) in &self.0 {
            let held = match transaction.upgrade() {
                Some(transaction) => {
                    transaction.state.lock().branches.iter().map(|branch| branch.held.clone()).collect()
                }
                None => connections.upgrade().map(|scope| scope.in_local_transactions()).unwrap_or_default(),
            };
            all.extend(held.into_iter().map(|held| (held, *relation)));
        }
        all
    }
}
