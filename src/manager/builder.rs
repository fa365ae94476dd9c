use std::{
    fmt,
    ops::RangeInclusive,
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use tokio::runtime::Handle;
use tower::BoxError;

use super::{callback::Callback, handle::TokenManager, shared::Shared, slot::Slot};
use crate::{
    common::{
        policy::{Policy, Rate, bounded},
        refresh_token::RefreshToken,
        time::{Clock, Clocks},
    },
    source,
    source::{DynSource, StoreKey, TokenSource},
    store,
    store::{DynStore, SharedRecord, TokenStore},
};

/// Settings for a [`TokenManager`]. Made by [`TokenManager::builder`].
///
/// Times are kept between a millisecond and a year.
#[must_use]
pub struct TokenManagerBuilder {
    source: Box<dyn DynSource>,
    store_key: Option<StoreKey>,
    refresh_token: Arc<RefreshToken>,
    callback: Option<Callback>,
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
    pub fn store(mut self, store: impl TokenStore) -> Self {
        self.store = Some(store::erase(store));
        self
    }

    /// Hands each new refresh token to `save`, for an application that keeps them in its own
    /// database. After a restart, give the last one to
    /// [`refresh_token`](crate::OAuthClientBuilder::refresh_token).
    ///
    /// It is called in the background, for one token at a time and in order. A call that fails is
    /// made again until it succeeds or the token is revoked. [`flush`](TokenManager::flush) waits
    /// for it. It does not keep two processes from spending one token: a [`store`](Self::store) does.
    pub fn on_refresh_token<F, E>(
        mut self,
        save: impl Fn(String) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: Into<BoxError>,
    {
        self.callback = Some(Callback::new(save));
        self
    }

    /// Fetches, revokes and saves on this runtime, and not on the caller's. Callers may then be on
    /// another executor, on a runtime that comes and goes, or on none.
    ///
    /// The runtime needs timers and I/O, and must be running: a multi-thread one always is.
    pub fn runtime(mut self, runtime: Handle) -> Self {
        self.runtime = Some(runtime);
        self
    }

    /// Sets the lifetime of a token that states none. The default is one hour.
    pub fn default_lifetime(mut self, lifetime: Duration) -> Self {
        self.policy.default_lifetime = bounded(lifetime);
        self
    }

    /// Sets how far into a token's life, in percent, a request starts its renewal. Each token gets
    /// a random point in the range. The default is `70..=80`.
    pub fn renew_at_percent(mut self, percent: RangeInclusive<u8>) -> Self {
        self.policy.renew_at_percent = percent;
        self
    }

    /// Sets how close to expiry requests would rather wait for a new token than use the old one.
    /// At most a tenth of the lifetime applies. The default is 30 seconds.
    pub fn expiry_margin(mut self, margin: Duration) -> Self {
        self.policy.expiry_margin = bounded(margin);
        self
    }

    /// Sets how long a caller waits for a token, and how long the server gets for one grant with
    /// all its attempts, or for a revocation. The default is 10 seconds.
    ///
    /// The reply to a signed-in client's refresh gets 90 seconds more, in the background.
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

    /// Sets the pause after a failed fetch, which doubles from `first` to `longest`. The default is
    /// 1 to 30 seconds.
    pub fn backoff(mut self, first: Duration, longest: Duration) -> Self {
        self.policy.first_backoff = bounded(first);
        self.policy.longest_backoff = bounded(longest.max(first));
        self
    }

    /// Sets the longest wait that a server can ask for. The default is 15 minutes.
    pub fn max_retry_after(mut self, longest: Duration) -> Self {
        self.policy.longest_retry_after = bounded(longest);
        self
    }

    /// Sets the most renewals that refusals can cause: `burst` at once, and then one for each
    /// `interval`. The default is 30, and then one every 5 seconds. `burst` is at least 1.
    pub fn renewal_ceiling(mut self, burst: u32, interval: Duration) -> Self {
        self.policy.renewal_ceiling = Rate { burst: burst.max(1), interval: bounded(interval) };
        self
    }

    /// Replaces the system's clocks, for tests.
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
