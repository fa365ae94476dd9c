//! Watching a second attempt that runs while the first is still sending its body.
//!
//! Some bodies cannot be made to fail, so their first attempt cannot be stopped. It keeps its
//! connection until its body ends, and it reads no further than the second attempt has. If the second
//! attempt needs that same connection, each would wait for the other for ever.

use std::{
    fmt,
    sync::{Arc, Mutex},
    time::Duration,
};

use super::shared_stream::{SharedStream, Side};
use crate::common::{sync::lock, time::portable_sleep};

const CHECK_EVERY: Duration = Duration::from_millis(250);
const IDLE_CHECKS: u32 = 12;

/// A watch on two attempts that read one stream.
pub struct Overlap(pub(super) Arc<dyn Attempts>);

pub(super) trait Attempts: Send + Sync {
    /// Whether the second has been idle since the last call. `None` once the overlap is over.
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
    /// Ends when it is clear whether the second attempt is stuck, behind the first or on a stream
    /// that has failed. If it is, the first goes on alone.
    pub(crate) async fn finds_stuck(self, has_tokio_timer: bool) -> bool {
        let mut idle_checks = 0;
        while let Some(is_idle) = self.0.is_second_idle() {
            idle_checks = if is_idle { idle_checks + 1 } else { 0 };
            if idle_checks > IDLE_CHECKS {
                self.0.cut_second_off();
                return true;
            }
            portable_sleep(has_tokio_timer, CHECK_EVERY).await;
        }
        self.0.has_failed()
    }
}

impl fmt::Debug for Overlap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Overlap").finish_non_exhaustive()
    }
}
