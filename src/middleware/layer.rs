use std::{fmt, marker::PhantomData, sync::Arc};

use http::{HeaderMap, StatusCode};
use tower::Layer;

use super::{
    service::OAuthService,
    settings::{Origins, Settings, Tokens},
};
use crate::{
    client::{OAuthClient, OAuthClientBuilder},
    common::{origin::parse_url, stripes::StripedArc},
    error::Error,
    manager::TokenManager,
    replay::{Auto, Checked, Cloned, NoRetry},
    source_fn::source_fn,
};

/// Adds `Authorization: Bearer` to requests, and retries a request once with a new token after a
/// 401.
///
/// Wherever these docs say "a 401", gRPC's `UNAUTHENTICATED` counts as one too. With
/// [`refused_when`](Self::refused_when), it means any response that your test matches.
///
/// A request that already has an `Authorization` header passes untouched. `M` says how
/// [request bodies](crate::replay) are kept for the retry, and `T` where tokens come from.
///
/// In the manual, [Clients and bodies](crate::docs::clients) covers hyper, tonic and reqwest,
/// [Layer order](crate::docs::layers) the layer's place in a stack, and
/// [Failure behaviour](crate::docs::failures) what happens in an outage.
///
/// ```
/// # fn run<S>(hyper_client: S) -> Result<(), tower_oauth::Error> {
/// use tower::ServiceBuilder;
/// use tower_oauth::OAuthLayer;
///
/// let layer = OAuthLayer::client_credentials("https://auth.example.com/token", "id", "secret")?
///     .only_for("https://api.example.com")?;
/// let client = ServiceBuilder::new().layer(layer).service(hyper_client);
/// # Ok(()) }
/// ```
#[must_use]
#[doc(alias("middleware", "interceptor", "bearer"))]
pub struct OAuthLayer<M = Auto, T = TokenManager> {
    pub(super) settings: StripedArc<Settings>,
    mode: PhantomData<(M, fn() -> T)>,
}

impl OAuthLayer {
    /// Creates a layer that takes its tokens from `tokens`. Many layers can share one manager.
    pub fn new(tokens: TokenManager) -> Self {
        Self::from_settings(Settings::new(Tokens::Single(tokens)))
    }

    /// Creates a layer for the client credentials grant, with the default settings.
    ///
    /// It does no I/O and needs no runtime until the first request. For other settings, start from
    /// [`OAuthClient::builder`].
    ///
    /// # Errors
    ///
    /// As [`OAuthClientBuilder::build`](crate::OAuthClientBuilder::build).
    pub fn client_credentials(
        token_url: impl Into<String>,
        id: impl Into<String>,
        secret: impl Into<String>,
    ) -> Result<Self, Error> {
        OAuthClient::builder(token_url).credentials(id, secret).layer()
    }

    /// Creates a layer that passes every request on untouched: no token, no check for cleartext and
    /// no retry. A client then has one type, whether auth is on or off.
    ///
    /// The setters leave the layer disabled. On its [`tokens`](Self::tokens), `flush` and `stats`
    /// work, and `token` fails with [`ErrorKind::Config`](crate::ErrorKind::Config).
    ///
    /// Turn auth off by an explicit setting, and never because credentials are missing:
    ///
    /// ```no_run
    /// use std::env::var;
    /// use tower_oauth::OAuthLayer;
    ///
    /// let oauth = if var("AUTH").is_ok_and(|auth| auth == "off") {
    ///     OAuthLayer::disabled()
    /// } else {
    ///     OAuthLayer::client_credentials(var("TOKEN_URL")?, var("CLIENT_ID")?, var("CLIENT_SECRET")?)?
    /// };
    /// # Ok::<(), tower::BoxError>(())
    /// ```
    #[doc(alias("option_layer", "optional", "noop"))]
    pub fn disabled() -> Self {
        let no_token = || async { Err(Error::config("the layer is disabled, so it has no token")) };
        let layer = Self::new(TokenManager::new(source_fn(no_token)));
        layer.with(|settings| settings.origins = Origins::None)
    }
}

impl OAuthClientBuilder {
    /// Builds the client, a [`TokenManager`] with the default settings, and a layer that uses them.
    ///
    /// # Errors
    ///
    /// As [`build`](Self::build).
    pub fn layer(self) -> Result<OAuthLayer, Error> {
        Ok(OAuthLayer::new(TokenManager::new(self.build()?)))
    }
}

impl<M> OAuthLayer<M> {
    /// The manager, to read, invalidate or revoke the token.
    pub fn tokens(&self) -> &TokenManager {
        self.settings.tokens.single().expect("the type says that there is one manager")
    }
}

#[cfg(feature = "pool")]
impl<K: Clone + std::hash::Hash + Eq + Send + Sync + 'static>
    OAuthLayer<Auto, crate::TokenPool<K>>
{
    /// Creates a layer that gives each request the token of the key `K` in its extensions.
    ///
    /// A request that should get a token and has no key fails: there is no default tenant.
    pub fn pooled(pool: crate::TokenPool<K>) -> Self {
        Self::from_settings(Settings::new(Tokens::Pooled(Arc::new(pool))))
    }
}

impl<M, T> OAuthLayer<M, T> {
    /// Sends the token only to this origin: scheme, host and port. Call it again for more origins.
    ///
    /// Other requests pass without a token, and their 401s are ignored. A request whose URI is only
    /// a path fails, since its origin is unknown.
    ///
    /// # Errors
    ///
    /// If `origin` is not an `http` or `https` URL, or has a path or a query.
    pub fn only_for(self, origin: impl Into<String>) -> Result<Self, Error> {
        let (uri, origin) = parse_url("origin for `only_for`", &origin.into())?;
        if uri.path() != "/" || uri.query().is_some() {
            return Err(Error::config(format!(
                "`only_for` cannot limit the token to a path or query; pass just `{origin}`"
            )));
        }
        Ok(self.with(|settings| settings.origins.add(origin)))
    }

    /// Lets the token go over `http://` to hosts other than loopback, as inside a service mesh.
    pub fn allow_cleartext(self) -> Self {
        self.with(|settings| settings.allow_cleartext = true)
    }

    /// Sets which responses count as a 401, and so lead to a new token and a retry. The default
    /// test is [`is_refusal`](crate::is_refusal). The test is also called with gRPC trailers.
    ///
    /// ```
    /// # fn run(layer: tower_oauth::OAuthLayer) {
    /// let layer = layer
    ///     .refused_when(|status, headers| status == 403 || tower_oauth::is_refusal(status, headers));
    /// # }
    /// ```
    pub fn refused_when(
        self,
        test: impl Fn(StatusCode, &HeaderMap) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.with(|settings| settings.refusal_test = Some(Arc::new(test)))
    }

    /// Sets how many bytes of a streamed body are buffered for the retry. The default is 1 MiB.
    ///
    /// Past the limit there is no retry: the caller gets the 401, and the next request gets a new
    /// token.
    ///
    /// # A 401 during an upload
    ///
    /// The retry takes over the stream, and the first attempt's body is aborted with an error. So
    /// the server never mistakes the first attempt for a complete but shorter body.
    ///
    /// The layer can construct that error only if the body's error type is `BoxError`, `io::Error`,
    /// or that of tonic, axum or reqwest. With any other type, such as `Infallible`, both attempts
    /// send the whole body, and the first is left unfinished if its server stops reading for a
    /// second. With such a type, the caller gets the 401 in two more cases:
    ///
    /// - The retry reads nothing for 3 s, as when first attempts occupy every HTTP/2 stream.
    /// - The stream fails, and its error goes to the first attempt.
    pub fn replay_limit(self, bytes: usize) -> Self {
        self.with(|settings| settings.replay_limit = bytes)
    }

    /// Accepts any body that is `Clone`, and keeps a clone for the retry.
    ///
    /// The clone is sent only if it is known to be complete: the body must report an exact size,
    /// and two other clones must each yield that many bytes without waiting. Otherwise the caller
    /// gets the 401.
    pub fn clone_bodies_checked(self) -> OAuthLayer<Checked, T> {
        self.with(|_| {})
    }

    /// Accepts any body that is `Clone`, and retries with a clone, without checking that it is
    /// complete.
    #[deprecated(
        note = "if the body's clones share one stream, the second attempt is cut short; use `clone_bodies_checked`"
    )]
    pub fn clone_bodies(self) -> OAuthLayer<Cloned, T> {
        self.with(|_| {})
    }

    /// Accepts any body, and never retries. After a 401, the next request still gets a new token.
    ///
    /// Responses keep their type, so gRPC trailers go unread. With tonic, prefer
    /// [`replay_limit(0)`](Self::replay_limit).
    pub fn without_retry(self) -> OAuthLayer<NoRetry, T> {
        self.with(|_| {})
    }

    fn with<N>(self, change: impl FnOnce(&mut Settings)) -> OAuthLayer<N, T> {
        let mut settings = self.settings.draft();
        change(&mut settings);
        OAuthLayer::from_settings(settings)
    }

    fn from_settings(settings: Settings) -> Self {
        Self { settings: StripedArc::new(settings), mode: PhantomData }
    }
}

impl<S, M, T> Layer<S> for OAuthLayer<M, T> {
    type Service = OAuthService<S, M, T>;

    fn layer(&self, inner: S) -> Self::Service {
        OAuthService::with_settings(inner, self.settings.clone())
    }
}

impl<M, T> Clone for OAuthLayer<M, T> {
    fn clone(&self) -> Self {
        Self { settings: self.settings.clone(), mode: PhantomData }
    }
}

impl<M, T> fmt::Debug for OAuthLayer<M, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("OAuthLayer").field(&*self.settings).finish()
    }
}
