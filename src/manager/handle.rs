//! `TokenManager`, and its methods `token`, `invalidate`, `revoke`, `flush` and `stats`. The other
//! public ones are in `non_blocking.rs` (`current`, `refused`), `blocking.rs` and `sign_in.rs`. The
//! layer calls those in `requests.rs`, and a pool those in `pooling/supervision.rs`.

use std::{fmt, sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{
    builder::TokenManagerBuilder,
    flight::{Flight, FlightOutcome},
    shared::Shared,
    state::Job,
    stats::Stats,
    worker,
};
use crate::{
    common::time::portable_timeout, error::Error, policy::Policy, source::TokenSource, token::Token,
};

/// Holds one token and keeps it fresh, with a single-flight refresh: concurrent callers share one
/// fetch.
///
/// Clones are cheap and share the token. An idle manager runs no task and no timer, and dropping it
/// revokes nothing.
///
/// In the manual, [Failures](crate::docs::failures) covers retries, backoff and timeouts,
/// [Stores](crate::docs::stores) covers sharing a token between processes, and [Other
/// clients](crate::docs::other_clients) covers using a manager without the layer.
///
/// ```no_run
/// # async fn run(oauth: tower_oauth::OAuthClient) -> Result<(), tower_oauth::Error> {
/// let tokens = tower_oauth::TokenManager::new(oauth);
/// let token = tokens.token().await?;
/// println!("good until {:?}", token.expires_at());
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct TokenManager {
    pub(super) shared: Arc<Shared>,
}

impl TokenManager {
    /// Creates a manager with the default settings. It needs no runtime until it is first used.
    pub fn new(source: impl TokenSource) -> Self {
        Self::builder(source).build()
    }

    /// Starts a manager with a store, or with other timings.
    pub fn builder(source: impl TokenSource) -> TokenManagerBuilder {
        TokenManagerBuilder::new(source)
    }

    /// Returns the token, fetching one first if none is usable.
    ///
    /// Cancelling the call does not cancel a fetch that it started.
    ///
    /// # Errors
    ///
    /// If there is no usable token, and the fetch fails or the manager is in backoff after a failed
    /// one.
    #[doc(alias("access_token", "get_token"))]
    pub async fn token(&self) -> Result<Token, Error> {
        if let Some(token) = self.token_in_slot() {
            return Ok(token);
        }
        let caller = self.shared.update(|state, _| state.next_caller_of_token());
        Ok(self.wait_for_token(caller).await?.value.clone())
    }

    pub(super) fn token_in_slot(&self) -> Option<Token> {
        Some(self.shared.slot.read(&self.shared.clocks)?.value.clone())
    }

    /// Stops using the access token, so that the next request gets a new one.
    ///
    /// The server is not told, and the refresh token is kept. After a 401, call
    /// [`refused`](Self::refused) instead, which limits the number of token requests.
    #[doc(alias("force_refresh", "expire"))]
    pub fn invalidate(&self) {
        self.shared.update(|state, _| state.invalidate());
    }

    /// Stops using the refresh token and the access token, and revokes both at the server.
    ///
    /// This covers the tokens in the store and those of a fetch in progress. Requests made
    /// meanwhile wait, and then get a new token. For a user's sign-in, this signs out whoever is
    /// signed in now. The store's record is emptied even if the server cannot revoke, unless it was
    /// saved with another secret and the client lacks
    /// [`by_name_alone`](crate::OAuthClientBuilder::by_name_alone).
    ///
    /// # Errors
    ///
    /// If a token could not be revoked, as when the store's record is damaged, or the store could
    /// not be cleared. The tokens that this manager could read stay out of use. If the store was
    /// down, it may hold others, so call again.
    ///
    /// Also if the client has a grant, and the stored tokens were fetched with another secret.
    /// Those tokens are left alone.
    ///
    /// | the server answers with | this call |
    /// | --- | --- |
    /// | any 2xx, or a 400 that says the token is not valid | succeeds |
    /// | `unsupported_token_type` or 501, or no revocation URL is known | fails with `Unsupported`, unless it is the access token and the refresh token was revoked |
    /// | anything else | fails, and the next call tries the token again |
    ///
    /// A token that could not be revoked is remembered only by this manager, until a pool evicts
    /// it. A second call also signs out whoever has signed in since.
    #[doc(alias("logout", "log_out", "sign_out", "signout"))]
    pub async fn revoke(&self) -> Result<(), Error> {
        let flight = worker::update_and_start(&self.shared, |state, _, has_runtime| {
            state.mark_for_revocation(&self.shared.refresh_token);
            state.cancel_queued_sign_ins();
            let queued = state.queued_revocation().cloned();
            has_runtime.then(|| queued.unwrap_or_else(|| state.queue_job(Job::Revoke)))
        });
        self.outcome(&flight.ok_or_else(Error::no_runtime)?).await.map(drop)
    }

    /// Waits for a renewal or revocation that is running in the background, and for its tokens to
    /// be saved. With a store or `on_refresh_token`, call this before the process exits.
    ///
    /// If a refresh token cannot be saved, this waits for the retries for up to twice the
    /// [`fetch_timeout`](TokenManagerBuilder::fetch_timeout). Check [`Stats::unsaved`] afterwards
    /// to see whether the save succeeded.
    pub async fn flush(&self) {
        let running = worker::update_and_start(&self.shared, |state, _, _| {
            state.note_flush();
            state.running().cloned().collect::<Vec<_>>()
        });
        for flight in running {
            let _ = self.outcome(&flight).await;
        }
        for _ in 0..Policy::FLUSH_STEPS {
            let saving = worker::update_and_start(&self.shared, |state, _, has_runtime| {
                let is_needed =
                    self.shared.has_unsaved(state) && (has_runtime || state.task.is_some());
                is_needed.then(|| state.request_flush())
            });
            let Some(flight) = saving else { return };
            if let Some(Ok(_)) = self.outcome_within(&flight, self.shared.policy.flush_step()).await
            {
                return;
            }
        }
    }

    /// Returns the counts so far, the time to expiry, and whether a token is unsaved.
    pub fn stats(&self) -> Stats {
        self.shared.update(|state, now| Stats {
            expires_in: state.expires_in(now),
            unsaved: self.shared.has_unsaved(state),
            ..state.stats
        })
    }

    /// Waits for the flight to end. This needs no deadline: the worker has a timeout for each job,
    /// and a worker that has stalled is reported as an error.
    pub(super) async fn outcome(&self, flight: &Flight) -> FlightOutcome {
        loop {
            if let Some(outcome) =
                self.outcome_within(flight, self.shared.policy.fetch_timeout).await
            {
                return outcome;
            }
        }
    }

    /// Waits up to `limit` for the flight to end. On a timeout, returns an error if the worker has
    /// stalled, and `None` otherwise.
    pub(super) async fn outcome_within(
        &self,
        flight: &Flight,
        limit: Duration,
    ) -> Option<FlightOutcome> {
        let until = Instant::now() + limit;
        let outcome =
            portable_timeout(self.shared.has_tokio_timer(), limit, flight.outcome()).await;
        // If we were polled late, skip the stall check below. The worker may have stopped along
        // with us, on a runtime that was not being driven, and be about to resume.
        if outcome.is_some() || flight.was_caller_polled_late(until) {
            return outcome;
        }
        let is_stalled = worker::update_and_start(&self.shared, |state, _, _| {
            state.task.as_ref().is_some_and(|task| task.is_stalled())
        });
        // If `update_and_start` aborted a stalled worker, it also failed the flight, so read the
        // outcome again.
        match flight.try_outcome() {
            None if is_stalled => Some(Err(worker::stalled())),
            outcome => outcome,
        }
    }
}

impl fmt::Debug for TokenManager {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TokenManager")
            .field("source", &self.shared.source.name())
            .field("stats", &self.stats())
            .finish_non_exhaustive()
    }
}
