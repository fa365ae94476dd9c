//! Evicts keys to keep a pool within its capacity and idle timeout. There is no background task: a
//! caller that adds or looks up a key sweeps the pool when a sweep is due.

use std::{cmp::Reverse, hash::Hash, sync::atomic::Ordering::Relaxed, time::Duration};

use tokio::time::Instant;

use super::{
    pooled_manager::PooledManager,
    tenants::{Bookkeeping, Entry, Tenants},
};
use crate::{
    common::time::nanos,
    error::{Error, ErrorKind},
    manager::{ManagerSnapshot, TokenManager},
};

/// A sweep visits every key, so it frees 1/16 of the capacity at once to spread that cost.
const PART_FREED: usize = 16;
/// How long a full pool rejects new keys without sweeping again, per 256 pinned keys. The time
/// grows with the pool because the cost of a sweep does.
const FULL_FOR_EACH_256_KEYS: Duration = Duration::from_millis(1);

/// How many times per idle timeout a busy key's `used_at` is updated. Only the requests that update
/// it take the `bookkeeping` lock.
pub(super) const NOTES_PER_IDLE_TIMEOUT: i64 = 16;
const SWEEPS_PER_IDLE_TIMEOUT: u32 = 4;

impl<K: Clone + Hash + Eq + Send + Sync + 'static> Tenants<K> {
    /// Makes room for a new key, or fails with `PoolFull`.
    pub(super) fn admit(&self, bookkeeping: &mut Bookkeeping) -> Result<(), Error> {
        let capacity = self.limits.capacity;
        if self.entries.len() >= capacity.max(bookkeeping.overflow_until) {
            let batch = capacity.div_ceil(PART_FREED);
            let is_known_full = bookkeeping.full_until.is_some_and(|until| Instant::now() < until);
            let pinned =
                if is_known_full { capacity } else { self.sweep(bookkeeping, capacity - batch) };
            if pinned >= capacity {
                if !is_known_full {
                    let full_for = FULL_FOR_EACH_256_KEYS
                        .saturating_mul((pinned / 256).try_into().unwrap_or(u32::MAX));
                    bookkeeping.full_until = Some(Instant::now() + full_for);
                }
                return Err(Error::plain(
                    ErrorKind::PoolFull,
                    format!(
                        "the token pool is full: all its {capacity} managers are fetching, or hold a \
                         rotated refresh token that exists nowhere else; raise `capacity`, or give \
                         the managers a store or `on_refresh_token`"
                    ),
                ));
            }
            // If the sweep could not free a whole batch, let the pool grow by up to a batch before
            // the next sweep. Otherwise a pool that is nearly full would sweep for every new key.
            let len = self.entries.len();
            bookkeeping.overflow_until = if len > capacity - batch {
                len + (len / PART_FREED).min(capacity - pinned)
            } else {
                0
            };
        }
        self.admitted.0.fetch_add(1, Relaxed);
        Ok(())
    }

    pub(super) fn sweep_if_due(&self, bookkeeping: &mut Bookkeeping) {
        let swept_at = *bookkeeping.swept_at.get_or_insert_with(Instant::now);
        if swept_at.elapsed() >= self.limits.idle_timeout / SWEEPS_PER_IDLE_TIMEOUT {
            self.sweep(bookkeeping, self.limits.capacity);
        }
    }

    /// Evicts idle keys, and then more until `wanted_len` are left, if it can. Returns how many keys
    /// are pinned, meaning that they cannot be evicted.
    ///
    /// Keys with no token are evicted first. Keys that have a token are evicted only if such keys
    /// alone fill the pool, so a flood of failing or queued keys cannot push them out.
    fn sweep(&self, bookkeeping: &mut Bookkeeping, wanted_len: usize) -> usize {
        bookkeeping.swept_at = Some(Instant::now());
        let entries = self.entries.pin();
        let idle_timeout = nanos(self.limits.idle_timeout);
        let idle_after = idle_timeout + idle_timeout / NOTES_PER_IDLE_TIMEOUT;
        let mut with_token = Vec::new();
        let mut without_token = Vec::new();
        let mut failed = Vec::new();
        let mut pinned = 0;
        // Counts the keys that have a token, or the only copy of a sign-in.
        let mut established = 0;
        for (key, entry) in entries.iter() {
            let pooled = match entry {
                Entry::Ready(pooled) => pooled,
                Entry::Building { .. } => {
                    pinned += 1;
                    continue;
                }
                Entry::Failed { until, .. } if Instant::now() < *until => {
                    failed.push(key);
                    continue;
                }
                Entry::Failed { .. } | Entry::Leaving(_) => {
                    match entry.predecessor() {
                        Some(manager) => manager.give_up_saving(),
                        None => {
                            entries.remove(key);
                        }
                    }
                    continue;
                }
            };
            let look = |manager: &TokenManager| (manager.snapshot(), manager.coarse_now());
            let Some((snapshot, now)) = pooled.inspect(look) else { continue };
            let unused_for = now - pooled.used_at.load(Relaxed);
            // A manager in backoff is never idle. A new manager for the key would not know of the
            // server's `Retry-After`, and would fetch too early.
            let is_idle = unused_for > idle_after && !snapshot.is_backing_off;
            if is_idle && !is_pinned(&snapshot) && self.evict(bookkeeping, key, pooled) {
                continue;
            }
            if snapshot.has_token || snapshot.has_only_copy {
                established += 1;
            }
            let last_use = (pooled.used_after.load(Relaxed), Reverse(unused_for));
            if snapshot.is_queued && !snapshot.has_only_copy {
                // Keep a queued manager, but do not count it as pinned. Otherwise one slow server's
                // queue could make the pool report `PoolFull` for every key.
            } else if is_pinned(&snapshot) {
                pinned += 1;
            } else if snapshot.has_token {
                with_token.push((last_use, key, pooled));
            } else {
                without_token.push((last_use, key, pooled));
            }
        }

        let excess = entries.len().saturating_sub(wanted_len);
        self.evict_oldest(bookkeeping, without_token, excess);
        for key in failed.into_iter().take(entries.len().saturating_sub(wanted_len)) {
            entries.remove(key);
        }
        if established >= self.limits.capacity {
            self.evict_oldest(bookkeeping, with_token, established.saturating_sub(wanted_len));
        }
        pinned
    }

    fn evict_oldest<LastUse: Ord + Copy>(
        &self,
        bookkeeping: &mut Bookkeeping,
        mut candidates: Vec<(LastUse, &K, &PooledManager)>,
        mut count: usize,
    ) {
        candidates.sort_unstable_by_key(|&(last_use, ..)| last_use);
        for (_, key, pooled) in candidates {
            if count == 0 {
                return;
            }
            if self.evict(bookkeeping, key, pooled) {
                count -= 1;
            }
        }
    }

    /// Evicts `key` and returns `true`, unless its manager is still in use. Evicting that one would
    /// give the key two live managers at its next lookup.
    fn evict(&self, bookkeeping: &mut Bookkeeping, key: &K, pooled: &PooledManager) -> bool {
        if pooled.is_borrowed() {
            pooled.inspect(TokenManager::give_up_saving);
            return false;
        }
        let entries = self.entries.pin();
        if let Some(manager) = pooled.take()
            && (manager.holders() > 1 || is_pinned(&manager.snapshot()))
        {
            // A request borrowed the manager between `is_borrowed` and `take`, so put it back.
            entries.insert(key.clone(), self.ready_entry(&manager));
            return false;
        }
        entries.remove(key);
        bookkeeping.evictions += 1;
        true
    }
}

/// Whether dropping the manager now could lose a user's sign-in, or the result of a running job.
pub(super) fn is_pinned(snapshot: &ManagerSnapshot) -> bool {
    snapshot.has_only_copy || snapshot.is_in_flight || snapshot.has_undelivered
}
