//! Whether a renewal that is waiting for its turn is still wanted.

use tokio::time::Instant;

use super::State;
use crate::{
    common::time::Moment,
    manager::flight::{Place, Renewal},
};

impl State {
    pub(in crate::manager) fn note_caller_left(&mut self) {
        self.callers -= 1;
        if self.callers == 0 {
            self.note_disinterest(|renewal| renewal.has_lost_a_caller = true);
        }
    }

    /// The process is about to exit, so a fetch that is still queued should not begin.
    pub(in crate::manager) fn note_flush(&mut self) {
        self.note_disinterest(|renewal| renewal.is_flushed = true);
    }

    fn note_disinterest(&mut self, note: impl FnOnce(&mut Renewal)) {
        let Some(renewal) = &mut self.renewal else { return };
        note(renewal);
        if renewal.place == Place::InQueue {
            self.wake_worker();
        }
    }

    /// Returns whether the renewal is still worth its place in the queue. If not, it is dropped.
    pub(in crate::manager) fn stay_in_queue(&mut self, now: Moment) -> bool {
        let has_token = self.usable(now).is_some();
        let Some(renewal) = &mut self.renewal else { return false };
        // With a token, the renewal is ahead of time, and no caller is meant to wait for it.
        let is_abandoned = renewal.has_lost_a_caller && !has_token;
        // The worker does one thing at a time. Callers that are waiting will ask again.
        let is_in_the_way = !self.jobs.is_empty();
        let is_unwanted =
            is_in_the_way || (self.callers == 0 && (is_abandoned || renewal.is_flushed));
        renewal.place = if is_unwanted { Place::Dropped } else { Place::InQueue };
        !is_unwanted
    }

    pub(in crate::manager) fn leave_queue(&mut self) {
        if let Some(renewal) = &mut self.renewal {
            renewal.place = Place::RunningSince(Instant::now());
        }
    }
}
