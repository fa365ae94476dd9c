//! A gateway that exchanges each caller's token (RFC 8693), and passes the call on with the result.
//!
//! A real gateway must still validate its callers' tokens first. The result of an exchange is cached
//! until it expires, so this gateway does not notice that a caller's token has been revoked, or that
//! an opaque (non-JWT) one has expired.
//!
//! Set ISSUER, CLIENT_ID, CLIENT_SECRET, AUDIENCE, UPSTREAM (a base URL) and PORT.
//!
//! A copy of this file needs:
//!
//! ```toml
//! [dependencies]
//! tower-oauth = { git = "<this repository's URL>", features = ["pool"] }
//! bytes = "1"
//! http = "1"
//! http-body-util = "0.1"
//! hyper = { version = "1", features = ["http1", "server"] }
//! hyper-rustls = "0.27"
//! hyper-util = { version = "0.1", features = ["full"] }
//! rustls = "0.23"
//! tokio = { version = "1", features = ["full"] }
//! tower = { version = "0.5", features = ["util"] }
//! ```

use std::{convert::Infallible, env, future::ready};

use bytes::Bytes;
use http::{Request, Response, StatusCode, header};
use http_body_util::{Either, Empty};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioIo},
};
use tokio::net::TcpListener;
use tower::{BoxError, Layer, ServiceExt};
use tower_oauth::{
    Error, ErrorKind, OAuthClient, OAuthLayer, OAuthService, TokenManager, TokenPool,
    grant::TokenExchange, replay::NoRetry,
};

/// The pool's key. It is the whole token, so that no caller can get another's result.
#[derive(Clone, PartialEq, Eq, Hash)]
struct CallersToken(String);

type Upstream =
    OAuthService<Client<HttpsConnector<HttpConnector>, Incoming>, NoRetry, TokenPool<CallersToken>>;

async fn forward(
    upstream: Upstream,
    base_url: &str,
    mut request: Request<Incoming>,
) -> Result<Response<Incoming>, StatusCode> {
    // Remove the caller's own header, or the layer would leave the request alone.
    let header = request.headers_mut().remove(header::AUTHORIZATION);
    let token = header.as_ref().and_then(|header| header.to_str().ok()?.strip_prefix("Bearer "));
    request.extensions_mut().insert(CallersToken(token.ok_or(StatusCode::UNAUTHORIZED)?.into()));

    let path = request.uri().path_and_query().map_or("/", |path| path.as_str());
    *request.uri_mut() = format!("{base_url}{path}").parse().or(Err(StatusCode::BAD_REQUEST))?;
    request.headers_mut().remove(header::HOST);
    upstream.oneshot(request).await.map_err(|error| {
        eprintln!("{error}");
        match Error::find_in(&*error).map(Error::kind) {
            Some(ErrorKind::Rejected) => StatusCode::UNAUTHORIZED,
            // The token is empty or far too long.
            Some(ErrorKind::Config) => StatusCode::BAD_REQUEST,
            _ => StatusCode::BAD_GATEWAY,
        }
    })
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let setting = |name| env::var(name).map_err(|_| format!("set {name}"));
    let oauth = OAuthClient::discover(setting("ISSUER")?)
        .credentials(setting("CLIENT_ID")?, setting("CLIENT_SECRET")?)
        .build()?;
    let (audience, base_url) = (setting("AUDIENCE")?, setting("UPSTREAM")?);

    let pool = TokenPool::builder(move |CallersToken(token)| {
        let exchange = TokenExchange::new(token).audience(&audience).ends_with_subject();
        ready(oauth.with_grant(exchange).map(TokenManager::new))
    });
    // hyper's `Incoming` cannot be sent twice, so this gateway passes a 401 on, and the caller's next
    // request gets a new token. To retry instead, remove `without_retry`, and box each body:
    //
    //     request.map(|body| body.map_err(std::io::Error::other).boxed())
    //
    // In `Upstream`, the body is then `BoxBody<Bytes, io::Error>`, and the mode `replay::Auto`. With
    // that error type, the layer can abort a first attempt that is still uploading.
    //
    // The layer records each such body as it is sent, up to `replay_limit` (1 MiB) for each request in
    // flight. A longer body is still forwarded whole. But if the 401 comes after the limit, there is no
    // retry, and the caller gets that 401.
    let layer = OAuthLayer::pooled(pool.build()).only_for(&base_url)?.without_retry();

    let https = HttpsConnectorBuilder::new()
        .with_provider_and_native_roots(rustls::crypto::aws_lc_rs::default_provider())?
        .https_or_http()
        .enable_http1()
        .build();
    let upstream = layer.layer(Client::builder(TokioExecutor::new()).build(https));

    let listener = TcpListener::bind(("127.0.0.1", setting("PORT")?.parse()?)).await?;
    println!("ready on {}", listener.local_addr()?);
    loop {
        let (upstream, base_url) = (upstream.clone(), base_url.clone());
        let handle = service_fn(move |request| {
            let (upstream, base_url) = (upstream.clone(), base_url.clone());
            async move {
                Ok::<_, Infallible>(match forward(upstream, &base_url, request).await {
                    Ok(response) => response.map(Either::Left),
                    Err(status) => {
                        let mut response = Response::new(Either::Right(Empty::<Bytes>::new()));
                        *response.status_mut() = status;
                        response
                    }
                })
            }
        });
        let connection = TokioIo::new(listener.accept().await?.0);
        tokio::spawn(http1::Builder::new().serve_connection(connection, handle));
    }
}
