//! A layer's settings, and the rules for where its token may go.

use std::{
    fmt,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::future::BoxFuture;
use http::{Extensions, HeaderMap, StatusCode};

use super::{destination::Destination, message::Outgoing, refusal::is_refusal, with_pool::Tenant};
use crate::{common::origin::Origin, error::Error, manager::TokenManager};

type RefusalTest = dyn Fn(StatusCode, &HeaderMap) -> bool + Send + Sync;

pub(super) struct Settings {
    pub(super) tokens: Tokens,
    pub(super) origins: Origins,
    pub(super) allow_cleartext: bool,
    pub(super) replay_limit: usize,
    pub(super) refusal_test: Option<Arc<RefusalTest>>,
    /// The first destination that `admits_uncached` allowed. Most layers have only one, so later
    /// requests are compared with it and need no parsing.
    cached_destination: OnceLock<Destination>,
    /// The scheme, host and port of the first reqwest request. A call to that origin can detect a
    /// redirect without allocating its own copy of the origin.
    cached_origin: OnceLock<(Option<Destination>, Option<u16>)>,
    has_warned_of_redirect: AtomicBool,
    has_warned_of_dpop: AtomicBool,
}

/// Which origins get the token.
#[derive(Clone)]
pub(super) enum Origins {
    All,
    /// Those that `only_for` has named.
    Only(Vec<Origin<'static>>),
    /// The layer is disabled.
    None,
}

impl Origins {
    pub(super) fn add(&mut self, origin: Origin<'static>) {
        match self {
            Self::All => *self = Self::Only(vec![origin]),
            Self::Only(origins) => origins.push(origin),
            Self::None => {}
        }
    }
}

#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "pool"), expect(dead_code))]
pub(super) enum Tokens {
    Single(TokenManager),
    Pooled(Arc<dyn AnyPool>),
}

impl Tokens {
    #[inline]
    pub(super) fn single(&self) -> Option<&TokenManager> {
        match self {
            Self::Single(tokens) => Some(tokens),
            Self::Pooled(_) => None,
        }
    }
}

/// A pool as a trait object, so that a response's type need not name the pool's key.
pub(super) trait AnyPool: fmt::Debug + Send + Sync {
    fn find(&self, extensions: Option<&Extensions>) -> Result<Found, Error>;
}

#[cfg_attr(not(feature = "pool"), expect(dead_code))]
pub(super) enum Found {
    Cached(Tenant),
    Pending(Box<PendingTenant>),
}

/// A lookup of a manager that the pool may have to create first.
pub(super) struct PendingTenant {
    pub(super) tenant: BoxFuture<'static, Result<Tenant, Error>>,
    pub(super) keep_permit_for: Duration,
}

impl Settings {
    pub(super) fn new(tokens: Tokens) -> Self {
        Self {
            tokens,
            origins: Origins::All,
            allow_cleartext: false,
            replay_limit: 1 << 20,
            refusal_test: None,
            cached_destination: OnceLock::new(),
            cached_origin: OnceLock::new(),
            has_warned_of_redirect: AtomicBool::new(false),
            has_warned_of_dpop: AtomicBool::new(false),
        }
    }

    /// Returns a copy for a builder method to change. Its caches start empty, since the new
    /// settings may forbid a destination that these allowed.
    pub(super) fn draft(&self) -> Self {
        Self {
            origins: self.origins.clone(),
            allow_cleartext: self.allow_cleartext,
            replay_limit: self.replay_limit,
            refusal_test: self.refusal_test.clone(),
            ..Self::new(self.tokens.clone())
        }
    }

    pub(super) fn warn_of_dpop(&self) {
        if !self.has_warned_of_dpop.swap(true, Relaxed) {
            tracing::warn!(
                "the API wants DPoP and got a bearer token; turn on the tower-oauth feature `dpop`, \
                 and call `OAuthClientBuilder::dpop`"
            );
        }
    }

    #[cold]
    pub(super) fn warn_of_redirect(&self, to: &Origin<'_>) {
        if !self.has_warned_of_redirect.swap(true, Relaxed) {
            tracing::warn!(
                %to,
                "a request with a token was redirected to another origin; unless the client is built \
                 with `tower_oauth::reqwest_redirect_policy`, a further redirect there leaks the token"
            );
        }
    }

    /// Whether `origin` is the cached origin, which the first call sets. The comparison is
    /// case-sensitive, which is enough for reqwest, since `Url` lower-cases the scheme and the
    /// host.
    #[inline(always)]
    pub(super) fn is_cached_origin(&self, origin: &Origin<'_>) -> bool {
        let (scheme_and_host, port) = origin.parts();
        let (cached, cached_port) =
            self.cached_origin.get_or_init(|| (Destination::new(scheme_and_host), port));
        port == *cached_port && cached.as_ref().is_some_and(|cached| cached.is(scheme_and_host))
    }

    /// Whether to add the token to this request. An error means that the request must not be sent.
    #[inline]
    pub(super) fn admits(&self, request: &impl Outgoing) -> Result<bool, Error> {
        if (matches!(self.origins, Origins::All) && request.is_https_or_path())
            || self.cached_destination.get().is_some_and(|cached| cached.is(request.destination()))
        {
            return Ok(true);
        }
        self.admits_uncached(request)
    }

    #[inline(never)]
    fn admits_uncached(&self, request: &impl Outgoing) -> Result<bool, Error> {
        let admitted = self.admits_origin(request.origin())?;
        if admitted && let Some(destination) = Destination::new(request.destination()) {
            self.cached_destination.get_or_init(|| destination);
        }
        Ok(admitted)
    }

    fn admits_origin(&self, origin: Option<Origin<'_>>) -> Result<bool, Error> {
        match (&self.origins, origin) {
            (Origins::None, _) => Ok(false),
            (Origins::Only(_), None) => Err(Error::config(
                "the layer is limited by `only_for`, but the request's URI names no origin; \
                 with tonic, build the client by `with_origin`, or leave `only_for` out",
            )),
            // The URI is only a path, so the inner service has one fixed destination, which the
            // application chose.
            (Origins::All, None) => Ok(true),
            (Origins::Only(named), Some(origin)) if !named.contains(&origin) => Ok(false),
            (_, Some(_)) if self.allow_cleartext => Ok(true),
            (_, Some(origin)) => {
                origin.refuse_cleartext("OAuthLayer::allow_cleartext").map(|()| true)
            }
        }
    }

    #[inline(always)]
    pub(super) fn is_refusal(&self, status: StatusCode, headers: &HeaderMap) -> bool {
        match &self.refusal_test {
            Some(test) => test(status, headers),
            None => is_refusal(status, headers),
        }
    }
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let origins = match &self.origins {
            Origins::All => Vec::new(),
            Origins::Only(named) => named.iter().map(Origin::to_string).collect(),
            Origins::None => return f.write_str("disabled"),
        };
        f.debug_struct("Settings")
            .field("tokens", &self.tokens)
            .field("only_for", &origins)
            .field("allow_cleartext", &self.allow_cleartext)
            .field("replay_limit", &self.replay_limit)
            .finish_non_exhaustive()
    }
}
