//! What the layer needs of a request and a response. The adapters implement these.

use std::time::Duration;

use http::{
    Extensions, HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header::AUTHORIZATION,
};
use tower::BoxError;

use crate::{common::origin::Origin, error::Error};

pub(super) static GRPC_TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");

/// Which of the headers that matter to the layer a request has.
#[derive(Clone, Copy, Debug, Default)]
pub struct NotableHeaders {
    pub(super) has_authorization: bool,
    pub(super) has_grpc_timeout: bool,
}

impl NotableHeaders {
    /// For the few headers of a request, one scan is faster than hashing twice.
    #[inline]
    pub(super) fn of(headers: &HeaderMap) -> Self {
        let mut found = Self::default();
        for name in headers.keys() {
            if name == AUTHORIZATION {
                found.has_authorization = true;
            } else if name == GRPC_TIMEOUT {
                found.has_grpc_timeout = true;
            }
        }
        found
    }
}

#[diagnostic::on_unimplemented(
    message = "`OAuthLayer` cannot add a token to a `{Self}`",
    note = "it takes `http::Request`, and `reqwest::Request` with the tower-oauth feature `reqwest`"
)]
pub trait Outgoing {
    /// Whether the client may follow a redirect below the layer, and says where it ended.
    const FOLLOWS_REDIRECTS: bool = false;

    /// `None` if the URI is only a path.
    fn origin(&self) -> Option<Origin<'_>>;
    /// The scheme and the authority as they are written, or empty.
    fn destination(&self) -> [&str; 2];
    /// Whether the URI is `https` or only a path, and so passes the rule against cleartext.
    fn is_https_or_path(&self) -> bool;
    fn method_and_path(&self) -> (&Method, &str);
    fn headers(&self) -> &HeaderMap;
    fn headers_mut(&mut self) -> &mut HeaderMap;
    /// `None` if the client hides them.
    fn extensions(&self) -> Option<&Extensions>;

    /// The time that the caller allows for the whole call.
    fn timeout(&self, headers: NotableHeaders) -> Option<Duration>;
    fn set_timeout(&mut self, left: Duration);
    /// Puts `error` into the form that this client's own timeouts have.
    fn timed_out(error: Error) -> BoxError;

    #[inline]
    fn insert_header(&mut self, name: HeaderName, value: HeaderValue) -> Result<(), Error> {
        match self.headers_mut().try_insert(name, value) {
            Ok(_) => Ok(()),
            Err(_) => Err(Error::config("the request has too many headers to take one more")),
        }
    }

    /// Puts a token failure into the form that this request's caller can read.
    fn explain(&self, error: Error) -> Error {
        error
    }
}

pub trait Incoming {
    fn status(&self) -> StatusCode;
    fn headers(&self) -> &HeaderMap;

    /// Who answered, if the client says.
    fn final_origin(&self) -> Option<Origin<'_>> {
        None
    }
}
