use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use http::{Request, Response};
use http_body::Body;
use hyper::{body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto::Builder,
};
use tokio::{
    net::TcpListener,
    task::{JoinHandle, JoinSet},
};
use tokio_rustls::TlsAcceptor;
use tower::BoxError;

/// An HTTP/1.1 and HTTP/2 server on loopback. It stops when dropped.
pub struct Server {
    pub address: SocketAddr,
    scheme: &'static str,
    accepted: Arc<AtomicUsize>,
    task: JoinHandle<()>,
}

impl Server {
    /// If `handle` fails, the connection is closed without an answer.
    pub async fn start<H, F, B>(handle: H) -> Self
    where
        H: Fn(Request<Incoming>) -> F + Clone + Send + 'static,
        F: Future<Output = Result<Response<B>, BoxError>> + Send + 'static,
        B: Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
    {
        Self::start_with(None, handle).await
    }

    pub async fn start_with<H, F, B>(tls: Option<rustls::ServerConfig>, handle: H) -> Self
    where
        H: Fn(Request<Incoming>) -> F + Clone + Send + 'static,
        F: Future<Output = Result<Response<B>, BoxError>> + Send + 'static,
        B: Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
    {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let tls = tls.map(|config| TlsAcceptor::from(Arc::new(config)));
        let accepted = Arc::new(AtomicUsize::new(0));
        let count = accepted.clone();
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((tcp, _)) = listener.accept().await {
                count.fetch_add(1, SeqCst);
                while connections.try_join_next().is_some() {}
                let (tls, service) = (tls.clone(), service_fn(handle.clone()));
                connections.spawn(async move {
                    tcp.set_nodelay(true)?;
                    let http = Builder::new(TokioExecutor::new());
                    match tls {
                        None => http.serve_connection(TokioIo::new(tcp), service).await,
                        Some(tls) => {
                            let stream = TokioIo::new(tls.accept(tcp).await?);
                            http.serve_connection(stream, service).await
                        }
                    }
                });
            }
        });
        Self { address, scheme, accepted, task }
    }

    /// How many connections it has accepted so far.
    pub fn connections(&self) -> usize {
        self.accepted.load(SeqCst)
    }

    pub fn url(&self, path: &str) -> String {
        format!("{}://{}{path}", self.scheme, self.address)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}
