use std::{fmt, sync::Arc};

use secrecy::ExposeSecret;

use super::{
    auth::ClientCredential,
    config::{Config, GrantOrSignIn},
    grant::{Grant, GrantForm},
    reply::{Blame, blame_for_refresh},
    requests::Basis,
    scope::Scopes,
};
use crate::{
    common::time::running_timeout,
    error::{Error, ErrorKind},
    policy::DEFAULT_TIMEOUT,
    source::{StoreKey, TokenSource, digest},
    token::{Token, TokenKind, take_refresh_token},
};

/// Gets and revokes tokens at an OAuth 2.0 server.
///
/// It caches nothing and sets no timeout on a fetch: give it to a
/// [`TokenManager`](crate::TokenManager). Clones are cheap.
///
/// Replies are parsed by their content, whatever their headers say: JSON or a form, gzip, UTF-16,
/// numbers as strings, and lifetimes as durations, Unix times or dates, under names such as
/// `expires_in`, `expiresAt` or `expiry`. Dates are measured against the reply's `Date` header, if
/// it has one. A refresh never adds a scope to Entra ID's `.default`.
///
/// In the manual, see [Credentials](crate::docs::credentials) for client authentication, and
/// [Grants](crate::docs::grants) for grants other than client credentials.
///
/// ```
/// # fn run() -> Result<(), tower_oauth::Error> {
/// use tower_oauth::{AuthMethod, OAuthClient};
///
/// let oauth = OAuthClient::builder("https://auth.example.com/oauth/token")
///     .credentials("id", "secret")
///     .auth_method(AuthMethod::Post)
///     .scope("read")
///     .param("audience", "https://api.example.com")
///     .build()?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct OAuthClient {
    pub(super) config: Arc<Config>,
    grant_or_sign_in: Arc<GrantOrSignIn>,
}

impl OAuthClient {
    /// Revokes any one token (RFC 7009), with a timeout of 10 seconds.
    ///
    /// For the tokens of a manager, use [`TokenManager::revoke`](crate::TokenManager::revoke).
    ///
    /// # Errors
    ///
    /// If no revocation URL is known, or the server does not confirm. A token that it no longer
    /// knows counts as revoked.
    pub async fn revoke_token(&self, token: &str, kind: TokenKind) -> Result<(), Error> {
        if tokio::runtime::Handle::try_current().is_err() {
            return Err(Error::no_runtime());
        }
        running_timeout(DEFAULT_TIMEOUT, self.revoke(token, kind))
            .await
            .unwrap_or_else(|| Err(Error::timed_out(self.name(), "revocation", DEFAULT_TIMEOUT)))
    }

    /// Returns a client with another grant, and all the other settings of this one but its
    /// sign-in.
    ///
    /// The two share their transport and what discovery found, so this is cheap enough to call for
    /// each user.
    ///
    /// # Errors
    ///
    /// If a setting of the grant is empty, or conflicts with the client's.
    pub fn with_grant(&self, grant: impl Into<Grant>) -> Result<Self, Error> {
        let grant = self.config.checked(grant.into())?;
        Ok(Self {
            config: self.config.clone(),
            grant_or_sign_in: Arc::new(GrantOrSignIn::Grant(grant)),
        })
    }

    pub(super) fn new(config: Config, grant_or_sign_in: GrantOrSignIn) -> Self {
        Self { config: Arc::new(config), grant_or_sign_in: Arc::new(grant_or_sign_in) }
    }

    fn grant(&self) -> Option<&dyn GrantForm> {
        match &*self.grant_or_sign_in {
            GrantOrSignIn::Grant(Grant(grant)) => Some(&**grant),
            GrantOrSignIn::SignIn { .. } => None,
        }
    }

    fn uses_refresh_tokens(&self) -> bool {
        self.grant()
            .is_none_or(|grant| grant.uses_refresh_tokens(self.config.asks_for_refresh_token()))
    }

    fn may_refresh_without_scope_after(&self, error: &Error) -> bool {
        let blames_scope = match error.oauth_code() {
            // Salesforce takes no `scope` in a refresh. A complaint about the scope's value does not
            // count: without a scope, the token could be for another API.
            Some("invalid_request") => {
                let says = |words| error.server_text().contains(words);
                says("scope")
                    && ["not supported", "unsupported", "not allowed", "unexpected"]
                        .into_iter()
                        .any(says)
            }
            // The sign-in may have been made by a version of the program with other scopes.
            Some("invalid_scope") => self.grant_or_sign_in.is_found_by_name_alone(),
            _ => false,
        };
        // Retry only after a definite rejection, since after a 5xx the refresh token may be spent.
        // A client with a grant does not retry either: it falls back to the grant.
        let is_final = error.kind() == ErrorKind::Rejected;
        blames_scope && is_final && error.retry_after().is_none() && self.needs_sign_in()
    }

    async fn send_refresh(&self, refresh_token: &str, scope: &str) -> Result<Token, Error> {
        let basis = Basis::RefreshToken(refresh_token, self.grant());
        self.config.request_token(basis, scope).await.map_err(|error| {
            let is_sign_in = self.grant().is_none();
            let error = match blame_for_refresh(&error) {
                Some(Blame::RefreshToken) => error.with_kind(ErrorKind::SignInRequired),
                Some(Blame::Session) if is_sign_in => error.requiring_sign_in(),
                _ => return error,
            };
            if is_sign_in { error.with_hint(SIGN_IN_AGAIN) } else { error }
        })
    }
}

const SIGN_IN_AGAIN: &str = "a person must sign in again to get a new refresh token";

impl TokenSource for OAuthClient {
    async fn fetch(&self) -> Result<Token, Error> {
        let Some(grant) = self.grant() else {
            return Err(Error::not_signed_in().about(self.name()));
        };
        let result = self.config.request_token(Basis::Grant(grant), &self.config.scope).await;
        let mut result = grant.judge(result);
        if !self.uses_refresh_tokens() {
            take_refresh_token(&mut result);
        }
        result
    }

    async fn refresh(&self, refresh_token: &str) -> Result<Token, Error> {
        self.send_refresh(refresh_token, &self.config.scope).await
    }

    async fn refresh_within(
        &self,
        refresh_token: &str,
        granted: Option<&str>,
    ) -> Result<Token, Error> {
        // An earlier release may have stored a refresh token for this grant. This error makes the
        // manager drop it and use the grant.
        if !self.uses_refresh_tokens() {
            let message = "this grant is not renewed by a refresh token";
            return Err(Error::plain(ErrorKind::SignInRequired, message));
        }
        let granted = granted.unwrap_or("").trim();
        let scopes = Scopes {
            wanted: &self.config.scope,
            granted,
            uses_id_token: self.config.uses_id_token,
        };
        let scope = if self.grant_or_sign_in.is_found_by_name_alone() {
            scopes.for_shared_sign_in()
        } else {
            scopes.for_refresh()
        };
        match self.send_refresh(refresh_token, &scope).await {
            // A refresh that names no scopes gets those that were granted (RFC 6749, section 6).
            Err(error) if !scope.is_empty() && self.may_refresh_without_scope_after(&error) => {
                self.send_refresh(refresh_token, "").await
            }
            result => result,
        }
    }

    async fn revoke(&self, token: &str, kind: TokenKind) -> Result<(), Error> {
        self.config.revoke(token, kind).await
    }

    fn initial_refresh_token(&self) -> Option<&str> {
        match &*self.grant_or_sign_in {
            GrantOrSignIn::SignIn { initial_refresh_token, .. } => {
                Some(initial_refresh_token.as_ref()?.expose_secret())
            }
            GrantOrSignIn::Grant(_) => None,
        }
    }

    fn needs_sign_in(&self) -> bool {
        self.grant().is_none()
    }

    fn store_key(&self) -> Option<StoreKey> {
        self.config.store_key(&self.grant_or_sign_in)
    }

    async fn with_current_credential(&self) -> Result<Option<(Self, [u8; 32])>, Error> {
        if self.grant_or_sign_in.is_found_by_name_alone() {
            return Ok(None);
        }
        let mut current = self.clone();
        let mut client_digest = [0; 32];
        if let Some(identity) = &self.config.identity {
            let (read, digest) = identity.current().await?;
            if matches!(&identity.credential, ClientCredential::Secret(secret) if !secret.is_fixed())
            {
                current.config =
                    Arc::new(Config { identity: Some(read), ..Config::clone(&self.config) });
            }
            client_digest = digest;
        }
        let grant_digest = self.grant().and_then(GrantForm::key_digest).unwrap_or_default();
        Ok(Some((current, digest([client_digest, grant_digest]))))
    }

    fn adopt(&self, stored: Token) -> Token {
        self.config.bind(stored)
    }

    fn name(&self) -> &str {
        &self.config.name
    }
}

impl fmt::Debug for OAuthClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OAuthClient")
            .field("server", &self.config.name)
            .field("auth_method", &self.config.auth_method)
            .finish_non_exhaustive()
    }
}
