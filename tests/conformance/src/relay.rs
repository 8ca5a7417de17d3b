//! A relay that reads no protocol, so that it serves every database.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

/// What happens to a request.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Mishap {
    /// The link closes in place of the request.
    LostRequest,
    /// The server runs the request, and the link closes in place of the reply.
    LostReply,
    /// The same, and no new link can be opened until [`Trap::reopen`].
    LostServer,
    /// The server runs the request, and nothing more passes.
    SilentReply,
    /// The client is cut off, and the server gets the request at [`Trap::deliver`].
    Late,
    /// The server runs the request, and the client gets an error with this SQLSTATE in place of the reply.
    PostgresError(&'static str),
    /// The same, with MySQL's error number.
    MySqlError(u16),
    /// The server never gets the request, and the client is told that its session has ended, with this SQLSTATE.
    PostgresEndsSession(&'static str),
}

impl Mishap {
    /// The error that the client gets, if the relay makes one up.
    fn reply(self) -> Option<Vec<u8>> {
        let postgres = |severity: &str, code: &str| {
            let fields = format!("S{severity}\0V{severity}\0C{code}\0Mmade up\0\0");
            [b"E", &(fields.len() as u32 + 4).to_be_bytes()[..], fields.as_bytes()].concat()
        };
        match self {
            Self::PostgresError(code) => Some([&postgres("ERROR", code)[..], b"Z\0\0\0\x05I"].concat()),
            Self::PostgresEndsSession(code) => Some(postgres("FATAL", code)),
            Self::MySqlError(number) => {
                Some([b"\x10\0\0\x01\xff", &number.to_le_bytes()[..], b"#HY000made up"].concat())
            }
            _ => None,
        }
    }
}

/// Passes everything on, until it is set for a request.
pub struct Trap {
    pub port: u16,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    /// A word of the request that it is set for.
    set_for: Mutex<Option<(&'static str, Mishap)>>,
    is_closed: AtomicBool,
    late: Mutex<Option<(TcpStream, Vec<u8>)>>,
}

impl Trap {
    pub async fn before(server: (String, u16)) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let trap = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let state = trap.state.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                if !state.is_closed.load(SeqCst) {
                    tokio::spawn(relay(client, server.clone(), state.clone()));
                }
            }
        });
        trap
    }

    /// Applies the mishap to the next request that has `word` in it.
    pub fn set(&self, word: &'static str, mishap: Mishap) {
        let earlier = self.state.set_for.lock().unwrap().replace((word, mishap));
        assert_eq!(earlier, None, "no request has sprung the trap");
    }

    pub fn has_sprung(&self) -> bool {
        self.state.set_for.lock().unwrap().is_none()
    }

    pub fn reopen(&self) {
        self.state.is_closed.store(false, SeqCst);
    }

    /// Gives the server the request that is late, and returns its reply.
    pub async fn deliver(&self) -> String {
        let (mut server, request) = self.state.late.lock().unwrap().take().expect("a request is late");
        let mut reply = [0; 8192];
        server.write_all(&request).await.unwrap();
        let length = server.read(&mut reply).await.unwrap();
        String::from_utf8_lossy(&reply[..length]).into()
    }
}

async fn relay(mut client: TcpStream, server: (String, u16), state: Arc<State>) -> std::io::Result<()> {
    let mut server = TcpStream::connect(server).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let (mut request, mut reply, mut mishap) = ([0; 8192], [0; 8192], None);
    loop {
        tokio::select! {
            length = client.read(&mut request) => {
                let bytes = &request[..length?];
                let has = |word: &str| bytes.windows(word.len()).any(|it| it == word.as_bytes());
                mishap = mishap.or_else(|| state.set_for.lock().unwrap().take_if(|(word, _)| has(word)).map(|it| it.1));
                match mishap {
                    _ if bytes.is_empty() => return Ok(()),
                    Some(Mishap::LostRequest) => return Ok(()),
                    Some(ends @ Mishap::PostgresEndsSession(_)) => return client.write_all(&ends.reply().unwrap()).await,
                    Some(Mishap::Late) => {
                        *state.late.lock().unwrap() = Some((server, bytes.into()));
                        return Ok(());
                    }
                    _ => server.write_all(bytes).await?,
                }
            }
            length = server.read(&mut reply) => match (&reply[..length?], mishap) {
                ([], _) => return Ok(()),
                (bytes, None) => client.write_all(bytes).await?,
                (_, Some(Mishap::SilentReply)) => {}
                (_, Some(replaces @ (Mishap::PostgresError(_) | Mishap::MySqlError(_)))) => {
                    // The reply can come in parts.
                    while matches!(timeout(Duration::from_millis(200), server.read(&mut reply)).await, Ok(Ok(1..))) {}
                    client.write_all(&replaces.reply().unwrap()).await?;
                    mishap = None;
                }
                (_, Some(mishap)) => {
                    state.is_closed.fetch_or(mishap == Mishap::LostServer, SeqCst);
                    // The reply can come in parts, and the server must get to the end of the request.
                    drop(client);
                    server.shutdown().await?;
                    return server.read_to_end(&mut Vec::new()).await.map(drop);
                }
            },
        }
    }
}
