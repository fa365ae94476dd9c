//! The URLs of the authorization server, and the rules that they must meet.

use std::fmt;

use http::Uri;

use crate::{
    common::origin::{Origin, parse_url},
    error::Error,
};

/// A URL of the authorization server that has passed the checks.
#[derive(Clone)]
pub(super) struct Endpoint {
    pub(super) uri: Uri,
    pub(super) origin: Origin<'static>,
    /// The `aud` of a JWT that is sent here.
    pub(super) audience: String,
}

/// The server's endpoints, whether configured or discovered.
pub(super) struct Endpoints {
    pub(super) token: Endpoint,
    /// A missing or bad revocation URL is reported only when a token is revoked.
    pub(super) revocation: Result<Endpoint, Error>,
    #[cfg(feature = "sign-in")]
    pub(super) sign_in: Option<Box<SignInMetadata>>,
}

/// What a server's metadata says of signing in. A bad URL matters only to the flow that uses it.
#[cfg(feature = "sign-in")]
pub(super) struct SignInMetadata {
    pub(super) issuer: String,
    /// Every redirect names the issuer (RFC 9207).
    pub(super) names_issuer: bool,
    pub(super) device: Option<Result<Endpoint, Error>>,
    pub(super) authorization: Option<Result<Endpoint, Error>>,
}

/// What a URL must satisfy, whether it was configured or discovered.
#[derive(Clone, Copy)]
pub(super) struct UrlRules {
    pub(super) allow_cleartext: bool,
    pub(super) has_tls: bool,
}

impl UrlRules {
    pub(super) fn check(self, what: &str, url: &str) -> Result<Endpoint, Error> {
        let (uri, origin) = parse_url(what, url)?;
        if !self.allow_cleartext {
            origin.refuse_cleartext("OAuthClientBuilder::allow_cleartext")?;
        }
        if !self.has_tls && uri.scheme_str() == Some("https") {
            return Err(Error::config(format!(
                "the {what} needs TLS; turn on the tower-oauth feature `rustls`, \
                 or supply a client with `OAuthClientBuilder::transport`"
            )));
        }
        Ok(Endpoint { audience: uri.to_string(), uri, origin })
    }
}

/// Omits the query, which may hold an API key.
impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.origin, self.uri.path())
    }
}
