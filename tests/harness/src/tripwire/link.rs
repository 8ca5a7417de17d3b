//! One connection through the relay.

use std::io;
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::sync::watch;

use super::{Counted, Shared, Trip};

/// What the relay knows of a protocol, and of one conversation in it.
pub(super) trait Codec: Default + Send + 'static {
    /// The length of the client's message at the start of `bytes`, if its header is there.
    fn request_length(&self, bytes: &[u8]) -> Option<usize>;

    /// The same for a message of the server's.
    fn reply_length(bytes: &[u8]) -> Option<usize>;

    /// Reads a message of the client's. `None` if it is not to be counted.
    fn read_request(&mut self, message: &[u8]) -> Option<Counted>;

    /// What the server gets in place of the latest message, to make it fail as `trip` says.
    fn spoil(&mut self, message: &[u8], trip: Trip) -> Spoiled;

    /// Appends what the client gets for a message of the server's.
    fn read_reply(&mut self, message: &[u8], out: &mut Vec<u8>);

    /// Returns what to send the server next, once it has answered [`Spoiled::AndAfterItsReply`]. Until then it returns
    /// `None`.
    fn sequel(&mut self) -> Option<Vec<u8>> {
        None
    }

    /// Whether the server has answered enough of the earlier messages for the latest to be spoiled.
    fn is_up_to_date(&self) -> bool {
        true
    }

    /// The server's id for the session.
    fn session(&self) -> u32;
}

pub(super) enum Spoiled {
    Into(Vec<u8>),
    /// The message goes out unchanged and alone, and its [`Codec::sequel`] follows the reply.
    AndAfterItsReply,
}

struct Link<C> {
    shared: Arc<Shared>,
    codec: Mutex<C>,
    client: watch::Sender<Client>,
    /// Announces that the codec has read further replies.
    replied: watch::Sender<()>,
}

/// What becomes of the server's replies.
#[derive(Clone, Copy, Eq, PartialEq)]
enum Client {
    Served,
    Ignored,
    CutOff,
}

/// Relays until the server closes its end, which it does once it has run all that it was sent.
pub(super) async fn run<C: Codec>(mut client: TcpStream, port: u16, shared: Arc<Shared>) -> io::Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", port)).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let ((from_client, to_client), (from_server, mut to_server)) = (client.split(), server.split());
    let link = Link::<C> {
        shared,
        codec: Mutex::default(),
        client: watch::Sender::new(Client::Served),
        replied: watch::Sender::new(()),
    };
    let mut was_hit = false;
    let requests = async {
        let _either_end_may_have_closed = link.pass_requests(from_client, &mut to_server, &mut was_hit).await;
        link.client.send_replace(Client::CutOff);
        let _the_server_may_have_closed = to_server.shutdown().await;
        std::future::pending().await
    };
    let result = tokio::select! {
        result = link.pass_replies(from_server, to_client) => result,
        result = requests => result,
    };
    link.shared.is_over.send_modify(|is_over| *is_over |= was_hit);
    result
}

impl<C: Codec> Link<C> {
    fn codec(&self) -> std::sync::MutexGuard<'_, C> {
        self.codec.lock().unwrap()
    }

    async fn pass_requests(
        &self,
        mut from: ReadHalf<'_>,
        to: &mut WriteHalf<'_>,
        was_hit: &mut bool,
    ) -> io::Result<()> {
        let mut buffer = Vec::with_capacity(16 * 1024);
        while from.read_buf(&mut buffer).await? > 0 {
            let (mut sent, mut read) = (0, 0);
            loop {
                let length = self.codec().request_length(&buffer[read..]);
                let Some(message) = length.and_then(|length| buffer[read..].get(..length)) else { break };
                let counted = self.codec().read_request(message);
                if let Some(trip) = counted.and_then(|counted| self.shared.note(counted)) {
                    to.write_all(&buffer[sent..read]).await?;
                    sent = read + message.len();
                    *was_hit = true;
                    self.shared.tripped.send_replace(Some(self.codec().session()));
                    self.trip(trip, message, &buffer[sent..], to).await?;
                    match trip {
                        Trip::CutBefore | Trip::CutAfter | Trip::Late => return Ok(()),
                        Trip::Silence => {
                            return tokio::io::copy(&mut from, &mut tokio::io::sink()).await.map(drop);
                        }
                        _ => {}
                    }
                }
                read += message.len();
            }
            to.write_all(&buffer[sent..read]).await?;
            buffer.drain(..read);
            buffer.reserve(16 * 1024);
        }
        Ok(())
    }

    /// Makes the fault. `rest` is what the client has sent behind `message`.
    async fn trip(&self, trip: Trip, message: &[u8], rest: &[u8], to: &mut WriteHalf<'_>) -> io::Result<()> {
        let resumed = async || drop(self.shared.is_resumed.subscribe().wait_for(|is_so| *is_so).await);
        match trip {
            Trip::CutBefore => Ok(()),
            Trip::CutAfter | Trip::Silence => {
                self.client.send_replace(if trip == Trip::Silence {
                    Client::Ignored
                } else {
                    Client::CutOff
                });
                to.write_all(message).await
            }
            Trip::Late => {
                self.client.send_replace(Client::CutOff);
                resumed().await;
                to.write_all(&[message, rest].concat()).await
            }
            Trip::Hold => {
                resumed().await;
                to.write_all(message).await
            }
            Trip::Stall(pause) => {
                to.write_all(message).await?;
                tokio::time::sleep(pause).await;
                Ok(())
            }
            Trip::Cancel | Trip::CancelLast | Trip::ErrorAfter | Trip::StrangeReply(_) => {
                self.spoil(trip, message, to).await
            }
        }
    }

    async fn spoil(&self, trip: Trip, message: &[u8], to: &mut WriteHalf<'_>) -> io::Result<()> {
        self.when(|codec| codec.is_up_to_date().then_some(())).await;
        let spoiled = self.codec().spoil(message, trip);
        match spoiled {
            Spoiled::Into(bytes) => to.write_all(&bytes).await,
            Spoiled::AndAfterItsReply => {
                to.write_all(message).await?;
                to.write_all(&self.when(C::sequel).await).await
            }
        }
    }

    /// Waits until the server's replies give `look` an answer.
    async fn when<T>(&self, look: impl Fn(&mut C) -> Option<T>) -> T {
        let mut replied = self.replied.subscribe();
        loop {
            if let Some(answer) = look(&mut self.codec()) {
                return answer;
            }
            replied.changed().await.unwrap();
        }
    }

    async fn pass_replies(&self, mut from: ReadHalf<'_>, mut to: WriteHalf<'_>) -> io::Result<()> {
        let (mut buffer, mut client) = (Vec::with_capacity(16 * 1024), self.client.subscribe());
        loop {
            tokio::select! {
                biased;
                _ = client.wait_for(|client| *client == Client::CutOff) => break,
                length = from.read_buf(&mut buffer) => if length? == 0 { return Ok(()) },
            }
            let (mut read, mut out) = (0, Vec::new());
            while let Some(message) = C::reply_length(&buffer[read..]).and_then(|n| buffer[read..].get(..n)) {
                self.codec().read_reply(message, &mut out);
                read += message.len();
            }
            buffer.drain(..read);
            buffer.reserve(16 * 1024);
            self.replied.send_replace(());
            if *self.client.borrow() == Client::Served {
                let _the_client_may_have_left = to.write_all(&out).await;
            }
        }
        let _the_client_may_have_left = to.shutdown().await;
        // A server whose replies were refused could stop before it has run the rest.
        tokio::io::copy(&mut from, &mut tokio::io::sink()).await.map(drop)
    }
}
