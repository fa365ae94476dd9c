//! Getting a token from a user: the device flow, and the browser flow on a loopback listener.
//!
//! Each flow has two steps. The first gives the caller a code to show or a URL to open. The second,
//! `finish`, waits for the user and ends in a `Token`. Both flows make their requests through the
//! client's `Config`, and know nothing of managers. Start with `device.rs`, which is the shorter.

mod browser;
mod code_grant;
mod device;
mod listener;
mod pages;
mod pkce;
mod settings;

use std::time::Duration;

use tokio::runtime::Handle;

pub(super) use self::settings::{SignInOptions, SignInSettings};
pub use self::{browser::BrowserSignIn, device::DeviceSignIn};
use super::config::Config;
use crate::{
    common::time::running_timeout,
    error::{Error, ErrorKind},
};

/// Generous, since a timeout on the reply that has the token makes the user sign in again.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

impl Config {
    async fn within_timeout<T>(
        &self,
        request: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        if Handle::try_current().is_err() {
            return Err(Error::no_runtime());
        }
        let result = running_timeout(REQUEST_TIMEOUT, request).await;
        result.unwrap_or_else(|| Err(Error::timed_out(&self.name, "sign-in", REQUEST_TIMEOUT)))
    }
}

fn is_denial(error: &Error) -> bool {
    matches!(error.oauth_code(), Some("access_denied" | "authorization_declined"))
}

fn as_denial(error: Error) -> Error {
    error.with_kind(ErrorKind::Rejected).about("the sign-in was denied")
}
