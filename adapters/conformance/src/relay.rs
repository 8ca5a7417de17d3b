//! A relay that knows no protocol, so that it serves every database.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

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

    /// The mishap befalls the next request that has `word` in it.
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
