//! The current context, as the application sees it.

mod ambient;
#[cfg(feature = "postgres")]
pub(crate) mod callers;
#[cfg(feature = "adapter")]
pub(super) mod for_adapters;
pub(crate) mod frame;
mod settings;
pub(super) mod share;

use std::fmt;
use std::future::Future;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::task::JoinHandle;

use super::Usage;
use super::level::Level;
use super::level::state::{Hooks, RollbackOnly};
use crate::{Error, ErrorKind};
use frame::{Frame, within};

/// The scope or transaction that a future runs in, or none.
///
/// ```
/// use scopepool::{Context, Error, transaction};
///
/// # #[tokio::main] async fn main() -> Result<(), Error> {
/// transaction(async {
///     let context = Context::current();
///     context.after_commit(async { println!("it is safe to send the e-mail") })?;
///     let task = tokio::spawn(context.attach(async { Context::current().in_transaction() }));
///     assert!(task.await.map_err(Error::other)?);
///     Ok::<_, Error>(())
/// })
/// .await
/// # }
/// ```
#[derive(Clone)]
pub struct Context(Option<Arc<Frame>>);

// A panic leaves no context half changed, because the guards clean up while it unwinds.
impl std::panic::UnwindSafe for Context {}
impl std::panic::RefUnwindSafe for Context {}

impl Context {
    /// The context of the future that is being polled.
    ///
    /// ```no_run
    /// # async fn example(context: scopepool::Context) -> Result<(), scopepool::Error> {
    /// let context = scopepool::Context::current();
    /// # Ok(()) }
    /// ```
    pub fn current() -> Self {
        Self(Frame::current())
    }

    /// Makes `future` run in this context, in whatever task. It is the only way into another task,
    /// and [`spawn`] is short for it.
    ///
    /// A transaction rolls back if attached work is unfinished when its body returns, or was dropped halfway. Work that
    /// outlives a scope continues as if outside any context.
    ///
    /// ```no_run
    /// # async fn example(context: scopepool::Context) -> Result<(), scopepool::Error> {
    /// let task = tokio::spawn(context.attach(async { "inside" }));
    /// # Ok(()) }
    /// ```
    pub fn attach<F: Future>(&self, future: F) -> impl Future<Output = F::Output> + use<F> {
        let joined = self.level().ok().and_then(|level| level.join().ok());
        let frame =
            self.0.as_ref().map(|frame| if joined.is_some() { frame.clone() } else { frame.detach() });
        // Boxed, because an async block would otherwise have room for two copies of the future.
        let future = Box::pin(within(frame, future));
        async move {
            let mut joined = joined;
            joined.iter_mut().for_each(|joined| {
                joined.unfinished = Some("attached work panicked or was cancelled before it finished")
            });
            let output = future.await;
            joined.iter_mut().for_each(|joined| joined.unfinished = None);
            output
        }
    }

    /// Whether this is a transaction.
    ///
    /// ```no_run
    /// # async fn example(context: scopepool::Context) -> Result<(), scopepool::Error> {
    /// if context.in_transaction() {
    ///     println!("nothing is stored until the commit");
    /// }
    /// # Ok(()) }
    /// ```
    pub fn in_transaction(&self) -> bool {
        self.level().is_ok()
    }

    /// Makes the transaction roll back, however its body ends. In a `Nested` body it undoes that body.
    ///
    /// ```no_run
    /// # async fn example(context: scopepool::Context) -> Result<(), scopepool::Error> {
    /// context.set_rollback_only()?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Misuse`](crate::ErrorKind::Misuse) if this is not a transaction. It also fails once that has ended.
    pub fn set_rollback_only(&self) -> Result<(), Error> {
        let level = self.level()?;
        level.check_open()?;
        let cause =
            Error::plain(ErrorKind::RolledBack, "rolled back: the transaction was marked rollback-only");
        level.mark_rollback_only(level.id, RollbackOnly::Marked(cause));
        Ok(())
    }

    /// Runs `hook` inside the transaction, just before it commits. If it fails, the transaction rolls back.
    ///
    /// ```no_run
    /// # async fn example(context: scopepool::Context) -> Result<(), scopepool::Error> {
    /// context.before_commit(async { Ok(println!("the last chance to object")) })?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Misuse`](crate::ErrorKind::Misuse) if this is not a transaction. It also fails once that has ended. If the
    /// hook panics, the transaction rolls back and the panic goes on to its caller.
    pub fn before_commit(
        &self,
        hook: impl Future<Output = Result<(), Error>> + Send + 'static,
    ) -> Result<(), Error> {
        self.level()?.add_hooks(Hooks { before_commit: vec![self.hook(hook)?], ..Hooks::default() })
    }

    /// Runs `hook` once the transaction has committed and its connections are back, in a scope of
    /// its own. It does not run if its savepoint is undone, or if the outcome is in doubt.
    ///
    /// ```no_run
    /// # async fn example(context: scopepool::Context) -> Result<(), scopepool::Error> {
    /// context.after_commit(async { println!("it is safe to send the e-mail") })?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Misuse`](crate::ErrorKind::Misuse) if this is not a transaction. It also fails once that has ended. If the
    /// hook panics, that is logged, the other hooks run, and the transaction's result stands.
    pub fn after_commit(&self, hook: impl Future<Output = ()> + Send + 'static) -> Result<(), Error> {
        self.level()?.add_hooks(Hooks { after_commit: vec![self.hook(hook)?], ..Hooks::default() })
    }

    /// Runs `hook` when the transaction has ended, if it or the hook's savepoint was rolled back.
    ///
    /// ```no_run
    /// # async fn example(context: scopepool::Context) -> Result<(), scopepool::Error> {
    /// context.after_rollback(async { println!("the reservation is void") })?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As [`after_commit`](Self::after_commit).
    pub fn after_rollback(&self, hook: impl Future<Output = ()> + Send + 'static) -> Result<(), Error> {
        self.level()?.add_hooks(Hooks { after_rollback: vec![self.hook(hook)?], ..Hooks::default() })
    }

    /// Returns a scope's clean, idle connections to their pools, before slow work elsewhere, and
    /// says how many. Its handles go on working. A transaction releases nothing.
    ///
    /// ```no_run
    /// # async fn example(context: scopepool::Context) -> Result<(), scopepool::Error> {
    /// let released = context.release_clean();
    /// # Ok(()) }
    /// ```
    pub fn release_clean(&self) -> usize {
        self.0.as_ref().map_or(0, |frame| frame.connections.release_clean(|_, _| true, usize::MAX))
    }

    /// How many statements this context and those inside it have run, and how long they have waited. A `Nested` body, and one
    /// that has joined a transaction, share that transaction's usage. Outside any context it is zero.
    ///
    /// ```no_run
    /// let usage = scopepool::Context::current().usage();
    /// println!("{} statements in {:?}", usage.statements, usage.time);
    /// ```
    pub fn usage(&self) -> Usage {
        self.0.as_ref().map(|frame| frame.connections.usage.read()).unwrap_or_default()
    }

    fn level(&self) -> Result<&Level, Error> {
        self.0.as_ref().and_then(|frame| frame.transaction()).ok_or_else(no_transaction)
    }

    fn hook<F: Future + Send + 'static>(&self, hook: F) -> Result<BoxFuture<'static, F::Output>, Error> {
        Ok(Box::pin(self.0.as_ref().ok_or_else(no_transaction)?.keep_settings_for(hook)))
    }
}

fn no_transaction() -> Error {
    Error::misuse("this needs a transaction, and none is current; use `transaction` or `attach`")
}

/// [`tokio::spawn`], with the task [attached](Context::attach) to the current context.
///
/// In a transaction, await the task before the body returns, or the transaction rolls back.
///
/// Do not use it for work that serves several callers, such as the batches of a `DataLoader` that requests share. Each
/// batch would run in its first caller's transaction, and give that tenant's rows to the others.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), scopepool::Error> {
/// scopepool::transaction(async {
///     let task = scopepool::spawn(async { scopepool::Context::current().in_transaction() });
///     assert!(task.await.map_err(scopepool::Error::other)?);
///     Ok(())
/// })
/// .await
/// # }
/// ```
///
/// # Panics
///
/// Outside a Tokio runtime.
#[track_caller]
pub fn spawn<F: Future<Output: Send + 'static> + Send + 'static>(future: F) -> JoinHandle<F::Output> {
    tokio::spawn(Context::current().attach(future))
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match &self.0 {
            None => "Context(none)",
            Some(frame) if frame.transaction().is_some() => "Context(transaction)",
            Some(_) => "Context(scope)",
        })
    }
}
