//! Everything that a manager does only because it is in a pool.
//!
//! The rest of `manager/` can be read without this folder. It calls the methods of `Pooling` below
//! and the functions in `queue.rs`, and outside a pool none of those has any effect. The pool, for
//! its part, calls `supervision.rs`.

mod queue;
#[cfg(feature = "pool")]
mod supervision;

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use self::queue::RenewalInQueue;
pub(super) use self::queue::{
    WaitingCaller, deadline_after_queue, oldest_request, read_secret_before_queueing,
    turn_for_lease, turn_for_request,
};
#[cfg(feature = "pool")]
pub(crate) use self::{
    queue::{FetchQueue, Need, Turn},
    supervision::{ManagerSnapshot, WeakManager},
};
use crate::common::stripes;

/// The part of a manager's `State` that only a pool needs.
#[derive(Default)]
pub(super) struct Pooling {
    pool: Option<Membership>,
    /// How many callers are waiting for a token.
    callers: usize,
    renewal: RenewalInQueue,
}

/// What a manager shares with the others in its pool.
struct Membership {
    queue: Arc<dyn queue::FetchQueue>,
    totals: Arc<FetchTotals>,
}

/// The sums of `Stats::fetches` and `Stats::failures` over a pool's managers. Each manager adds to
/// the sums at every token request, so they still include managers that have left the pool.
#[derive(Default)]
pub(crate) struct FetchTotals {
    pub(crate) fetches: AtomicU64,
    pub(crate) failures: AtomicU64,
}

impl Pooling {
    pub(super) fn note_new_renewal(&mut self) {
        self.renewal = RenewalInQueue::default();
    }

    pub(super) fn count_fetch(&self) {
        if let Some(pool) = &self.pool {
            pool.totals.fetches.fetch_add(1, Relaxed);
        }
    }

    pub(super) fn count_failure(&self) {
        if let Some(pool) = &self.pool {
            pool.totals.failures.fetch_add(1, Relaxed);
        }
    }

    /// How many copies of its header a token gets. A pool may hold very many managers, so use fewer
    /// stripes there to save memory.
    pub(super) fn header_stripes(&self) -> usize {
        if self.pool.is_some() { stripes::FEW } else { stripes::count() }
    }
}
