//! An HTTP proxy for one connection.

use std::net::SocketAddr;

use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, copy_bidirectional},
    net::{TcpListener, TcpStream},
};

/// Tunnels one connection to `target`, whatever it asks for, and returns its request head.
pub async fn tunnel_once(listener: &TcpListener, target: SocketAddr) -> String {
    let mut client = BufReader::new(listener.accept().await.unwrap().0);
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        assert_ne!(client.read_line(&mut head).await.unwrap(), 0);
    }
    client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
    let _ = copy_bidirectional(&mut client, &mut TcpStream::connect(target).await.unwrap()).await;
    head
}
