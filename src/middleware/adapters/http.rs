//! The messages of the `http` crate, which hyper and tonic use.

use std::time::Duration;

use http::{
    Extensions, HeaderMap, HeaderValue, Method, Request, Response, StatusCode, uri::Authority,
};
use http_body::Body;
use tower::BoxError;

use crate::{
    common::origin::Origin,
    error::Error,
    middleware::{
        deliver::deliver_as_is,
        message::{GRPC_TIMEOUT, Incoming, NotableHeaders, Outgoing},
    },
    replay::{Auto, Checked, Cloned, ReplayBody},
};

/// The units of `grpc-timeout`, in nanoseconds. The number before a unit has at most eight digits.
const UNITS: [(char, u64); 6] = [
    ('n', 1),
    ('u', 1_000),
    ('m', 1_000_000),
    ('S', 1_000_000_000),
    ('M', 60_000_000_000),
    ('H', 3_600_000_000_000),
];
const LARGEST_NUMBER: u32 = 99_999_999;

impl<B> Outgoing for Request<B> {
    fn origin(&self) -> Option<Origin<'_>> {
        Origin::of(self.uri())
    }

    #[inline]
    fn destination(&self) -> [&str; 2] {
        let uri = self.uri();
        [uri.scheme_str().unwrap_or(""), uri.authority().map_or("", Authority::as_str)]
    }

    #[inline]
    fn is_https_or_path(&self) -> bool {
        self.uri().scheme_str() == Some("https") || self.uri().authority().is_none()
    }

    #[inline]
    fn method(&self) -> &Method {
        self.method()
    }

    fn path(&self) -> &str {
        self.uri().path()
    }

    fn headers(&self) -> &HeaderMap {
        self.headers()
    }

    fn headers_mut(&mut self) -> &mut HeaderMap {
        self.headers_mut()
    }

    fn extensions(&self) -> Option<&Extensions> {
        Some(self.extensions())
    }

    #[inline]
    fn timeout(&self, headers: NotableHeaders) -> Option<Duration> {
        if !headers.has_grpc_timeout {
            return None;
        }
        parse_timeout(self.headers().get(&GRPC_TIMEOUT)?)
    }

    fn set_timeout(&mut self, left: Duration) {
        let text = UNITS.iter().find_map(|&(unit, nanos)| {
            let number = left.as_nanos() / u128::from(nanos);
            (number <= LARGEST_NUMBER.into()).then(|| format!("{number}{unit}"))
        });
        if let Some(text) = text
            && let Ok(value) = HeaderValue::try_from(text)
            && let Some(header) = self.headers_mut().get_mut(&GRPC_TIMEOUT)
        {
            *header = value;
        }
    }

    fn timed_out(error: Error) -> BoxError {
        #[cfg(feature = "tonic")]
        let error = super::tonic::timed_out(error);
        error.into()
    }

    #[cfg(feature = "tonic")]
    fn explain(&self, error: Error) -> Error {
        super::tonic::explain(self.headers(), error)
    }
}

fn parse_timeout(header: &HeaderValue) -> Option<Duration> {
    let text = header.to_str().ok()?;
    let (number, nanos) =
        UNITS.iter().find_map(|&(unit, nanos)| Some((text.strip_suffix(unit)?, nanos)))?;
    let number = number.parse().ok().filter(|&number| number <= LARGEST_NUMBER)?;
    Some(Duration::from_nanos(nanos) * number)
}

impl<B> Incoming for Response<B> {
    fn status(&self) -> StatusCode {
        self.status()
    }

    fn headers(&self) -> &HeaderMap {
        self.headers()
    }
}

deliver_as_is! {
    impl[B: ReplayBody, R] Request<B> => Response<R>, for Auto;
    impl[B: Body + Clone, R] Request<B> => Response<R>, for Checked;
    impl[B: Clone, R] Request<B> => Response<R>, for Cloned;
}
