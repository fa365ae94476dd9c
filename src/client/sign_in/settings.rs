//! The settings of the two flows, as they are given, checked and discovered.

use secrecy::ExposeSecret;

use super::listener::RedirectUri;
use crate::{
    client::{
        OAuthClientBuilder,
        config::Config,
        draft::names_target,
        endpoint::{Endpoint, SignInMetadata, UrlRules},
        options::check_param_name,
    },
    error::{Error, ErrorKind},
};

const OWN_PARAMS: [&str; 8] = [
    "client_id",
    "code_challenge",
    "code_challenge_method",
    "dpop_jkt",
    "redirect_uri",
    "response_type",
    "scope",
    "state",
];

#[derive(Default)]
pub(in crate::client) struct SignInOptions {
    device_url: Option<String>,
    authorization_url: Option<String>,
    redirect_uri: Option<String>,
    params: Vec<(String, String)>,
}

/// Boxed, since every client has these and few set them.
#[derive(Clone, Default)]
pub(in crate::client) struct SignInSettings {
    device: Option<Box<Endpoint>>,
    authorization: Option<Box<Endpoint>>,
    pub(super) redirect_uri: Option<Box<RedirectUri>>,
    params: Vec<(String, String)>,
}

/// How a user signs in.
impl OAuthClientBuilder {
    /// Sets the device authorization endpoint (RFC 8628), for a client without discovery.
    pub fn device_authorization_url(mut self, url: impl Into<String>) -> Self {
        self.0.sign_in.device_url = Some(url.into());
        self
    }

    /// Sets the authorization endpoint, for a client without discovery.
    pub fn authorization_url(mut self, url: impl Into<String>) -> Self {
        self.0.sign_in.authorization_url = Some(url.into());
        self
    }

    /// Sets the browser flow's redirect URI, which must be `http://` on loopback. Without a port, a
    /// free one is chosen. The default is `http://127.0.0.1/callback`.
    pub fn redirect_uri(mut self, uri: impl Into<String>) -> Self {
        self.0.sign_in.redirect_uri = Some(uri.into());
        self
    }

    /// Adds a parameter, such as `prompt`, to the request that starts either flow. In the browser
    /// flow it is part of the URL, so it must not be a secret.
    pub fn authorization_param(
        mut self,
        name: impl Into<String>,
        value: impl Into<String>,
    ) -> Self {
        self.0.sign_in.params.push((name.into(), value.into()));
        self
    }
}

impl SignInOptions {
    pub(in crate::client) fn check(self, rules: UrlRules) -> Result<SignInSettings, Error> {
        for (name, _) in &self.params {
            check_param_name("an `authorization_param`", name, &OWN_PARAMS)?;
        }
        let check = |what, url: Option<String>| url.map(|url| rules.check(what, &url)).transpose();
        let redirect_uri = self.redirect_uri.as_deref().map(RedirectUri::parse).transpose()?;
        Ok(SignInSettings {
            device: check("device authorization URL", self.device_url)?.map(Box::new),
            authorization: check("authorization URL", self.authorization_url)?.map(Box::new),
            redirect_uri: redirect_uri.map(Box::new),
            params: self.params,
        })
    }
}

impl Config {
    /// The `authorization_param`s, plus any `audience` or `resource` from `param`. Other `param`s
    /// are left out, since they may be secrets meant only for the token endpoint.
    pub(super) fn authorization_params(&self) -> impl Iterator<Item = (&str, &str)> {
        let own = &self.sign_in.params;
        let targets = self.params.iter().filter(|(name, _)| {
            names_target(name) && !own.iter().any(|(own_name, _)| own_name == name)
        });
        let own = own.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        own.chain(targets.map(|(name, value)| (name.as_str(), value.expose_secret())))
    }

    pub(super) async fn discovered(&self) -> Result<Option<&SignInMetadata>, Error> {
        Ok(self.endpoints().await?.sign_in.as_deref())
    }

    pub(super) async fn device_endpoint(&self) -> Result<&Endpoint, Error> {
        let discovered = self.discovered().await?.and_then(|found| found.device.as_ref());
        self.choose(self.sign_in.device.as_deref(), discovered, "device_authorization")
    }

    pub(super) async fn authorization_endpoint(&self) -> Result<&Endpoint, Error> {
        let discovered = self.discovered().await?.and_then(|found| found.authorization.as_ref());
        self.choose(self.sign_in.authorization.as_deref(), discovered, "authorization")
    }

    fn choose<'a>(
        &self,
        configured: Option<&'a Endpoint>,
        discovered: Option<&'a Result<Endpoint, Error>>,
        name: &str,
    ) -> Result<&'a Endpoint, Error> {
        match (configured, discovered) {
            (Some(endpoint), _) | (None, Some(Ok(endpoint))) => Ok(endpoint),
            (None, Some(Err(error))) => Err(error.clone()),
            (None, None) => {
                let message = format!(
                    "no `{name}_endpoint` is known; set `{name}_url` if the server has this flow"
                );
                Err(Error::plain(ErrorKind::Unsupported, message).about(&self.name))
            }
        }
    }
}
