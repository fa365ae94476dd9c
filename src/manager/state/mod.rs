//! The manager's mutable `State`, and every rule for changing it. Nothing here waits or does I/O.
//!
//! This file has the data. Start with `decide.rs`, which answers every caller, and then `jobs.rs`.

mod decide;
mod install;
mod jobs;
mod refusals;

pub(crate) use self::decide::Caller;
pub(super) use self::{decide::Decision, jobs::Job};

use std::{collections::VecDeque, sync::Arc, time::Duration};

use secrecy::SecretString;

use crate::{
    common::time::Moment,
    error::Error,
    manager::{
        budget::Budget,
        flight::{Flight, Renewal},
        pooling::Pooling,
        revocation::Unrevoked,
        slot::{Generation, PreparedToken},
        stats::Stats,
        task::Task,
    },
    policy::Schedule,
    refresh_token::RefreshToken,
};

#[derive(Default)]
pub(super) struct State {
    held: Option<HeldToken>,
    last_generation: Generation,
    backoff: Option<Backoff>,
    /// The last renewal was interrupted: its worker stalled, panicked or was dropped with its
    /// runtime. Callers then wait for the next renewal even if they have a usable token, so that
    /// their runtime is driven until that renewal ends.
    was_interrupted: bool,
    /// The worker, if one is running.
    pub(super) task: Option<Arc<Task>>,
    renewal: Option<Renewal>,
    /// The queued revocations and sign-ins, oldest first. The worker runs them before a renewal.
    pub(super) jobs: VecDeque<(Job, Flight)>,
    /// The flight of the revocation or sign-in that the worker has taken from `jobs` and is
    /// running.
    running_job: Option<Flight>,
    pub(super) flush: Option<Flight>,
    /// Refresh tokens that `on_refresh_token` has yet to save, oldest first.
    pub(super) undelivered: VecDeque<SecretString>,
    budget: Budget,
    pub(super) unrevoked: Unrevoked,
    pub(super) stats: Stats,
    pub(super) pooling: Pooling,
}

/// The current access token, and what the manager knows about it.
struct HeldToken {
    token: Arc<PreparedToken>,
    schedule: Schedule,
    status: TokenStatus,
    /// The expiry that the server last stated for this token. `schedule.expires_at` may be a guess.
    stated_end: Option<Moment>,
    /// Set when a renewal returned the same token again. Until this moment a 401 does not by itself
    /// cause a fetch, since the server would only return the same token.
    ignore_refusals_until: Option<Moment>,
    /// The token has had a 401, even if the `Budget` denied a renewal and `status` is still `Good`.
    /// This keeps repeated denials out of the log.
    has_had_a_401: bool,
    /// `TokenManager::refused` returned `true` for this token, and `token()` has not been called
    /// since. That next call must not return this token, even if the renewal has already failed.
    skip_in_next_token_call: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum TokenStatus {
    Good,
    /// The token got a 401 and is to be replaced. Until then it is better than no token, since
    /// other routes may still accept it.
    Refused,
    /// `invalidate()` was called, so the token is never sent again. It is kept so that `revoke()`
    /// can still revoke it.
    Invalidated,
}

/// The backoff after one or more consecutive failed fetches. No renewal starts before `until`.
pub(super) struct Backoff {
    failures: u32,
    latest: Error,
    pub(super) until: Moment,
}

impl State {
    pub(super) fn renewal(&self) -> Option<&Renewal> {
        self.renewal.as_ref()
    }

    pub(super) fn wake_worker(&self) {
        if let Some(task) = &self.task {
            task.wake.notify_one();
        }
    }

    pub(super) fn count_fetch(&mut self) {
        self.stats.fetches += 1;
        self.pooling.count(|totals| &totals.fetches);
    }

    pub(super) fn count_failure(&mut self) {
        self.stats.failures += 1;
        self.pooling.count(|totals| &totals.failures);
    }

    pub(super) fn invalidate(&mut self) {
        if let Some(held) = &mut self.held {
            held.status = TokenStatus::Invalidated;
        }
    }

    /// Stops using the access token and the refresh token, and moves both to `unrevoked`, where the
    /// next `Job::Revoke` finds them.
    pub(super) fn mark_for_revocation(&mut self, refresh_token: &RefreshToken) {
        let held = self.held.take();
        self.unrevoked.add(held.as_ref().map(|held| &held.token.value), refresh_token.take());
        self.undelivered.clear();
    }

    /// Drops the access token, and the refresh tokens that `on_refresh_token` has yet to save.
    /// Called when the store shows that the sign-in has changed.
    pub(super) fn forget_tokens(&mut self) {
        self.held = None;
        self.undelivered.clear();
    }

    pub(super) fn expires_in(&self, now: Moment) -> Option<Duration> {
        self.usable(now).map(|held| now.until(held.schedule.expires_at))
    }

    fn usable(&self, now: Moment) -> Option<&HeldToken> {
        self.held.as_ref().filter(|held| {
            held.status != TokenStatus::Invalidated && !now.reached(held.schedule.expires_at)
        })
    }

    fn is_due(&self, now: Moment) -> bool {
        self.usable(now).is_none_or(|held| {
            held.status == TokenStatus::Refused || now.reached(held.schedule.renew_at)
        })
    }

    pub(super) fn backing_off(&self, now: Moment) -> Option<&Backoff> {
        self.backoff.as_ref().filter(|backoff| !now.reached(backoff.until))
    }
}
