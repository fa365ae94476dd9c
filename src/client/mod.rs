//! Talking to the authorization server. Nothing here caches a token.
//!
//! `builder.rs` collects the settings, and `options.rs` checks them and makes a `Config`. Start
//! reading at `requests.rs`, which makes each request in three steps. A grant from `grant/` and the
//! client's credentials from `auth.rs` fill in a `Draft`, `transport/` sends it, and `reply/` reads
//! the answer. `oauth_client.rs` offers these requests to a manager as a `TokenSource`.

mod auth;
mod builder;
mod config;
mod discovery;
#[cfg(feature = "dpop")]
mod dpop_requests;
mod draft;
mod endpoint;
pub mod grant;
mod hints;
mod oauth_client;
mod options;
mod reply;
mod requests;
#[cfg(feature = "reqwest")]
mod reqwest_transport;
mod scope;
mod secret;
#[cfg(feature = "sign-in")]
mod sign_in;
mod transport;

#[cfg(feature = "sign-in")]
pub use self::sign_in::{BrowserSignIn, DeviceSignIn};
pub use self::{auth::AuthMethod, builder::OAuthClientBuilder, oauth_client::OAuthClient};
