//! The worker's jobs: which one runs next, and how each one's result changes the `State`.

use std::{sync::Arc, time::Duration};

use super::{Backoff, State, TokenStatus};
use crate::{
    common::time::Moment,
    error::{Error, ErrorKind},
    manager::{flight::Flight, task::Task},
    policy::Policy,
    refresh_token::RefreshToken,
    store::Urgency,
    token::{Issued, Token},
};

/// What the worker is to do next.
pub(in crate::manager) enum Job {
    Revoke,
    SignIn { token: Token, at: Moment },
    Renew { reason: &'static str, urgency: Urgency },
    Save,
}

impl State {
    pub(in crate::manager) fn queue_job(&mut self, job: Job) -> Flight {
        let flight = Flight::default();
        self.jobs.push_back((job, flight.clone()));
        self.wake_worker();
        flight
    }

    /// The flight of a `Job::Revoke` that is queued and has not started. That job will revoke every
    /// token obtained before it starts, so further `revoke()` calls can share it.
    pub(in crate::manager) fn queued_revocation(&self) -> Option<&Flight> {
        self.jobs.iter().find(|(job, _)| matches!(job, Job::Revoke)).map(|(_, flight)| flight)
    }

    pub(in crate::manager) fn request_flush(&mut self) -> Flight {
        if self.flush.is_none() {
            self.wake_worker();
        }
        self.flush.get_or_insert_default().clone()
    }

    /// Picks the worker's next job: queued revocations and sign-ins first, then the renewal, then a
    /// save. With `None`, `self.task` has been cleared and the worker must exit.
    pub(in crate::manager) fn next_job(
        &mut self,
        has_unsaved: bool,
        now: Moment,
        policy: &Policy,
    ) -> Option<Job> {
        if let Some((job, flight)) = self.jobs.pop_front() {
            self.running_job = Some(flight);
            Some(job)
        } else if self.renewal.is_some() {
            let is_good = self.held.as_ref().is_some_and(|held| held.status == TokenStatus::Good);
            let can_wait = is_good && self.expires_in(now) > Some(policy.longest_backoff * 2);
            let urgency = if can_wait { Urgency::CanWait } else { Urgency::Urgent };
            Some(Job::Renew { reason: self.reason_to_renew(now), urgency })
        } else if has_unsaved || self.flush.is_some() {
            Some(Job::Save)
        } else {
            self.task = None;
            None
        }
    }

    fn reason_to_renew(&self, now: Moment) -> &'static str {
        match self.held.as_ref().map(|held| held.status) {
            None => "no token",
            Some(TokenStatus::Refused) => "refused",
            Some(TokenStatus::Invalidated) => "invalidated",
            Some(TokenStatus::Good) if self.usable(now).is_some() => "renewal",
            Some(TokenStatus::Good) => "expired",
        }
    }

    /// Applies the renewal's result, and wakes its callers. If the renewal failed, returns the
    /// backoff during which no other will start.
    pub(in crate::manager) fn end_renewal(
        &mut self,
        result: Result<Issued, Error>,
        refresh_token: &RefreshToken,
        now: Moment,
        policy: &Policy,
    ) -> Option<Duration> {
        let renewal = self.renewal.take()?;
        let mut backoff_time = None;
        let outcome = match result {
            // `revoke()` was called during the fetch, so revoke the new tokens instead of using
            // them.
            Ok(issued) if self.queued_revocation().is_some() => {
                self.unrevoked.add(Some(&issued.token), refresh_token.take());
                Ok(None)
            }
            Ok(issued) => {
                let is_fetched = !issued.is_from_store();
                self.install(issued, now, policy);
                Ok(is_fetched.then_some(self.last_generation))
            }
            // The source has not failed, so start no backoff. Any caller that is waiting asks again,
            // which starts a new renewal.
            Err(error) if self.pooling.has_cancelled_renewal(&error) => Ok(None),
            Err(error) => {
                // If we have no good token, and the renewal only looked in the store for a sign-in
                // without sending a token request, keep the backoff at its shortest. Looking again
                // puts no load on the source, and a user who has just signed in from another
                // process may be waiting.
                let awaits_sign_in = error.kind() == ErrorKind::SignInRequired
                    && self.stats.fetches == renewal.fetches_before
                    && self.usable(now).is_none_or(|held| held.status == TokenStatus::Refused);
                let failures = match &self.backoff {
                    Some(run) if !awaits_sign_in => run.failures.saturating_add(1),
                    _ => 1,
                };
                let wait = policy.backoff(failures, &error);
                backoff_time = Some(wait);
                let error = error.with_backoff_remaining(backoff_time);
                self.backoff =
                    Some(Backoff { failures, latest: error.clone(), until: now.plus(wait) });
                Err(error)
            }
        };
        self.was_interrupted = false;
        renewal.flight.finish(outcome);
        backoff_time
    }

    pub(in crate::manager) fn end_sign_in(
        &mut self,
        issued: Issued,
        mut result: Result<(), Error>,
        now: Moment,
        policy: &Policy,
    ) {
        if self.queued_revocation().is_some() {
            self.unrevoked.add(Some(&issued.token), None);
            result = Err(signed_out_meanwhile());
        } else {
            // The previous token may belong to another user. Drop it first, so that `install` does
            // not base the new token's schedule on it.
            self.held = None;
            self.install(issued, now, policy);
            if let Some(renewal) = self.renewal.take() {
                renewal.flight.finish(Ok(None));
            }
        }
        self.end_job(result);
    }

    pub(in crate::manager) fn end_job(&mut self, result: Result<(), Error>) {
        if let Some(flight) = self.running_job.take() {
            flight.finish(result.map(|()| None));
        }
    }

    /// Fails the sign-ins that are still queued, and marks their tokens for revocation. `revoke()`
    /// calls this because it also applies to sign-ins that were requested before it.
    pub(in crate::manager) fn cancel_queued_sign_ins(&mut self) {
        self.jobs.retain_mut(|(job, flight)| {
            let Job::SignIn { token, .. } = job else { return true };
            let refresh_token = token.take_refresh_token();
            self.unrevoked.add(Some(token), refresh_token);
            flight.finish(Err(signed_out_meanwhile()));
            false
        });
    }

    /// Fails every flight with `error`, because the worker stalled, panicked or was cancelled.
    /// Returns the worker's `Task`, so that the caller can abort it. The source has not failed, so
    /// no backoff starts.
    pub(in crate::manager) fn interrupt(
        &mut self,
        error: Error,
        refresh_token: &RefreshToken,
    ) -> Option<Arc<Task>> {
        self.was_interrupted |= self.renewal.is_some();
        if self.queued_revocation().is_some() {
            self.mark_for_revocation(refresh_token);
        }
        for flight in self.flights() {
            flight.finish(Err(error.clone()));
        }
        self.jobs.clear();
        self.running_job = None;
        self.renewal = None;
        self.flush = None;
        self.task.take()
    }

    pub(in crate::manager) fn flights(&self) -> impl Iterator<Item = &Flight> {
        self.running().chain(&self.flush)
    }

    /// The flights of the running or queued revocations and sign-ins, and of the renewal. Unlike
    /// `flights`, this leaves out the flush.
    pub(in crate::manager) fn running(&self) -> impl Iterator<Item = &Flight> {
        let renewal = self.renewal.as_ref().map(|renewal| &renewal.flight);
        self.running_job.iter().chain(self.jobs.iter().map(|(_, flight)| flight)).chain(renewal)
    }
}

fn signed_out_meanwhile() -> Error {
    Error::plain(ErrorKind::Interrupted, "`revoke` was called before the sign-in had been saved")
}
