//! What a pool knows of each key, and how a key gets its manager.

use std::{
    hash::Hash,
    panic::AssertUnwindSafe,
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use foldhash::fast::RandomState;
use futures_util::{FutureExt, future::BoxFuture};
use tokio::{sync::watch, time::Instant};
use tower::BoxError;

use super::{
    pooled_manager::PooledManager,
    turns::{ServerQueues, Superseded},
};
use crate::{
    common::{
        sync::{Padded, lock},
        time::running_timeout,
    },
    error::{Error, ErrorKind},
    manager::{FetchTotals, TokenManager, WeakManager},
};

/// How long an error from the factory is cached and returned to later callers for that key.
const FACTORY_ERROR_TTL: Duration = Duration::from_secs(1);

pub(super) type Factory<K> =
    dyn Fn(K) -> BoxFuture<'static, Result<TokenManager, BoxError>> + Send + Sync;

/// The result of a call of the factory. `Ok(None)` means that the result was discarded, and the
/// caller must look the key up again.
pub(super) type Built = Result<Option<TokenManager>, Error>;

pub(super) type BuildSender = watch::Sender<Option<Built>>;

pub(super) enum Entry {
    Ready(PooledManager),
    /// The factory is running. `outcome` is weak because the map defers freeing removed values, and
    /// a strong reference would keep the new manager alive through the channel.
    Building {
        outcome: Weak<BuildSender>,
        predecessor: Option<WeakManager>,
    },
    Failed {
        error: Error,
        until: Instant,
    },
    /// `TokenPool::remove` took the manager out, and it may still be in use. If it holds a sign-in,
    /// the key's next `Build` flushes it before calling the factory.
    Leaving(WeakManager),
}

impl Entry {
    /// The manager that was removed from this key, if somebody still holds it.
    pub(super) fn predecessor(&self) -> Option<TokenManager> {
        match self {
            Self::Leaving(manager) | Self::Building { predecessor: Some(manager), .. } => {
                manager.upgrade()
            }
            _ => None,
        }
    }

    pub(super) fn is_built_by(&self, build: &Weak<BuildSender>) -> bool {
        matches!(self, Self::Building { outcome, .. } if outcome.ptr_eq(build))
    }
}

#[derive(Clone, Debug)]
pub(super) struct Limits {
    pub(super) capacity: usize,
    pub(super) idle_timeout: Duration,
    pub(super) factory_timeout: Duration,
    pub(super) concurrent_fetches: usize,
}

pub(super) struct Tenants<K> {
    /// Read without a lock, and changed only while `bookkeeping` is locked.
    pub(super) entries: papaya::HashMap<K, Entry, RandomState>,
    pub(super) admitted: Padded<AtomicU64>,
    pub(super) bookkeeping: Padded<Mutex<Bookkeeping>>,
    pub(super) limits: Limits,
    pub(super) totals: Arc<FetchTotals>,
    factory: Box<Factory<K>>,
    queues: ServerQueues,
}

#[derive(Default)]
pub(super) struct Bookkeeping {
    pub(super) evictions: u64,
    pub(super) swept_at: Option<Instant>,
    /// If the last sweep could not free a whole batch, `admit` does not sweep again until the pool
    /// has this many keys. Otherwise 0.
    pub(super) overflow_until: usize,
    /// The last sweep found the pool full of pinned keys. Until this instant, `admit` rejects new
    /// keys without sweeping again.
    pub(super) full_until: Option<Instant>,
}

impl<K: Clone + Hash + Eq + Send + Sync + 'static> Tenants<K> {
    pub(super) fn new(factory: Box<Factory<K>>, limits: Limits) -> Self {
        Self {
            entries: papaya::HashMap::default(),
            admitted: Padded::default(),
            bookkeeping: Padded::default(),
            queues: ServerQueues::default(),
            totals: Arc::default(),
            limits,
            factory,
        }
    }

    /// Removes the key's entry, or replaces it with `Entry::Leaving` if there is a `removed`
    /// manager to keep track of. Call this with `bookkeeping` locked.
    pub(super) fn vacate(&self, key: &K, removed: Option<&TokenManager>) {
        let entries = self.entries.pin();
        match removed {
            Some(manager) => entries.insert(key.clone(), Entry::Leaving(manager.downgrade())),
            None => entries.remove(key),
        };
    }

    /// Abandons the factory call `build`, so that the key's next use calls the factory again.
    pub(super) fn abandon(&self, key: &K, build: &Weak<BuildSender>) {
        let _bookkeeping = lock(&self.bookkeeping.0);
        if let Some(entry) = self.entries.pin().get(key).filter(|entry| entry.is_built_by(build)) {
            self.vacate(key, entry.predecessor().as_ref());
        }
    }

    pub(super) fn ready_entry(&self, manager: &TokenManager) -> Entry {
        Entry::Ready(PooledManager::new(manager, self.admitted.0.load(Relaxed)))
    }
}

/// One call of the factory. It is spawned as a task, so that cancelling one caller does not cancel
/// it for the others.
pub(super) struct Build<K: Clone + Hash + Eq + Send + Sync + 'static> {
    pub(super) tenants: Arc<Tenants<K>>,
    pub(super) key: K,
    pub(super) outcome: Arc<BuildSender>,
    pub(super) predecessor: Option<TokenManager>,
}

impl<K: Clone + Hash + Eq + Send + Sync + 'static> Build<K> {
    pub(super) async fn run(mut self) {
        // If the key's removed manager holds a user's sign-in, let it finish first: two managers
        // that send the same refresh token could lose the sign-in. Other managers can overlap
        // safely.
        if let Some(predecessor) = self.predecessor.take().filter(TokenManager::needs_sign_in) {
            if predecessor.shares_sign_in_unguarded() {
                predecessor.replace_queue(Arc::new(Superseded));
            }
            predecessor.flush().await;
            // The rotated refresh token is not saved yet, so the factory would read the old one,
            // which the predecessor has already spent.
            if predecessor.snapshot().has_undelivered {
                let message = "the token pool makes no new manager for a removed key until \
                               `on_refresh_token` has saved that key's last refresh token";
                let error = Error::plain(ErrorKind::Store, message);
                return self.finish(Entry::Leaving(predecessor.downgrade()), Err(error));
            }
        }
        let limit = self.tenants.limits.factory_timeout;
        let call = AssertUnwindSafe(async { (self.tenants.factory)(self.key.clone()).await });
        let result = match running_timeout(limit, call.catch_unwind()).await {
            Some(Ok(result)) => result.map_err(|cause| match cause.downcast::<Error>() {
                Ok(error) => *error,
                Err(cause) => Error::new(ErrorKind::Unavailable, cause),
            }),
            Some(Err(_)) => Err(Error::plain(ErrorKind::Interrupted, "it panicked")),
            None => Err(Error::plain(ErrorKind::Timeout, format!("it timed out after {limit:?}"))),
        };
        // The factory may pass on the error of a manager that it used, whose backoff is not this key's.
        let result = result.map_err(|error| {
            error.about("the token pool's factory failed").with_backoff_remaining(None)
        });
        let entry = match &result {
            Ok(manager) => {
                let turns = self.tenants.limits.concurrent_fetches;
                manager
                    .join_pool(self.tenants.queues.queue_for(manager, turns), &self.tenants.totals);
                self.tenants.ready_entry(manager)
            }
            Err(error) => {
                tracing::warn!(%error, "could not make a manager");
                Entry::Failed { error: error.clone(), until: Instant::now() + FACTORY_ERROR_TTL }
            }
        };
        self.finish(entry, result.map(Some));
    }

    /// Stores `entry` and wakes the callers. If the key was removed or the call abandoned
    /// meanwhile, the factory may have read stale data, so the result is discarded and callers look
    /// again.
    fn finish(&self, entry: Entry, built: Built) {
        let _bookkeeping = lock(&self.tenants.bookkeeping.0);
        let entries = self.tenants.entries.pin();
        let is_wanted =
            entries.get(&self.key).is_some_and(|it| it.is_built_by(&Arc::downgrade(&self.outcome)));
        if is_wanted {
            entries.insert(self.key.clone(), entry);
        }
        self.outcome.send_replace(Some(if is_wanted { built } else { Ok(None) }));
    }
}

/// A runtime that shuts down drops its tasks. Send an error then, or the callers of this `Build`
/// would wait for ever.
impl<K: Clone + Hash + Eq + Send + Sync + 'static> Drop for Build<K> {
    fn drop(&mut self) {
        if self.outcome.borrow().is_none() {
            let message = "the token pool's factory was cancelled: its tokio runtime stopped";
            self.tenants.abandon(&self.key, &Arc::downgrade(&self.outcome));
            self.outcome.send_replace(Some(Err(Error::plain(ErrorKind::Interrupted, message))));
        }
    }
}
