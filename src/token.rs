use std::{
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use secrecy::{ExposeSecret, SecretString};
use serde_json::{Map, Value};

use crate::{
    common::time::Moment,
    error::{Error, ErrorKind},
    policy::LONGEST_LIFETIME,
};

/// An access token, and what the server said about it.
///
/// Clones are cheap, and `Debug` shows no secret.
#[derive(Clone)]
pub struct Token(Arc<TokenInner>);

#[derive(Clone)]
struct TokenInner {
    secret: SecretString,
    refresh_token: Option<SecretString>,
    lifetime: Option<Duration>,
    /// The server stated no lifetime, so `lifetime` comes from the JWT's own `exp`.
    is_lifetime_hint: bool,
    /// An upper bound on the expiry, whatever `lifetime` is. Set by `ends_with_subject`.
    ends_by: Option<SystemTime>,
    expires_at: Option<SystemTime>,
    scope: Option<String>,
    extra: Map<String, Value>,
    #[cfg(feature = "dpop")]
    dpop: Option<crate::DpopBinding>,
}

impl Token {
    /// Creates a token for a [`TokenSource`](crate::TokenSource) of your own to return.
    ///
    /// # Errors
    ///
    /// If `secret` is empty, or has a character other than printable ASCII.
    pub fn new(secret: impl Into<String>) -> Result<Self, Error> {
        let secret = SecretString::from(secret.into());
        let text = secret.expose_secret();
        let invalid = |problem| Err(Error::plain(ErrorKind::InvalidReply, problem));
        if text.trim().is_empty() {
            return invalid("the access token is empty");
        }
        if !text.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
            return invalid("the access token has a character that an HTTP header cannot carry");
        }
        Ok(Self(Arc::new(TokenInner {
            secret,
            refresh_token: None,
            lifetime: None,
            is_lifetime_hint: false,
            ends_by: None,
            expires_at: None,
            scope: None,
            extra: Map::new(),
            #[cfg(feature = "dpop")]
            dpop: None,
        })))
    }

    /// Sets how long the token lives, up to a year. Zero means unknown.
    #[must_use]
    pub fn with_lifetime(self, lifetime: Duration) -> Self {
        let lifetime = (!lifetime.is_zero()).then(|| lifetime.min(LONGEST_LIFETIME));
        self.edit(|fields| {
            fields.lifetime = lifetime;
            fields.is_lifetime_hint = false;
        })
    }

    /// Sets the refresh token that came with it. An empty one means none.
    #[must_use]
    pub fn with_refresh_token(self, refresh_token: impl Into<String>) -> Self {
        let refresh_token = Some(refresh_token.into()).filter(|token| !token.trim().is_empty());
        self.edit(|fields| fields.refresh_token = refresh_token.map(Into::into))
    }

    /// Sets the granted scopes, separated by spaces.
    #[must_use]
    pub fn with_scope(self, scope: impl Into<String>) -> Self {
        self.edit(|fields| fields.scope = Some(scope.into()))
    }

    /// Adds a field for [`extra`](Self::extra) to return.
    #[must_use]
    pub fn with_extra(self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.edit(|fields| {
            fields.extra.insert(name.into(), value.into());
        })
    }

    /// The access token itself, without `Bearer`.
    pub fn secret(&self) -> &str {
        self.0.secret.expose_secret()
    }

    /// The refresh token that came with it.
    ///
    /// This is `None` on tokens from a [`TokenManager`](crate::TokenManager). The manager keeps the
    /// refresh token to itself, since using it elsewhere would break its rotation.
    pub fn refresh_token(&self) -> Option<&str> {
        self.0.refresh_token.as_ref().map(SecretString::expose_secret)
    }

    /// The whole lifetime of the token. Always known on a token from a manager.
    pub fn lifetime(&self) -> Option<Duration> {
        self.0.lifetime
    }

    /// When the token expires. Known only, and always, on a token from a manager.
    pub fn expires_at(&self) -> Option<SystemTime> {
        self.0.expires_at
    }

    /// The granted scopes, separated by spaces, if the server named them. If it named none at the
    /// end of a sign-in, they are those that were asked for.
    pub fn scope(&self) -> Option<&str> {
        self.0.scope.as_deref()
    }

    /// Any other field of the reply, such as `token_type` or `created_at`.
    pub fn extra(&self, name: &str) -> Option<&Value> {
        self.0.extra.get(name)
    }

    /// For a token that is bound to a key, returns what signs the proofs that must go with it.
    #[cfg(feature = "dpop")]
    #[inline]
    pub fn dpop(&self) -> Option<&crate::DpopBinding> {
        self.0.dpop.as_ref()
    }

    /// Binds the token to `prover` if its `token_type` is `DPoP`. A server may answer a proof with
    /// a bearer token, which stays unbound.
    #[cfg(feature = "dpop")]
    pub(crate) fn bound_by(self, prover: &Arc<crate::dpop::Prover>) -> Self {
        let kind = self.extra("token_type").and_then(Value::as_str).unwrap_or("");
        let is_bound = kind.trim().eq_ignore_ascii_case("DPoP");
        let binding = is_bound.then(|| crate::DpopBinding::new(prover.clone(), self.secret()));
        self.edit(|fields| fields.dpop = binding)
    }

    /// What goes before the token in `Authorization`.
    pub(crate) fn scheme(&self) -> &'static str {
        #[cfg(feature = "dpop")]
        if self.0.dpop.is_some() {
            return "DPoP";
        }
        "Bearer"
    }

    pub(crate) fn extras(&self) -> &Map<String, Value> {
        &self.0.extra
    }

    pub(crate) fn with_extras(self, extra: Map<String, Value>) -> Self {
        self.edit(|fields| fields.extra = extra)
    }

    pub(crate) fn with_lifetime_hint(self, lifetime: Duration) -> Self {
        self.with_lifetime(lifetime).edit(|fields| fields.is_lifetime_hint = true)
    }

    pub(crate) fn has_lifetime_hint(&self) -> bool {
        self.0.is_lifetime_hint
    }

    /// Shortens the stated lifetime so that it ends by `end`. The manager also enforces `end`, by
    /// its own clock.
    pub(crate) fn ending_by(self, end: Option<SystemTime>) -> Self {
        let left = end.and_then(|end| end.duration_since(SystemTime::now()).ok());
        self.edit(|fields| {
            fields.ends_by = end;
            if let (Some(lifetime), Some(left)) = (&mut fields.lifetime, left) {
                *lifetime = left.min(*lifetime);
            }
        })
    }

    pub(crate) fn ends_by(&self) -> Option<SystemTime> {
        self.0.ends_by
    }

    pub(crate) fn with_expiry(self, expires_at: SystemTime) -> Self {
        self.edit(|fields| fields.expires_at = Some(expires_at))
    }

    pub(crate) fn take_refresh_token(&mut self) -> Option<SecretString> {
        Arc::make_mut(&mut self.0).refresh_token.take()
    }

    fn edit(mut self, change: impl FnOnce(&mut TokenInner)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }
}

impl fmt::Debug for Token {
    // Omit the extra fields: `id_token` is one of them.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Token")
            .field("lifetime", &self.0.lifetime)
            .field("expires_at", &self.0.expires_at)
            .field("scope", &self.0.scope)
            .finish_non_exhaustive()
    }
}

/// Takes the refresh token out of a source's result. An error carries one if only the rest of the
/// reply was unusable.
pub(crate) fn take_refresh_token(result: &mut Result<Token, Error>) -> Option<SecretString> {
    match result {
        Ok(token) => token.take_refresh_token(),
        Err(error) => error.take_refresh_token(),
    }
}

/// An access token on its way to a manager, with the time from which its lifetime counts.
pub(crate) struct Issued {
    pub(crate) token: Token,
    pub(crate) requested_at: Moment,
    pub(crate) lifetime: Duration,
    pub(crate) dating: Dating,
}

/// Where an [`Issued`] token's times come from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Dating {
    Stated,
    /// Neither the reply nor the token gave an expiry.
    Guessed,
    /// The token was read from a store, with its times.
    Stored,
    /// The token was read from a store, but its writer's clock was ahead of ours, so its age is
    /// unknown.
    StoredInTheFuture,
}

impl Issued {
    pub(crate) fn is_from_store(&self) -> bool {
        matches!(self.dating, Dating::Stored | Dating::StoredInTheFuture)
    }
}

/// Which sort of token is being revoked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TokenKind {
    /// An access token.
    Access,
    /// A refresh token.
    Refresh,
}
