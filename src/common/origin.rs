//! Where a URL points, and whether a secret may go there.

use std::{borrow::Cow, fmt, net::IpAddr};

use http::Uri;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::{
    common::text,
    error::{Error, ErrorKind},
};

/// Scheme, host and port. Equality ignores letter case and whether a default port is written.
#[derive(Clone, Debug)]
pub struct Origin<'a> {
    scheme: Cow<'a, str>,
    host: Cow<'a, str>,
    port: Option<u16>,
}

impl<'a> Origin<'a> {
    #[inline]
    pub(crate) fn new(scheme: &'a str, host: &'a str, port: Option<u16>) -> Self {
        let is = |name| scheme.eq_ignore_ascii_case(name);
        let is_default = |port| (port == 443 && is("https")) || (port == 80 && is("http"));
        Self {
            scheme: scheme.into(),
            host: host.into(),
            port: port.filter(|&port| !is_default(port)),
        }
    }

    /// `None` for a URI that is only a path. A bare `host:port` counts as `http`.
    pub(crate) fn of(uri: &'a Uri) -> Option<Self> {
        let scheme = uri.scheme_str().unwrap_or("http");
        Some(Self::new(scheme, uri.host()?, uri.port_u16()))
    }

    pub(crate) fn into_owned(self) -> Origin<'static> {
        Origin {
            scheme: self.scheme.into_owned().into(),
            host: self.host.into_owned().into(),
            port: self.port,
        }
    }

    /// The scheme and the host as they are written, and the port unless it is the default one.
    #[inline]
    pub(crate) fn parts(&self) -> ([&str; 2], Option<u16>) {
        ([&self.scheme, &self.host], self.port)
    }

    /// The host, and the port unless it is the default one.
    pub(crate) fn authority(&self) -> String {
        match self.port {
            Some(port) => format!("{}:{port}", self.host),
            None => self.host.to_string(),
        }
    }

    pub(crate) fn is_loopback(&self) -> bool {
        let address = self.host.trim_matches(['[', ']']).parse::<IpAddr>();
        address.is_ok_and(|address| address.to_canonical().is_loopback())
            || self.host.eq_ignore_ascii_case("localhost")
    }

    /// Fails if traffic to this origin crosses a network unencrypted. `opt_in` names the setting
    /// that allows it.
    pub(crate) fn refuse_cleartext(&self, opt_in: &str) -> Result<(), Error> {
        let is = |name| self.scheme.eq_ignore_ascii_case(name);
        if (is("http") || is("ws")) && !self.is_loopback() {
            let message = format!(
                "refusing to send credentials unencrypted to {self}; use https, or opt in with `{opt_in}`"
            );
            return Err(Error::plain(ErrorKind::Cleartext, message));
        }
        Ok(())
    }
}

impl PartialEq for Origin<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.port == other.port
            && self.host.eq_ignore_ascii_case(&other.host)
            && self.scheme.eq_ignore_ascii_case(&other.scheme)
    }
}

impl fmt::Display for Origin<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.scheme, self.host)?;
        if let Some(port) = self.port {
            write!(f, ":{port}")?;
        }
        Ok(())
    }
}

/// Parses a configured `http` or `https` URL.
///
/// Errors call the URL `what` and never quote it: if the application swapped two arguments by
/// mistake, `url` could be a secret.
pub(crate) fn parse_url(what: &str, url: &str) -> Result<(Uri, Origin<'static>), Error> {
    let invalid = |problem: &str| Error::config(format!("the {what} {problem}"));
    let url = text::trim(url);
    if url.is_empty() {
        return Err(invalid("is empty"));
    }
    let scheme = url.split_once("://").map(|(scheme, _)| scheme.to_ascii_lowercase());
    if !matches!(scheme.as_deref(), Some("http" | "https")) {
        return Err(invalid("has no http or https scheme; start it with `https://`"));
    }
    let uri =
        url.parse::<Uri>().map_err(|cause| invalid(&format!("is not a valid URL: {cause}")))?;
    let origin = Origin::of(&uri).filter(|origin| !origin.host.is_empty());
    let origin = origin.ok_or_else(|| invalid("has no host"))?.into_owned();
    let authority = uri.authority().map_or("", |authority| authority.as_str());
    if authority.contains('@') {
        return Err(invalid("holds a user name or password; take them out of the URL"));
    }
    if authority != origin.host && uri.port().is_none() {
        return Err(invalid("has a port that is not a number up to 65535"));
    }
    Ok((uri, origin))
}

/// The ASCII characters that no URL needs. Each means something to a terminal or to a shell.
const NOT_IN_URLS: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'\'')
    .add(b'<')
    .add(b'>')
    .add(b'\\')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');

/// Percent-encodes `NOT_IN_URLS` and all non-ASCII characters, since a URL from a server may be
/// printed or opened.
pub(crate) fn printable_url(url: &str) -> String {
    utf8_percent_encode(text::trim(url), NOT_IN_URLS).to_string()
}
