//! One connection of sqlx's: dialling it, and lending it.
//!
//! sqlx's `Transaction` can own a connection only as a `PoolConnection`, and tells of its end only by
//! returning it to its pool. So each connection has a pool of sqlx's to itself, and stays checked out of it.

use std::pin::pin;
use std::sync::Arc;

use std::time::Duration;

use sqlx::pool::{PoolConnection, PoolOptions};
use sqlx::{ConnectOptions, Connection};
use tokio::select;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep};

use super::stopper::{GRACE, Stopper};
use crate::Backend;
use crate::backend::{Greeting, Pooler, Redial};

/// sqlx's pool retries a refused dial and keeps the reason to itself. After this long, we ask for it.
const SILENT_DIAL: Duration = Duration::from_millis(500);
/// A timeout for sqlx's pool that never runs out, since scopepool enforces the deadlines.
const NEVER: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

pub(crate) struct Link<DB: Backend> {
    /// `None` while it is lent, and once it has not come back.
    connection: Option<PoolConnection<DB>>,
    pub(super) home: Arc<Home<DB>>,
    stopper: Stopper,
    /// Whether it could write when it was dialled.
    pub was_writable: bool,
    /// See [`Greeting::has_standby`].
    pub has_standby: bool,
    pub dialled_at: Instant,
    pub pooler: Option<Pooler>,
    /// See [`Greeting::reset`].
    pub reset: Option<String>,
}

/// A connection's own pool of sqlx's, and what is seen to happen there.
pub(super) struct Home<DB: Backend> {
    pub pool: sqlx::Pool<DB>,
    pub released: Arc<Notify>,
    /// How often sqlx has dialled. It does so again if the borrower has detached the connection, or that failed on its
    /// way back.
    dials: watch::Receiver<usize>,
}

impl<DB: Backend> Home<DB> {
    /// Runs work that takes the connection from this pool. It fails if the connection is gone.
    pub async fn unless_lost<T>(&self, work: impl Future<Output = sqlx::Result<T>>) -> sqlx::Result<T> {
        let mut dials = self.dials.clone();
        select! {
            biased;
            result = work => result,
            _ = dials.wait_for(|dials| *dials > 1) => Err(not_returned()),
        }
    }
}

impl<DB: Backend> Link<DB> {
    pub async fn dial(redial: Redial<DB>, told_of_pooler: Option<bool>) -> sqlx::Result<Self> {
        let options = &redial.own;
        let ((counted, dials), released) = (watch::channel(0), Arc::new(Notify::new()));
        let told = released.clone();
        let pool = PoolOptions::<DB>::new()
            .max_connections(1)
            .max_lifetime(None)
            .idle_timeout(None)
            .acquire_timeout(NEVER)
            .acquire_slow_threshold(NEVER)
            .test_before_acquire(false)
            .after_connect(move |_, _| {
                counted.send_modify(|dials| *dials += 1);
                // A second connection would have none of the first one's transaction and settings, so nobody gets it.
                if *counted.borrow() == 1 {
                    Box::pin(async { Ok(()) })
                } else {
                    Box::pin(std::future::pending())
                }
            })
            .after_release(move |connection, _| {
                // `notify_one` would store a notification that came too late for one loan, which would then end the
                // next loan.
                told.notify_waiters();
                Box::pin(async { DB::after_release(connection).await.map(|()| true) })
            })
            .connect_lazy_with(options.clone());
        let reason = async {
            sleep(SILENT_DIAL).await;
            options.connect().await?.close().await
        };
        let mut connection = select! {
            connection = pool.acquire() => connection?,
            Err(reason) = reason => return Err(reason),
        };
        let Greeting { stop, is_writable: was_writable, has_standby, reset } =
            DB::greet(&mut connection, redial).await?;
        let pooler = DB::pooler(&mut connection, told_of_pooler).await?;
        let stopper = Stopper(pooler.is_none().then_some(stop));
        let home = Arc::new(Home { pool, released, dials });
        Ok(Self {
            connection: Some(connection),
            home,
            stopper,
            was_writable,
            has_standby,
            dialled_at: Instant::now(),
            pooler,
            reset,
        })
    }

    pub fn connection(&mut self) -> sqlx::Result<&mut DB::Connection> {
        self.connection.as_deref_mut().ok_or_else(not_returned)
    }

    pub(super) fn stopper(&self) -> Stopper {
        self.stopper.clone()
    }

    pub fn take_out(&mut self) -> sqlx::Result<PoolConnection<DB>> {
        self.connection.take().ok_or_else(not_returned)
    }

    /// Waits for the connection that was taken out. `held` ends when the borrower has dropped it.
    pub async fn take_back(&mut self, held: impl Future<Output = ()>) -> sqlx::Result<()> {
        let mut back = pin!(self.home.unless_lost(self.home.pool.acquire()));
        let back = select! {
            biased;
            // sqlx now waits for whatever the borrower has left running.
            () = held => self.stopper.run(async { sleep(5 * GRACE).await }, back).await,
            back = &mut back => back,
        };
        self.connection = Some(back.map_err(|_| not_returned())?);
        Ok(())
    }

    /// Without `says_goodbye` it does not wait for anything that may still be running.
    pub async fn close(mut self, says_goodbye: bool) {
        // From this call on, a connection that is still lent closes when it is dropped.
        drop(self.home.pool.close());
        if let Some(connection) = self.connection.take_if(|_| says_goodbye) {
            let _it_is_gone_either_way = connection.close().await;
        }
    }
}

impl<DB: Backend> Drop for Link<DB> {
    fn drop(&mut self) {
        // If it were only dropped, sqlx would return it to its pool in a new task, and wait there for its
        // statement.
        self.connection.take().map(PoolConnection::detach);
    }
}

fn not_returned() -> sqlx::Error {
    sqlx::Error::Protocol("the connection was lent, and did not come back".into())
}
