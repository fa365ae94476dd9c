//! Which token a caller may use, and when a renewal starts.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{HeldToken, State, TokenStatus};
use crate::{
    common::time::Moment,
    error::Error,
    manager::{
        flight::{Flight, Renewal},
        slot::{Generation, PreparedToken},
    },
    policy::Policy,
};

/// The longest that a request waits for a renewal while the current token is still usable.
const WAIT_FOR_BETTER_TOKEN: Duration = Duration::from_secs(3);

/// What `State::decide` needs to know about a caller. A new request is `Caller::default()`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Caller {
    /// The caller is retrying after a 401, so it must not get a token that is marked `Refused`.
    was_refused: bool,
    /// The token that was fetched while the caller waited, and when that wait began. The caller
    /// accepts this token even if it expired during the wait: its lifetime is then shorter than a
    /// fetch takes, so another fetch would do no better.
    pub(in crate::manager) waited_for: Option<(Generation, Moment)>,
    /// After this instant, the caller takes any usable token instead of waiting for a renewal to
    /// bring a better one. `None` means that the caller sets no limit of its own.
    wait_for_better_until: Option<Instant>,
}

impl Caller {
    /// A caller with a `deadline` waits for a better token for at most half of its remaining time,
    /// which leaves the other half for the request itself.
    pub(crate) fn new(was_refused: bool, deadline: Option<Instant>) -> Self {
        let now = Instant::now();
        let wait_for_better_until =
            deadline.map(|end| now + end.saturating_duration_since(now) / 2);
        Self { was_refused, waited_for: None, wait_for_better_until }
    }

    pub(in crate::manager) fn without_waiting_for_better(self) -> Self {
        Self { wait_for_better_until: Some(Instant::now()), ..self }
    }
}

pub(in crate::manager) enum Decision {
    /// Use this token. Any new request would get the same answer before `until`, so the slot may
    /// cache it until then.
    Use { token: Arc<PreparedToken>, until: Moment },
    /// Wait for the renewal's `flight`, and then call `State::decide` again. `at_most_until` is set
    /// if there is a usable token to fall back on at that instant.
    Wait { flight: Flight, at_most_until: Option<Instant> },
    /// There is no token for this caller, and the manager is in backoff after a fetch that failed
    /// with this error.
    Fail(Error),
    /// There is no token for this caller, and no tokio runtime to spawn a fetch on.
    NoRuntime,
}

impl Decision {
    pub(in crate::manager) fn into_token(self) -> Option<Arc<PreparedToken>> {
        match self {
            Self::Use { token, .. } => Some(token),
            Self::Wait { .. } | Self::Fail(_) | Self::NoRuntime => None,
        }
    }
}

impl State {
    /// Decides which token a request may use. Every request, and every caller of `token()` or
    /// `current()`, gets its answer from here or from the `Slot`, which caches that answer.
    pub(in crate::manager) fn decide(&self, caller: Caller, now: Moment) -> Decision {
        // A caller takes the token that was fetched for it, even if that expired during the wait.
        // See `Caller::waited_for`.
        if let Some(held) = &self.held
            && let Some((generation, waiting_since)) = caller.waited_for
            && held.token.generation == generation
            && held.status == TokenStatus::Good
            && !waiting_since.reached(held.schedule.expires_at)
        {
            return Decision::Use { token: held.token.clone(), until: now };
        }

        let suits_caller =
            |held: &&HeldToken| !(caller.was_refused && held.status == TokenStatus::Refused);
        let Some(held) = self.usable(now).filter(suits_caller) else {
            return match (&self.renewal, self.backing_off(now)) {
                (Some(renewal), _) => {
                    Decision::Wait { flight: renewal.flight.clone(), at_most_until: None }
                }
                (None, Some(backoff)) => Decision::Fail(backoff.latest.clone()),
                (None, None) => Decision::NoRuntime,
            };
        };

        if let Some(renewal) = &self.renewal
            && let Some(awaited_until) = renewal.awaited_until
        {
            let until =
                caller.wait_for_better_until.map_or(awaited_until, |end| end.min(awaited_until));
            if Instant::now() < until {
                let flight = renewal.flight.clone();
                return Decision::Wait { flight, at_most_until: Some(until) };
            }
        }

        // Work out how long the slot may cache this answer: until the token expires, or until a
        // request must lock the `State` to start a renewal. `now` means that it is not cached.
        let until = match (&self.renewal, self.backing_off(now)) {
            // `token()` reads the slot first, and must not find a token there that `refused()` has
            // reported.
            _ if self.has_reported_refusal() => now,
            (Some(_), _) => held.schedule.expires_at,
            (None, Some(backoff)) => backoff.until,
            (None, None) if held.status == TokenStatus::Refused => now,
            (None, None) => held.schedule.renew_at,
        };
        Decision::Use { token: held.token.clone(), until: until.earlier(held.schedule.expires_at) }
    }

    /// Starts a renewal if one is due, unless one is running or the manager is in backoff.
    pub(in crate::manager) fn start_renewal_if_due(&mut self, now: Moment, policy: &Policy) {
        if self.renewal.is_some() || self.backing_off(now).is_some() || !self.is_due(now) {
            return;
        }
        self.renewal = Some(Renewal::new(self.stats.fetches));
        self.pooling.note_new_renewal();
        self.wake_worker();
        let is_refused_or_expiring = self.usable(now).is_some_and(|held| {
            held.status == TokenStatus::Refused || now.reached(held.schedule.wait_at)
        });
        // If a backoff ended less than `longest_backoff` ago with no success since, this renewal
        // will probably fail too, so it is not worth making requests wait for it.
        let is_failing = self
            .backoff
            .as_ref()
            .is_some_and(|backoff| !now.reached(backoff.until.plus(policy.longest_backoff)));
        if (is_refused_or_expiring && !is_failing) || self.was_interrupted {
            self.make_requests_wait(now);
        }
    }

    /// Makes requests wait for the renewal for a limited time, even though the current token is
    /// usable.
    pub(super) fn make_requests_wait(&mut self, now: Moment) {
        let Some(left) = self.expires_in(now) else { return };
        let wait = if self.was_interrupted {
            // The last renewal was interrupted, so the runtime may be driven only while a caller
            // waits on it, as in `block_on`. Wait for as long as the token lasts, or this renewal
            // could be interrupted too.
            left
        } else {
            WAIT_FOR_BETTER_TOKEN.min(left / 2)
        };
        if let Some(renewal) = &mut self.renewal {
            renewal.awaited_until.get_or_insert_with(|| Instant::now() + wait);
        }
    }
}
