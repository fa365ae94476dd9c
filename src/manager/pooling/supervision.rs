//! The calls through which a pool inspects and controls its managers.

use std::sync::{Arc, Weak, atomic::Ordering::Relaxed};

use super::{FetchQueue, FetchTotals, Membership, QueuePosition};
use crate::manager::{handle::TokenManager, shared::Shared};

/// A weak reference to a manager. It can be upgraded while any `TokenManager` clone exists, or
/// while the manager's worker is running.
#[derive(Clone)]
pub(crate) struct WeakManager(Weak<Shared>);

impl WeakManager {
    pub(crate) fn upgrade(&self) -> Option<TokenManager> {
        self.0.upgrade().map(|shared| TokenManager { shared })
    }
}

/// A manager's state at one moment, from which a pool decides whether to evict or flush it.
pub(crate) struct ManagerSnapshot {
    pub(crate) has_token: bool,
    /// A renewal, a revocation or a sign-in has been asked for, and has not ended.
    pub(crate) is_in_flight: bool,
    /// The renewal is waiting for its turn in the pool's `FetchQueue`.
    pub(crate) is_queued: bool,
    pub(crate) is_backing_off: bool,
    /// [`flush`](TokenManager::flush) would have something to wait for.
    pub(crate) is_busy: bool,
    /// `on_refresh_token` has yet to save a refresh token.
    pub(crate) has_undelivered: bool,
    /// Dropping the manager would lose a user's sign-in: the store has yet to save it, or the
    /// manager has no store and no `on_refresh_token` callback that could take it.
    pub(crate) has_only_copy: bool,
}

impl TokenManager {
    pub(crate) fn snapshot(&self) -> ManagerSnapshot {
        let shared = &self.shared;
        let has_only_refresh_token = shared.refresh_token.is_only_copy()
            && !shared.refresh_token.is_invalid()
            && (shared.callback.is_none() || shared.record.is_some());
        let ends_with_access_token =
            self.needs_sign_in() && shared.record.is_none() && shared.refresh_token.get().is_none();
        shared.inspect(|state, now| ManagerSnapshot {
            has_token: state.expires_in(now).is_some(),
            is_in_flight: state.running().next().is_some(),
            is_queued: state.queue_position() == Some(QueuePosition::InQueue),
            is_backing_off: state.backing_off(now).is_some(),
            is_busy: state.task.is_some() || shared.has_unsaved(state),
            has_undelivered: !state.undelivered.is_empty(),
            has_only_copy: has_only_refresh_token
                || (ends_with_access_token && state.expires_in(now).is_some()),
        })
    }

    /// Makes each later token request wait for a turn from `queue`. Adds the manager's fetches and
    /// failures to `totals`: those so far, and all that follow.
    pub(crate) fn join_pool(&self, queue: Arc<dyn FetchQueue>, totals: &Arc<FetchTotals>) {
        self.shared.update(|state, _| {
            let earlier = state.pooling.pool.replace(Membership { queue, totals: totals.clone() });
            // The pool's factory may return a manager that `TokenPool::remove` took out of this
            // same pool. Its fetches are already in `totals`, so do not add them twice.
            if earlier.is_none_or(|earlier| !Arc::ptr_eq(&earlier.totals, totals)) {
                totals.fetches.fetch_add(state.stats.fetches, Relaxed);
                totals.failures.fetch_add(state.stats.failures, Relaxed);
            }
        });
    }

    pub(crate) fn replace_queue(&self, queue: Arc<dyn FetchQueue>) {
        self.shared.update(|state, _| {
            if let Some(pool) = &mut state.pooling.pool {
                pool.queue = queue;
            }
        });
    }

    /// Cancels a fetch that is still waiting in the queue, unless a caller is waiting for it.
    pub(crate) fn drop_queued_fetch(&self) {
        self.shared.update(|state, _| state.note_flush());
    }

    /// Stops retrying a failed save to the store, so that the worker can exit and the manager can
    /// be evicted. A user's sign-in cannot be fetched again, so its save is still retried.
    pub(crate) fn give_up_saving(&self) {
        if let Some(record) = &self.shared.record {
            if !self.needs_sign_in() {
                record.forget_unsaved();
            }
            self.shared.inspect(|state, _| state.wake_worker());
        }
    }

    pub(crate) fn needs_sign_in(&self) -> bool {
        self.shared.refresh_token.is_irreplaceable()
    }

    /// Whether this manager and a new one for the same user could both send the same refresh token,
    /// with no store lease to stop them.
    ///
    /// That is so without a store. It is also so with `on_refresh_token`: the new manager starts
    /// from the latest refresh token that the callback saved, which may map to a different record
    /// in the store, and so to a different lease.
    pub(crate) fn shares_sign_in_unguarded(&self) -> bool {
        let shared = &self.shared;
        self.needs_sign_in() && (shared.record.is_none() || shared.callback.is_some())
    }

    pub(crate) fn source_name(&self) -> &str {
        self.shared.source.name()
    }

    /// The manager's monotonic clock, in nanoseconds.
    #[inline]
    pub(crate) fn coarse_now(&self) -> i64 {
        self.shared.clocks.coarse_now().monotonic
    }

    pub(crate) fn downgrade(&self) -> WeakManager {
        WeakManager(Arc::downgrade(&self.shared))
    }

    /// The number of strong references to the manager: one per `TokenManager` clone, plus those of
    /// its worker and its waiting callers.
    pub(crate) fn holders(&self) -> usize {
        Arc::strong_count(&self.shared)
    }
}
