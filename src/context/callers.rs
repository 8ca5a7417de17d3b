//! The contexts that cannot end before a statement does, and so cannot let go of their locks.

use std::sync::{Arc, Weak};

use super::frame::Frame;
use super::held::Held;
use super::ledger::Ledger;
use super::store::Store;

/// The context of a statement, and those that it suspends. It keeps none of them alive.
#[derive(Clone, Default)]
pub(crate) struct Callers(Vec<(Caller, Relation)>);

#[derive(Clone)]
enum Caller {
    Transaction(Weak<Ledger>),
    Scope(Weak<Store>),
}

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
                let caller = match frame.transaction() {
                    Some(unit) => Caller::Transaction(Arc::downgrade(&unit.ledger)),
                    None => Caller::Scope(Arc::downgrade(&frame.store)),
                };
                (
                    caller,
                    if Arc::ptr_eq(&frame.store, &current.store) {
                        Relation::Own
                    } else {
                        Relation::Suspended
                    },
                )
            });
            Self(callers.collect())
        })
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Their connections that are in a transaction now.
    pub fn connections(&self) -> Vec<(Arc<dyn Held>, Relation)> {
        let of = |caller: &Caller| match caller {
            Caller::Transaction(ledger) => Some(
                ledger.upgrade()?.books.lock().branches.iter().map(|branch| branch.held.clone()).collect(),
            ),
            Caller::Scope(store) => Some(store.upgrade()?.in_local_transactions()),
        };
        let all = self.0.iter().map(|(caller, relation)| (of(caller).unwrap_or_default(), *relation));
        all.flat_map(|(held, relation)| held.into_iter().map(move |held| (held, relation))).collect()
    }
}
