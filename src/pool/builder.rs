use std::{fmt, hash::Hash, sync::Arc, time::Duration};

use futures_util::FutureExt;
use tokio::sync::Semaphore;
use tower::BoxError;

use super::{
    handle::TokenPool,
    tenants::{Factory, Limits, Tenants},
};
use crate::{
    manager::TokenManager,
    policy::{DEFAULT_TIMEOUT, bounded},
};

/// Settings for a [`TokenPool`]. Made by [`TokenPool::builder`].
///
/// Counts are at least one, and durations are clamped to between a millisecond and a year.
#[must_use]
pub struct TokenPoolBuilder<K> {
    factory: Box<Factory<K>>,
    limits: Limits,
}

impl<K: Clone + Hash + Eq + Send + Sync + 'static> TokenPoolBuilder<K> {
    pub(super) fn new<F, E>(factory: impl Fn(K) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<TokenManager, E>> + Send + 'static,
        E: Into<BoxError>,
    {
        Self {
            factory: Box::new(move |key| {
                factory(key).map(|result| result.map_err(Into::into)).boxed()
            }),
            limits: Limits {
                capacity: 10_000,
                idle_timeout: Duration::from_secs(60 * 60),
                factory_timeout: DEFAULT_TIMEOUT,
                concurrent_fetches: 64,
            },
        }
    }

    /// Sets how many keys the pool keeps, in addition to those that are in use. The default is
    /// 10,000.
    ///
    /// A call that finds the pool full evicts 1/16 of the capacity. A pool that is nearly full of
    /// keys with tokens may exceed its capacity by as much. After a burst of new keys, the pool
    /// holds all of them until more new keys come, or for a quarter of the
    /// [`idle_timeout`](Self::idle_timeout).
    pub fn capacity(mut self, keys: usize) -> Self {
        self.limits.capacity = keys.max(1);
        self
    }

    /// Sets how long a key that is not used is kept. The default is one hour.
    ///
    /// The pool runs no background task: idle keys are evicted during calls to the pool.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.limits.idle_timeout = bounded(timeout);
        self
    }

    /// Sets the timeout for one call of the factory. The default is 10 seconds.
    pub fn factory_timeout(mut self, timeout: Duration) -> Self {
        self.limits.factory_timeout = bounded(timeout);
        self
    }

    /// Sets the most concurrent token requests that the pool sends to one server. The default is
    /// 64.
    ///
    /// Other managers queue for a turn, and that time does not count toward their `fetch_timeout`.
    ///
    /// A queued fetch for a key with no token is dropped when its last caller leaves. A request
    /// that has been sent is always read to its end.
    ///
    /// - A server is the origin of the token URL or the issuer. All sources whose `name` is not a
    ///   URL share one queue.
    /// - A turn covers one request, with any callback that supplies its subject token, its
    ///   assertion, or the secret of a client with `by_name_alone`. It does not cover reading any
    ///   other secret, calls to a store, or the backoff between attempts.
    /// - Only the keys near the front of a queue take their store's lease: at most four times this
    ///   number.
    /// - While a server is rate-limiting, requests go one at a time, and each further 429 is
    ///   followed by a backoff of 100 ms. A request that gets no answer delays the next by 3 s at
    ///   most.
    pub fn concurrent_fetches(mut self, fetches: usize) -> Self {
        self.limits.concurrent_fetches = fetches.clamp(1, Semaphore::MAX_PERMITS);
        self
    }

    /// Creates the pool. It needs no runtime until it is first used.
    pub fn build(self) -> TokenPool<K> {
        TokenPool { tenants: Arc::new(Tenants::new(self.factory, self.limits)) }
    }
}

impl<K> fmt::Debug for TokenPoolBuilder<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TokenPoolBuilder").field(&self.limits).finish()
    }
}
