//! Just enough of an HTTP client.

use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

/// `request` is a method and a path, and then any headers, a line each.
pub async fn send(address: SocketAddr, request: &str) -> TcpStream {
    let mut lines: Vec<_> = request.lines().map(String::from).collect();
    lines[0] += " HTTP/1.1\r\nHost: test\r\nConnection: close\r\nContent-Length: 0";
    let mut socket = TcpStream::connect(address).await.unwrap();
    socket.write_all((lines.join("\r\n") + "\r\n\r\n").as_bytes()).await.unwrap();
    socket
}

/// The status, the head and the body of the response.
pub async fn exchange(address: SocketAddr, request: &str) -> (u16, String, String) {
    let mut reply = String::new();
    send(address, request).await.read_to_string(&mut reply).await.unwrap();
    let (head, body) = reply.split_once("\r\n\r\n").unwrap();
    (head[9..12].parse().unwrap(), head.into(), body.trim().into())
}

/// The status and the body of the response.
pub async fn call(address: SocketAddr, request: &str) -> (u16, String) {
    let (status, _, body) = exchange(address, request).await;
    (status, body)
}

pub async fn listen() -> (SocketAddr, TcpListener) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    (listener.local_addr().unwrap(), listener)
}
