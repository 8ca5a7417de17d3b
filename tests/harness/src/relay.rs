//! A relay on loopback that reads PostgreSQL's messages, counts round trips, and makes faults.
//! Connections through it must not use TLS.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UnixStream};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Direction {
    ToServer,
    ToClient,
}

#[derive(Clone, Debug)]
pub struct Message {
    /// Connections are numbered from 0, in order of arrival.
    pub link: usize,
    pub direction: Direction,
    /// 0 for a connection's first message, which has no tag.
    pub tag: u8,
    pub body: Vec<u8>,
}

impl Message {
    pub fn contains(&self, text: &str) -> bool {
        self.body.windows(text.len()).any(|window| window == text.as_bytes())
    }

    /// Whether it is a request with this text in it.
    pub fn asks(&self, text: &str) -> bool {
        self.direction == Direction::ToServer && self.contains(text)
    }
}

/// What becomes of a link.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Fault {
    /// Both sockets close, and the message is not passed on.
    Cut,
    /// Nothing more passes either way. The server's socket closes when the client's does.
    Silence,
}

type Rule = Box<dyn FnMut(&Message) -> Option<Fault> + Send>;

#[derive(Default)]
struct State {
    rule: Option<Rule>,
    /// A text in requests, and what it becomes.
    garble: Option<[&'static str; 2]>,
    links: HashMap<usize, watch::Sender<Option<Fault>>>,
    accepted: usize,
    log: Option<Vec<Message>>,
    round_trips: usize,
    delay: Duration,
}

pub struct Relay {
    port: u16,
    state: Arc<Mutex<State>>,
    task: JoinHandle<()>,
}

impl Relay {
    /// Relays to a host or a socket folder.
    pub async fn to((host, port): (String, u16)) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (own_port, state) = (listener.local_addr().unwrap().port(), Arc::<Mutex<State>>::default());
        let shared = state.clone();
        let task = tokio::spawn(async move {
            let mut links = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                while links.try_join_next().is_some() {}
                links.spawn(Link::accept(&shared).run(client, host.clone(), port));
            }
        });
        Self { port: own_port, state, task }
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// Shows each message to `rule` before it is passed on, in place of any earlier rule.
    pub fn intercept(&self, rule: impl FnMut(&Message) -> Option<Fault> + Send + 'static) {
        self.state.lock().unwrap().rule = Some(Box::new(rule));
    }

    /// Breaks the link of the first message that `matches`.
    pub fn once(&self, fault: Fault, matches: impl Fn(&Message) -> bool + Send + 'static) {
        let mut fault = Some(fault);
        self.intercept(move |message| fault.take_if(|_| matches(message)));
    }

    /// Replaces a text in every request from now on, by one of the same length.
    pub fn garble(&self, text: &'static str, into: &'static str) {
        self.state.lock().unwrap().garble = Some([text, into]);
    }

    /// Breaks the links that are open now and that `chosen` picks. New ones work.
    pub fn break_links(&self, fault: Fault, mut chosen: impl FnMut(usize) -> bool) {
        let state = self.state.lock().unwrap();
        for (_, fate) in state.links.iter().filter(|(link, _)| chosen(**link)) {
            fate.send_replace(Some(fault));
        }
    }

    /// Holds each reply for this long.
    pub fn delay_replies(&self, delay: Duration) {
        self.state.lock().unwrap().delay = delay;
    }

    pub fn accepted(&self) -> usize {
        self.state.lock().unwrap().accepted
    }

    pub fn open_links(&self) -> usize {
        self.state.lock().unwrap().links.len()
    }

    /// Runs `work`, and returns its output, its round trips and its messages. A round trip is a
    /// request that was sent after a reply, or first.
    pub async fn record<T>(&self, work: impl Future<Output = T>) -> (T, usize, Vec<Message>) {
        let before = {
            let mut state = self.state.lock().unwrap();
            state.log = Some(Vec::new());
            state.round_trips
        };
        let output = work.await;
        let mut state = self.state.lock().unwrap();
        (output, state.round_trips - before, state.log.take().unwrap_or_default())
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.task.abort();
    }
}

struct Link {
    number: usize,
    state: Arc<Mutex<State>>,
    fate: watch::Sender<Option<Fault>>,
    last: Mutex<Direction>,
}

impl Link {
    fn accept(shared: &Arc<Mutex<State>>) -> Self {
        let (mut state, fate) = (shared.lock().unwrap(), watch::Sender::new(None));
        let number = state.accepted;
        state.accepted += 1;
        state.links.insert(number, fate.clone());
        Self { number, state: shared.clone(), fate, last: Mutex::new(Direction::ToClient) }
    }

    async fn run(self, client: TcpStream, host: String, port: u16) -> std::io::Result<()> {
        client.set_nodelay(true)?;
        if host.starts_with('/') {
            return self.join(client, UnixStream::connect(format!("{host}/.s.PGSQL.{port}")).await?).await;
        }
        let server = TcpStream::connect((host, port)).await?;
        server.set_nodelay(true)?;
        self.join(client, server).await
    }

    async fn join(&self, mut client: TcpStream, server: impl AsyncRead + AsyncWrite) -> std::io::Result<()> {
        let ((from_client, to_client), (from_server, to_server)) = (client.split(), tokio::io::split(server));
        let mut fate = self.fate.subscribe();
        let replies = async {
            let _ended = self.pass(Direction::ToClient, from_server, to_client).await;
            if *self.fate.borrow() == Some(Fault::Silence) {
                std::future::pending::<()>().await;
            }
        };
        tokio::select! {
            _ = fate.wait_for(|fate| *fate == Some(Fault::Cut)) => Ok(()),
            () = replies => Ok(()),
            ended = self.pass(Direction::ToServer, from_client, to_server) => ended,
        }
    }

    async fn pass(
        &self,
        direction: Direction,
        mut from: impl AsyncRead + Unpin,
        mut to: impl AsyncWrite + Unpin,
    ) -> std::io::Result<()> {
        let mut buffer = Vec::with_capacity(16 * 1024);
        let mut tag_size = usize::from(direction == Direction::ToClient);
        while from.read_buf(&mut buffer).await? > 0 {
            let delay = self.state.lock().unwrap().delay;
            if direction == Direction::ToClient && !delay.is_zero() {
                tokio::time::sleep(delay).await;
            }
            let (mut read, mut passed) = (0, 0);
            while let Some(length) = buffer[read..].get(tag_size..).and_then(|rest| rest.first_chunk()) {
                let Some(bytes) = buffer[read..].get(..tag_size + u32::from_be_bytes(*length) as usize)
                else {
                    break;
                };
                let tag = if tag_size == 0 { 0 } else { bytes[0] };
                read += bytes.len();
                if self.lets_pass(&Message {
                    link: self.number,
                    direction,
                    tag,
                    body: bytes[tag_size + 4..].to_vec(),
                }) {
                    passed = read;
                }
                tag_size = 1;
            }
            if let Some([text, into]) =
                self.state.lock().unwrap().garble.filter(|_| direction == Direction::ToServer)
            {
                let found = buffer[..passed].windows(text.len()).position(|window| window == text.as_bytes());
                found.into_iter().for_each(|at| buffer[at..][..text.len()].copy_from_slice(into.as_bytes()));
            }
            to.write_all(&buffer[..passed]).await?;
            buffer.drain(..read);
            buffer.reserve(16 * 1024);
        }
        Ok(())
    }

    fn lets_pass(&self, message: &Message) -> bool {
        let mut state = self.state.lock().unwrap();
        if self.fate.borrow().is_some() {
            return false;
        }
        if let Some(fault) = state.rule.as_mut().and_then(|rule| rule(message)) {
            self.fate.send_replace(Some(fault));
            return false;
        }
        let last = std::mem::replace(&mut *self.last.lock().unwrap(), message.direction);
        state.round_trips +=
            usize::from((last, message.direction) == (Direction::ToClient, Direction::ToServer));
        state.log.iter_mut().for_each(|log| log.push(message.clone()));
        true
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.state.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).links.remove(&self.number);
    }
}
