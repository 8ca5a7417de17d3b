//! A relay on loopback that counts the messages of its clients, and makes one fault at a chosen one.
//!
//! It knows the framing of PostgreSQL and of MySQL. Connections through it must not use TLS. The messages
//! that log in or say goodbye are not counted, and neither are cancel requests.

mod link;
mod mysql;
mod postgres;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Protocol {
    Postgres,
    MySql,
}

/// What the relay does at the chosen message.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Trip {
    /// The link closes, and the server never gets the message.
    CutBefore,
    /// The server gets the message, and then the link closes.
    CutAfter,
    /// The client's side closes. At [`Tripwire::resume`], the server gets what the client had sent.
    Late,
    /// The server gets the message, and after that nothing passes either way.
    Silence,
    /// The message waits for [`Tripwire::resume`].
    Hold,
    /// The server gets the start of a command, and has to wait this long for the rest.
    Stall(Duration),
    /// The command fails as if it had been cancelled before it took effect.
    Cancel,
    /// The same happens to the last statement of a query that has several.
    CancelLast,
    /// The command takes effect, and then fails as if it had been cancelled.
    ErrorAfter,
    /// A commit takes effect, and its reply is replaced by an error whose code depends on this number.
    StrangeReply(usize),
}

/// A message that was counted.
#[derive(Clone, Debug)]
pub struct Counted {
    /// Its type and its SQL, for people to read.
    pub summary: String,
    kind: Kind,
}

/// As much of a message's meaning as decides which trips make sense at it.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
enum Kind {
    /// It starts a command that a later message runs.
    Start,
    /// It runs a command.
    Run {
        has_several: bool,
        /// A real server can still fail the command after it has taken effect.
        can_fail_late: bool,
        commits: bool,
    },
    Other,
}

impl Counted {
    /// Whether a real server or proxy could do at this message what `trip` does.
    pub fn admits(&self, trip: Trip) -> bool {
        match trip {
            Trip::Stall(_) => self.kind == Kind::Start,
            Trip::Cancel => self.kind != Kind::Other,
            Trip::CancelLast => matches!(self.kind, Kind::Run { has_several: true, .. }),
            Trip::ErrorAfter => matches!(self.kind, Kind::Run { can_fail_late: true, .. }),
            Trip::StrangeReply(_) => matches!(self.kind, Kind::Run { commits: true, .. }),
            Trip::CutBefore | Trip::CutAfter | Trip::Late | Trip::Silence | Trip::Hold => true,
        }
    }
}

#[derive(Default)]
struct Shared {
    /// `None` while the relay is not counting.
    count: Mutex<Option<Count>>,
    /// Once the fault is made, the server's id for the session that it hit.
    tripped: watch::Sender<Option<u32>>,
    is_resumed: watch::Sender<bool>,
    /// The link that the fault hit is closed at both ends.
    is_over: watch::Sender<bool>,
}

struct Count {
    messages: Vec<Counted>,
    fault: Option<(usize, Trip)>,
}

impl Shared {
    /// Counts a message, and returns the fault that is due at it.
    fn note(&self, message: Counted) -> Option<Trip> {
        let mut count = self.count.lock().unwrap();
        let Count { messages, fault } = count.as_mut()?;
        let due = fault.filter(|(position, trip)| *position == messages.len() && message.admits(*trip));
        messages.push(message);
        due.map(|(_, trip)| trip)
    }
}

/// It makes one fault in its life.
pub struct Tripwire {
    port: u16,
    shared: Arc<Shared>,
    task: JoinHandle<()>,
}

impl Tripwire {
    /// Relays to a port on loopback.
    pub async fn to(protocol: Protocol, server: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (port, shared) = (listener.local_addr().unwrap().port(), Arc::<Shared>::default());
        let for_links = shared.clone();
        let task = tokio::spawn(async move {
            let mut links = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                let shared = for_links.clone();
                match protocol {
                    Protocol::Postgres => links.spawn(postgres::run(client, server, shared)),
                    Protocol::MySql => links.spawn(link::run::<mysql::Codec>(client, server, shared)),
                };
            }
        });
        Self { port, shared, task }
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// Starts counting from 0. If there is a `fault`, it is made at that position.
    pub fn arm(&self, fault: Option<(usize, Trip)>) {
        *self.shared.count.lock().unwrap() = Some(Count { messages: Vec::new(), fault });
    }

    /// Stops counting, and returns the messages.
    pub fn disarm(&self) -> Vec<Counted> {
        self.shared.count.lock().unwrap().take().map(|count| count.messages).unwrap_or_default()
    }

    pub fn has_tripped(&self) -> bool {
        self.shared.tripped.borrow().is_some()
    }

    /// Waits for the fault, and returns the server's id for the session that it hit.
    pub async fn tripped(&self) -> u32 {
        self.shared.tripped.subscribe().wait_for(Option::is_some).await.unwrap().unwrap()
    }

    /// Sends what [`Trip::Hold`] or [`Trip::Late`] has kept back.
    pub fn resume(&self) {
        self.shared.is_resumed.send_replace(true);
    }

    /// Waits until the server has closed the link that the fault hit.
    pub async fn link_closed(&self) {
        self.shared.is_over.subscribe().wait_for(|is_over| *is_over).await.unwrap();
    }
}

impl Drop for Tripwire {
    fn drop(&mut self) {
        self.task.abort();
    }
}
