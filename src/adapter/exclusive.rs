//! Runs work on a connection that needs `&mut`, in a task that owns the connection.

use std::collections::VecDeque;
use std::fmt;

use std::sync::Arc;
use std::task::{Context, Waker};

use futures_util::future::BoxFuture;
use tokio::sync::{Notify, oneshot};
use tracing::{Instrument, Span};

use super::limits::Limits;
use super::outlet::{Outlet, WaitingWork};
use super::replies::{Channel, Replies, closed};
use crate::Error;
use crate::runtime::{Mutex, spawn, unless};

/// Lends a `C` to one piece of work after another, in their order of arrival.
///
/// The work runs in the connection's own task, so a caller that is not being polled holds up nobody.
/// Work that panics closes the connection.
pub struct Exclusive<C> {
    queue: Arc<Jobs<C>>,
    /// Where the task leaves the connection when it ends.
    closed: Mutex<Option<oneshot::Receiver<Option<C>>>>,
}

/// Runs the work on the connection, or fails it with the given error without running it.
type Job<C> = Box<dyn FnOnce(Result<InUse<C>, Error>) -> Option<BoxFuture<'static, ()>> + Send>;

/// The connection, while one piece of work has it. Dropping this guard returns it to the queue.
struct InUse<C> {
    connection: Option<Box<C>>,
    queue: Arc<Jobs<C>>,
}

impl<C> Drop for InUse<C> {
    fn drop(&mut self) {
        self.queue.state.lock().idle = self.connection.take();
    }
}

struct Jobs<C> {
    state: Mutex<JobsState<C>>,
    changed: Notify,
    closing: Notify,
    limits: Limits,
}

struct JobsState<C> {
    waiting: VecDeque<Job<C>>,
    /// The connection, unless work is running.
    idle: Option<Box<C>>,
    /// Work that its caller has started to poll, and that the task must finish.
    started: Option<BoxFuture<'static, ()>>,
    is_closed: bool,
}

impl<C: Send + 'static> Exclusive<C> {
    /// Starts the connection's task, on the current runtime.
    pub fn new(connection: C, limits: Limits) -> Self {
        let state = Mutex::new(JobsState {
            waiting: VecDeque::new(),
            idle: Some(Box::new(connection)),
            started: None,
            is_closed: false,
        });
        let queue = Arc::new(Jobs { state, changed: Notify::new(), closing: Notify::new(), limits });
        let (server, (sender, closed)) = (Runner(queue.clone()), oneshot::channel());
        spawn(async move { drop(sender.send(server.serve().await)) });
        Self { queue, closed: Mutex::new(Some(closed)) }
    }

    /// Queues `work`. The replies are what it sends through its outlet, and then its result.
    ///
    /// The work runs to its end even if the replies are dropped, so it should watch [`Outlet::closed`].
    pub fn submit<T: Send + 'static>(
        &self,
        work: impl for<'c> FnOnce(&'c mut C, &'c Outlet<T>) -> BoxFuture<'c, Result<T, Error>> + Send + 'static,
    ) -> Replies<T> {
        let (job, replies) = self.job(work);
        self.queue.push(job);
        replies
    }

    fn job<T: Send + 'static>(
        &self,
        work: impl for<'c> FnOnce(&'c mut C, &'c Outlet<T>) -> BoxFuture<'c, Result<T, Error>> + Send + 'static,
    ) -> (Job<C>, Replies<T>) {
        let channel = Channel::new();
        let (outlet, span) = (Outlet::new(channel.clone(), self.queue.clone()), Span::current());
        let job: Job<C> = Box::new(move |turn| match turn {
            Ok(mut turn) => Some(Box::pin(async move {
                let connection = turn.connection.as_mut().expect("a turn has it until its end");
                let result = work(connection, &outlet).instrument(span).await;
                // The turn ends first, so that the connection counts as idle if the end of this work returns it to the pool.
                drop(turn);
                outlet.finish(result);
            })),
            Err(refusal) => {
                outlet.finish(Err(refusal));
                None
            }
        });
        (job, Replies::new(channel))
    }

    /// Whether no work is running or waiting.
    pub fn is_idle(&self) -> bool {
        let state = self.queue.state.lock();
        state.idle.is_some() && state.waiting.is_empty()
    }

    /// Whether it takes no more work.
    pub fn is_closed(&self) -> bool {
        self.queue.state.lock().is_closed
    }

    /// Stops the running work, fails the waiting work, and returns the connection. A second call returns `None`.
    pub async fn close(&self) -> Option<C> {
        self.queue.close();
        let closed = self.closed.lock().take();
        closed?.await.ok()?
    }
}

/// Like [`Exclusive::submit`], but on an idle connection the work runs here and now, up to its first wait.
pub fn start_now<C: Send + 'static, T: Send + 'static>(
    exclusive: &Exclusive<C>,
    work: impl for<'c> FnOnce(&'c mut C, &'c Outlet<T>) -> BoxFuture<'c, Result<T, Error>> + Send + 'static,
) -> Replies<T> {
    let (job, replies) = exclusive.job(work);
    let mut state = exclusive.queue.state.lock();
    let is_next = state.waiting.is_empty() && !state.is_closed;
    let idle = state.idle.take_if(|_| is_next);
    drop(state);
    match idle {
        Some(connection) => exclusive.queue.start(job, connection),
        None => exclusive.queue.push(job),
    }
    replies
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

impl<C> Jobs<C> {
    fn push(&self, job: Job<C>) {
        let mut state = self.state.lock();
        if state.is_closed {
            drop(state);
            job(Err(closed()));
        } else {
            state.waiting.push_back(job);
            drop(state);
            self.changed.notify_waiters();
        }
    }

    fn give(self: &Arc<Self>, job: Job<C>, connection: Box<C>) -> BoxFuture<'static, ()> {
        job(Ok(InUse { connection: Some(connection), queue: self.clone() }))
            .expect("it was given the connection")
    }

    /// Polls the job once, and leaves the rest of it to the task.
    fn start(self: &Arc<Self>, job: Job<C>, connection: Box<C>) {
        let mut work = self.give(job, connection);
        if work.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            let mut state = self.state.lock();
            if !state.is_closed {
                state.started = Some(work);
            }
        }
        self.changed.notify_waiters();
    }

    async fn next(self: &Arc<Self>) -> BoxFuture<'static, ()> {
        loop {
            let changed = self.changed.notified();
            {
                let mut state = self.state.lock();
                if let Some(work) = state.started.take() {
                    return work;
                }
                if state.idle.is_some()
                    && let Some(job) = state.waiting.pop_front()
                {
                    let connection = state.idle.take().expect("it was there");
                    drop(state);
                    return self.give(job, connection);
                }
            }
            changed.await;
        }
    }

    fn close(&self) {
        let mut state = self.state.lock();
        state.is_closed = true;
        let started = state.started.take();
        drop((state, started));
        self.closing.notify_one();
        self.fail_waiting(&closed());
    }

    fn fail_waiting(&self, refusal: &Error) {
        let waiting = std::mem::take(&mut self.state.lock().waiting);
        waiting.into_iter().for_each(|job| drop(job(Err(refusal.clone()))));
    }
}

impl<C: Send> WaitingWork for Jobs<C> {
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
        self.fail_waiting(refusal);
    }
}

/// The connection task's end of the queue. However the task ends, dropping this fails all the waiting work.
struct Runner<C>(Arc<Jobs<C>>);

impl<C> Runner<C> {
    async fn serve(self) -> Option<C> {
        let serve = async {
            loop {
                self.0.next().await.await;
            }
        };
        unless(self.0.closing.notified(), serve).await;
        self.0.state.lock().idle.take().map(|connection| *connection)
    }
}

impl<C> Drop for Runner<C> {
    fn drop(&mut self) {
        self.0.close();
        let _dropped_outside_the_lock = self.0.state.lock().idle.take();
    }
}
