//! A port that forwards to one server or another, as a DNS name does after a failover.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;

pub struct Alias {
    pub port: u16,
    target: Arc<AtomicU16>,
    cut: Arc<Notify>,
}

/// The target of an alias that leads nowhere.
const NOWHERE: u16 = 0;

impl Alias {
    pub async fn to(port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let alias = Self {
            port: listener.local_addr().unwrap().port(),
            target: Arc::new(port.into()),
            cut: Arc::default(),
        };
        let (target, cut) = (alias.target.clone(), alias.cut.clone());
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let (target, cut) = (target.clone(), cut.clone());
                tokio::spawn(async move {
                    tokio::select! { biased; () = cut.notified() => {} _ = pass(client, &target) => {} }
                });
            }
        });
        alias
    }

    /// New connections go to `port`. Those that are open stay where they are.
    pub fn move_to(&self, port: u16) {
        self.target.store(port, SeqCst);
    }

    /// Closes its connections, and takes no new ones until it is moved.
    pub fn cut(&self) {
        self.move_to(NOWHERE);
        self.cut.notify_waiters();
    }
}

async fn pass(mut client: TcpStream, target: &AtomicU16) -> std::io::Result<()> {
    let port =
        Some(target.load(SeqCst)).filter(|port| *port != NOWHERE).ok_or(std::io::ErrorKind::NotFound)?;
    let mut server = TcpStream::connect(("127.0.0.1", port)).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    tokio::io::copy_bidirectional(&mut client, &mut server).await.map(drop)
}
