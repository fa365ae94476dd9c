//! A caller who wants a token.

use tokio::time::Instant;

use super::slot::Generation;
use crate::common::time::Moment;

/// What `State::decide` needs to know about a caller. A new request is `Caller::default()`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Caller {
    /// The caller is retrying after a 401, so it must not get a token that is marked `Refused`.
    pub(super) was_refused: bool,
    /// The token that was fetched while the caller waited, and when that wait began. The caller
    /// accepts this token even if it expired during the wait: its lifetime is then shorter than a
    /// fetch takes, so another fetch would do no better.
    pub(super) waited_for: Option<(Generation, Moment)>,
    /// After this instant, the caller takes any usable token instead of waiting for a renewal to
    /// bring a better one. `None` means that the caller sets no limit of its own.
    pub(super) wait_for_better_until: Option<Instant>,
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

    pub(super) fn without_waiting_for_better(self) -> Self {
        Self { wait_for_better_until: Some(Instant::now()), ..self }
    }
}
