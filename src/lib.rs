//! [`OAuthLayer`] adds `Authorization: Bearer` to any tower HTTP client: hyper, tonic, reqwest or your
//! own. It gets the token by client credentials or another OAuth 2.0 grant, keeps it fresh, and
//! retries once after a 401.
//!
//! With hyper:
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use hyper_util::{client::legacy::Client, rt::TokioExecutor};
//! use tower::{ServiceBuilder, ServiceExt};
//! use tower_oauth::OAuthLayer;
//!
//! # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
//! let oauth = OAuthLayer::client_credentials("https://auth.example.com/token", "id", "secret")?;
//!
//! let https = hyper_rustls::HttpsConnectorBuilder::new()
//!     .with_provider_and_native_roots(rustls::crypto::aws_lc_rs::default_provider())?
//!     .https_only()
//!     .enable_http1()
//!     .build();
//! let client = ServiceBuilder::new()
//!     .timeout(Duration::from_secs(30))
//!     .layer(oauth)
//!     .service(Client::builder(TokioExecutor::new()).build(https));
//!
//! let request = http::Request::get("https://api.example.com/items").body(String::new())?;
//! let response = client.oneshot(request).await?;
//! # Ok(()) }
//! ```
//!
//! With tonic, and this crate's feature `tonic`:
//!
//! ```
//! # use {tonic::transport::Channel, tonic_health::pb::health_client::HealthClient};
//! # use {tower::ServiceBuilder, tower_oauth::{OAuthLayer, OAuthService}};
//! # #[cfg(feature = "tonic")]
//! fn grpc(oauth: OAuthLayer, channel: Channel) -> HealthClient<OAuthService<Channel>> {
//!     HealthClient::new(ServiceBuilder::new().layer(oauth).service(channel))
//! }
//! ```
//!
//! For scopes and other settings, start from [`OAuthClient::builder`]. **[The manual](docs) has a page
//! for each task,** such as [reqwest](docs::clients#reqwest), [the order of layers](docs::layers),
//! [signing a user in](docs::sign_in) and [troubleshooting](docs::troubleshooting). [`knowde`] is a
//! preset for the Knowde API.
//!
//! # How it works
//!
//! - The token sits in an arc-swap slot, which a request reads without a lock.
//! - Refresh is single-flight: all requests that need a token share one token request.
//! - Renewal runs in the background before the token expires, so requests seldom wait.
//! - A 401 gets one retry with a new token, also for streamed bodies. So does gRPC's
//!   `UNAUTHENTICATED`, unless the server [sends it in trailers](docs::clients#tonic).
//! - Token requests are [bounded](docs::failures), whatever the API or the token endpoint answers.
//!
//! [Performance](docs::performance) has the cost for each client. Three parts do the work, each with
//! settings of its own:
//!
//! | part | decides |
//! | --- | --- |
//! | [`OAuthClient`], or any [`TokenSource`] | how a token is fetched: server, credentials, [`grant`], scopes |
//! | [`TokenManager`] | when: renewal, timeouts, backoff, and a [`store`] shared between processes |
//! | [`OAuthLayer`], which makes an [`OAuthService`] | which requests get it, and how their bodies are [kept for a retry](replay) |
//!
//! # Features
//!
//! | feature | adds |
//! | --- | --- |
//! | `rustls` (default) | HTTPS for token requests; without it, supply a [`transport`](OAuthClientBuilder::transport) |
//! | `rustls-ring`, `rustls-no-provider` | the same without aws-lc: with ring, or with the provider that you install |
//! | `tonic` | gRPC: `SomeClient::new(layer.layer(channel))` |
//! | `axum` | `axum::body::Body` as a request body |
//! | `reqwest` | `layer.layer(reqwest_client)`, `reqwest_redirect_policy` and `OAuthClientBuilder::reqwest_transport` |
//! | `reqwest-middleware` | `reqwest_middleware::ClientBuilder::new(reqwest_client).with(layer)` |
//! | `jwt` | `SigningKey`, `OAuthClientBuilder::private_key_jwt`, `grant::JwtBearer` and `google` |
//! | `dpop` | `OAuthClientBuilder::dpop`: tokens that are bound to a key |
//! | `pool` | `TokenPool` and `OAuthLayer::pooled`: a token for each tenant or user |
//! | `sign-in` | `OAuthClient::device_sign_in` and `browser_sign_in`: a token from a user |
//! | `redis` | `store::RedisStore` |
//! | `file-store` | `store::FileStore` |

#![forbid(unsafe_code)]
#![warn(missing_docs)]
#![cfg_attr(docsrs, feature(doc_cfg))]

mod client;
mod common;
#[cfg(doc)]
pub mod docs;
#[cfg(feature = "dpop")]
mod dpop;
mod error;
#[cfg(feature = "jwt")]
pub mod google;
#[cfg(feature = "jwt")]
mod jose;
pub mod knowde;
mod manager;
mod middleware;
mod policy;
#[cfg(feature = "pool")]
mod pool;
mod refresh_token;
pub mod replay;
mod source;
mod source_fn;
pub mod store;
mod token;

#[cfg(feature = "sign-in")]
pub use self::client::{BrowserSignIn, DeviceSignIn};
#[cfg(feature = "dpop")]
pub use self::dpop::DpopBinding;
#[cfg(feature = "jwt")]
pub use self::jose::{SigningAlgorithm, SigningKey};
#[cfg(feature = "tonic")]
pub use self::middleware::GrpcBody;
#[cfg(feature = "reqwest")]
pub use self::middleware::reqwest_redirect_policy;
#[cfg(feature = "pool")]
pub use self::pool::{PoolStats, TokenPool, TokenPoolBuilder};
pub use self::{
    client::{AuthMethod, OAuthClient, OAuthClientBuilder, grant},
    common::time::Clock,
    error::{Error, ErrorKind},
    manager::{Stats, TokenManager, TokenManagerBuilder},
    middleware::{OAuthLayer, OAuthService, ResponseFuture, is_refusal},
    replay::ReplayBody,
    source::TokenSource,
    source_fn::{SourceFn, source_fn},
    store::TokenStore,
    token::{Token, TokenKind},
};
