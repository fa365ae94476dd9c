//! Detecting a silent connection: one that has stopped answering but reports no error.
//!
//! A store is not told its caller's timeout, so the limit on silence is twice the connection's
//! recent latency, within bounds. The limit can be short, because a false alarm costs only a second
//! connection for a moment.

use std::{sync::Mutex, time::Duration};

use tokio::time::{Instant, sleep, sleep_until};

use crate::common::sync::lock;

const SHORTEST_LIMIT: Duration = Duration::from_millis(40);
/// Also the limit for a connection that has not answered yet, so that we open at most one new
/// connection a second to a Redis that hangs.
const LONGEST_LIMIT: Duration = Duration::from_secs(1);
/// Extra time after the deadline, in which the connection's task can read answers that arrived
/// while this process was too busy to poll it.
const GRACE_PERIOD: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct SilenceDetector(Mutex<AnswerTimes>);

#[derive(Default)]
struct AnswerTimes {
    /// A decaying maximum of command latency: the larger of the latest command's latency and half
    /// the previous value. `None` until the first answer.
    latency: Option<Duration>,
    /// When the wait for an answer began. Only an answer resets it, not a cancelled command. So
    /// silence is detected even if each caller times out before the limit.
    waiting_since: Option<Instant>,
}

impl SilenceDetector {
    pub(super) fn note_answer(&self, took: Duration) {
        let mut state = lock(&self.0);
        // A slow answer raises the estimate at once. A fast answer lowers it by at most half.
        state.latency = Some(took.max(state.latency.unwrap_or_default() / 2));
        state.waiting_since = None;
    }

    pub(super) fn has_had_an_answer(&self) -> bool {
        lock(&self.0).latency.is_some()
    }

    /// Completes once no command on this connection has had an answer within the limit. Await it
    /// only while a command is in flight, since it starts the `waiting_since` timer.
    pub(super) async fn too_long(&self) {
        loop {
            let deadline = self.deadline();
            sleep_until(deadline).await;
            sleep(GRACE_PERIOD).await;
            if self.deadline() <= deadline {
                return;
            }
        }
    }

    fn deadline(&self) -> Instant {
        let mut state = lock(&self.0);
        let limit = state.latency.map_or(LONGEST_LIMIT, |latency| latency.saturating_mul(2));
        *state.waiting_since.get_or_insert_with(Instant::now)
            + limit.clamp(SHORTEST_LIMIT, LONGEST_LIMIT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    use tokio::time::timeout;

    const MS: Duration = Duration::from_millis(1);

    #[tokio::test(start_paused = true)]
    async fn a_connection_that_keeps_answering_other_commands_is_not_silent() {
        let silence = SilenceDetector::default();
        silence.note_answer(MS);
        let mut too_long = Box::pin(silence.too_long());
        for _ in 0..100 {
            timeout(MS * 35, &mut too_long).await.expect_err("it was taken for silent");
            silence.note_answer(MS);
        }
        timeout(MS * 100, too_long).await.expect("its silence went unnoticed");
    }

    #[tokio::test(start_paused = true)]
    async fn one_fast_answer_does_not_make_a_slow_connection_look_silent() {
        let silence = SilenceDetector::default();
        for took in [MS * 400, MS].repeat(5) {
            if silence.has_had_an_answer() {
                timeout(took, silence.too_long()).await.expect_err("it was taken for silent");
            }
            silence.note_answer(took);
        }
    }
}
