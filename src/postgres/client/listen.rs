//! `LISTEN` on a connection of its own, which reconnects.

use std::future::Future;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::Stream;
use tokio::sync::mpsc;

use crate::pool::Checkout;
use crate::postgres::{Event, PgPool, Postgres};
use crate::rules::postgres::identifier;
use crate::runtime::{CallSite, backoff, guarded, spawn, unless, within};
use crate::{Error, ErrorKind, Pool};

/// Beyond this many unread events, notifications wait on the server.
const BUFFER: usize = 1024;
/// A dead connection looks just like a quiet channel, so the listener pings the server this often.
const PING_INTERVAL: Duration = Duration::from_secs(5);

/// A stream of notifications; see [`Pool::listen`]. It ends when its pool closes.
///
/// ```no_run
/// use scopepool::postgres::Event;
///
/// # async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
/// let mut listener = pool.listen(&["prices"]).await?;
/// while let Some(event) = listener.recv().await {
///     match event {
///         Event::Notification(changed) => println!("{} changed", changed.payload()),
///         Event::Reconnected => println!("anything may have changed"),
///         _ => {}
///     }
/// }
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "dropping it stops listening"]
pub struct Listener {
    events: mpsc::Receiver<Event>,
    _pool: PgPool,
}

impl Pool<Postgres> {
    /// Listens on channels, over a connection of its own beyond `max_size`. Names are taken exactly
    /// as given, as `pg_notify` takes them. When this returns, no later notification is missed.
    ///
    /// ```no_run
    /// # async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let listener = pool.listen(&["orders"]).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Misuse`](crate::ErrorKind::Misuse) for a name that PostgreSQL cannot have, and otherwise the error of its
    /// first attempt to connect. Later failures are [events](Event).
    #[track_caller]
    pub fn listen(&self, channels: &[&str]) -> impl Future<Output = Result<Listener, Error>> + Send + use<> {
        let (pool, call_site) = (self.clone(), Location::caller());
        let sql: Result<String, Error> =
            channels.iter().map(|name| Ok(format!("LISTEN {};", identifier(name)?))).collect();
        async move {
            let (sender, events) = mpsc::channel(BUFFER);
            let task = Task {
                extra_pool: pool.extra_pool("listener"),
                sql: sql?,
                call_site,
                events: sender.clone(),
            };
            let connection = task.connect().await?;
            let closing = pool.shared.closing();
            spawn(async move {
                unless(closing, unless(sender.closed(), task.keep_listening(connection))).await;
                task.extra_pool.close_within(Duration::ZERO).await;
            });
            Ok(Listener { events, _pool: pool })
        }
    }
}

struct Task {
    extra_pool: PgPool,
    sql: String,
    call_site: CallSite,
    events: mpsc::Sender<Event>,
}

impl Task {
    async fn connect(&self) -> Result<Arc<Checkout<Postgres>>, Error> {
        let checkout = self.extra_pool.acquire_once(self.call_site).await?;
        checkout.mark_broken();
        checkout.connection().0.link().send_notifications_to(self.events.clone());
        guarded(
            "LISTEN",
            self.extra_pool.shared.settings.dial_timeout,
            checkout.connection().batch_execute(&self.sql),
        )
        .await?;
        Ok(checkout)
    }

    async fn until_lost(&self, checkout: Arc<Checkout<Postgres>>) -> Error {
        let session = &checkout.connection().0;
        loop {
            if let Some(lost) = within(PING_INTERVAL, session.wire().closed()).await {
                return lost;
            }
            match within(PING_INTERVAL, session.ping()).await {
                Some(Err(lost)) => return lost,
                // The reply to the ping is also held back while the buffer is full, and that is no sign of a dead
                // link.
                None if self.events.capacity() == BUFFER => {
                    return Error::plain(
                        ErrorKind::ConnectionLost,
                        format!("the server was silent for {PING_INTERVAL:?}"),
                    );
                }
                None => drop(self.events.reserve_many(BUFFER).await),
                Some(Ok(())) => {}
            }
        }
    }

    async fn keep_listening(&self, mut checkout: Arc<Checkout<Postgres>>) {
        loop {
            let lost = self.until_lost(checkout).await;
            let _gone = self.events.send(Event::Disconnected(lost)).await;
            let mut failures = 0u32;
            checkout = loop {
                match self.connect().await {
                    Ok(checkout) => break checkout,
                    Err(error) => tracing::warn!(%error, "a listener could not reconnect"),
                }
                failures = failures.saturating_add(1);
                tokio::time::sleep(backoff(Duration::from_millis(25), Duration::from_secs(2), failures))
                    .await;
            };
            let _gone = self.events.send(Event::Reconnected).await;
        }
    }
}

impl Listener {
    /// The next event, or `None` once the pool has closed. Cancelling it loses nothing.
    ///
    /// ```no_run
    /// # async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let mut listener = pool.listen(&["orders"]).await?;
    /// while let Some(event) = listener.recv().await {
    ///     println!("{event:?}");
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn recv(&mut self) -> Option<Event> {
        self.events.recv().await
    }
}

impl Stream for Listener {
    type Item = Event;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Event>> {
        self.events.poll_recv(cx)
    }
}
