//! Talking to the authorization server: requests, client authentication, and reading replies.

mod auth;
mod builder;
mod config;
mod connection;
mod discovery;
mod endpoint;
mod exchange;
pub mod grant;
mod hints;
#[cfg(feature = "rustls-no-provider")]
mod https;
mod oauth_client;
#[cfg(feature = "dpop")]
mod proving;
#[cfg(feature = "rustls-no-provider")]
mod proxy;
mod reply;
mod request;
#[cfg(feature = "reqwest")]
mod reqwest;
mod scope;
mod secret;
mod transport;

pub use self::{auth::AuthMethod, builder::OAuthClientBuilder, oauth_client::OAuthClient};
