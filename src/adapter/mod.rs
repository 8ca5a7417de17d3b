//! For the author of an adapter: a [`Manager`] over a library whose connections need `&mut`.
//!
//! [`Exclusive`] keeps such a connection in a task of its own, and runs work on it in turn. [`Handle::operate`] makes
//! that work an operation of the current context, and [`Effects`] describes what its SQL does.
//!
//! ```
//! use futures_util::TryStreamExt;
//! use scopepool::adapter::{Effects, Exclusive, Limits};
//! use scopepool::{Credentials, Error, Manager, Pool};
//!
//! struct Counters;
//!
//! impl Manager for Counters {
//!     type Connection = Exclusive<u32>;
//!
//!     async fn connect(&self, _: Option<&Credentials>) -> Result<Exclusive<u32>, Error> {
//!         Ok(Exclusive::new(0, Limits::default()))
//!     }
//! }
//!
//! # #[tokio::main] async fn main() -> Result<(), Error> {
//! let handle = Pool::builder(Counters).build()?.get().await?;
//! let count_twice = |counter: &Exclusive<u32>| {
//!     counter.submit(|count, outlet| {
//!         Box::pin(async move {
//!             *count += 2;
//!             outlet.send(*count - 1, 4).await;
//!             Ok(*count)
//!         })
//!     })
//! };
//! let replies = handle.operate(Effects::default(), count_twice).await?;
//! assert_eq!(replies.try_collect::<Vec<_>>().await?, [1, 2]);
//! # Ok(()) }
//! ```

pub(crate) mod borrower;
pub(crate) mod exclusive;
mod limits;
mod outlet;
mod replies;

pub use exclusive::Exclusive;
pub use limits::Limits;
pub use outlet::Outlet;
pub use replies::Replies;

use crate::handle::Occupancy;
use crate::rules::refusals::check_context;
use crate::rules::unfinished::check_retention;
pub use crate::sql::{Access, Control, Dialect, Effects, SessionState};
use crate::{Error, Handle, Manager};

impl<M: Manager> Handle<M> {
    /// Like [`run`](Self::run), for work that `submit` gives to an [`Exclusive`]. The operation ends
    /// when that work does, whether or not its replies are being polled.
    ///
    /// It refuses what the context does not allow, such as a `COMMIT` in a managed transaction. Dropping the replies
    /// before the first one marks a transaction rollback-only. Dropping them later does not.
    pub async fn operate<T>(
        &self,
        effects: Effects,
        submit: impl FnOnce(&M::Connection) -> Replies<T>,
    ) -> Result<Replies<T>, Error> {
        let mut lease = self.lease(Occupancy::Long).await?;
        if effects.access == Access::Reads {
            lease.only_reads();
        }
        let allowed = check_context(&effects, lease.is_in_transaction(), lease.sharing());
        match allowed.and_then(|()| check_retention(&effects, lease.retention)) {
            Ok(()) => {
                self.note_statement(&mut lease, &effects);
                Ok(submit(lease.connection()).ending(lease))
            }
            Err(refusal) => Err(lease.fail(refusal)),
        }
    }
}
