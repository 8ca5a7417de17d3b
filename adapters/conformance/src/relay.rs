//! A relay that knows no protocol, so that it serves every database.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

/// Starts a relay that passes a `COMMIT` on, and drops the link in place of the reply. Returns its port.
pub async fn cut_after_commit(server: (String, u16)) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(relay(client, TcpStream::connect(server.clone()).await.unwrap()));
        }
    });
    port
}

async fn relay(mut client: TcpStream, mut server: TcpStream) -> std::io::Result<()> {
    let (mut request, mut reply, mut is_committing) = ([0; 8192], [0; 8192], false);
    loop {
        tokio::select! {
            length = client.read(&mut request) => match &request[..length?] {
                [] => return Ok(()),
                bytes => {
                    is_committing |= bytes.windows(6).any(|word| word == b"COMMIT");
                    server.write_all(bytes).await?;
                }
            },
            length = server.read(&mut reply) => match &reply[..length?] {
                bytes if bytes.is_empty() || is_committing => return Ok(()),
                bytes => client.write_all(bytes).await?,
            },
        }
    }
}
