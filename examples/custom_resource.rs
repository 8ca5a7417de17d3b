//! A pool for something that is not a database: TCP connections to a server that shouts back.
//!
//! `cargo run --example custom_resource --no-default-features`

use std::net::SocketAddr;

use scopepool::{Credentials, Error, ErrorKind, Manager, Pool};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;

struct Shouter(SocketAddr);

impl Manager for Shouter {
    type Connection = Mutex<BufReader<TcpStream>>;

    async fn connect(&self, _: Option<&Credentials>) -> Result<Self::Connection, Error> {
        let socket =
            TcpStream::connect(self.0).await.map_err(|error| Error::new(ErrorKind::Connect, error))?;
        Ok(Mutex::new(BufReader::new(socket)))
    }

    async fn check(&self, connection: &Self::Connection) -> Result<(), Error> {
        shout(connection, "ping").await.map(drop)
    }
}

/// An error of kind `ConnectionLost` tells the pool to destroy the connection.
async fn shout(connection: &Mutex<BufReader<TcpStream>>, line: &str) -> Result<String, Error> {
    let lost = |error| Error::new(ErrorKind::ConnectionLost, error);
    let mut socket = connection.lock().await;
    socket.write_all(format!("{line}\n").as_bytes()).await.map_err(lost)?;
    let reply = (&mut *socket).lines().next_line().await.map_err(lost)?;
    reply.ok_or_else(|| lost(std::io::ErrorKind::UnexpectedEof.into()))
}

async fn serve(listener: TcpListener) {
    while let Ok((mut socket, _)) = listener.accept().await {
        tokio::spawn(async move {
            let (reader, mut writer) = socket.split();
            let mut lines = BufReader::new(reader).lines();
            while let Some(line) = lines.next_line().await? {
                writer.write_all(format!("{}\n", line.to_uppercase()).as_bytes()).await?;
            }
            std::io::Result::Ok(())
        });
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let pool = Pool::builder(Shouter(listener.local_addr()?)).max_size(2).build()?;
    tokio::spawn(serve(listener));
    for word in ["one", "two", "three"] {
        let reply = pool.get().await?.run(async |connection| shout(connection, word).await).await?;
        println!("{reply}, with {} connection open", pool.status().size);
    }
    Ok(())
}
