//! The proxy that the environment names for `https` URLs.
//!
//! hyper-util can read the same variables, but it ignores a value that is not a valid URL, and
//! people seldom percent-encode the user name and the password.

use std::{env, fmt};

use base64::{Engine, engine::general_purpose::STANDARD};
use http::{HeaderValue, Uri};
use hyper_util::client::proxy::matcher::Matcher;
use percent_encoding::percent_decode_str;
use secrecy::zeroize::Zeroizing;

use crate::common::{
    origin::{Origin, parse_url},
    text,
};

pub(super) struct Proxy {
    /// The scheme, the host and the port alone.
    pub(super) address: Uri,
    pub(super) authorization: Option<HeaderValue>,
}

impl Proxy {
    /// Returns the proxy for `url`, if there is one. Errors quote nothing of a variable's value.
    pub(super) fn for_url(url: &Uri) -> Result<Option<Self>, String> {
        let Some((name, value)) =
            first_set(&["HTTPS_PROXY", "https_proxy", "ALL_PROXY", "all_proxy"])
        else {
            return Ok(None);
        };
        let exceptions = first_set(&["NO_PROXY", "no_proxy"]).map(|(_, list)| list);
        if is_exempt(url, exceptions.as_deref().map_or("", String::as_str)) {
            return Ok(None);
        }
        Self::parse(text::trim(&value).trim_matches(['"', '\'']))
            .map(Some)
            .map_err(|problem| format!("{name} {problem}"))
    }

    fn parse(value: &str) -> Result<Self, &'static str> {
        const UNREADABLE: &str = "cannot be read; write it as http://[user:password@]host:port";
        let (scheme, rest) = match value.split_once("://") {
            Some((scheme, rest)) if !scheme.contains(':') => (scheme.to_ascii_lowercase(), rest),
            _ => ("http".to_owned(), value),
        };
        if scheme != "http" && scheme != "https" {
            return Err("is not an HTTP proxy; set NO_PROXY, or supply a `transport`");
        }
        // A password may hold any character, and a host cannot hold `@`.
        let (credentials, place) = match rest.rsplit_once('@') {
            Some((credentials, place)) => (Some(credentials), place),
            None => (None, rest),
        };
        let host_and_port = place.split(['/', '?', '#']).next().unwrap_or("");
        let (address, _) =
            parse_url("proxy", &format!("{scheme}://{host_and_port}")).or(Err(UNREADABLE))?;
        let authorization = match credentials {
            Some(credentials) => Some(basic(credentials).ok_or(UNREADABLE)?),
            None => None,
        };
        Ok(Self { address, authorization })
    }
}

impl fmt::Display for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.address.authority().map_or("", |authority| authority.as_str()))
    }
}

fn first_set(names: &[&'static str]) -> Option<(&'static str, Zeroizing<String>)> {
    names.iter().find_map(|&name| {
        let value = Zeroizing::new(env::var_os(name)?.to_string_lossy().into_owned());
        (!text::trim(&value).is_empty()).then_some((name, value))
    })
}

fn is_exempt(url: &Uri, no_proxy: &str) -> bool {
    // The matcher is asked only about the exceptions, so its proxy is a placeholder.
    let matcher = Matcher::builder().all("http://proxy.invalid").no(no_proxy).build();
    Origin::of(url).is_some_and(|origin| origin.is_loopback()) || matcher.intercept(url).is_none()
}

fn basic(credentials: &str) -> Option<HeaderValue> {
    let mut pair = Zeroizing::new(percent_decode_str(credentials).collect::<Vec<_>>());
    if !credentials.contains(':') {
        pair.push(b':');
    }
    let mut header = HeaderValue::try_from(format!("Basic {}", STANDARD.encode(&*pair))).ok()?;
    header.set_sensitive(true);
    Some(header)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loopback_and_excluded_hosts_bypass_the_proxy() {
        let is_proxied = |url| !is_exempt(&Uri::from_static(url), ".corp.example");
        assert!(is_proxied("https://auth.example/token"));
        assert!(!is_proxied("https://auth.corp.example/token"));
        assert!(!is_proxied("https://LOCALHOST/token"));
        assert!(!is_proxied("https://127.0.0.9:8443/token"));
        assert!(!is_proxied("https://[::1]/token"));
    }

    #[test]
    fn a_proxy_is_read_as_it_should_be_written_and_as_people_write_it() {
        let cases = [
            ("http://proxy.test:3128", "http://proxy.test:3128/", None),
            ("HTTPS://proxy.test/", "https://proxy.test/", None),
            ("proxy.test:3128", "http://proxy.test:3128/", None),
            ("http://[::1]:3128/a?b", "http://[::1]:3128/", None),
            ("http://ann:se%40cr%3Aet@proxy.test", "http://proxy.test/", Some("ann:se@cr:et")),
            ("http://CORP%5Cann:100%@proxy.test", "http://proxy.test/", Some(r"CORP\ann:100%")),
            ("ann:a://b@proxy.test", "http://proxy.test/", Some("ann:a://b")),
            ("http://token@proxy.test", "http://proxy.test/", Some("token:")),
        ];
        for (value, address, credentials) in cases {
            let proxy = Proxy::parse(value).expect(value);
            let header = credentials.map(|pair| format!("Basic {}", STANDARD.encode(pair)));
            assert_eq!(proxy.address, address);
            assert_eq!(
                proxy.authorization.as_ref().map(|it| it.to_str().unwrap()),
                header.as_deref()
            );
        }
        for value in
            ["http://", "http://proxy.test:port", "proxy.test:65536", "socks5h://proxy.test"]
        {
            assert!(Proxy::parse(value).is_err(), "{value}");
        }
    }
}
