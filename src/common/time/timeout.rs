//! Timeouts for the places where tokio's own would fire too early, or would panic.

use std::{pin::pin, time::Duration};

use futures_timer::Delay;
use futures_util::future::{Either, select};
use tokio::time::timeout;

/// A timeout that counts only the time in which the runtime runs.
///
/// A current-thread runtime stands still between two `block_on`s. A plain timer would fire the
/// moment that it goes on, before a reply that has long been waiting in the socket is read.
pub(crate) async fn running_timeout<T>(
    limit: Duration,
    work: impl Future<Output = T>,
) -> Option<T> {
    let step = (limit / 10).clamp(Duration::from_millis(1), Duration::from_secs(1));
    let mut work = pin!(work);
    let mut left = limit;
    loop {
        if let Ok(output) = timeout(step.min(left), &mut work).await {
            return Some(output);
        }
        left = left.checked_sub(step).filter(|left| !left.is_zero())?;
    }
}

/// A timeout for a caller that may be on any executor.
pub(crate) async fn portable_timeout<T>(
    has_tokio_timer: bool,
    limit: Duration,
    work: impl Future<Output = T>,
) -> Option<T> {
    if has_tokio_timer {
        return timeout(limit, work).await.ok();
    }
    match select(pin!(work), Delay::new(limit)).await {
        Either::Left((output, _)) => Some(output),
        Either::Right(_) => None,
    }
}

/// A pause for a caller that may be on any executor.
pub(crate) async fn portable_sleep(has_tokio_timer: bool, time: Duration) {
    portable_timeout(has_tokio_timer, time, std::future::pending::<()>()).await;
}
