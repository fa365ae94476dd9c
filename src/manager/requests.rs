//! The calls that the layer makes on a manager: get a token, and report whether the API accepted
//! it.

use std::{mem, sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{
    budget::BudgetVerdict,
    handle::TokenManager,
    pooling,
    slot::{Generation, PreparedToken, TokenGuard},
    state::{Caller, Decision, State},
    worker,
};
use crate::{
    common::{challenge::RefusalReason, mask::Mask, time::Moment},
    error::Error,
};

/// Tells a request that its token, which got a 401, is being replaced or has been, so it may retry.
pub(crate) struct Replacement {
    /// This 401 spent one of the `Budget`'s spare renewals, which is refunded if the API accepts
    /// the retry.
    pub(crate) is_refundable: bool,
}

impl TokenManager {
    /// Returns the token if a request need not wait for one. Tries the lock-free slot first, and
    /// locks the `State` only on a miss.
    #[inline(always)]
    pub(crate) fn token_now(&self) -> Option<TokenGuard> {
        let shared = &self.shared;
        shared.slot.read(&shared.clocks).or_else(|| self.token_from_state())
    }

    #[cold]
    fn token_from_state(&self) -> Option<TokenGuard> {
        self.token_now_for(Caller::default())
    }

    /// Like `token_now`, but skips the slot. The slot caches the answer for `Caller::default()`,
    /// which may be wrong for a retry or for a caller with a deadline.
    pub(crate) fn token_now_for(&self, caller: Caller) -> Option<TokenGuard> {
        self.ask(caller).into_token().map(TokenGuard::from)
    }

    /// Starts a renewal if one is due, and returns `State::decide`'s answer for `caller`.
    pub(super) fn ask(&self, caller: Caller) -> Decision {
        self.renew_if_due_and(|state, now| state.decide(caller, now))
    }

    pub(super) fn renew_if_due_and<T>(&self, then: impl FnOnce(&mut State, Moment) -> T) -> T {
        worker::update_and_start(&self.shared, |state, now, has_runtime| {
            if has_runtime {
                state.start_renewal_if_due(now, &self.shared.policy);
            }
            then(state, now)
        })
    }

    /// Waits for a token. A caller that is retrying after a 401 gets the refused token again only
    /// if the source returns that same token.
    pub(crate) fn wait_for_token(
        &self,
        caller: Caller,
    ) -> impl Future<Output = Result<Arc<PreparedToken>, Error>> + use<> {
        // Count the caller now, outside the async block. The future may be dropped before its first
        // poll, and `pooling` must still learn that a caller has left.
        let tokens = self.clone();
        let waiting = pooling::WaitingCaller::begin(&self.shared);
        async move {
            let result = tokens.ask_until_decided(caller).await;
            drop(waiting);
            result.map_err(|error| tokens.shared.with_backoff_remaining(error))
        }
    }

    async fn ask_until_decided(&self, mut caller: Caller) -> Result<Arc<PreparedToken>, Error> {
        let shared = &self.shared;
        let begin = || (shared.clocks.now(), Instant::now() + shared.policy.fetch_timeout);
        let (mut waiting_since, mut deadline) = begin();
        let mut may_ignore_stale_error = true;
        let error = loop {
            let (flight, until) = match self.ask(caller) {
                Decision::Use { token, .. } => return Ok(token),
                Decision::Fail(error) => return Err(error),
                Decision::NoRuntime => return Err(Error::no_runtime()),
                Decision::Wait { flight, at_most_until } => {
                    (flight, at_most_until.map_or(deadline, |until| until.min(deadline)))
                }
            };
            let limit = until.saturating_duration_since(Instant::now());
            let outcome = self.outcome_within(&flight, limit).await;
            // If we were polled late, `outcome` may be stale, so restart the wait with a new
            // deadline. Ignore a stale error only once, or a slow poller would never see an outage.
            if flight.was_caller_polled_late(until)
                && (!matches!(outcome, Some(Err(_))) || mem::take(&mut may_ignore_stale_error))
            {
                (waiting_since, deadline) = begin();
                caller.waited_for = None;
                continue;
            }
            match outcome {
                Some(Ok(fetched)) => {
                    caller.waited_for = fetched.map(|token| (token, waiting_since))
                }
                Some(Err(error)) => break error,
                // Only the wait for a better token has timed out, so ask again.
                None if until < deadline => {}
                // The wait has timed out. Only time in a pool's queue can put that off.
                None => match pooling::deadline_after_queue(shared) {
                    Some(later) if later > deadline => deadline = later,
                    _ => break shared.timed_out("token"),
                },
            }
        };
        // The renewal failed or timed out. Fall back on the current token, if this caller may use
        // it.
        let caller = caller.without_waiting_for_better();
        shared.update(|state, now| state.decide(caller, now)).into_token().ok_or(error)
    }

    /// How much longer a request that is waiting for a token may keep the permit that it got from
    /// the inner service's `poll_ready`, such as that of a concurrency limit. The fetch may need
    /// the same permit, so the time is counted from the start of the fetch.
    pub(crate) fn time_to_keep_permit(&self) -> Duration {
        let own = self.shared.inspect(|state, _| state.renewal().map(|renewal| renewal.started_at));
        let started_at = own.into_iter().chain(pooling::oldest_request(&self.shared)).min();
        let fetched_for = started_at.map_or(Duration::ZERO, |instant| instant.elapsed());
        self.shared.policy.time_to_keep_permit().saturating_sub(fetched_for)
    }

    pub(crate) fn has_tokio_timer(&self) -> bool {
        self.shared.has_tokio_timer()
    }

    /// Whether a successful response with this token must be reported through `note_accepted`. That
    /// is so only after a 401, so the fast path takes no lock to report success.
    #[inline]
    pub(crate) fn awaits_acceptance(&self, token: Generation) -> bool {
        self.shared.slot.awaits_acceptance(token)
    }

    #[cold]
    pub(crate) fn note_accepted(&self, token: Generation, refund: bool) {
        self.shared.update(|state, _| state.accept(token, refund));
    }

    /// Reports a 401 for `token`. Returns `None` if the `Budget` denies a renewal, in which case
    /// the request is not retried and its caller gets the 401.
    ///
    /// `read_reason` is called only if this 401 is logged. It gets a `Mask` that hides the token.
    #[cold]
    pub(crate) fn note_refused(
        &self,
        token: Generation,
        read_reason: impl FnOnce(&Mask) -> RefusalReason,
    ) -> Option<Replacement> {
        let ceiling = self.shared.policy.renewal_ceiling;
        let Some(refusal) = self.shared.update(|state, now| state.refuse(token, now, ceiling))
        else {
            return Some(Replacement { is_refundable: false });
        };
        if refusal.verdict != BudgetVerdict::Denied || refusal.is_first {
            let mut mask = Mask::default();
            mask.add(refusal.token.value.secret());
            log_refusal(self.shared.source.name(), refusal.verdict, read_reason(&mask));
        }
        match refusal.verdict {
            BudgetVerdict::Granted { is_refundable } => Some(Replacement { is_refundable }),
            BudgetVerdict::CeilingReached | BudgetVerdict::Denied => None,
        }
    }
}

fn log_refusal(source: &str, verdict: BudgetVerdict, reason: RefusalReason) {
    let RefusalReason { error, error_description, grpc_message } = reason;
    let warning = match verdict {
        BudgetVerdict::Granted { .. } => {
            let message = "the token was refused; replacing it";
            tracing::info!(source, error, error_description, grpc_message, "{message}");
            return;
        }
        BudgetVerdict::CeilingReached => {
            "tokens are refused so often that renewals have reached their ceiling; likely one \
             of the API's back ends is broken, replicas cancel each other's token (give them a \
             store), or the API says 401 to requests that are only forbidden"
        }
        BudgetVerdict::Denied => "renewing has not been curing refusals; keeping this one for now",
    };
    tracing::warn!(source, error, error_description, grpc_message, "{warning}");
}
