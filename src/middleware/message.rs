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
    /// A request has few headers, so one scan is faster than two hash lookups.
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
    /// Whether the inner client may follow redirects itself, and reports the final URL.
    const FOLLOWS_REDIRECTS: bool = false;

    /// `None` if the URI is only a path.
    fn origin(&self) -> Option<Origin<'_>>;
    /// The scheme and the authority, unparsed. A missing part is empty.
    fn destination(&self) -> [&str; 2];
    /// Whether the URI is `https` or only a path, and so passes the rule against cleartext.
    fn is_https_or_path(&self) -> bool;
    fn method(&self) -> &Method;
    fn path(&self) -> &str;
    fn headers(&self) -> &HeaderMap;
    fn headers_mut(&mut self) -> &mut HeaderMap;
    /// `None` if the client keeps them private, as reqwest does.
    fn extensions(&self) -> Option<&Extensions>;

    /// The caller's timeout for the whole call.
    fn timeout(&self, headers: NotableHeaders) -> Option<Duration>;
    fn set_timeout(&mut self, left: Duration);
    /// Converts `error` into the form of this client's own timeout errors.
    fn timed_out(error: Error) -> BoxError;

    #[inline]
    fn insert_header(&mut self, name: HeaderName, value: HeaderValue) -> Result<(), Error> {
        match self.headers_mut().try_insert(name, value) {
            Ok(_) => Ok(()),
            Err(_) => Err(Error::config("the request has too many headers to take one more")),
        }
    }

    /// Adapts a token error to the request's protocol. For gRPC, that adds a `Status` as its
    /// source.
    fn explain(&self, error: Error) -> Error {
        error
    }
}

pub trait Incoming {
    fn status(&self) -> StatusCode;
    fn headers(&self) -> &HeaderMap;

    /// The origin that answered, after any redirects, if the client reports it.
    fn final_origin(&self) -> Option<Origin<'_>> {
        None
    }
}
