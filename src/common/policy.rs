//! A manager's settings, and the times that follow from them.

use std::{ops::RangeInclusive, time::Duration};

use crate::{
    common::time::{Moment, doubling_pause, jitter},
    error::Error,
};

/// How long an authorization server gets to answer, unless set otherwise.
pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// Longer lifetimes are cut to this, which keeps all arithmetic on times in range.
pub(crate) const LONGEST_LIFETIME: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// Longer than the proxies in front of a server usually wait for it.
const EXTRA_TIME_FOR_ROTATION: Duration = Duration::from_secs(90);

#[derive(Clone, Debug)]
pub(crate) struct Policy {
    pub(crate) default_lifetime: Duration,
    pub(crate) renew_at_percent: RangeInclusive<u8>,
    pub(crate) expiry_margin: Duration,
    pub(crate) fetch_timeout: Duration,
    pub(crate) fetch_attempts: u32,
    pub(crate) first_backoff: Duration,
    pub(crate) longest_backoff: Duration,
    pub(crate) longest_retry_after: Duration,
    pub(crate) renewal_ceiling: Rate,
}

/// A rate limit: `burst` events at once, and then one for each `interval`. `burst` is at least 1.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rate {
    pub(crate) burst: u32,
    pub(crate) interval: Duration,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            default_lifetime: Duration::from_secs(60 * 60),
            renew_at_percent: 70..=80,
            expiry_margin: Duration::from_secs(30),
            fetch_timeout: DEFAULT_TIMEOUT,
            fetch_attempts: 3,
            first_backoff: Duration::from_secs(1),
            longest_backoff: Duration::from_secs(30),
            longest_retry_after: Duration::from_secs(15 * 60),
            renewal_ceiling: Rate { burst: 30, interval: Duration::from_secs(5) },
        }
    }
}

/// When one token is renewed, and when it expires.
#[derive(Clone, Copy)]
pub(crate) struct Schedule {
    requested_at: Moment,
    /// From here a request starts a renewal.
    pub(crate) renew_at: Moment,
    /// From here the request that starts a renewal also waits for it.
    pub(crate) wait_at: Moment,
    pub(crate) expires_at: Moment,
}

impl Schedule {
    /// Whether this token ends no later than an `earlier` one, give or take the server's rounding.
    pub(crate) fn ends_with(&self, earlier: &Self) -> bool {
        let rounding =
            (earlier.requested_at.until(self.requested_at) / 2).min(Duration::from_secs(2));
        earlier.expires_at.until(self.expires_at) < rounding
    }
}

impl Policy {
    pub(crate) fn schedule(&self, requested_at: Moment, lifetime: Duration) -> Schedule {
        let (from, to) = self.renew_at_percent.clone().into_inner();
        let [from, to] = [from, to].map(|percent| f64::from(percent.min(100)) / 100.0);
        let share = from + (to - from) * fastrand::f64();
        let expires_at = requested_at.plus(lifetime);
        let wait_at = expires_at.minus(self.expiry_margin.min(lifetime / 10));
        let renew_at = requested_at.plus(lifetime.mul_f64(share)).earlier(wait_at);
        Schedule { requested_at, renew_at, wait_at, expires_at }
    }

    /// How long the reply to an irreplaceable refresh token is waited for.
    pub(crate) fn rotation_timeout(&self) -> Duration {
        self.fetch_timeout + EXTRA_TIME_FOR_ROTATION
    }

    /// The last of a sign-in's attempts may begin just before the fetch's deadline.
    pub(crate) fn longest_fetch_of_sign_in(&self) -> Duration {
        self.fetch_timeout + self.rotation_timeout()
    }

    /// A client with a grant may try its refresh token first.
    pub(crate) fn longest_fetch_with_grant(&self) -> Duration {
        self.fetch_timeout * 2
    }

    /// How long to leave the source alone after `failures` failed fetches in a row.
    pub(crate) fn backoff(&self, failures: u32, latest: &Error) -> Duration {
        self.stated_wait(latest).unwrap_or_else(|| {
            let doubled = doubling_pause(self.first_backoff, failures - 1, self.longest_backoff);
            jitter(doubled).min(self.longest_backoff)
        })
    }

    /// The wait that the server asked for, within bounds. A very short one must not turn the
    /// backoff off.
    pub(crate) fn stated_wait(&self, error: &Error) -> Option<Duration> {
        let wait = error.retry_after()?;
        Some(wait.min(self.longest_retry_after).max(self.first_backoff))
    }
}

/// Keeps a time that the user set in the range where arithmetic on it is safe.
pub(crate) fn bounded(time: Duration) -> Duration {
    time.clamp(Duration::from_millis(1), LONGEST_LIFETIME)
}

/// How long requests keep their permits of a limit while they wait for work that has this timeout.
///
/// Keeping them is back-pressure. But the work may need a permit of the same limit, so they are
/// given back while it still has time to succeed.
pub(crate) fn time_to_keep_permit(timeout: Duration) -> Duration {
    timeout / 10 * 3
}
