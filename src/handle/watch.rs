//! Timing one of the application's statements, for its context's usage and its pool's observer.

#![cfg_attr(not(feature = "postgres"), allow(dead_code, reason = "only the native manager needs all of it"))]

use std::fmt::Write;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::time::Instant;
use tracing::Span;

use super::Handle;
use crate::context::Frame;
use crate::pool::{Observer, StatementReport};
use crate::rules::refusals::{remedy_in_transaction, statement_was_dropped};
use crate::runtime::CallSite;
use crate::sql::{Dialect, Sql};
use crate::{Error, Manager};

tokio::task_local! {
    /// Set while the closure of [`Handle::run`] runs. Its statements go straight to a connection, which does not know
    /// its pool.
    static IN_RUN: (Arc<Observer>, CallSite);
}

enum Text<'a> {
    Borrowed(&'a str),
    Shared(Arc<str>),
}

/// A statement that has its connection. It is reported once: when it ends, or when this is dropped.
#[allow(missing_debug_implementations, reason = "the SQL can hold secrets")]
pub struct Watch<'a> {
    text: Text<'a>,
    /// `None` once it has been reported.
    running: Option<Running>,
}

struct Running {
    observer: Arc<Observer>,
    dialect: Dialect,
    call_site: Option<CallSite>,
    frame: Option<Arc<Frame>>,
    /// `None` if no subscriber wants the spans.
    spans: Option<Box<Spans>>,
    /// Set while the clock runs.
    since: Option<Instant>,
    waited: Duration,
    rows: u64,
    /// Whether the context is not charged for this statement, as another one pays for the same round trip.
    is_free: bool,
    /// Its caller may stop reading, so dropping it is no failure.
    is_stream: bool,
}

struct Spans {
    own: Span,
    /// The caller's span, if the statement is reported from another task.
    around: Span,
}

impl<M: Manager> Handle<M> {
    pub(crate) fn observer(&self) -> &Arc<Observer> {
        &self.pool.shared.observer
    }

    /// Lets the statements of `operation` find this handle's pool.
    pub(super) fn watching<F: Future>(&self, operation: F) -> impl Future<Output = F::Output> + use<M, F> {
        IN_RUN.scope((self.observer().clone(), self.call_site), operation)
    }
}

impl<'a> Watch<'a> {
    #[inline]
    pub(crate) fn start(text: &'a str, observer: &Arc<Observer>, call_site: CallSite) -> Self {
        Self::new(Text::Borrowed(text), Dialect::Postgres, observer, Some(call_site))
    }

    /// Starts timing a statement. Without a `call_site`, it uses that of the current transaction.
    pub(crate) fn of(sql: &Sql, observer: &Arc<Observer>, call_site: Option<CallSite>) -> Self {
        let call_site =
            call_site.or_else(|| Frame::with_current(|frame| frame?.transaction()?.begin().call_site));
        Self::new(Text::Shared(sql.text().clone()), sql.dialect(), observer, call_site)
    }

    /// Starts timing a statement on a bare connection. `None` if it is a hook's.
    pub fn in_run(sql: &Sql) -> Option<Self> {
        IN_RUN.try_with(|(observer, call_site)| Self::of(sql, observer, Some(*call_site))).ok()
    }

    #[inline]
    fn new(text: Text<'a>, dialect: Dialect, observer: &Arc<Observer>, call_site: Option<CallSite>) -> Self {
        let (frame, span) = (Frame::current(), Observer::span());
        frame.iter().for_each(|frame| frame.charge(|usage| usage.add_statement()));
        let spans = (!span.is_disabled()).then(|| {
            Observer::describe(&span, text.as_str(), dialect, call_site);
            Box::new(Spans { own: span, around: Span::none() })
        });
        let running = Running {
            observer: observer.clone(),
            dialect,
            call_site,
            frame,
            spans,
            since: Some(Instant::now()),
            waited: Duration::ZERO,
            rows: 0,
            is_free: false,
            is_stream: false,
        };
        Self { text, running: Some(running) }
    }

    /// Copies the SQL, so that the watch can outlive its caller's borrow. If `shared` is given, no copy is needed.
    pub(crate) fn into_owned(mut self, shared: Option<&Arc<str>>) -> Watch<'static> {
        let text = shared.cloned().unwrap_or_else(|| self.text.as_str().into());
        Watch { text: Text::Shared(text), running: self.running.take() }
    }

    /// Keeps the current span, for a statement that may be reported from its connection's task.
    pub(crate) fn keep_span(&mut self) {
        let around = Span::current();
        if let Some(running) = self.running.as_mut().filter(|_| !around.is_none()) {
            let own = running.spans.take().map_or_else(Span::none, |spans| spans.own);
            running.spans = Some(Box::new(Spans { own, around }));
        }
    }

    /// Stops the clock of a write that is queued, and sets it back to zero.
    pub(crate) fn wait_to_be_sent(&mut self) {
        self.running.iter_mut().for_each(|running| running.since = None);
    }

    /// Starts the clock of a queued write. `is_free` says that another statement is charged for its round trip.
    pub(crate) fn sent(&mut self, now: Instant, is_free: bool) {
        self.running.iter_mut().for_each(|running| (running.since, running.is_free) = (Some(now), is_free));
    }

    /// Records that a stream's first reply has arrived, so that dropping the stream is no failure.
    #[inline]
    pub fn become_stream(&mut self) {
        self.running.iter_mut().for_each(|running| running.is_stream = true);
    }

    /// Runs the clock only from a pending poll to the next ready one. So a slow reader does not make a statement slow.
    #[inline]
    pub fn follow<T>(&mut self, poll: &Poll<T>) {
        let Some(running) = &mut self.running else { return };
        match (running.since, poll.is_ready()) {
            (None, false) => running.since = Some(Instant::now()),
            (Some(since), true) => (running.waited, running.since) = (running.waited + since.elapsed(), None),
            _ => {}
        }
    }

    /// Sets how many rows it has returned or changed so far.
    #[inline]
    pub fn set_rows(&mut self, rows: u64) {
        self.running.iter_mut().for_each(|running| running.rows = rows);
    }

    /// Reports that it has succeeded.
    #[inline]
    pub fn succeed(&mut self, rows: u64) {
        self.set_rows(rows);
        self.report(None);
    }

    /// Reports that it has failed, and returns the error that its caller is to see.
    #[cold]
    pub fn fail(&mut self, error: Error) -> Error {
        let error = self.name(error, self.running.as_ref().and_then(|running| running.call_site));
        self.report(Some(&error));
        error
    }

    /// Adds the statement to a server's error, with `call_site`, and with a remedy if there is one.
    pub(crate) fn name(&self, error: Error, call_site: Option<CallSite>) -> Error {
        let Some(running) = &self.running else { return error };
        error.in_statement(|error| {
            let mut words = String::with_capacity(256) + "in ";
            Sql::of(self.text.as_str(), running.dialect).write_excerpt(&mut words);
            call_site.into_iter().for_each(|call_site| _ = write!(words, " from {call_site}"));
            if running.frame.as_ref().is_some_and(|frame| frame.transaction().is_some()) {
                words.extend(remedy_in_transaction(error).map(|remedy| format!("; {remedy}")));
            }
            words
        })
    }

    fn report(&mut self, error: Option<&Error>) {
        let Some(running) = &self.running else { return };
        let duration = running.waited + running.since.map_or(Duration::ZERO, |since| since.elapsed());
        if let Some(frame) = running.frame.as_ref().filter(|_| !running.is_free) {
            frame.charge(|usage| usage.add_time(duration));
        }
        if running.spans.is_some() || running.observer.wants(duration) {
            running.tell(self.text.as_str(), duration, error);
        }
        self.running = None;
    }
}

impl Running {
    #[inline(never)]
    fn tell(&self, text: &str, duration: Duration, error: Option<&Error>) {
        let sql = &Sql::of(text, self.dialect);
        let report = StatementReport { sql, call_site: self.call_site, duration, rows: self.rows, error };
        match self.spans.as_deref() {
            Some(Spans { own, around }) => around.in_scope(|| self.observer.report(&report, own)),
            None => self.observer.report(&report, &Span::none()),
        }
    }
}

impl Drop for Watch<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(running) = &self.running {
            self.report((!running.is_stream).then(statement_was_dropped).as_ref());
        }
    }
}

impl Text<'_> {
    fn as_str(&self) -> &str {
        match self {
            Self::Borrowed(text) => text,
            Self::Shared(text) => text,
        }
    }
}
