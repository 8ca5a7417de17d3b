//! A connection that needs `&mut`, in a task of its own.

use std::collections::VecDeque;
use std::fmt;
use std::pin::pin;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::sync::{Notify, oneshot};
use tracing::{Instrument, Span};

use super::limits::Limits;
use super::outlet::{Outlet, Waiting};
use super::replies::{Channel, Replies, closed};
use crate::Error;
use crate::runtime::{Mutex, spawn, unless};

/// Lends a `C` to one piece of work after another, in their order of arrival.
///
/// The work runs in the connection's own task, so a caller that is not being polled holds up nobody.
/// Work that panics closes the connection.
pub struct Exclusive<C> {
    queue: Arc<Queue<C>>,
    /// Where the task leaves the connection when it ends.
    closed: Mutex<Option<oneshot::Receiver<C>>>,
}

/// Runs the work on the connection, or fails it with the given error without running it.
type Job<C> = Box<dyn for<'c> FnOnce(Result<&'c mut C, Error>) -> Option<BoxFuture<'c, ()>> + Send>;

struct Queue<C> {
    state: Mutex<State<C>>,
    changed: Notify,
    closing: Notify,
    limits: Limits,
}

struct State<C> {
    waiting: VecDeque<Job<C>>,
    is_running: bool,
    is_closed: bool,
}

impl<C: Send + 'static> Exclusive<C> {
    /// Starts the connection's task, on the current runtime.
    pub fn new(connection: C, limits: Limits) -> Self {
        let state = Mutex::new(State { waiting: VecDeque::new(), is_running: false, is_closed: false });
        let queue = Arc::new(Queue { state, changed: Notify::new(), closing: Notify::new(), limits });
        let (server, (sender, closed)) = (Server(queue.clone()), oneshot::channel());
        spawn(async move { drop(sender.send(server.serve(connection).await)) });
        Self { queue, closed: Mutex::new(Some(closed)) }
    }

    /// Queues `work`. The replies are what it sends through its outlet, and then its result.
    ///
    /// It runs to its end even if they are dropped, so it should watch [`Outlet::closed`].
    pub fn submit<T: Send + 'static>(
        &self,
        work: impl for<'c> FnOnce(&'c mut C, &'c Outlet<T>) -> BoxFuture<'c, Result<T, Error>> + Send + 'static,
    ) -> Replies<T> {
        let channel = Channel::new();
        let (outlet, span) = (Outlet::new(channel.clone(), self.queue.clone()), Span::current());
        let job: Job<C> = Box::new(move |connection| match connection {
            Ok(connection) => Some(Box::pin(async move {
                let result = work(connection, &outlet).instrument(span).await;
                outlet.finish(result);
            })),
            Err(refusal) => {
                outlet.refuse(refusal);
                None
            }
        });
        let mut state = self.queue.state.lock();
        if state.is_closed {
            drop(state);
            job(Err(closed()));
        } else {
            state.waiting.push_back(job);
            drop(state);
            self.queue.changed.notify_waiters();
        }
        Replies::new(channel)
    }

    /// Whether no work is running or waiting.
    pub fn is_idle(&self) -> bool {
        let state = self.queue.state.lock();
        !state.is_running && state.waiting.is_empty()
    }

    /// Whether it takes no more work.
    pub fn is_closed(&self) -> bool {
        self.queue.state.lock().is_closed
    }

    /// Stops the running work, fails the waiting work, and returns the connection. A second call returns `None`.
    pub async fn close(&self) -> Option<C> {
        self.queue.close();
        let closed = self.closed.lock().take();
        closed?.await.ok()
    }
}

impl<C> Drop for Exclusive<C> {
    fn drop(&mut self) {
        self.queue.close();
    }
}

impl<C> fmt::Debug for Exclusive<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Exclusive").field("limits", &self.queue.limits).finish_non_exhaustive()
    }
}

impl<C> Queue<C> {
    async fn next(&self) -> Job<C> {
        loop {
            let changed = self.changed.notified();
            {
                let mut state = self.state.lock();
                if let Some(job) = state.waiting.pop_front() {
                    state.is_running = true;
                    return job;
                }
            }
            changed.await;
        }
    }

    fn close(&self) {
        self.state.lock().is_closed = true;
        self.closing.notify_one();
        self.refuse(&closed());
    }
}

impl<C> Waiting for Queue<C> {
    fn limits(&self) -> Limits {
        self.limits
    }

    fn changed(&self) -> &Notify {
        &self.changed
    }

    fn is_empty(&self) -> bool {
        self.state.lock().waiting.is_empty()
    }

    fn refuse(&self, refusal: &Error) {
        let waiting = std::mem::take(&mut self.state.lock().waiting);
        waiting.into_iter().for_each(|job| drop(job(Err(refusal.clone()))));
    }

    fn end_turn(&self) {
        self.state.lock().is_running = false;
    }
}

/// The connection task's end of the queue. However the task ends, dropping this fails all the waiting work.
struct Server<C>(Arc<Queue<C>>);

impl<C> Server<C> {
    async fn serve(self, mut connection: C) -> C {
        let serve = async {
            loop {
                let job = self.0.next().await;
                job(Ok(&mut connection)).expect("it was given the connection").await;
            }
        };
        unless(self.0.closing.notified(), pin!(serve)).await;
        connection
    }
}

impl<C> Drop for Server<C> {
    fn drop(&mut self) {
        self.0.close();
    }
}
