//! Loopback servers and fakes, shared by the tests, the examples and the benchmarks.

// Each target uses its own part of this.
#![allow(dead_code, unused_imports)]

pub mod authority;
pub mod child;
pub mod clock;
pub mod grpc;
pub mod provider;
pub mod proxy;
pub mod server;
pub mod store_suite;

use bytes::Bytes;
use http::{HeaderValue, Request, Response, header::AUTHORIZATION};
use http_body::Body;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::TokioExecutor,
};
use tower::{Service, ServiceExt};
use tower_http::set_header::SetRequestHeaderLayer;
use tower_oauth::{OAuthClient, OAuthClientBuilder};

pub use self::{
    clock::TestClock,
    provider::{Answer, Provider},
    server::Server,
};

/// A real timeout that only turns a hang into a failure. No load on the machine comes near it.
pub const PATIENCE: std::time::Duration = std::time::Duration::from_secs(300);

pub const ID: &str = "demo";
pub const SECRET: &str = "demo-secret";
pub const TOKEN_URL: &str = "https://auth.test/oauth/token";

/// A client of `provider` that opens no socket.
pub fn oauth(provider: &Provider) -> OAuthClientBuilder {
    OAuthClient::builder(TOKEN_URL)
        .credentials(ID, SECRET)
        .revocation_url("https://auth.test/oauth/revoke")
        .transport(provider.in_process())
}

pub fn http_client<B: Body<Data: Send> + Send>() -> Client<HttpConnector, B> {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    Client::builder(TokioExecutor::new()).build(connector)
}

pub fn get(url: impl AsRef<str>) -> Request<Full<Bytes>> {
    Request::get(url.as_ref()).body(Full::default()).unwrap()
}

pub fn post<B>(url: impl AsRef<str>, body: B) -> Request<B> {
    Request::post(url.as_ref()).body(body).unwrap()
}

/// What the benchmarks send through hyper.
pub fn echo_request(url: &str) -> Request<Full<Bytes>> {
    let request = Request::post(url)
        .header("accept", "application/json")
        .header("content-type", "application/json")
        .header("user-agent", "bench/1.0");
    request.body(Full::from(&[b'x'; 256][..])).unwrap()
}

pub async fn echo<S>(client: &mut S, url: &str)
where
    S: Service<Request<Full<Bytes>>, Response = Response<Incoming>, Error: std::fmt::Debug>,
{
    let response = client.ready().await.unwrap().call(echo_request(url)).await.unwrap();
    assert_eq!(body_of(response).await.len(), 256);
}

/// What the benchmarks compare the layer with. [`Provider::accepting_fixed_header`] takes it.
pub fn fixed_header() -> SetRequestHeaderLayer<HeaderValue> {
    let mut header = HeaderValue::from_static("Bearer fixed");
    header.set_sensitive(true);
    SetRequestHeaderLayer::overriding(AUTHORIZATION, header)
}

pub fn reply(status: u16, body: impl Into<Bytes>) -> Response<Full<Bytes>> {
    Response::builder().status(status).body(Full::new(body.into())).unwrap()
}

pub async fn body_of(response: Response<impl Body<Error: std::fmt::Debug>>) -> Bytes {
    response.into_body().collect().await.unwrap().to_bytes()
}

pub fn bearer(headers: &http::HeaderMap) -> Option<&str> {
    headers.get("authorization")?.to_str().ok()?.strip_prefix("Bearer ")
}
