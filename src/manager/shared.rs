//! What all clones of a manager share, and the one function through which its state changes.
//!
//! A manager has five mutexes. A thread that holds one may take only those that come after it:
//!
//! 1. the `State`'s;
//! 2. the one inside `SharedRecord`;
//! 3. either of the two inside `RefreshToken` (the token and its granted scopes), or
//!    `Task::liveness`. No other mutex is locked while one of these three is held.
//!
//! No mutex is held across an `await`. A custom `Clock` may be called while the first two are held.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::runtime::Handle;

use super::{
    callback::RefreshTokenCallback,
    slot::Slot,
    state::{Caller, Decision, State},
};
use crate::{
    common::{
        sync::lock,
        time::{Clocks, Moment, running_timeout},
    },
    error::Error,
    policy::Policy,
    refresh_token::RefreshToken,
    source::DynSource,
    store::SharedRecord,
};

type CurrentCredential = (Option<Box<dyn DynSource>>, Option<[u8; 32]>);

pub(super) struct Shared {
    pub(super) slot: Slot,
    pub(super) clocks: Clocks,
    pub(super) policy: Policy,
    pub(super) source: Box<dyn DynSource>,
    pub(super) refresh_token: Arc<RefreshToken>,
    pub(super) record: Option<Box<SharedRecord>>,
    pub(super) callback: Option<RefreshTokenCallback>,
    pub(super) runtime: Option<Handle>,
    pub(super) state: Mutex<State>,
}

impl Shared {
    /// Locks the `State`, applies `change`, and caches `State::decide`'s new answer in the slot.
    /// Every change goes through here, so the slot is up to date whenever the lock is free.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut State, Moment) -> T) -> T {
        let mut state = lock(&self.state);
        let now = self.clocks.now();
        let result = change(&mut state, now);
        // If a token is unsaved and no worker is running to save it, leave the slot empty. The next
        // request then misses the fast path and calls `update_and_start`, which spawns a worker.
        let lacks_worker = state.task.is_none() && self.has_unsaved(&state);
        let cached = match state.decide(Caller::default(), now) {
            Decision::Use { token, until } if !now.reached(until) && !lacks_worker => {
                Some((token, until))
            }
            _ => None,
        };
        self.slot.publish(cached, state.awaiting_acceptance());
        result
    }

    /// Looks at the state without changing it.
    pub(super) fn inspect<T>(&self, look: impl FnOnce(&State, Moment) -> T) -> T {
        look(&lock(&self.state), self.clocks.now())
    }

    pub(super) fn has_unsaved(&self, state: &State) -> bool {
        !state.undelivered.is_empty()
            || self.record.as_ref().is_some_and(|record| record.has_unsaved())
    }

    /// The runtime to spawn a worker on: the one set in the builder, or else the calling thread's.
    pub(super) fn runtime(&self) -> Option<Handle> {
        self.runtime.clone().or_else(|| Handle::try_current().ok())
    }

    /// Whether tokio's timer may be used on this thread. That is so on the runtime that workers are
    /// spawned on, which must have timers. Any other runtime may lack them, and tokio would panic.
    pub(super) fn has_tokio_timer(&self) -> bool {
        let is_ours =
            |current: Handle| self.runtime.as_ref().is_none_or(|set| set.id() == current.id());
        Handle::try_current().is_ok_and(is_ours)
    }

    /// Reads the client's credential, and returns a source that is fixed to that value, with a
    /// digest of it. Both are `None` if the source does not support this.
    ///
    /// The secret may be rotated at any time. A fetch therefore reads it only once, so that the
    /// token is stored with the digest of the same secret that obtained it.
    pub(super) async fn read_credential(&self) -> Result<CurrentCredential, Error> {
        let read = self.source.with_current_credential();
        let current = running_timeout(self.policy.fetch_timeout, read).await;
        Ok(current.ok_or_else(|| self.timed_out("token"))??.unzip())
    }

    /// Like `read_credential`, but counts an error as a failed fetch in `Stats`. This matches a
    /// manager with no store and no pool, where the source reads the secret during the fetch.
    pub(super) async fn read_credential_to_fetch(&self) -> Result<CurrentCredential, Error> {
        self.read_credential().await.inspect_err(|_| {
            self.update(|state, _| {
                state.count_fetch();
                state.count_failure();
            })
        })
    }

    /// Sets `Error::backoff_remaining` on an error that a caller is about to get. If the error
    /// started a backoff that has ended since, nothing remains.
    pub(super) fn with_backoff_remaining(&self, error: Error) -> Error {
        let left = self.inspect(|state, now| Some(now.until(state.backing_off(now)?.until)));
        let ended = error.backoff_remaining().and(Some(Duration::ZERO));
        error.with_backoff_remaining(left.or(ended))
    }

    pub(super) fn timed_out(&self, request: &str) -> Error {
        Error::timed_out(self.source.name(), request, self.policy.fetch_timeout)
    }
}
