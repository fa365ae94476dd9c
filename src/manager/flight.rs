//! One piece of the worker's work, as those who wait for it see it.

use tokio::{sync::watch, time::Instant};

use super::slot::Generation;
use crate::error::Error;

/// How a flight ended. A renewal that fetched a token names it.
pub(super) type Outcome = Result<Option<Generation>, Error>;

/// A renewal, a revocation or a flush that has been asked for, and has not ended.
#[derive(Clone)]
pub(super) struct Flight {
    outcome: watch::Sender<Option<Outcome>>,
    pub(super) started_at: Instant,
    /// Until when requests wait for it although they could use the present token.
    pub(super) awaited_until: Option<Instant>,
}

impl Default for Flight {
    fn default() -> Self {
        Self { outcome: watch::Sender::default(), started_at: Instant::now(), awaited_until: None }
    }
}

impl Flight {
    pub(super) fn finish(self, outcome: Outcome) {
        self.outcome.send_replace(Some(outcome));
    }

    pub(super) async fn outcome(&self) -> Outcome {
        // It cannot fail, since `self` is a sender.
        let _ = self.outcome.subscribe().wait_for(Option::is_some).await;
        self.try_outcome().unwrap_or(Ok(None))
    }

    pub(super) fn try_outcome(&self) -> Option<Outcome> {
        self.outcome.borrow().clone()
    }

    pub(super) fn is_awaited(&self) -> bool {
        self.awaited_until.is_some_and(|until| Instant::now() < until)
    }
}
