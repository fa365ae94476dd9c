//! Detecting a deadlock between a retry and a first attempt that is still sending its body.
//!
//! If we cannot construct a body's error type, the first attempt cannot be aborted. Then:
//!
//! 1. The first attempt keeps its connection until its body ends.
//! 2. Once the retry has begun, or the replay limit is reached, the first reads no further than the
//!    retry has.
//! 3. If the retry needs that same connection, each waits for the other for ever.

use std::{
    fmt,
    sync::{Arc, Mutex},
    time::Duration,
};

use super::{
    obstacle::Obstacle,
    shared_stream::{SharedStream, Side},
};
use crate::common::{sync::lock, time::portable_sleep};

const CHECK_EVERY: Duration = Duration::from_millis(250);
const IDLE_CHECKS: u32 = 12;

/// A watch on two attempts that read one stream.
pub struct Overlap(pub(super) Arc<dyn Attempts>);

pub(super) trait Attempts: Send + Sync {
    /// Whether the retry has been idle since the previous call. `None` once the overlap is over.
    fn is_second_idle(&self) -> Option<bool>;
    fn has_failed(&self) -> bool;
    fn cut_second_off(&self);
}

impl<B: Send> Attempts for Mutex<SharedStream<B>> {
    fn is_second_idle(&self) -> Option<bool> {
        lock(self).is_second_idle()
    }

    fn has_failed(&self) -> bool {
        lock(self).has_failed()
    }

    fn cut_second_off(&self) {
        lock(self).cut_off(Side::Second);
    }
}

impl Overlap {
    /// Resolves to `Some` if the retry is stuck, either behind the first attempt or on a stream that
    /// has failed. A retry that stays idle is cut off, so that the first attempt can finish alone.
    pub(crate) async fn finds_stuck(self, has_tokio_timer: bool) -> Option<Obstacle> {
        tracing::trace!("the first attempt cannot be aborted, so both attempts read the stream");
        let mut idle_checks = 0;
        while let Some(is_idle) = self.0.is_second_idle() {
            idle_checks = if is_idle { idle_checks + 1 } else { 0 };
            if idle_checks > IDLE_CHECKS {
                self.0.cut_second_off();
                return Some(Obstacle::FirstAttemptStillSending);
            }
            portable_sleep(has_tokio_timer, CHECK_EVERY).await;
        }
        self.0.has_failed().then_some(Obstacle::StreamFailed)
    }
}

impl fmt::Debug for Overlap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Overlap").finish_non_exhaustive()
    }
}
