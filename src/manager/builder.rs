use std::{
    fmt,
    ops::RangeInclusive,
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use tokio::runtime::Handle;
use tower::BoxError;

use super::{callback::RefreshTokenCallback, handle::TokenManager, shared::Shared, slot::Slot};
use crate::{
    common::time::{Clock, Clocks},
    policy::{Policy, Rate, bounded},
    refresh_token::RefreshToken,
    source::{self, DynSource, StoreKey, TokenSource},
    store::{self, DynStore, SharedRecord, TokenStore},
};

/// Settings for a [`TokenManager`]. Made by [`TokenManager::builder`].
///
/// Durations are clamped to between a millisecond and a year.
#[must_use]
pub struct TokenManagerBuilder {
    source: Box<dyn DynSource>,
    store_key: Option<StoreKey>,
    refresh_token: Arc<RefreshToken>,
    callback: Option<RefreshTokenCallback>,
    runtime: Option<Handle>,
    store: Option<Box<dyn DynStore>>,
    clocks: Clocks,
    policy: Policy,
}

impl TokenManagerBuilder {
    pub(super) fn new(source: impl TokenSource) -> Self {
        Self {
            store_key: source.store_key(),
            refresh_token: Arc::new(RefreshToken::new(
                source.initial_refresh_token(),
                source.needs_sign_in(),
            )),
            source: source::erase(source),
            callback: None,
            runtime: None,
            store: None,
            clocks: Clocks::default(),
            policy: Policy::default(),
        }
    }

    /// Shares the token with other processes, and keeps it across restarts.
    ///
    /// After a [`revoke`](TokenManager::revoke), other processes keep using the token until their
    /// next 401 or renewal. A sign-out leaves a small record with no token in it, from which they
    /// learn of it. See [Stores](crate::docs::stores).
    ///
    /// # Limits
    ///
    /// - A sign-in can be lost if the process that refreshes it cannot reach the store for 4 s,
    ///   does not run for that long, or loses its lease twice. Another process that needs a token
    ///   then assumes that the first has died, and sends the old refresh token. With a `FileStore`,
    ///   that happens only if the first process's runtime stops.
    /// - A record holds a hash of the credential. Someone who can read the store can use that to
    ///   test guesses of a weak secret. A record from an early release has no hash, and any client
    ///   may use it.
    /// - Without `by_name_alone`, the secret is read before each read of the store. If the secret
    ///   cannot be read, the fetch fails.
    /// - `revoke` sends a sign-in's tokens to the client's revocation endpoint, whatever secret the
    ///   client has. So do not let a tenant choose both that URL and the sign-in's name.
    /// - A process that starts with a stored token dated over a minute in the future renews it at
    ///   once.
    #[doc(alias("cache", "persist"))]
    pub fn store(mut self, store: impl TokenStore) -> Self {
        self.store = Some(store::erase(store));
        self
    }

    /// Hands each new refresh token to `save`, for an application that keeps them in its own
    /// database. After a restart, give the last one to
    /// [`refresh_token`](crate::OAuthClientBuilder::refresh_token).
    ///
    /// `save` is called in the background, for one token at a time and in order. A call that fails,
    /// or is cancelled by its runtime, is retried until it succeeds or the token is revoked.
    /// [`flush`](TokenManager::flush) waits for it. It does not keep two processes from spending
    /// the same refresh token: a [`store`](Self::store) does.
    pub fn on_refresh_token<F, E>(
        mut self,
        save: impl Fn(String) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: Into<BoxError>,
    {
        self.callback = Some(RefreshTokenCallback::new(save));
        self
    }

    /// Spawns fetches, revocations and saves on this runtime instead of the caller's. Callers may
    /// then be on another executor, on a short-lived runtime, or on none.
    ///
    /// The runtime needs timers and I/O, and must be driven. A multi-thread runtime always is,
    /// unless its tasks [block while they wait for a
    /// token](crate::docs::libraries#a-sync-interceptor-that-must-wait).
    pub fn runtime(mut self, runtime: Handle) -> Self {
        self.runtime = Some(runtime);
        self
    }

    /// Sets the lifetime of a token that states none. The default is one hour.
    ///
    /// If the server returns the same token with no lifetime, its old expiry stands.
    pub fn default_lifetime(mut self, lifetime: Duration) -> Self {
        self.policy.default_lifetime = bounded(lifetime);
        self
    }

    /// Sets how far into a token's life, in percent, a request starts its renewal. Each token gets
    /// a random point in the range. The default is `70..=80`.
    ///
    /// If a renewal brings a token that expires no later than the old one, the next renewal is
    /// postponed until the [`expiry_margin`](Self::expiry_margin).
    pub fn renew_at_percent(mut self, percent: RangeInclusive<u8>) -> Self {
        self.policy.renew_at_percent = percent;
        self
    }

    /// Sets how close to expiry requests would rather wait for a new token than use the old one.
    /// At most a tenth of the lifetime applies. The default is 30 seconds.
    ///
    /// Requests wait for up to 3 s, but not if fetches have just been failing. They also wait when
    /// a token read from a store is already due for renewal, since the process may be about to
    /// exit.
    pub fn expiry_margin(mut self, margin: Duration) -> Self {
        self.policy.expiry_margin = bounded(margin);
        self
    }

    /// Sets the timeout for getting a token, retries included, and for a revocation. It limits both
    /// a caller's wait and the time that the server gets for one grant. The default is 10 seconds.
    ///
    /// The reply to a signed-in client's refresh gets 90 seconds more, in the background. Any other
    /// client's refresh gets one attempt and 90 % of this time. If that refresh is never answered,
    /// the client falls back on its grant, and callers wait the remaining 10 % for it.
    ///
    /// Other times scale with this one:
    ///
    /// | time | share | default |
    /// | --- | --- | --- |
    /// | timeout of one call to a [`store`](Self::store) | 20 % | 2 s |
    /// | how long a waiting request keeps its permit of a limit below the layer | 30 % | 3 s |
    /// | term of the store's lease | 40 % | 4 s |
    /// | until a fetch counts as stalled, if its runtime is not being driven | 50 % | 5 s |
    pub fn fetch_timeout(mut self, timeout: Duration) -> Self {
        self.policy.fetch_timeout = bounded(timeout);
        self
    }

    /// Sets how many attempts one fetch makes on connection errors and 5xx answers. The default is
    /// 3, and there is always one.
    pub fn fetch_attempts(mut self, attempts: u32) -> Self {
        self.policy.fetch_attempts = attempts;
        self
    }

    /// Sets the backoff after a failed fetch, which doubles from `first` to `longest`. The default
    /// is 1 to 30 seconds.
    pub fn backoff(mut self, first: Duration, longest: Duration) -> Self {
        self.policy.first_backoff = bounded(first);
        self.policy.longest_backoff = bounded(longest.max(first));
        self
    }

    /// Sets the longest `Retry-After` that is honoured. The default is 15 minutes.
    pub fn max_retry_after(mut self, longest: Duration) -> Self {
        self.policy.longest_retry_after = bounded(longest);
        self
    }

    /// Sets the most renewals that 401s can cause: `burst` at once, and then one per `interval`.
    /// The default is 30, and then one every 5 seconds. `burst` is at least 1. gRPC's
    /// `UNAUTHENTICATED` and whatever `refused_when` matches count as a 401.
    ///
    /// Below the ceiling, a manager has three spare renewals, and gains one every 31 s. A 401
    /// spends one, which is refunded if the API accepts the retry. With none left, four 401s in a
    /// row still cause a renewal, if the API has accepted a request since the last such renewal. A
    /// 5xx, a 429 and gRPC's overload and fault codes count as neither a 401 nor an acceptance.
    ///
    /// # Limits
    ///
    /// - Requests that always get a 401 use up the spare renewals. A token that really is revoked
    ///   is then not replaced until the next spare one, if a route checks no token, if slow calls
    ///   that began before the revocation succeed, or if the API has accepted nothing since the
    ///   last renewal.
    /// - A caller that gives up before its retry, or that reports with
    ///   [`refused`](TokenManager::refused), earns no refund. Such callers get three renewals at
    ///   once, and then about two a minute.
    /// - A 401 on a retry is not reported to the manager, so other retries may still use that
    ///   token. If it were reported, routes that always answer 401 could hide a revocation.
    /// - One revocation can cover both the token and its successor, if a background renewal has
    ///   just been issued the successor or it is in the store. A retry with that successor gets the
    ///   401.
    pub fn renewal_ceiling(mut self, burst: u32, interval: Duration) -> Self {
        self.policy.renewal_ceiling = Rate { burst: burst.max(1), interval: bounded(interval) };
        self
    }

    /// Replaces the system's clocks, for tests.
    ///
    /// A token has expired as soon as either the monotonic clock or the wall clock says so.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.clocks = Clocks::custom(clock);
        self
    }

    /// Creates the manager. It needs no runtime until it is first used.
    pub fn build(self) -> TokenManager {
        if self.store.is_some() && self.store_key.is_none() {
            let source = self.source.name();
            tracing::warn!(
                source,
                "not using the store: the source has no `store_key`; a grant from a \
                 file or a callback needs a `record_name`"
            );
        }
        let shared = Arc::new_cyclic(|shared: &Weak<Shared>| {
            let shared = shared.clone();
            let on_sign_in_change = move || {
                if let Some(shared) = shared.upgrade() {
                    shared.update(|state, _| state.forget_tokens());
                }
            };
            let record = self.store.zip(self.store_key).map(|(store, key)| {
                let (clocks, policy) = (self.clocks.clone(), self.policy.clone());
                let refresh_token = self.refresh_token.clone();
                SharedRecord::new(store, key, refresh_token, clocks, policy, on_sign_in_change)
            });
            Shared {
                slot: Slot::default(),
                clocks: self.clocks,
                policy: self.policy,
                source: self.source,
                refresh_token: self.refresh_token,
                record: record.map(Box::new),
                callback: self.callback,
                runtime: self.runtime,
                state: Mutex::default(),
            }
        });
        TokenManager { shared }
    }
}

impl fmt::Debug for TokenManagerBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TokenManagerBuilder")
            .field("source", &self.source.name())
            .field("policy", &self.policy)
            .finish_non_exhaustive()
    }
}
