use std::{
    fmt,
    hash::{Hash, Hasher},
    panic::AssertUnwindSafe,
};

use futures_util::{FutureExt, future::BoxFuture};

use crate::{
    common::text,
    error::{Error, ErrorKind},
    token::{Token, TokenKind},
};

/// Where a [`TokenManager`](crate::TokenManager) gets its tokens.
///
/// [`OAuthClient`](crate::OAuthClient) is the usual source. One of your own needs only
/// [`fetch`](Self::fetch): the manager caches the token, makes one call at a time (single-flight),
/// applies the timeout, and retries after an [`ErrorKind::Unavailable`].
/// [`source_fn`](crate::source_fn()) turns a closure into such a source.
///
/// A source that wraps another must forward every method, since the defaults turn off refresh,
/// revocation and stores. It must also return the inner [`Error`] itself, and not build a new one:
/// an error may carry a rotated refresh token.
///
/// ```
/// use std::time::Duration;
/// use tower_oauth::{Error, ErrorKind, Token, TokenManager, TokenSource};
///
/// struct MountedToken;
///
/// impl TokenSource for MountedToken {
///     async fn fetch(&self) -> Result<Token, Error> {
///         let text = tokio::fs::read_to_string("/run/secrets/token")
///             .await
///             .map_err(|cause| Error::new(ErrorKind::SecretUnavailable, cause))?;
///         Ok(Token::new(text.trim())?.with_lifetime(Duration::from_secs(60)))
///     }
/// }
///
/// let tokens = TokenManager::new(MountedToken);
/// ```
pub trait TokenSource: Send + Sync + 'static {
    /// Gets a new token.
    fn fetch(&self) -> impl Future<Output = Result<Token, Error>> + Send;

    /// Gets a new token for a refresh token. Called in place of `fetch` while one is held.
    ///
    /// Return [`ErrorKind::SignInRequired`] if the refresh token is invalid: the manager does not
    /// send it again. After any error without a [`retry_after`](Error::retry_after), the manager
    /// calls `fetch` at once, unless the source [needs a sign-in](Self::needs_sign_in).
    fn refresh(&self, refresh_token: &str) -> impl Future<Output = Result<Token, Error>> + Send {
        let _ = refresh_token;
        self.fetch()
    }

    /// As [`refresh`](Self::refresh), for a source that asks for scopes. This is what the manager
    /// calls, with the scopes that were last granted, if the server named them.
    fn refresh_within(
        &self,
        refresh_token: &str,
        granted: Option<&str>,
    ) -> impl Future<Output = Result<Token, Error>> + Send {
        let _ = granted;
        self.refresh(refresh_token)
    }

    /// Revokes a token at its issuer. By default this fails with [`ErrorKind::Unsupported`], which
    /// tells the manager not to try that token again.
    fn revoke(
        &self,
        token: &str,
        kind: TokenKind,
    ) -> impl Future<Output = Result<(), Error>> + Send {
        let _ = (token, kind);
        let message = format!("{} cannot revoke tokens", self.name());
        async { Err(Error::plain(ErrorKind::Unsupported, message)) }
    }

    /// The initial refresh token, for a source that cannot get a token without one.
    fn initial_refresh_token(&self) -> Option<&str> {
        None
    }

    /// Whether the source gets tokens only from a user's sign-in, so that its refresh token must
    /// never be lost. Only such a source can be given a [`sign_in`](crate::TokenManager::sign_in).
    ///
    /// By default, this is so if it has an [`initial_refresh_token`](Self::initial_refresh_token).
    fn needs_sign_in(&self) -> bool {
        self.initial_refresh_token().is_some()
    }

    /// The key under which a [`TokenStore`](crate::TokenStore) keeps this source's token.
    ///
    /// Sources with equal keys share a token. Without a key, the manager warns and uses no store.
    fn store_key(&self) -> Option<StoreKey> {
        None
    }

    /// Reads the secret or the key that this source authenticates with. Returns a copy of the
    /// source that is pinned to the value that was read, and a digest of that value.
    ///
    /// A manager with a store or in a pool calls this before each fetch, and fetches with the copy.
    /// The stored record carries a check value derived from the digest, and its tokens go only to a
    /// source with the same digest. By default there is no check.
    fn with_current_credential(
        &self,
    ) -> impl Future<Output = Result<Option<(Self, [u8; 32])>, Error>> + Send
    where
        Self: Sized,
    {
        async { Ok(None) }
    }

    /// Restores what a store does not hold, such as the DPoP binding, to a token that was read from
    /// one.
    fn adopt(&self, stored: Token) -> Token {
        stored
    }

    /// What errors and logs call this source. It must hold no secret.
    fn name(&self) -> &str {
        "the token source"
    }
}

/// The name of one record in a [`TokenStore`](crate::TokenStore): 64 lower-case hex digits.
#[derive(Clone)]
pub struct StoreKey {
    name: String,
    /// The API that the source's tokens are for, if sources for other APIs have the same `name`. It
    /// is part of this struct so that a source which wraps an `OAuthClient` passes it on. A store
    /// must see one key for all those sources, so `Eq` and `Hash` ignore it.
    target: Option<Box<str>>,
}

impl StoreKey {
    /// Derives a key from everything that decides which token a source gets.
    ///
    /// The key is the SHA-256 of the parts, each preceded by its length as a big-endian `u64`.
    pub fn new(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        Self { name: text::hex(&digest(parts)), target: None }
    }

    /// The key as text, which is safe as a file name.
    pub fn as_str(&self) -> &str {
        &self.name
    }

    pub(crate) fn with_target(self, target: Option<String>) -> Self {
        Self { target: target.map(Box::from), ..self }
    }

    pub(crate) fn target(&self) -> Option<&str> {
        self.target.as_deref()
    }
}

impl PartialEq for StoreKey {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for StoreKey {}

impl Hash for StoreKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl fmt::Debug for StoreKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("StoreKey").field(&self.name).finish()
    }
}

/// The SHA-256 of the parts, each preceded by its length, so that no two lists are confused.
pub(crate) fn digest(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> [u8; 32] {
    let mut hash = hmac_sha256::Hash::new();
    for part in parts {
        hash.update((part.as_ref().len() as u64).to_be_bytes());
        hash.update(part);
    }
    hash.finalize()
}

impl fmt::Display for StoreKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

/// A [`TokenSource`] as a trait object, so that the manager's type need not name its source.
pub(crate) trait DynSource: Send + Sync {
    fn fetch(&self) -> SourceFuture<'_, Token>;
    fn refresh_within<'a>(
        &'a self,
        refresh_token: &'a str,
        granted: Option<&'a str>,
    ) -> SourceFuture<'a, Token>;
    fn revoke<'a>(&'a self, token: &'a str, kind: TokenKind) -> SourceFuture<'a, ()>;
    fn with_current_credential(&self) -> SourceFuture<'_, Option<SourceWithDigest>>;
    /// `TokenSource::adopt`. In `store/`, to adopt means to take over a record's refresh token.
    fn rebind(&self, stored: Token) -> Token;
    fn name(&self) -> &str;
}

type SourceWithDigest = (Box<dyn DynSource>, [u8; 32]);

type SourceFuture<'a, T> = BoxFuture<'a, Result<T, Error>>;

pub(crate) fn erase(source: impl TokenSource) -> Box<dyn DynSource> {
    Box::new(ErasedSource(source))
}

struct ErasedSource<S>(S);

impl<S: TokenSource> DynSource for ErasedSource<S> {
    fn fetch(&self) -> SourceFuture<'_, Token> {
        catching_panics(async { self.0.fetch().await })
    }

    fn refresh_within<'a>(
        &'a self,
        refresh_token: &'a str,
        granted: Option<&'a str>,
    ) -> SourceFuture<'a, Token> {
        catching_panics(async move { self.0.refresh_within(refresh_token, granted).await })
    }

    fn revoke<'a>(&'a self, token: &'a str, kind: TokenKind) -> SourceFuture<'a, ()> {
        catching_panics(async move { self.0.revoke(token, kind).await })
    }

    fn with_current_credential(&self) -> SourceFuture<'_, Option<SourceWithDigest>> {
        catching_panics(async {
            let current = self.0.with_current_credential().await?;
            Ok(current.map(|(source, digest)| (erase(source), digest)))
        })
    }

    fn rebind(&self, stored: Token) -> Token {
        self.0.adopt(stored)
    }

    fn name(&self) -> &str {
        self.0.name()
    }
}

fn catching_panics<'a, T>(
    call: impl Future<Output = Result<T, Error>> + Send + 'a,
) -> SourceFuture<'a, T> {
    let panicked = |_| Err(Error::plain(ErrorKind::Interrupted, "the token source panicked"));
    Box::pin(
        AssertUnwindSafe(call).catch_unwind().map(move |result| result.unwrap_or_else(panicked)),
    )
}
