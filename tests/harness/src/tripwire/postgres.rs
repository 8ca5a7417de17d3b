//! PostgreSQL's framing, and how to make it fail a command.
//!
//! A cancel cannot be aimed at one message. So the relay makes the server fail at that place for another
//! reason, which leaves the session in the same state, and shows the client the error of a cancel.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use super::link::{self, Spoiled};
use super::{Counted, Kind, Shared, Trip};

const CANCEL_REQUEST: [u8; 4] = [0x04, 0xd2, 0x16, 0x2e];
/// Serves as the name of a portal that does not exist, and as invalid SQL. An error that quotes it was caused by the
/// relay.
const MARKER: &str = "tripwire";
/// What PostgreSQL sends for a cancel, but for the place in its source.
const CANCELLED: &str =
    "SERROR\0VERROR\0C57014\0Mcanceling statement due to user request\0RProcessInterrupts\0\0";

/// Errors that a cluster or a proxy can give for a commit that has taken effect, and some that nobody knows.
const AFTER_A_COMMIT: [&str; 7] = ["40003", "XX000", "58030", "53200", "55000", "57000", "ZZ123"];

/// These are not counted, as a fault there does the same as one at the first or the last command of the pool's reset.
const WITHIN_A_RESET: [&str; 5] =
    ["SET SESSION AUTHORIZATION DEFAULT", "CLOSE ALL", "UNLISTEN *", "DISCARD TEMP", "DISCARD SEQUENCES"];

#[derive(Default)]
struct Codec {
    has_started: bool,
    process: u32,
    /// The SQL of the client's statements, by name.
    statements: HashMap<String, String>,
    /// The SQL of the command that the client's messages are about.
    command: String,
    /// Whether that command came in the extended protocol.
    is_extended: bool,
    /// How many ReadyForQuery messages the server owes, for the messages before the latest and for the latest.
    owed: (usize, usize),
    has_failed: bool,
    late_error: LateError,
    /// The SQLSTATE of the error that is to replace the next commit's tag.
    strange_reply: Option<&'static str>,
    /// The client has had that error, and so gets nothing more before the ReadyForQuery.
    is_skipping: bool,
}

/// The steps by which an error comes to follow the reply to a simple query.
#[derive(Clone, Copy, Default, Eq, PartialEq)]
enum LateError {
    #[default]
    NotWanted,
    AwaitsReply,
    /// The query's ReadyForQuery was withheld, and a query that fails is to supply another.
    Due,
    /// The query has failed by itself.
    Needless,
}

pub(super) async fn run(mut client: TcpStream, port: u16, shared: Arc<Shared>) -> io::Result<()> {
    let mut request = [0; 512];
    let length = client.peek(&mut request).await?;
    if request[4..8] != CANCEL_REQUEST {
        return link::run::<Codec>(client, port, shared).await;
    }
    client.read_exact(&mut request[..length]).await?;
    // On a thread that outlives the relay, as PgBouncer 1.18 can crash when the client hangs up first.
    let cancel = move || {
        let mut server = std::net::TcpStream::connect(("127.0.0.1", port))?;
        server.set_read_timeout(Some(Duration::from_secs(10)))?;
        server.write_all(&request[..length])?;
        server.read(&mut [0]).map(drop)
    };
    tokio::task::spawn_blocking(cancel).await?
}

fn frame(tag: u8, body: &str) -> Vec<u8> {
    [&[tag][..], &(body.len() as u32 + 4).to_be_bytes(), body.as_bytes()].concat()
}

/// The strings at the start of a message's body.
fn strings(message: &[u8]) -> impl Iterator<Item = String> {
    message[5..].split(|byte| *byte == 0).map(|text| String::from_utf8_lossy(text).into())
}

fn length_at(bytes: &[u8], start: usize) -> Option<usize> {
    Some(start + u32::from_be_bytes(*bytes.get(start..)?.first_chunk()?) as usize)
}

impl link::Codec for Codec {
    fn request_length(&self, bytes: &[u8]) -> Option<usize> {
        // The first message has no tag.
        length_at(bytes, usize::from(self.has_started))
    }

    fn reply_length(bytes: &[u8]) -> Option<usize> {
        length_at(bytes, 1)
    }

    fn read_request(&mut self, message: &[u8]) -> Option<Counted> {
        if !std::mem::replace(&mut self.has_started, true) || matches!(message[0], b'p' | b'X') {
            return None;
        }
        let (tag, mut strings) = (message[0], strings(message));
        let (first, second) = (strings.next().unwrap_or_default(), strings.next().unwrap_or_default());
        self.owed = (self.owed.0 + self.owed.1, usize::from(matches!(tag, b'Q' | b'S')));
        match tag {
            b'Q' => (self.command, self.is_extended) = (first, false),
            b'P' => {
                self.statements.insert(first, second.clone());
                self.command = second;
            }
            b'B' => {
                self.command = self.statements.get(&second).cloned().unwrap_or_default();
                self.is_extended = true;
            }
            _ => {}
        }
        if matches!(tag, b'P' | b'B' | b'E') && WITHIN_A_RESET.contains(&&*self.command) {
            return None;
        }
        let commits = self.command.split([';', '\n']).any(|statement| statement.trim() == "COMMIT");
        let run = |has_several, can_fail_late| Kind::Run { has_several, can_fail_late, commits };
        // A COPY takes effect at the end of its data, and not when it starts.
        let is_copy = self.command.starts_with("COPY");
        let (name, kind) = match tag {
            b'Q' => ("Query", run(self.command.contains("; "), !is_copy)),
            b'P' => ("Parse", Kind::Start),
            b'B' => ("Bind", Kind::Start),
            b'E' => ("Execute", run(false, !is_copy)),
            b'd' => ("CopyData", run(false, false)),
            b'c' => ("CopyDone", run(false, self.is_extended)),
            b'S' => ("Sync", Kind::Other),
            b'H' => ("Flush", Kind::Other),
            b'D' => ("Describe", Kind::Other),
            b'C' => ("Close", Kind::Other),
            _ => ("CopyFail", Kind::Other),
        };
        let sql = if kind == Kind::Other { "" } else { &self.command };
        Some(Counted { summary: format!("{name} {sql:.70}"), kind })
    }

    fn is_up_to_date(&self) -> bool {
        // Only a simple query needs the earlier replies first. The messages of a COPY would wait for their own query's
        // reply.
        self.owed.0 == 0 || self.owed.1 == 0
    }

    fn spoil(&mut self, message: &[u8], trip: Trip) -> Spoiled {
        let failing_execute = frame(b'E', &format!("{MARKER}\0\0\0\0\0"));
        Spoiled::Into(match (trip, message[0]) {
            (Trip::StrangeReply(choice), _) => {
                self.strange_reply = Some(AFTER_A_COMMIT[choice % AFTER_A_COMMIT.len()]);
                message.into()
            }
            (Trip::ErrorAfter, b'Q') => {
                self.late_error = LateError::AwaitsReply;
                return Spoiled::AndAfterItsReply;
            }
            (Trip::ErrorAfter, _) => [message, &failing_execute].concat(),
            (Trip::CancelLast, _) => {
                let (others, _) = self.command.rsplit_once("; ").expect("it has several statements");
                frame(b'Q', &format!("{others}; SELECT '{MARKER}'::int\0"))
            }
            (_, b'Q') => frame(b'Q', &format!("{MARKER}\0")),
            (_, b'd' | b'c') => frame(b'f', &format!("{MARKER}\0")),
            _ => [&failing_execute, message].concat(),
        })
    }

    fn sequel(&mut self) -> Option<Vec<u8>> {
        let sequel = match self.late_error {
            LateError::Due => frame(b'Q', &format!("{MARKER}\0")),
            LateError::Needless => Vec::new(),
            LateError::NotWanted | LateError::AwaitsReply => return None,
        };
        self.late_error = LateError::NotWanted;
        Some(sequel)
    }

    fn read_reply(&mut self, message: &[u8], out: &mut Vec<u8>) {
        self.is_skipping &= message[0] != b'Z';
        if let Some(code) = self.strange_reply.take_if(|_| message[0] == b'C' && &message[5..] == b"COMMIT\0")
        {
            self.is_skipping = true;
            out.extend(frame(b'E', &format!("SERROR\0VERROR\0C{code}\0Mmade up\0RCommitTransaction\0\0")));
        }
        if self.is_skipping {
            return;
        }
        let awaits_reply = self.late_error == LateError::AwaitsReply;
        match message[0] {
            b'K' => self.process = u32::from_be_bytes(*message[5..].first_chunk().unwrap()),
            b'E' => {
                self.has_failed = true;
                if awaits_reply {
                    self.late_error = LateError::Needless;
                }
                if strings(message).any(|field| field.contains(MARKER)) {
                    return out.extend(frame(b'E', CANCELLED));
                }
            }
            b'Z' if awaits_reply => return self.late_error = LateError::Due,
            // After an error the server can skip a query, and then never answers it.
            b'Z' if std::mem::take(&mut self.has_failed) => self.owed = (0, 0),
            b'Z' if self.owed.0 > 0 => self.owed.0 -= 1,
            b'Z' => self.owed.1 = 0,
            _ => {}
        }
        out.extend_from_slice(message);
    }

    fn session(&self) -> u32 {
        self.process
    }
}
