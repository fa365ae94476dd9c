//! The worker: the task that calls the token source, the store and `on_refresh_token`.
//!
//! The worker is spawned instead of running in a caller's future, so that cancelling a caller
//! cannot lose a rotated refresh token. It runs one job at a time, and exits when none is left.

use std::{pin::pin, sync::Arc, time::Duration};

use futures_util::future::{join, select};
use secrecy::ExposeSecret;
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};
use tracing::{Instrument, Span};

use super::{
    fetch, revocation,
    shared::Shared,
    sign_in,
    state::{Job, State},
    task::Task,
    with_store,
};
use crate::{
    common::time::{Moment, exponential_backoff},
    error::{Error, ErrorKind},
    store::{Lease, Urgency},
    token::Token,
};

const FIRST_CALLBACK_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_CALLBACK_BACKOFF: Duration = Duration::from_secs(5);

/// Like `Shared::update`, for a `change` that may schedule a job. Spawns a worker if there is work
/// and none is running. A stalled worker is aborted first, so that a new one can replace it.
///
/// The `bool` passed to `change` says whether there is a runtime to spawn a worker on.
pub(super) fn update_and_start<T>(
    shared: &Arc<Shared>,
    change: impl FnOnce(&mut State, Moment, bool) -> T,
) -> T {
    let runtime = shared.runtime();
    let policy = &shared.policy;
    let mut overdue = None;
    let mut started = None;
    let result = shared.update(|state, now| {
        let Some(runtime) = runtime else { return change(state, now, false) };
        let awaits_reply = shared.refresh_token.awaits_reply();
        // If the worker has sent a user's refresh token, the unread reply may hold the rotated one.
        // Aborting the worker would lose it, so give its runtime time to resume.
        let limit = if awaits_reply { policy.rotation_timeout() } else { Duration::ZERO };
        if state.task.as_ref().is_some_and(|task| task.is_overdue(&runtime, limit)) {
            overdue = state.interrupt(stalled(), &shared.refresh_token);
        }
        let result = change(state, now, true);
        if state.task.is_none() && (state.flights().next().is_some() || shared.has_unsaved(state)) {
            started = Some(Arc::new(Task::new(runtime, policy)));
            state.task.clone_from(&started);
        }
        result
    });
    if let Some(task) = overdue {
        task.abort();
    }
    if let Some(task) = started {
        let worker = Worker { shared: shared.clone(), task: task.clone(), deliver: Notify::new() };
        task.spawn(worker.run().instrument(Span::current()));
    }
    result
}

pub(super) fn stalled() -> Error {
    interrupted("stalled: its tokio runtime is blocked or not running")
}

fn interrupted(how: &str) -> Error {
    let message = format!("the task that talks to the token source {how}");
    Error::plain(ErrorKind::Interrupted, message)
}

struct Worker {
    shared: Arc<Shared>,
    task: Arc<Task>,
    /// Wakes `deliver_refresh_tokens` when `State::undelivered` may have a new token.
    deliver: Notify,
}

impl Worker {
    async fn run(self) {
        let background = join(self.task.run_heartbeat(), self.deliver_refresh_tokens());
        select(pin!(background), pin!(self.run_jobs())).await;
    }

    /// Like `Shared::update`, but does nothing and returns `None` if this worker is no longer
    /// `State::task`, as when it stalled and was replaced.
    fn update_if_current<T>(&self, change: impl FnOnce(&mut State, Moment) -> T) -> Option<T> {
        self.shared.update(|state, now| {
            let is_ours = state.task.as_ref().is_some_and(|task| Arc::ptr_eq(task, &self.task));
            is_ours.then(|| change(state, now))
        })
    }

    async fn run_jobs(&self) {
        let shared = &*self.shared;
        let source = self.shared.source.name();
        let mut lease = Lease::default();
        let mut failed_saves = 0;
        let next =
            |state: &mut State, now| state.next_job(shared.has_unsaved(state), now, &shared.policy);
        while let Some(job) = self.update_if_current(next).flatten() {
            match job {
                Job::Revoke => {
                    self.revoke(&mut lease)
                        .instrument(tracing::info_span!("oauth.revoke", source))
                        .await;
                }
                Job::SignIn { token, at } => {
                    let span = tracing::info_span!("oauth.sign_in", source);
                    Box::pin(self.sign_in(&mut lease, token, at)).instrument(span).await;
                    self.deliver.notify_one();
                    failed_saves = 0;
                }
                Job::Renew { reason, urgency } => {
                    let span = tracing::info_span!("oauth.fetch", source, reason);
                    self.renew(&mut lease, urgency).instrument(span).await;
                    self.deliver.notify_one();
                    failed_saves = 0;
                }
                Job::Save => {
                    self.save(&mut lease, failed_saves).await;
                    failed_saves = failed_saves.saturating_add(1);
                }
            }
        }
    }

    async fn renew(&self, lease: &mut Lease, urgency: Urgency) {
        let shared = &*self.shared;
        let result = match &shared.record {
            Some(record) => Box::pin(with_store::renew(shared, record, lease, urgency)).await,
            None => fetch::run_without_store(shared).await,
        };
        let summary = result
            .as_ref()
            .map(|issued| (issued.lifetime, issued.is_from_store()))
            .map_err(Error::clone);
        let backoff = self.update_if_current(|state, now| {
            state.end_renewal(result, &shared.refresh_token, now, &shared.policy)
        });
        match (summary, backoff.flatten()) {
            (Ok((lifetime, from_store)), _) => tracing::info!(?lifetime, from_store, "got a token"),
            (Err(error), Some(hold_off)) => {
                tracing::warn!(%error, ?hold_off, "could not get a token; holding off");
            }
            (Err(error), None) => tracing::debug!(%error, "gave a fetch up"),
        }
    }

    async fn sign_in(&self, lease: &mut Lease, token: Token, at: Moment) {
        let (issued, result) = sign_in::run(&self.shared, lease, token, at).await;
        match &result {
            Ok(()) => tracing::info!("signed in"),
            Err(error) => tracing::warn!(%error, "could not save the sign-in"),
        }
        self.update_if_current(|state, now| {
            state.end_sign_in(issued, result, now, &self.shared.policy)
        });
    }

    async fn revoke(&self, lease: &mut Lease) {
        let shared = &*self.shared;
        // `TokenManager::revoke` has already called `mark_for_revocation`, but a renewal that was
        // running at the time may have received another refresh token since.
        self.update_if_current(|state, _| state.mark_for_revocation(&shared.refresh_token));
        let result = match &shared.record {
            Some(record) => Box::pin(with_store::revoke(shared, record, lease)).await,
            None => revocation::revoke_all(shared, &*shared.source).await,
        };
        match &result {
            Ok(()) => tracing::info!("revoked the tokens"),
            Err(error) => tracing::warn!(%error, "could not revoke every token"),
        }
        self.update_if_current(|state, _| state.end_job(result));
    }

    /// Runs a `Job::Save`: retries the save to the store once. If anything is still unsaved, sleeps
    /// for a backoff, which new work ends early.
    async fn save(&self, lease: &mut Lease, failures: u32) {
        let shared = &*self.shared;
        let backoff = match &shared.record {
            Some(record) => Box::pin(record.retry_save(lease, failures)).await,
            None => LONGEST_CALLBACK_BACKOFF,
        };
        let has_unsaved = self.update_if_current(|state, _| {
            // Let `flush` return after this one try, unless a refresh token could be lost. An
            // unsaved access token is not worth delaying the process's exit any longer.
            let could_lose_sign_in = shared.record.is_some() && shared.refresh_token.is_only_copy();
            let is_done = !could_lose_sign_in && state.undelivered.is_empty();
            if is_done && let Some(flight) = state.flush.take() {
                flight.finish(Ok(None));
            }
            shared.has_unsaved(state)
        });
        if has_unsaved == Some(true) {
            let _ = timeout(backoff, self.task.wake.notified()).await;
        }
    }

    /// Passes each token in `State::undelivered` to `on_refresh_token`, and retries until the call
    /// succeeds. It runs concurrently with `run_jobs`, so a slow callback delays no renewal. It
    /// returns only if there is no callback.
    async fn deliver_refresh_tokens(&self) {
        let Some(callback) = &self.shared.callback else { return };
        let mut failures = 0;
        loop {
            let Some(token) =
                self.update_if_current(|state, _| state.undelivered.front().cloned()).flatten()
            else {
                self.deliver.notified().await;
                continue;
            };
            if let Err(error) = callback.call(&token, self.shared.policy.rotation_timeout()).await {
                tracing::warn!(error, "`on_refresh_token` failed; trying again");
                sleep(exponential_backoff(
                    FIRST_CALLBACK_BACKOFF,
                    failures,
                    LONGEST_CALLBACK_BACKOFF,
                ))
                .await;
                failures = failures.saturating_add(1);
                continue;
            }
            failures = 0;
            self.shared.update(|state, _| {
                if state
                    .undelivered
                    .front()
                    .is_some_and(|next| next.expose_secret() == token.expose_secret())
                {
                    state.undelivered.pop_front();
                }
            });
            self.task.wake.notify_one();
        }
    }
}

/// The worker is dropped mid-job if it panics or its runtime shuts down. Fail its flights then, or
/// their callers would wait for ever.
impl Drop for Worker {
    fn drop(&mut self) {
        let how = if std::thread::panicking() {
            "panicked"
        } else {
            "was cancelled: its tokio runtime stopped"
        };
        self.update_if_current(|state, _| {
            state.interrupt(interrupted(how), &self.shared.refresh_token)
        });
    }
}
