//! Holds one sqlx connection, and converts it between the forms in which it can be lent.
//!
//! sqlx's `Transaction` can own a connection only as a `PoolConnection`, and gives that up only by returning it to its
//! pool. So each connection has a *home pool*: a sqlx pool of its own, which never opens a second connection.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{FutureExt, TryFutureExt, TryStreamExt};
use scopepool::Error;
use scopepool::internal::rules::conninfo::hosts::Wanted;
use sqlx::pool::{PoolConnection, PoolOptions};
use sqlx::{ConnectOptions, Connection, SqlStr, Transaction};
use tokio::select;
use tokio::sync::{Notify, RwLock, oneshot};
use tokio::time::{Instant, sleep};

use super::stopper::{GRACE, Stopper};
use crate::Backend;
use crate::backend::{ConnectionInfo, Options, Pooler, Query, Reconnect};
use crate::errors::connect_error;

/// A timeout for sqlx's pool that never runs out, since scopepool enforces the deadlines.
const NEVER: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

pub(crate) struct Link<DB: Backend> {
    pub held: Held<DB>,
    pub(super) home: sqlx::Pool<DB>,
    /// Notified when the connection starts to return to its home pool.
    pub(super) released: Arc<Notify>,
    stopper: Stopper,
    /// Whether the server accepted writes when the connection opened.
    pub was_writable: bool,
    /// See [`ConnectionInfo::has_standby`].
    pub has_standby: bool,
    pub connected_at: Instant,
    pub pooler: Option<Pooler>,
    /// See [`ConnectionInfo::reset`].
    pub reset: Option<String>,
}

/// The form in which a link has its connection.
pub(crate) enum Held<DB: Backend> {
    Bare(PoolConnection<DB>),
    /// It is inside sqlx's `Transaction`, lent by `begin`. The session ends the transaction itself, and needs sqlx's
    /// type only for code that asks for it.
    Wrapped(Transaction<'static, DB>),
    /// It is lent as one of sqlx's types, or has not come back.
    Out,
}

/// Opens a connection in a new home pool.
async fn open<DB: Backend>(
    options: &Options<DB>,
    released: &Arc<Notify>,
) -> sqlx::Result<(PoolConnection<DB>, sqlx::Pool<DB>)> {
    loop {
        let released = released.clone();
        let home = PoolOptions::<DB>::new()
            .max_connections(1)
            .max_lifetime(None)
            .idle_timeout(None)
            .acquire_timeout(NEVER)
            .acquire_slow_threshold(NEVER)
            .test_before_acquire(false)
            .after_release(move |connection, _| {
                // `notify_one` would store a notification that came too late for one loan, which would then end the
                // next loan.
                released.notify_waiters();
                Box::pin(async { DB::after_release(connection).await.map(|()| true) })
            })
            .connect_lazy_with(options.clone());
        // The first poll reads the options. They are then replaced by unusable ones, so that every later attempt to
        // connect fails at once.
        let mut first = pin!(home.acquire());
        let at_once = tokio::task::unconstrained(&mut first).now_or_never();
        home.set_connect_options(DB::leading_nowhere(options.clone()));
        let result = match at_once {
            Some(result) => result,
            None => first.await,
        };
        match result {
            // sqlx's pool has retried after the server refused it, and does not report the reason for the refusal.
            Err(sqlx::Error::Io(error)) if leads_nowhere(&error) => options.connect().await?.close().await?,
            result => return Ok((result?, home)),
        }
    }
}

fn leads_nowhere(error: &std::io::Error) -> bool {
    matches!(error.kind(), std::io::ErrorKind::InvalidInput | std::io::ErrorKind::Unsupported)
}

impl<DB: Backend> Link<DB> {
    pub async fn connect(reconnect: Reconnect<DB>, told_of_pooler: Option<bool>) -> sqlx::Result<Self> {
        let released = Arc::new(Notify::new());
        let (mut connection, home) = open::<DB>(&reconnect.own, &released).await?;
        let ConnectionInfo { stop, is_writable: was_writable, has_standby, reset } =
            DB::inspect_new(&mut connection, reconnect).await?;
        let pooler = DB::pooler(&mut connection, told_of_pooler).await?;
        Ok(Self {
            held: Held::Bare(connection),
            home,
            released,
            stopper: Stopper::new(stop, pooler.is_some()),
            was_writable,
            has_standby,
            connected_at: Instant::now(),
            pooler,
            reset,
        })
    }

    pub async fn check_role(&mut self, wanted: Wanted) -> Result<(), Error> {
        let ask = |question| async move {
            let rows = DB::fetch_many(self.connection()?, Query::new(SqlStr::from_static(question), None));
            let rows: Vec<_> = rows.try_filter_map(async |step| Ok(step.right())).try_collect().await?;
            DB::text(rows.first().ok_or(sqlx::Error::RowNotFound)?, 0)
        };
        wanted.check(|question| ask(question).map_err(connect_error::<DB>)).await
    }

    pub fn connection(&mut self) -> sqlx::Result<&mut DB::Connection> {
        match &mut self.held {
            Held::Bare(connection) => Ok(connection),
            Held::Wrapped(transaction) => Ok(transaction),
            Held::Out => Err(not_returned()),
        }
    }

    pub(super) fn stopper(&self) -> Stopper {
        self.stopper.clone()
    }

    pub fn is_wrapped(&self) -> bool {
        matches!(self.held, Held::Wrapped(_))
    }

    pub fn take_out(&mut self) -> sqlx::Result<PoolConnection<DB>> {
        match std::mem::replace(&mut self.held, Held::Out) {
            Held::Bare(connection) => Ok(connection),
            _ => Err(not_returned()),
        }
    }

    /// Waits for the connection that was taken out. `held` ends when the borrower has dropped it.
    pub async fn take_back(&mut self, held: impl Future<Output = ()>) -> sqlx::Result<()> {
        let mut back = pin!(self.home.acquire());
        let back = select! {
            biased;
            // sqlx now waits for whatever the borrower has left running.
            () = held => self.stopper.run(async { sleep(5 * GRACE).await }, back).await,
            back = &mut back => back,
        };
        self.held = Held::Bare(back.map_err(|_| not_returned())?);
        Ok(())
    }

    /// Has sqlx begin a transaction or a savepoint, and own the connection. After an error sqlx rolls back one level more.
    pub async fn wrap(&mut self, statement: Option<SqlStr>) -> sqlx::Result<()> {
        match Transaction::begin(self.take_out()?, statement).await {
            Ok(transaction) => self.held = Held::Wrapped(transaction),
            Err(error) => {
                let _a_loss_shows_at_the_next_command = self.take_back(std::future::pending()).await;
                return Err(error);
            }
        }
        Ok(())
    }

    /// Takes the connection back from sqlx's transaction. That ends the innermost level that sqlx has counted, if there
    /// is one: with `commits` the level is committed, and otherwise rolled back. It costs a round trip for a ping.
    pub async fn unwrap(&mut self, commits: bool) -> sqlx::Result<()> {
        let result = match std::mem::replace(&mut self.held, Held::Out) {
            Held::Wrapped(transaction) if commits => transaction.commit().await,
            _ => Ok(()),
        };
        result.and(self.take_back(std::future::pending()).await)
    }

    /// Closes the connection. Without `says_goodbye` it does not wait for anything that may still be running.
    pub async fn close(mut self, says_goodbye: bool) {
        if says_goodbye && let Ok(connection) = self.take_out() {
            let _it_is_gone_either_way = connection.close().await;
        }
    }

    /// Closes a connection that has its own thread, and waits for the thread to end. A thread that waits for a lock
    /// cannot be interrupted, so if this future is dropped, a read lock on `lingering` is held until the thread has
    /// ended.
    pub async fn close_thread(mut self, lingering: Arc<RwLock<()>>) {
        let home = self.home.clone();
        drop(home.close());
        self.held = Held::Out;
        let (mut ended, waiter) = oneshot::channel::<()>();
        tokio::spawn(async move {
            select! {
                () = home.close() => {}
                () = ended.closed() => {
                    let _lingering = lingering.read().await;
                    home.close().await;
                }
            }
        });
        let _it_has_ended = waiter.await;
    }
}

impl<DB: Backend> Drop for Link<DB> {
    fn drop(&mut self) {
        // From this call on, a connection that is lent or wrapped closes when it is dropped.
        drop(self.home.close());
        if matches!(self.held, Held::Bare(_)) {
            // If it were only dropped, sqlx would close it in a new task.
            drop(self.take_out().map(PoolConnection::detach));
        }
    }
}

fn not_returned() -> sqlx::Error {
    sqlx::Error::Protocol("the connection was lent, and did not come back".into())
}
