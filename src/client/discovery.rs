//! Finding the endpoints in an issuer's metadata (RFC 8414, OpenID Connect Discovery).

use serde_json::Value;
use tokio::sync::OnceCell;

use super::{
    endpoint::{Endpoint, Endpoints, UrlRules},
    reply::ReplyFields,
};
use crate::{
    common::{mask::Mask, origin::printable_url},
    error::{Error, ErrorKind},
};

const OPENID: &str = "/.well-known/openid-configuration";
const RFC_8414: &str = "/.well-known/oauth-authorization-server";

pub(super) struct Discovery {
    pub(super) issuer: Endpoint,
    pub(super) rules: UrlRules,
    /// From `revocation_url`. It overrides the discovered endpoint.
    pub(super) revocation: Option<Endpoint>,
    pub(super) uses_mtls: bool,
    /// The revocation endpoint in the RFC 8414 document, cached by `find_revocation`.
    pub(super) other_revocation: OnceCell<Option<Endpoint>>,
}

impl Discovery {
    /// Tries each place where the metadata may be. `get` reads one document.
    pub(super) async fn run<F>(&self, get: impl Fn(Endpoint) -> F) -> Result<Endpoints, Error>
    where
        F: Future<Output = Result<ReplyFields, Error>>,
    {
        let mut failure: Option<Error> = None;
        for url in self.locations() {
            match self.look_at(&url, &get).await {
                Ok(endpoints) => return Ok(endpoints),
                // The other locations are on the same server, and would fail in the same way.
                Err(error) if is_about_the_server(&error) => return Err(error),
                Err(error) => {
                    if failure
                        .as_ref()
                        .is_none_or(|earlier| usefulness(&error) > usefulness(earlier))
                    {
                        failure = Some(error);
                    }
                }
            }
        }
        let failure = failure.unwrap_or_else(|| Error::config("there is nowhere to look"));
        Err(failure.about("discovery failed"))
    }

    /// OpenID Connect has no field for a revocation endpoint, so some servers name theirs only in their
    /// RFC 8414 document.
    pub(super) async fn find_revocation<F>(
        &self,
        get: impl Fn(Endpoint) -> F,
    ) -> Result<Option<&Endpoint>, Error>
    where
        F: Future<Output = Result<ReplyFields, Error>>,
    {
        let find = async {
            for url in self.locations().iter().filter(|url| url.contains(RFC_8414)) {
                match self.look_at(url, &get).await {
                    Ok(endpoints) => return Ok(endpoints.revocation.ok()),
                    Err(error)
                        if error.kind() == ErrorKind::Unavailable
                            || is_about_the_server(&error) =>
                    {
                        return Err(error);
                    }
                    Err(_) => {}
                }
            }
            Ok(None)
        };
        Ok(self.other_revocation.get_or_try_init(|| find).await?.as_ref())
    }

    async fn look_at<F>(&self, url: &str, get: impl Fn(Endpoint) -> F) -> Result<Endpoints, Error>
    where
        F: Future<Output = Result<ReplyFields, Error>>,
    {
        let location = self.rules.check("issuer", url)?;
        self.read(&get(location.clone()).await?).map_err(|error| error.about(&location))
    }

    fn locations(&self) -> Vec<String> {
        let origin = &self.issuer.origin;
        let path = self.issuer.uri.path().trim_end_matches('/');
        let mut urls = vec![format!("{origin}{path}{OPENID}"), format!("{origin}{RFC_8414}{path}")];
        if !path.is_empty() {
            urls.push(format!("{origin}{OPENID}{path}"));
            urls.push(format!("{origin}{path}{RFC_8414}"));
        }
        urls
    }

    fn read(&self, metadata: &ReplyFields) -> Result<Endpoints, Error> {
        let lacks =
            |name| Error::plain(ErrorKind::InvalidReply, format!("the metadata has no `{name}`"));
        let issuer =
            metadata.get("issuer").and_then(Value::as_str).ok_or_else(|| lacks("issuer"))?;
        if !self.rules.check("issuer", issuer).is_ok_and(|named| self.is_issuer(&named)) {
            let hint = if issuer.contains("{tenantid}") {
                "an address for many tenants cannot be discovered; use your own tenant's, or give \
                 `OAuthClient::builder` the token URL, with `authorization_url` or \
                 `device_authorization_url` to sign in"
            } else {
                "pass the issuer as the server names it, or skip discovery by \
                 `OAuthClient::builder` with the token URL"
            };
            let (named, ours) = (Mask::default().apply(issuer), &self.issuer);
            let message = format!("the metadata is for the issuer `{named}`, not {ours}");
            return Err(Error::config(message).with_hint(hint));
        }

        let aliases = metadata.get("mtls_endpoint_aliases").filter(|_| self.uses_mtls);
        let endpoint = |name| {
            let url = aliases.and_then(|aliases| aliases.get(name)).or(metadata.get(name));
            let checked =
                self.rules.check(&format!("discovered `{name}`"), &printable_url(url?.as_str()?));
            Some(checked.map(|mut endpoint| {
                // A rogue issuer could name another server's endpoint, to get a JWT that the other
                // server accepts (CVE-2025-27370). So such a JWT is addressed to the issuer.
                if endpoint.origin != self.issuer.origin {
                    endpoint.audience = issuer.to_owned();
                }
                endpoint
            }))
        };
        let revocation =
            self.revocation.clone().map(Ok).or_else(|| endpoint("revocation_endpoint"));
        Ok(Endpoints {
            token: endpoint("token_endpoint").ok_or_else(|| lacks("token_endpoint"))??,
            revocation: revocation.unwrap_or_else(|| {
                let error = lacks("revocation_endpoint").with_kind(ErrorKind::Unsupported);
                Err(error.about(&self.issuer).with_hint("set `revocation_url`"))
            }),
            #[cfg(feature = "sign-in")]
            sign_in: Some(Box::new(super::endpoint::SignInMetadata {
                issuer: issuer.to_owned(),
                names_issuer: metadata
                    .get("authorization_response_iss_parameter_supported")
                    .is_some_and(|value| value == true || value == "true"),
                device: endpoint("device_authorization_endpoint"),
                authorization: endpoint("authorization_endpoint"),
            })),
        })
    }

    fn is_issuer(&self, named: &Endpoint) -> bool {
        let [ours, theirs] = [&self.issuer, named].map(|url| url.uri.path().trim_end_matches('/'));
        named.origin == self.issuer.origin && ours == theirs && named.uri.query().is_none()
    }
}

fn is_about_the_server(error: &Error) -> bool {
    let unreachable = error.kind() == ErrorKind::Unavailable && error.status().is_none();
    unreachable || error.kind() == ErrorKind::RateLimited || error.retry_after().is_some()
}

/// Ranks errors by how useful they are to report. A 404 is expected at every location but one.
fn usefulness(error: &Error) -> u8 {
    match error.kind() {
        ErrorKind::Config | ErrorKind::Cleartext => 3,
        ErrorKind::Unavailable => 2,
        _ if error.status() == Some(http::StatusCode::NOT_FOUND) => 0,
        _ => 1,
    }
}
