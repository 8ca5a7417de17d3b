//! What a resource must offer to be pooled. Only the author of a [`Manager`] needs this module.

mod decision;
pub(crate) mod dialect;
pub(crate) mod internals;
mod progress;
mod properties;
mod scope_settings;
pub(crate) mod sql_log;
mod two_phase;

use std::future::Future;

pub use decision::{Decision, Outcome, Participant};
pub use progress::{Progress, Role, Standing};
pub use properties::{Begin, Credentials, Isolation, Properties, Savepoint};
pub use scope_settings::ScopeSettings;
pub use two_phase::TwoPhase;

pub use crate::error::Failure;
use crate::{Error, ErrorKind};

/// What is left on a connection. Where several apply, report the first.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Condition {
    /// A transaction is open. The pool calls [`Manager::rollback`].
    InTransaction,
    /// Session state may be set. The pool calls [`Manager::reset`].
    Dirty,
    /// Work that nobody waits for may be running, or [`ScopeSettings`] are still in force. The pool calls
    /// [`Manager::interrupt`].
    Busy,
    /// The server may have set session state on which its holder does not rely, as a trigger can. A context treats the
    /// connection as clean. Before another borrower gets it, the pool calls [`Manager::reset`].
    ResetDue,
    /// Fit for the next borrower as it is.
    Clean,
}

/// Whether a branch has changed anything.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Writes {
    /// It only read.
    None,
    /// It wrote.
    Some,
    /// It wrote and cannot be prepared, so in a two-phase commit it must be the decider.
    Unpreparable,
}

/// Opens and looks after the connections of one resource.
///
/// Only [`connect`](Self::connect) is required. Connections are reached through `&`, because
/// several handles can share one; keep what needs `&mut` behind a lock of your own.
///
/// The pool gives its own calls a deadline and survives a panic in them: the connection is
/// destroyed and its slot is free again. Synchronous methods must not block.
///
/// ```
/// use scopepool::{Credentials, Error, Manager, Pool};
///
/// struct Buffers;
///
/// impl Manager for Buffers {
///     type Connection = std::sync::Mutex<Vec<u8>>;
///
///     async fn connect(&self, _: Option<&Credentials>) -> Result<Self::Connection, Error> {
///         Ok(Vec::with_capacity(4096).into())
///     }
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), Error> {
/// let pool = Pool::builder(Buffers).build()?;
/// let room = pool.get().await?.run(async |buffer| Ok(buffer.lock().unwrap().capacity())).await?;
/// assert!(room >= 4096);
/// # Ok(()) }
/// ```
#[allow(unused_variables)]
pub trait Manager: Send + Sync + Sized + 'static {
    /// A physical connection.
    type Connection: Send + Sync + 'static;

    /// Opens a connection, as the resource's default user if there are no credentials.
    ///
    /// An error of kind [`ErrorKind::Rejected`] or [`ErrorKind::Config`] goes to the waiters at
    /// once. After any other the pool backs off and tries again.
    fn connect(
        &self,
        credentials: Option<&Credentials>,
    ) -> impl Future<Output = Result<Self::Connection, Error>> + Send;

    /// Checks the manager's own settings when the pool is built.
    fn validate(&self) -> Result<(), Error> {
        Ok(())
    }

    /// Proves that an idle connection still works.
    fn check(&self, connection: &Self::Connection) -> impl Future<Output = Result<(), Error>> + Send {
        async { Ok(()) }
    }

    /// Why the connection is broken, if that is known without I/O. An error of kind [`ErrorKind::InDoubt`] says
    /// that work has escaped its open transaction, which destroying the connection will not undo.
    fn fault(&self, connection: &Self::Connection) -> Option<Error> {
        None
    }

    /// What is left on the connection, as far as is known without I/O.
    fn condition(&self, connection: &Self::Connection) -> Condition {
        Condition::Clean
    }

    /// Takes what the after-connect hook has just set up as the connection's clean state.
    fn mark_clean(&self, connection: &Self::Connection) {}

    /// Which connections an operation's error affects. By default a lost connection is fatal.
    fn classify(&self, connection: &Self::Connection, error: &Error) -> Failure {
        if error.kind() == ErrorKind::ConnectionLost { Failure::Fatal } else { Failure::Ordinary }
    }

    /// Stops work whose caller has gone. By default it fails, so the connection is destroyed.
    fn interrupt(&self, connection: &Self::Connection) -> impl Future<Output = Result<(), Error>> + Send {
        unsupported("stopping an abandoned operation")
    }

    /// Removes session state and returns to the default [`Properties`]. By default it fails, so
    /// the connection is destroyed.
    fn reset(&self, connection: &Self::Connection) -> impl Future<Output = Result<(), Error>> + Send {
        unsupported("resetting a connection")
    }

    /// Closes the connection and ends its open work. A stale handle may keep the value alive, so
    /// do not leave to `Drop` what must happen now.
    fn disconnect(&self, connection: &Self::Connection) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// Sets the properties of work outside a transaction. Called only when they change.
    fn configure(
        &self,
        connection: &Self::Connection,
        properties: Properties,
    ) -> impl Future<Output = Result<(), Error>> + Send {
        unsupported("an isolation level or read-only mode")
    }

    /// Whether the resource has transactions. One without is never shared or enlisted. One that
    /// also implements [`TwoPhase`] can commit together with others.
    fn has_transactions(&self) -> bool {
        false
    }

    /// Whether only the newest of the handles that share a connection may use it.
    fn one_active_handle(&self) -> bool {
        false
    }

    /// Whether operations from [`Handle::run`](crate::Handle::run) leave nothing behind and can
    /// overlap, so that a [pipelined](crate::Pool::pipelined) view may run several callers' on one
    /// connection. If not, each gets a connection to itself.
    fn can_pipeline(&self) -> bool {
        false
    }

    /// Begins a transaction, now or together with the next operation.
    fn begin(
        &self,
        connection: &Self::Connection,
        begin: &Begin,
    ) -> impl Future<Output = Result<(), Error>> + Send {
        unsupported("transactions")
    }

    /// Commits. Fail with [`ErrorKind::RolledBack`] when it is certain that nothing committed; any
    /// other error is reported as [`ErrorKind::InDoubt`].
    fn commit(&self, connection: &Self::Connection) -> impl Future<Output = Result<(), Error>> + Send {
        unsupported("transactions")
    }

    /// Rolls back. It can be called after a `begin` that failed or was cancelled.
    fn rollback(&self, connection: &Self::Connection) -> impl Future<Output = Result<(), Error>> + Send {
        unsupported("transactions")
    }

    /// Opens a savepoint. An error of kind [`ErrorKind::Misuse`] says that nothing was sent; any other ends the
    /// transaction.
    fn savepoint(
        &self,
        connection: &Self::Connection,
        savepoint: &Savepoint,
    ) -> impl Future<Output = Result<(), Error>> + Send {
        unsupported("savepoints")
    }

    /// Fails if the work since the savepoint cannot be kept. Every branch is asked before any releases.
    fn verify_savepoint(
        &self,
        connection: &Self::Connection,
        savepoint: &Savepoint,
    ) -> impl Future<Output = Result<(), Error>> + Send {
        async { Ok(()) }
    }

    /// Closes a savepoint, keeping the work since it or undoing it.
    fn close_savepoint(
        &self,
        connection: &Self::Connection,
        savepoint: &Savepoint,
        outcome: Outcome,
    ) -> impl Future<Output = Result<(), Error>> + Send {
        unsupported("savepoints")
    }

    /// Whether the open transaction wrote. Asked only of a transaction with several branches; an
    /// error rolls all of them back.
    fn writes(&self, connection: &Self::Connection) -> impl Future<Output = Result<Writes, Error>> + Send {
        async { Ok(Writes::Some) }
    }

    /// Bounds lock waits until the open transaction ends, because it could now wait for another
    /// connection of the same caller, which the resource cannot see as a deadlock.
    fn limit_lock_waits(&self, connection: &Self::Connection) {}

    /// Returns the server's replication position, for [`Pool::with_replicas`](crate::Pool::with_replicas). After an
    /// error a replica is skipped, but an error of kind [`ErrorKind::Misuse`] fails the reads.
    fn standing(
        &self,
        connection: &Self::Connection,
        role: Role,
    ) -> impl Future<Output = Result<Standing, Error>> + Send {
        unsupported("replicas")
    }

    /// Hooks that only the project's own managers implement.
    #[doc(hidden)]
    fn internals(&self) -> &dyn internals::Internals<Self::Connection> {
        &()
    }
}

async fn unsupported<T>(what: &'static str) -> Result<T, Error> {
    Err(Error::misuse(format!("this resource does not support {what}")))
}
