//! A flight is one job of the worker, such as a renewal, together with the callers who wait for it.
//!
//! Callers who want the same job wait on the same `Flight`. This is what makes a refresh
//! single-flight: many requests cause only one fetch.

use std::time::Duration;

use tokio::{sync::watch, time::Instant};

use super::slot::Generation;
use crate::error::Error;

/// A caller counts as polled late once this long has passed since it should have woken. It is
/// longer than even a busy executor takes to poll a woken task.
const LATE_AFTER: Duration = Duration::from_secs(1);

/// How a flight ended. It is `Ok(Some(generation))` only for a renewal that fetched a token from
/// the source. Any other success, including a token read from the store, is `Ok(None)`.
pub(super) type FlightOutcome = Result<Option<Generation>, Error>;

/// A handle on which callers wait for one renewal, revocation, sign-in or flush to end.
#[derive(Clone, Default)]
pub(super) struct Flight {
    /// The outcome and the time at which the job ended, or `None` until then.
    end: watch::Sender<Option<(FlightOutcome, Instant)>>,
}

impl Flight {
    pub(super) fn finish(&self, outcome: FlightOutcome) {
        self.end.send_replace(Some((outcome, Instant::now())));
    }

    pub(super) async fn outcome(&self) -> FlightOutcome {
        // `wait_for` fails only if every sender is dropped, and `self.end` is a sender.
        let _ = self.end.subscribe().wait_for(Option::is_some).await;
        self.try_outcome().unwrap_or(Ok(None))
    }

    pub(super) fn try_outcome(&self) -> Option<FlightOutcome> {
        self.end.borrow().as_ref().map(|(outcome, _)| outcome.clone())
    }

    /// Whether a caller that waited for this flight, with a timeout at `until`, is resuming late.
    ///
    /// The caller should have resumed when the flight ended or at `until`, whichever came first. If
    /// that was over `LATE_AFTER` ago, nobody polled the caller's future in the meantime, or its
    /// runtime was not being driven.
    pub(super) fn was_caller_polled_late(&self, until: Instant) -> bool {
        let due_at = match &*self.end.borrow() {
            Some((_, ended_at)) => until.min(*ended_at),
            None => until,
        };
        due_at.elapsed() > LATE_AFTER
    }
}

/// The job that gets the next token. A manager has at most one at a time.
pub(super) struct Renewal {
    pub(super) flight: Flight,
    pub(super) started_at: Instant,
    /// `Stats::fetches` when the renewal started. If the count is the same at its end, the renewal
    /// sent no token request.
    pub(super) fetches_before: u64,
    /// Until this instant, requests wait for the renewal even though the current token is usable.
    /// Set by `State::make_requests_wait`.
    pub(super) awaited_until: Option<Instant>,
    /// `TokenManager::refused` has reported the token that this renewal replaces, so `token()` must
    /// wait for the renewal instead of returning that token.
    pub(super) follows_reported_refusal: bool,
}

impl Renewal {
    pub(super) fn new(fetches_before: u64) -> Self {
        Self {
            flight: Flight::default(),
            started_at: Instant::now(),
            fetches_before,
            awaited_until: None,
            follows_reported_refusal: false,
        }
    }
}
