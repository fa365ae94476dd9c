//! The built-in HTTP/1.1 client.
//!
//! hyper's own pooled client spawns a task for each connection. That task stalls if its runtime is
//! not being driven, and outlives the last request. Here the request that uses a connection also
//! polls it, so an idle connection is only a socket.

use std::{future::poll_fn, pin::pin};

use bytes::Bytes;
use futures_util::FutureExt;
use http::{Response, StatusCode, Uri, header::HOST};
use http_body_util::Full;
use hyper::{body::Incoming, client::conn::http1, rt};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tower::BoxError;

use super::{HttpRequest, SendOnce, StaleConnection, collect, idle};
use crate::{
    client::reply::Reply,
    common::{origin::Origin, tcp},
    error::describe_chain,
};

pub(super) trait SocketIo: rt::Read + rt::Write + Send + Unpin {}

impl<T: rt::Read + rt::Write + Send + Unpin> SocketIo for T {}

pub(super) struct HttpConnection {
    sender: http1::SendRequest<Full<Bytes>>,
    driver: Driver,
    pub(super) opened: idle::Opened,
}

/// hyper's connection future, which reads and writes the socket. `None` once it has closed.
struct Driver(Option<Box<HyperConnection>>);

type HyperConnection = http1::Connection<Box<dyn SocketIo>, Full<Bytes>>;

pub(super) async fn send(mut request: HttpRequest, limit: usize) -> Result<Reply, BoxError> {
    let url = request.uri().clone();
    let origin = Origin::of(&url).ok_or("the URL has no host")?;
    let key = idle::Key::new(&origin);
    request.headers_mut().entry(HOST).or_insert(origin.authority().try_into()?);
    *request.uri_mut() = Uri::builder().path_and_query(path_and_query(&url)).build()?;

    // The server may have just closed an idle connection, and we could not tell whether it read the
    // request first. So reuse a connection only for a request that is safe to retry.
    if request.extensions().get::<SendOnce>().is_none()
        && let Some(mut connection) = idle::take(&key)
    {
        let cause = match connection.request(request).await {
            // Some servers send a 408 as they close an idle connection. It answers no request.
            Ok(response) if response.status() == StatusCode::REQUEST_TIMEOUT => {
                "the server closed it with a 408".to_owned()
            }
            Ok(response) => return connection.finish(response, limit, key).await,
            Err(error) => describe_chain(&error),
        };
        idle::close_all(&key);
        return Err(StaleConnection(cause).into());
    }
    let mut connection = HttpConnection::open(&url).await?;
    let response = connection.request(request).await?;
    connection.finish(response, limit, key).await
}

fn path_and_query(url: &Uri) -> String {
    match url.query() {
        Some(query) => format!("{}?{query}", url.path()),
        None => url.path().to_owned(),
    }
}

impl HttpConnection {
    async fn open(url: &Uri) -> Result<Self, BoxError> {
        // Tolerate malformed headers: firewalls add bad cookies, and the reply may have the only
        // copy of a refresh token.
        let mut http = http1::Builder::new();
        http.ignore_invalid_headers_in_responses(true);
        let (sender, driver) = http.handshake(connect(url).await?).await?;
        Ok(Self { sender, driver: Driver(Some(Box::new(driver))), opened: idle::Opened::now() })
    }

    async fn request(&mut self, request: HttpRequest) -> hyper::Result<Response<Incoming>> {
        self.driver.run_during(self.sender.ready()).await?;
        self.driver.run_during(self.sender.send_request(request)).await
    }

    /// Reads the response's body, and keeps the connection if it can take another request.
    async fn finish(
        mut self,
        response: Response<Incoming>,
        limit: usize,
        key: idle::Key,
    ) -> Result<Reply, BoxError> {
        let reply = self.driver.run_during(collect(response, limit)).await?;
        if reply.body.len() <= limit && self.driver.0.is_some() {
            idle::keep(key, self);
        }
        Ok(reply)
    }
}

impl Driver {
    /// Polls the connection until `work` completes. If the connection fails, hyper passes the error
    /// on to `work`.
    async fn run_during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        poll_fn(|cx| {
            if let Some(connection) = &mut self.0
                && connection.poll_unpin(cx).is_ready()
            {
                self.0 = None;
            }
            work.as_mut().poll(cx)
        })
        .await
    }
}

async fn connect(url: &Uri) -> Result<Box<dyn SocketIo>, BoxError> {
    #[cfg(feature = "rustls-no-provider")]
    if url.scheme_str() == Some("https") {
        return super::https::connect(url).await;
    }
    Ok(Box::new(connect_tcp(url.clone()).await?))
}

pub(super) async fn connect_tcp(url: Uri) -> Result<TokioIo<TcpStream>, BoxError> {
    // An IPv6 address is in brackets.
    let host = url.host().ok_or("the URL has no host")?.trim_matches(['[', ']']);
    let default_port = if url.scheme_str() == Some("https") { 443 } else { 80 };
    Ok(TokioIo::new(tcp::connect(host, url.port_u16().unwrap_or(default_port)).await?))
}
