//! What a handle remembers between uses, and the checks that follow from it.

use std::sync::Arc;

use super::lease::ShortHold;
use crate::context::{Frame, Level};
use crate::manager::{Condition, Properties};
use crate::pool::{AnyCheckout, Checkout, DrainPass, Sharing};
use crate::{Error, ErrorKind, Manager, Pool};

/// What a handle remembers between uses.
pub(super) struct Binding<M: Manager> {
    pub properties: Properties,
    /// The connection that the handle holds itself.
    pub own: Option<Arc<Checkout<M>>>,
    /// The transaction that `own` is a branch of.
    pub enlisted: Option<Level>,
    /// Whether it keeps a connection when used outside any context, or borrows one each time.
    pub keeps: bool,
    pub short_hold: Option<Arc<ShortHold<M>>>,
    /// The open transaction that it belongs to: the one that it was obtained in, or else first used in.
    pub transaction: Option<Level>,
    /// Whether the handle was obtained in `transaction`, in which case no other transaction may use it.
    is_from_there: bool,
    pub stale: Option<Error>,
    /// Shows others that the handle is alive: to the local transaction that it has begun, and to a resource that allows only
    /// one active handle.
    pub token: Option<Arc<()>>,
    /// Whether its latest operation ran outside a transaction on a replica, on a connection without session state.
    pub ran_alone_on_a_replica: bool,
    /// Held while the handle moves from one server to another, so that a drain lets it have the next connection.
    pub pass: Option<DrainPass>,
}

impl<M: Manager> Binding<M> {
    /// A handle keeps a connection that it starts with, and belongs to the transaction it came from.
    #[inline]
    pub fn new(properties: Properties, own: Option<Arc<Checkout<M>>>, origin: Option<Level>) -> Self {
        let (keeps, is_from_there, transaction) = (own.is_some(), origin.is_some(), origin);
        let (enlisted, short_hold, stale, token, ran_alone_on_a_replica, pass) = Default::default();
        Self {
            properties,
            own,
            enlisted,
            keeps,
            short_hold,
            transaction,
            is_from_there,
            stale,
            token,
            ran_alone_on_a_replica,
            pass,
        }
    }

    /// Fails if the handle is stale, or may not be used in `frame`.
    pub fn check(&mut self, pool: &Pool<M>, frame: Option<&Frame>) -> Result<(), Error> {
        let current = frame.and_then(Frame::transaction);
        if let Some(own) =
            self.transaction.as_ref().filter(|own| !current.is_some_and(|level| level.same_transaction(own)))
        {
            if !own.transaction_is_open() {
                (self.transaction, self.is_from_there) = (None, false);
                if pool.shared.settings.stale_after_transaction && pool.sharing != Sharing::Unshareable {
                    let message =
                        "the handle went stale when its transaction ended (stale_after_transaction)";
                    self.stale.get_or_insert(Error::plain(ErrorKind::Stale, message));
                }
            } else if !frame.is_some_and(|frame| frame.reaches(own))
                && (self.is_from_there || current.is_none())
            {
                return Err(Error::misuse(
                    "this handle belongs to a transaction that is open but not current here; to use it in another \
                     task, spawn `Context::current().attach(future)`",
                ));
            }
        }
        self.stale.clone().map_or(Ok(()), Err)
    }

    /// Whether the handle has a connection of its own, or will get one when it is next used.
    pub fn has_own(&self) -> bool {
        self.keeps || self.own.is_some() || self.enlisted.is_some()
    }

    pub fn has_begun(&self) -> bool {
        self.enlisted.as_ref().is_some_and(Level::transaction_is_open)
            || self.own.as_ref().is_some_and(|own| own.condition() == Condition::InTransaction)
    }

    pub fn local_transaction(&self) -> Option<Arc<Checkout<M>>> {
        let own = self.own.clone().filter(|_| self.enlisted.is_none());
        own.or_else(|| self.short_hold.as_ref()?.held())
            .filter(|held| held.condition() == Condition::InTransaction)
    }
}
