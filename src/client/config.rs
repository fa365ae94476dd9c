//! The client's settings, once they are checked.

use std::{collections::BTreeSet, sync::Arc};

use http::HeaderMap;
use secrecy::{ExposeSecret, SecretString, zeroize::Zeroizing};
use tokio::sync::OnceCell;

use super::{
    auth::{AssertionSettings, AuthMethod, ClientCredential, Identity},
    discovery::Discovery,
    draft::{Encoding, names_target},
    endpoint::Endpoints,
    grant::{Grant, Needs, REQUESTED_TYPE},
    scope,
    transport::Transport,
};
use crate::{error::Error, source::StoreKey, token::Token};

pub(super) type Pairs = Vec<(String, SecretString)>;

#[derive(Clone)]
pub(super) struct Config {
    /// The token URL or the issuer, as errors show it.
    pub(super) name: String,
    /// Shared between clones of the `Config`, so that none of them repeats discovery.
    pub(super) server: Arc<EndpointSource>,
    pub(super) identity: Option<Identity>,
    pub(super) assertion: AssertionSettings,
    pub(super) uses_id_token: bool,
    pub(super) auth_method: AuthMethod,
    pub(super) revocation_auth_method: AuthMethod,
    #[cfg(feature = "dpop")]
    pub(super) prover: Option<Arc<crate::dpop::Prover>>,
    #[cfg(feature = "sign-in")]
    pub(super) sign_in: super::sign_in::SignInSettings,
    pub(super) scope: String,
    pub(super) params: Pairs,
    pub(super) headers: HeaderMap,
    pub(super) encoding: Encoding,
    pub(super) transport: Transport,
    pub(super) reply_limit: usize,
    /// The triples that these settings contribute to the store key.
    pub(super) key: Vec<[Zeroizing<String>; 3]>,
}

/// What a client gets its first token with.
pub(super) enum GrantOrSignIn {
    Grant(Grant),
    /// A user's sign-in. Its record in a store is found by its name, or else by the initial refresh
    /// token.
    SignIn {
        name: Option<SignInName>,
        initial_refresh_token: Option<SecretString>,
    },
}

impl GrantOrSignIn {
    /// If so, the sign-in may have been made with another secret or other scopes than this client's.
    pub(super) fn is_found_by_name_alone(&self) -> bool {
        matches!(self, Self::SignIn { name: Some(SignInName::Alone(_)), .. })
    }
}

/// The name of a sign-in, and whether the client's other settings are part of its store key.
pub(super) enum SignInName {
    WithSettings(String),
    Alone(String),
}

pub(super) enum EndpointSource {
    Known(Endpoints),
    Discovered(Box<Discovery>, OnceCell<Endpoints>),
}

impl Config {
    pub(super) fn has_dpop(&self) -> bool {
        #[cfg(feature = "dpop")]
        return self.prover.is_some();
        #[cfg(not(feature = "dpop"))]
        false
    }

    pub(super) fn asks_for_refresh_token(&self) -> bool {
        let is_request = |(name, value): &(String, SecretString)| {
            name == REQUESTED_TYPE && value.expose_secret().ends_with(":refresh_token")
        };
        scope::split(&self.scope).any(|scope| scope == scope::OFFLINE_ACCESS)
            || self.params.iter().any(is_request)
    }

    /// Ties a token to the client's DPoP key, if it has one.
    pub(super) fn bind(&self, token: Token) -> Token {
        #[cfg(feature = "dpop")]
        if let Some(prover) = &self.prover {
            return token.bound_by(prover);
        }
        token
    }

    pub(super) fn checked(&self, mut grant: Grant) -> Result<Grant, Error> {
        let Needs { client_authentication, fields } = grant.0.check()?;
        if client_authentication
            && matches!(
                self.identity.as_ref().ok_or_else(Error::no_client_id)?.credential,
                ClientCredential::None
            )
        {
            return Err(Error::config(
                "`public_client` needs a `refresh_token` to start from, `signed_in_as`, or a `grant` that takes no secret",
            ));
        }
        match self.params.iter().find(|(name, _)| fields.contains(&&**name)) {
            Some((name, _)) => {
                Err(Error::config(format!("`{name}` cannot be a `param`: the grant sets it")))
            }
            None => Ok(grant),
        }
    }

    /// Stored records are found by this key, so its derivation must never change.
    /// `docs/stored-format.md` specifies it.
    pub(super) fn store_key(&self, grant_or_sign_in: &GrantOrSignIn) -> Option<StoreKey> {
        let own = Zeroizing::new(match grant_or_sign_in {
            GrantOrSignIn::Grant(grant) => grant.0.key()?,
            GrantOrSignIn::SignIn { name: Some(SignInName::WithSettings(name)), .. } => {
                vec![["signed_in_as", "", name].map(String::from)]
            }
            GrantOrSignIn::SignIn { name: Some(SignInName::Alone(name)), .. } => {
                vec![["by_name_alone", "", name].map(String::from)]
            }
            GrantOrSignIn::SignIn { initial_refresh_token, .. } => {
                vec![
                    ["refresh_token", "", initial_refresh_token.as_ref()?.expose_secret()]
                        .map(String::from),
                ]
            }
        });
        let mut triples: Vec<_> =
            own.iter().map(|triple| triple.each_ref().map(String::as_str)).collect();
        triples.extend(self.key.iter().map(|triple| triple.each_ref().map(|part| part.as_str())));
        #[cfg(feature = "dpop")]
        triples.extend(self.prover.iter().map(|prover| ["dpop", "", prover.thumbprint()]));
        let mut target = None;
        if grant_or_sign_in.is_found_by_name_alone() {
            target = Some(self.target());
            triples.retain(|[kind, ..]| !matches!(*kind, "scope" | "param" | "header"));
        }
        triples.sort_unstable();
        triples.dedup();
        Some(StoreKey::new(triples.into_iter().flatten()).with_target(target))
    }

    /// The `audience` and `resource` params, as the record's field `target` has them.
    fn target(&self) -> String {
        let params = self.params.iter().map(|(name, value)| (name, value.expose_secret()));
        let sorted: BTreeSet<_> = params.filter(|(name, _)| names_target(name)).collect();
        form_urlencoded::Serializer::new(String::new()).extend_pairs(sorted).finish()
    }
}
