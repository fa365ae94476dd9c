//! Talking to the authorization server: requests, client authentication, and reading replies.

mod auth;
mod builder;
mod config;
mod discovery;
mod endpoint;
mod exchange;
pub mod grant;
mod hints;
mod oauth_client;
#[cfg(feature = "dpop")]
mod proving;
mod reply;
mod request;
mod scope;
mod secret;
mod transport;

pub use self::{auth::AuthMethod, builder::OAuthClientBuilder, oauth_client::OAuthClient};
