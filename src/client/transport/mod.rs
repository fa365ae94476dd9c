//! Sending one request to the authorization server, and collecting a bounded reply.
//!
//! A transport is the application's HTTP client, or the built-in one, which starts in
//! `connection.rs`.

mod connection;
#[cfg(feature = "rustls-no-provider")]
mod https;
mod idle;
#[cfg(feature = "rustls-no-provider")]
mod proxy;

use std::{error::Error as StdError, fmt, pin::pin, sync::Arc, time::SystemTime};

use bytes::{Buf, BufMut, Bytes};
use futures_util::future::BoxFuture;
use http::{HeaderValue, Request, Response, header};
use http_body::Body;
use http_body_util::{BodyExt, Full};
use secrecy::zeroize::Zeroizing;
use tower::{BoxError, Service, ServiceExt};

use super::reply::Reply;
use crate::{
    common::mask::Mask,
    error::{Error, ErrorKind, PROXY_HINT, describe_chain},
};

const USER_AGENT: &str = concat!("tower-oauth/", env!("CARGO_PKG_VERSION"));

const PRIVATE_CA_HINT: &str = "for a private CA, supply a `transport` that trusts it, or set \
    SSL_CERT_FILE, which replaces the system's roots and does not add to them";
const UNFIT_CERTIFICATE_HINT: &str = "the server's certificate needs `CA:FALSE` and a SAN (subject \
    alternative name) with the URL's host, which `openssl req -x509` does not give it by default";
const VERIFIER_HINT: &str = "the built-in transport reads only a list of roots, and does not ask the \
    system to verify a certificate, as a browser and `reqwest_transport` do";

pub(super) type HttpRequest = Request<Full<Bytes>>;

/// A request extension: the request spends a refresh token or a code, and must not be retried.
#[derive(Clone)]
pub(super) struct SendOnce;

/// A connection that had been idle failed before the response began.
#[derive(Debug)]
struct StaleConnection(String);

impl fmt::Display for StaleConnection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a connection that had been idle failed: {}", self.0)
    }
}

impl StdError for StaleConnection {}

/// Retries a request once if the server had closed its idle connection. The request is rebuilt, and
/// not copied, since its assertion and its DPoP proof may be single-use.
pub(super) async fn retry_if_stale<T, F>(request: impl Fn() -> F) -> Result<T, Error>
where
    F: Future<Output = Result<T, Error>>,
{
    match request().await {
        Err(error) if error.source().is_some_and(|cause| cause.is::<StaleConnection>()) => {}
        result => return result,
    }
    request().await
}

type SendAndCollect =
    dyn Fn(HttpRequest, usize) -> BoxFuture<'static, Result<Reply, BoxError>> + Send + Sync;

/// Any HTTP client, as a function of a request and the limit on its reply.
#[derive(Clone)]
pub(super) struct Transport {
    send: Arc<SendAndCollect>,
    is_built_in: bool,
}

impl Transport {
    pub(super) fn new<S, B>(client: S) -> Self
    where
        S: Service<HttpRequest, Response = Response<B>> + Clone + Send + Sync + 'static,
        S::Error: Into<BoxError>,
        S::Future: Send,
        B: Body<Error: Into<BoxError>> + Send + 'static,
    {
        let send: Arc<SendAndCollect> = Arc::new(move |request, limit| {
            let response = client.clone().oneshot(request);
            Box::pin(async move {
                let response = response.await.map_err(Into::into)?;
                collect(response, limit).await
            })
        });
        Self { send, is_built_in: false }
    }

    pub(super) fn built_in() -> Self {
        Self {
            send: Arc::new(|request, limit| Box::pin(connection::send(request, limit))),
            is_built_in: true,
        }
    }

    pub(super) async fn send(
        &self,
        mut request: HttpRequest,
        limit: usize,
        mask: &Mask,
    ) -> Result<Reply, Error> {
        for (name, value) in
            [(header::ACCEPT, "application/json"), (header::USER_AGENT, USER_AGENT)]
        {
            request.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
        }
        let is_built_in_tls = self.is_built_in && request.uri().scheme_str() == Some("https");
        (self.send)(request, limit).await.map_err(|cause| {
            let described = describe_chain(&*cause);
            let masked = mask.apply(&described);
            let mut error = Error::plain(ErrorKind::Unavailable, format!("no reply: {masked}"));
            let blames_certificate = described.contains("invalid peer certificate");
            if blames_certificate && let Some(hint) = hint_about_certificate(&described) {
                error = error.with_hint(hint);
            }
            if is_built_in_tls {
                error = error.with_desktop_hint(if blames_certificate {
                    VERIFIER_HINT
                } else {
                    PROXY_HINT
                });
            }
            // A custom transport's error may quote the request, so drop the cause if it holds a
            // secret. Always keep a `StaleConnection`: it quotes nothing, and `retry_if_stale`
            // looks for it.
            if !cause.is::<StaleConnection>()
                && mask.finds_secret(&format!("{described} {cause:?}"))
            {
                return error;
            }
            error.with_source(cause)
        })
    }
}

/// Goes by rustls's wording, since a custom transport may have another version of rustls.
fn hint_about_certificate(described: &str) -> Option<&'static str> {
    let says_any = |phrases: &[&str]| phrases.iter().any(|phrase| described.contains(phrase));
    if says_any(&["CaUsedAsEndEntity", "UnsupportedCertVersion", "not valid for name"]) {
        Some(UNFIT_CERTIFICATE_HINT)
    } else if says_any(&["certificate expired", "certificate not valid yet"]) {
        None
    } else {
        Some(PRIVATE_CA_HINT)
    }
}

/// Stops one byte past `limit`, which is enough for `Content::read` to reject the reply.
async fn collect<B>(response: Response<B>, limit: usize) -> Result<Reply, BoxError>
where
    B: Body<Error: Into<BoxError>>,
{
    let (head, body) = response.into_parts();
    let mut body = pin!(body);
    let mut bytes = Zeroizing::new(Vec::new());
    while bytes.len() <= limit {
        // Yield to the runtime, so that the timeout fires even if the body is always ready and
        // empty.
        tokio::task::consume_budget().await;
        let Some(frame) = body.frame().await else { break };
        if let Ok(data) = frame.map_err(Into::into)?.into_data() {
            let room = (limit - bytes.len()).saturating_add(1);
            bytes.put(data.take(room));
        }
    }
    Ok(Reply {
        status: head.status,
        headers: head.headers,
        body: bytes,
        received_at: SystemTime::now(),
        limit,
    })
}
