//! reqwest's own request and response types.

use std::{io, time::Duration};

use bytes::Bytes;
use futures_util::{FutureExt, stream};
use http::{Extensions, HeaderMap, Method, StatusCode};
use http_body::Frame;
use http_body_util::StreamBody;
use reqwest::{Body, Request, Response, Url, redirect::Policy};
use tower::BoxError;

use crate::{
    common::origin::Origin,
    error::Error,
    middleware::{
        deliver::deliver_as_is,
        message::{Incoming, NotableHeaders, Outgoing},
        redirect::note_followed,
    },
    replay::Auto,
};

/// A redirect policy that keeps reqwest from sending the token to another origin, and keeps the
/// layer from repeating a write that the API has accepted.
///
/// reqwest removes `Authorization` when a redirect changes the origin, but restores it if a later
/// redirect stays on that new origin. This policy stops before such a redirect, and before one that
/// changes only the scheme. The caller gets that redirect as the response. It follows all others,
/// up to reqwest's default of ten.
///
/// The policy also tells the layer when a redirect turns a request into a GET, as a 303 does after
/// a POST. A 401 for that GET is [not retried](crate::docs::clients#when-a-retry-is-safe). A request
/// that a later middleware makes by itself, and awaits, counts as part of the call.
///
/// If reqwest follows a redirect to another origin, the layer warns once, and does not count a 401
/// from there against the token. A service below the layer that rewrites the origin has the same
/// effect, so put such a service above the layer.
///
/// ```
/// let client = reqwest::Client::builder().redirect(tower_oauth::reqwest_redirect_policy()).build()?;
/// # Ok::<(), reqwest::Error>(())
/// ```
pub fn reqwest_redirect_policy() -> Policy {
    Policy::custom(|hop| {
        // reqwest keeps the token if the host and port are those of the hop before. Version 0.13.1
        // does not compare the scheme.
        let (url, previous) = (hop.url(), hop.previous());
        let keeps_token = previous.last().is_some_and(|last| {
            last.host_str() == url.host_str()
                && last.port_or_known_default() == url.port_or_known_default()
        });
        if keeps_token && previous.first().and_then(origin_of) != origin_of(url) {
            return hop.stop();
        }
        note_followed(hop.status());
        Policy::default().redirect(hop)
    })
}

#[inline]
fn origin_of(url: &Url) -> Option<Origin<'_>> {
    Some(Origin::new(url.scheme(), url.host_str()?, url.port()))
}

impl Outgoing for Request {
    const FOLLOWS_REDIRECTS: bool = true;

    #[inline]
    fn origin(&self) -> Option<Origin<'_>> {
        origin_of(self.url())
    }

    fn destination(&self) -> [&str; 2] {
        [self.url().scheme(), self.url().authority()]
    }

    #[inline]
    fn is_https_or_path(&self) -> bool {
        self.url().scheme() == "https"
    }

    #[inline]
    fn method(&self) -> &Method {
        self.method()
    }

    fn path(&self) -> &str {
        self.url().path()
    }

    fn headers(&self) -> &HeaderMap {
        self.headers()
    }

    fn headers_mut(&mut self) -> &mut HeaderMap {
        self.headers_mut()
    }

    fn extensions(&self) -> Option<&Extensions> {
        None
    }

    fn timeout(&self, _: NotableHeaders) -> Option<Duration> {
        self.timeout().copied()
    }

    fn set_timeout(&mut self, left: Duration) {
        *self.timeout_mut() = Some(left);
    }

    /// reqwest's error has no public constructor. So this reads a body that fails with `TimedOut`,
    /// which yields a `reqwest::Error` whose `is_timeout` is true.
    fn timed_out(error: Error) -> BoxError {
        let cause = io::Error::new(io::ErrorKind::TimedOut, error.clone());
        let body = Body::wrap(StreamBody::new(stream::iter([Err::<Frame<Bytes>, _>(cause)])));
        match Response::from(http::Response::new(body)).bytes().now_or_never() {
            Some(Err(timeout)) => timeout.into(),
            _ => error.into(),
        }
    }
}

impl Incoming for Response {
    fn status(&self) -> StatusCode {
        self.status()
    }

    fn headers(&self) -> &HeaderMap {
        self.headers()
    }

    #[inline]
    fn final_origin(&self) -> Option<Origin<'_>> {
        // reqwest gives this host to a response that a mock or a middleware made from parts.
        let host = self.url().host_str().filter(|&host| host != "no.url.provided.local")?;
        Some(Origin::new(self.url().scheme(), host, self.url().port()))
    }
}

deliver_as_is! { impl[] Request => Response, for Auto; }
