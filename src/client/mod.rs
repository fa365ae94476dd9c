//! Talking to the authorization server: requests, client authentication, and reading replies.

mod auth;
mod builder;
mod config;
mod discovery;
mod draft;
mod endpoint;
pub mod grant;
mod hints;
mod oauth_client;
mod options;
#[cfg(feature = "dpop")]
mod proving;
mod reply;
mod requests;
mod scope;
mod secret;
#[cfg(feature = "sign-in")]
mod sign_in;
mod transport;

#[cfg(feature = "sign-in")]
pub use self::sign_in::{BrowserSignIn, DeviceSignIn};
pub use self::{auth::AuthMethod, builder::OAuthClientBuilder, oauth_client::OAuthClient};
