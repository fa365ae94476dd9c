//! Everything that a manager does only because it is in a pool. The rest of `manager/` calls the
//! `pub(super)` items here, which have no effect outside a pool. The pool calls `supervision.rs`.
//!
//! A pool limits concurrent token requests. Before each one, its manager waits in a `FetchQueue` for a
//! `Turn`, for as long as the renewal is still wanted. `pool/turns.rs` has the implementations.

#[cfg(feature = "pool")]
pub(super) mod supervision;

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Either, select},
};
use tokio::time::Instant;

use super::{shared::Shared, state::State};
use crate::{
    common::{stripes, time::Moment},
    error::{Error, ErrorKind},
    source::DynSource,
};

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
    queue: Arc<dyn FetchQueue>,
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

    /// Adds one to the pool's total that `which` picks.
    pub(super) fn count(&self, which: fn(&FetchTotals) -> &AtomicU64) {
        if let Some(pool) = &self.pool {
            which(&pool.totals).fetch_add(1, Relaxed);
        }
    }

    /// How many copies of its header a token gets. A pool may hold very many managers, so use fewer
    /// stripes there to save memory.
    pub(super) fn header_stripes(&self) -> usize {
        if self.pool.is_some() { stripes::FEW } else { stripes::count() }
    }

    /// Whether `error` only says that the renewal left the queue because it was no longer wanted.
    pub(super) fn has_cancelled_renewal(&self, error: &Error) -> bool {
        self.renewal.position == QueuePosition::Dropped && error.kind() == ErrorKind::Interrupted
    }
}

pub(crate) trait FetchQueue: Send + Sync {
    /// Waits for permission to do what `need` names. An error fails the fetch.
    fn turn(&self, need: Need) -> BoxFuture<'_, Result<Turn, Error>>;

    /// The start time of the oldest unanswered token request among all the pool's managers.
    fn oldest_request(&self) -> Option<Instant>;
}

/// What a manager takes a turn for.
#[derive(Clone, Copy)]
pub(crate) enum Need {
    /// To send one token request.
    Request,
    /// To take the store's lease. The manager keeps this turn until its token requests have ended.
    Lease,
}

/// A permit from a `FetchQueue`. Release it by dropping it, or by calling it with the token
/// request's error (`None` on success), which is how the queue learns of a 429.
pub(crate) type Turn = Box<dyn FnOnce(Option<&Error>) + Send>;

/// What the queue knows of the manager's latest renewal.
#[derive(Default)]
struct RenewalInQueue {
    position: QueuePosition,
    /// At some point during this renewal, the last waiting caller left.
    has_lost_a_caller: bool,
    /// `flush` was called during this renewal, so the process is probably about to exit.
    is_flushed: bool,
}

/// Where a renewal is in the pool's `FetchQueue`.
#[derive(Clone, Copy, Default, PartialEq)]
enum QueuePosition {
    #[default]
    NeverQueued,
    InQueue,
    RunningSince(Instant),
    /// The renewal was no longer wanted, and left the queue without getting a turn.
    Dropped,
}

/// In a pool, reads the client's secret before queueing, and returns a source that is fixed to it.
/// The read may be slow, and should not take place during a turn that other managers are waiting for.
pub(super) async fn read_secret_before_queueing(
    shared: &Shared,
) -> Result<Option<Box<dyn DynSource>>, Error> {
    Ok(if queue_of(shared).is_some() { shared.read_credential_to_fetch().await?.0 } else { None })
}

/// `None` if the manager has no queue.
pub(super) fn turn_for_lease(shared: &Shared) -> Option<impl Future<Output = Result<Turn, Error>>> {
    queue_of(shared).map(|_| take_turn(shared, Need::Lease))
}

/// The start of the oldest unanswered token request of any manager in the pool. If that request is
/// stuck behind a concurrency limit, this manager's would be too.
pub(super) fn oldest_request(shared: &Shared) -> Option<Instant> {
    queue_of(shared)?.oldest_request()
}

/// The callers' deadline, counted from when the renewal left the pool's queue, because time in the
/// queue does not count toward `fetch_timeout`. A renewal that has not got its turn counts as queued
/// until now. `None` if no renewal has been queued.
pub(super) fn deadline_after_queue(shared: &Shared) -> Option<Instant> {
    let last_queued_at = match shared.inspect(|state, _| state.queue_position())? {
        QueuePosition::NeverQueued => return None,
        QueuePosition::InQueue | QueuePosition::Dropped => Instant::now(),
        QueuePosition::RunningSince(instant) => instant,
    };
    Some(last_queued_at + shared.policy.fetch_timeout)
}

fn queue_of(shared: &Shared) -> Option<Arc<dyn FetchQueue>> {
    shared.inspect(|state, _| Some(state.pooling.pool.as_ref()?.queue.clone()))
}

/// Waits for a turn, or returns at once if the manager has no queue. Fails with `Interrupted` as
/// soon as `State::stay_in_queue` says that the renewal is no longer wanted.
pub(super) async fn take_turn(shared: &Shared, need: Need) -> Result<Turn, Error> {
    let task = shared.inspect(|state, _| state.task.clone());
    let Some((queue, task)) = queue_of(shared).zip(task) else { return Ok(Box::new(|_| {})) };
    let mut turn = queue.turn(need);
    if let Some(turn) = (&mut turn).now_or_never() {
        return turn;
    }
    while shared.update(State::stay_in_queue) {
        if let Either::Left((turn, _)) = select(&mut turn, pin!(task.wake.notified())).await {
            // Check again: the last caller may have left just as the turn arrived.
            if !shared.update(State::stay_in_queue) {
                break;
            }
            let running = QueuePosition::RunningSince(Instant::now());
            shared.update(|state, _| state.pooling.renewal.position = running);
            return turn;
        }
    }
    Err(Error::plain(ErrorKind::Interrupted, "nobody was waiting for this fetch any more"))
}

/// A guard that counts one caller in `Pooling::callers` until it is dropped.
pub(super) struct WaitingCaller(Arc<Shared>);

impl WaitingCaller {
    pub(super) fn begin(shared: &Arc<Shared>) -> Self {
        shared.update(|state, _| state.pooling.callers += 1);
        Self(shared.clone())
    }
}

impl Drop for WaitingCaller {
    fn drop(&mut self) {
        self.0.update(|state, _| state.note_caller_left());
    }
}

impl State {
    /// `None` if there is no renewal.
    fn queue_position(&self) -> Option<QueuePosition> {
        self.renewal().map(|_| self.pooling.renewal.position)
    }

    fn note_caller_left(&mut self) {
        self.pooling.callers -= 1;
        if self.pooling.callers == 0 {
            self.pooling.renewal.has_lost_a_caller = true;
            self.wake_queued_renewal();
        }
    }

    /// Notes a call of `flush`. The process is probably about to exit, so a renewal that is still
    /// queued should not start unless a caller is waiting for it.
    pub(super) fn note_flush(&mut self) {
        self.pooling.renewal.is_flushed = true;
        self.wake_queued_renewal();
    }

    fn wake_queued_renewal(&self) {
        if self.queue_position() == Some(QueuePosition::InQueue) {
            self.wake_worker();
        }
    }

    /// Returns whether the renewal should keep waiting in the queue. If not, marks it as `Dropped`.
    fn stay_in_queue(&mut self, now: Moment) -> bool {
        if self.renewal().is_none() {
            return false;
        }
        let Pooling { callers, renewal, .. } = &self.pooling;
        // While there is a usable token, this is a background renewal, which is expected to have no
        // waiting callers. So losing its callers cancels a renewal only if there is no token.
        let is_abandoned = renewal.has_lost_a_caller && self.expires_in(now).is_none();
        // The worker runs one job at a time, so a revocation or sign-in would be stuck behind this
        // queued renewal. Drop the renewal: its callers will ask again and start a new one.
        let is_unwanted =
            !self.jobs.is_empty() || (*callers == 0 && (is_abandoned || renewal.is_flushed));
        self.pooling.renewal.position =
            if is_unwanted { QueuePosition::Dropped } else { QueuePosition::InQueue };
        !is_unwanted
    }
}
