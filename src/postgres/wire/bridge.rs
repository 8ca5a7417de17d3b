//! Connects a `tokio_postgres::Client` to the queue, so that its requests are sent like any other.
//!
//! One such client looks up user-defined types, and `raw_client` lends another.

use std::collections::{HashMap, VecDeque};
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::BytesMut;
use tokio_postgres::{Client, Statement};

use super::message::{
    self, CLOSE_COMPLETE, Message, NO_DATA, NO_PARAMETERS, PARSE_COMPLETE, READY, split_text,
};
use super::offline::Offline;
use super::request::{Keep, Origin, Request, Shape};
use super::{Reply, Wire};
use crate::postgres::timer::Timer;
use crate::rules::poolers::{check_behind_pooler, unique_name};
use crate::rules::refusals::check_stays_inside;
use crate::sql::{Dialect, Effects};
use crate::{Error, ErrorKind};

/// What becomes of the names that the driver gives to every statement.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Naming {
    /// They get a prefix that no other client of the server has.
    Kept,
    /// Each statement is parsed again, unnamed, in front of each use, so none stays on the server. This is for a raw
    /// client behind a pooler.
    Removed,
}

/// A statement that the driver has prepared.
struct Parsed {
    effects: Effects,
    /// What follows the name in its Parse message, if it must be parsed again.
    definition: Option<Vec<u8>>,
}

/// The reply to feed the driver for one of its requests.
enum Answer {
    Known(Vec<u8>),
    Server {
        reply: Reply,
        /// The statement that the request prepares.
        prepares: Option<Vec<u8>>,
        /// Whether the bridge has added a Parse that the driver does not know of.
        is_reparsed: bool,
    },
}

/// The driver's messages since its last Sync.
#[derive(Default)]
struct Unsynced {
    messages: BytesMut,
    effects: Effects,
    prepares: Option<Vec<u8>>,
    is_reparsed: bool,
    /// These messages close something, or belong to a `COPY IN` that is already queued, so their Sync is not sent.
    skips_sync: bool,
}

pub(crate) struct Bridge {
    /// Whether the client is in a transaction whose settings every statement must run under.
    pub has_settings: bool,
    /// Limits each wait of a lent client for the server.
    pub timer: Timer,
    wire: Arc<Wire>,
    driver: Offline,
    naming: Naming,
    prefix: String,
    origin: fn(Effects) -> Origin,
    statements: HashMap<Vec<u8>, Parsed>,
    unfinished: Unsynced,
    answers: VecDeque<Answer>,
    /// A ready-made reply to the driver's next request, which is then not sent.
    prepared_answer: Option<Vec<u8>>,
    /// The latest error that was fed to the driver, before the driver reworded it.
    failure: Option<Error>,
}

impl Bridge {
    /// A client to lend to the application.
    pub fn to_lend(wire: Arc<Wire>, naming: Naming) -> (Client, Self) {
        Self::new(wire, naming, Origin::LentClient)
    }

    /// Creates a client for [`describe`](Self::describe). It caches the types that it looks up.
    pub fn to_describe(wire: Arc<Wire>) -> (Client, Self) {
        Self::new(wire, Naming::Removed, |_| Origin::Pool)
    }

    fn new(wire: Arc<Wire>, naming: Naming, origin: fn(Effects) -> Origin) -> (Client, Self) {
        let (client, driver) = Offline::open(&wire.inspect(|queue| queue.cancel_key().to_vec()));
        let (statements, unfinished, answers, prepared_answer, failure) = Default::default();
        (
            client,
            Self {
                has_settings: false,
                timer: Timer::default(),
                wire,
                driver,
                naming,
                prefix: format!("lent_{}_", unique_name()),
                origin,
                statements,
                unfinished,
                answers,
                prepared_answer,
                failure,
            },
        )
    }

    /// Converts the server's description of parameters or columns to the driver's form.
    pub async fn describe(&mut self, client: &Client, description: &[u8]) -> Result<Statement, Error> {
        let (params, columns) =
            if description.starts_with(b"t") { (description, NO_DATA) } else { (NO_PARAMETERS, description) };
        self.prepared_answer = Some([PARSE_COMPLETE, params, columns, READY].concat());
        self.failure = None;
        let mut prepare = pin!(client.prepare(""));
        let described = poll_fn(|cx| {
            loop {
                let poll = prepare.as_mut().poll(cx);
                if poll.is_ready() || !self.pump(cx)? {
                    return poll.map_err(|error| self.failure.take().unwrap_or_else(|| error.into()));
                }
            }
        });
        described.await
    }

    /// Queues the driver's requests, and feeds it the replies that have arrived. Returns true if it was fed anything,
    /// and an error if it has stopped.
    pub fn pump(&mut self, cx: &mut Context<'_>) -> Result<bool, Error> {
        let mut has_shown = false;
        loop {
            if self.has_room(cx) {
                if self.driver.poll(cx).is_ready() {
                    return Err(message::garbled("a reply that the driver cannot read"));
                }
                Message::all(&self.driver.take_written()).for_each(|message| self.translate(message));
            }
            let is_shown = !self.driver.has_unread() && self.show_next(cx);
            self.watch_the_time(is_shown, cx);
            if !is_shown {
                return Ok(has_shown);
            }
            has_shown = true;
        }
    }

    /// Closes the connection once the client has waited too long for the server. The pool cannot know what the client
    /// would do next in a transaction whose statement may or may not have run.
    fn watch_the_time(&mut self, has_moved: bool, cx: &mut Context<'_>) {
        // While a `COPY IN` has room for data, it is the server that waits.
        let is_feeding = self.answers.len() == 1 && self.copy().is_some() && self.has_room(cx);
        let is_waiting = !has_moved && !self.answers.is_empty() && !self.driver.has_unread() && !is_feeding;
        let poll = if is_waiting { Poll::Pending } else { Poll::Ready(()) };
        if let Poll::Ready(Err(timeout)) = self.timer.check(poll, cx) {
            self.timer = Timer::default();
            self.wire
                .start_closing(timeout.causing(ErrorKind::ConnectionLost, "the connection was given up"));
        }
    }

    /// Records that the client is no longer lent, so that its unanswered requests may be cancelled.
    pub fn given_back(&mut self) {
        for answer in &mut self.answers {
            if let Answer::Server { reply, .. } = answer {
                reply.make_optional();
            }
        }
    }

    /// The reply of the `COPY IN` that the driver is feeding, if that has not ended.
    fn copy(&self) -> Option<&Reply> {
        match self.answers.back() {
            Some(Answer::Server { reply, .. }) if self.unfinished.skips_sync => Some(reply),
            _ => None,
        }
    }

    fn has_room(&self, cx: &Context<'_>) -> bool {
        self.copy().is_none_or(|copy| copy.poll_copy_ready(cx).is_ready())
    }

    fn translate(&mut self, message: Message<'_>) {
        let (first, rest) = split_text(message.body());
        let effects_of = |text| Effects::of(&String::from_utf8_lossy(text), Dialect::Postgres);
        let (unnames, unfinished) = (self.naming == Naming::Removed, &mut self.unfinished);
        let on_server = |name: &[u8]| match name {
            _ if unnames || name.is_empty() => Vec::new(),
            name => [self.prefix.as_bytes(), name].concat(),
        };
        match message.tag() {
            b'Q' => {
                unfinished.messages.extend_from_slice(message.bytes());
                unfinished.effects = effects_of(first);
                self.forward(Shape::Query);
            }
            b'S' if unfinished.skips_sync => *unfinished = Unsynced::default(),
            b'S' => self.forward(Shape::Synced),
            b'P' => {
                let parsed = Parsed {
                    effects: effects_of(split_text(rest).0),
                    definition: (unnames && !first.is_empty()).then(|| rest.to_vec()),
                };
                self.statements.insert(first.to_vec(), parsed);
                unfinished.prepares = Some(first.to_vec());
                message::put(&mut unfinished.messages, b'P', &[&on_server(first), b"\0", rest]);
            }
            b'D' if first.starts_with(b"S") => {
                message::put(&mut unfinished.messages, b'D', &[b"S", &on_server(&first[1..]), b"\0"])
            }
            b'B' => {
                let (name, arguments) = split_text(rest);
                let parsed = self.statements.get(name);
                unfinished.effects = parsed.map_or_else(Effects::default, |parsed| parsed.effects);
                if let Some(definition) = parsed.and_then(|parsed| parsed.definition.as_ref()) {
                    message::put(&mut unfinished.messages, b'P', &[b"\0", definition]);
                    unfinished.is_reparsed = true;
                }
                message::put(
                    &mut unfinished.messages,
                    b'B',
                    &[first, b"\0", &on_server(name), b"\0", arguments],
                );
            }
            // The driver closes a statement whenever its last user drops it, so a Close is deferred and not sent at
            // once.
            b'C' => {
                match first.strip_prefix(b"S") {
                    Some(name) => {
                        self.statements.remove(name);
                        if !unnames {
                            self.wire.defer(Request::close(&String::from_utf8_lossy(&on_server(name))));
                        }
                    }
                    None => _ = self.wire.defer(Request::new(message.bytes().into(), Shape::Close)),
                }
                unfinished.skips_sync = true;
                self.answers.push_back(Answer::Known([CLOSE_COMPLETE, READY].concat()));
            }
            b'd' => self.copy().into_iter().for_each(|copy| copy.copy_data(message.body())),
            b'c' | b'f' => self.copy().into_iter().for_each(|copy| copy.end_copy(message.tag() == b'c')),
            b'X' => {}
            _ => unfinished.messages.extend_from_slice(message.bytes()),
        }
    }

    fn forward(&mut self, shape: Shape) {
        let Unsynced { messages, effects, prepares, is_reparsed, .. } = std::mem::take(&mut self.unfinished);
        if let Some(answer) = self.prepared_answer.take() {
            return self.answers.push_back(Answer::Known(answer));
        }
        let request = Request::new(messages, shape).by((self.origin)(effects));
        let request = if request.is_lent() { request.keep(Keep::Stream) } else { request.keep(Keep::All) };
        // The driver sends a Sync before the data and one after. The queue sends only one of them, so
        // that a COPY has one ReadyForQuery however it ends.
        self.unfinished.skips_sync = request.shape == Shape::CopyIn;
        let is_allowed = if self.has_settings { check_stays_inside(&effects) } else { Ok(()) };
        let is_pooled = request.is_lent() && self.naming == Naming::Removed;
        let is_allowed = is_allowed.and(if is_pooled { check_behind_pooler(&effects) } else { Ok(()) });
        let answer = match is_allowed.and_then(|()| self.wire.submit(request)) {
            Ok(reply) => Answer::Server { reply, prepares, is_reparsed },
            Err(error) => Answer::Known(ending(Some(self.failure.insert(error).clone()))),
        };
        self.answers.push_back(answer);
    }

    /// Feeds the driver the next part of a reply, if one has arrived.
    fn show_next(&mut self, cx: &mut Context<'_>) -> bool {
        match self.answers.front_mut() {
            None => return false,
            Some(Answer::Known(answer)) => self.driver.show([&answer[..]]),
            Some(Answer::Server { reply, prepares, is_reparsed }) => {
                let Poll::Ready(part) = reply.poll_part(cx) else { return false };
                let expected =
                    Message::all(&part.data).filter(|message| !*is_reparsed || message.tag() != b'1');
                self.driver.show(expected.map(Message::bytes));
                let Some(end) = part.end else { return true };
                // The driver never closes a statement that failed to parse.
                if let Some(name) = prepares.as_ref().filter(|_| end.is_err()) {
                    self.statements.remove(name);
                }
                self.failure = end.clone().err().or(self.failure.take());
                self.driver.show([&ending(end.err().filter(|_| !part.summary.reported))[..]]);
            }
        }
        self.answers.pop_front();
        true
    }
}

/// Builds the last messages of a reply. The pool's own errors must look like the server's.
fn ending(error: Option<Error>) -> Vec<u8> {
    let mut messages = BytesMut::new();
    if let Some(error) = error {
        let (severity, code) = match error.kind() {
            ErrorKind::ConnectionLost => ("FATAL", error.sqlstate().unwrap_or("08006")),
            _ => ("ERROR", error.sqlstate().unwrap_or("55000")),
        };
        let fields =
            format!("S{severity}\0V{severity}\0C{code}\0M{}\0\0", error.to_string().replace('\0', ""));
        message::put(&mut messages, b'E', &[fields.as_bytes()]);
    }
    [&messages[..], READY].concat()
}
