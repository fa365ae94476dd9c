//! A manager's settings, and every timeout and interval that is derived from them.

use std::{ops::RangeInclusive, time::Duration};

use crate::{
    common::time::{Moment, exponential_backoff, jitter},
    error::Error,
};

/// How long an authorization server gets to answer, unless set otherwise.
pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// Longer lifetimes are cut to this, which keeps all arithmetic on times in range.
pub(crate) const LONGEST_LIFETIME: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// Extra time to wait for a reply that may hold a rotated refresh token. It is longer than the
/// usual timeout of a proxy in front of the server.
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
    /// From this moment, a request starts a background renewal.
    pub(crate) renew_at: Moment,
    /// From this moment, a request that starts a renewal also waits for it.
    pub(crate) wait_at: Moment,
    pub(crate) expires_at: Moment,
}

impl Schedule {
    /// Whether this token expires no later than an `earlier` one, allowing for the server's
    /// rounding.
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

    /// The backoff after `failures` failed fetches in a row. A `Retry-After` in `latest` overrides
    /// it.
    pub(crate) fn backoff(&self, failures: u32, latest: &Error) -> Duration {
        self.retry_after(latest).unwrap_or_else(|| {
            let doubled =
                exponential_backoff(self.first_backoff, failures - 1, self.longest_backoff);
            jitter(doubled).min(self.longest_backoff)
        })
    }

    /// The error's `Retry-After`, capped at `longest_retry_after`. It is raised to at least
    /// `first_backoff`, so that a very short one cannot turn the backoff off.
    pub(crate) fn retry_after(&self, error: &Error) -> Option<Duration> {
        let wait = error.retry_after()?;
        Some(wait.min(self.longest_retry_after).max(self.first_backoff))
    }
}

/// The timeouts and intervals that are derived from `fetch_timeout`. Whatever they add up to, a
/// caller that is waiting for a token gives up after `fetch_timeout` itself, and the worker
/// continues without that caller.
impl Policy {
    /// `flush` splits its wait into this many steps, since each step can replace a stalled worker.
    pub(crate) const FLUSH_STEPS: u32 = 4;

    /// The timeout for the single refresh attempt of a client that has another grant. It ends while
    /// callers are still waiting, so that the same fetch can fall back on the grant.
    pub(crate) fn refresh_timeout(&self) -> Duration {
        self.tenths(9)
    }

    /// The timeout for a refresh of a user's sign-in, and for a call of `on_refresh_token`.
    pub(crate) fn rotation_timeout(&self) -> Duration {
        self.fetch_timeout + EXTRA_TIME_FOR_ROTATION
    }

    /// The longest that a fetch for a sign-in can take: its last attempt may begin just before
    /// `fetch_timeout` ends, and then run for `rotation_timeout`.
    pub(crate) fn longest_fetch_of_sign_in(&self) -> Duration {
        self.fetch_timeout + self.rotation_timeout()
    }

    /// The longest that a fetch can take for a client with a grant, which may try its refresh token
    /// first.
    pub(crate) fn longest_fetch_with_grant(&self) -> Duration {
        self.fetch_timeout * 2
    }

    pub(crate) fn time_to_keep_permit(&self) -> Duration {
        time_to_keep_permit(self.fetch_timeout)
    }

    /// How often a worker shows that its runtime is being driven, and extends its lease.
    pub(crate) fn heartbeat(&self) -> Duration {
        self.tenths(1)
    }

    /// A worker with no heartbeat for this long counts as stalled.
    pub(crate) fn stall_limit(&self) -> Duration {
        self.tenths(5)
    }

    pub(crate) fn flush_step(&self) -> Duration {
        self.fetch_timeout / 2
    }

    /// The timeout for one call to the store. It also limits the whole save after a fetch, since
    /// callers are waiting for that.
    pub(crate) fn store_call_timeout(&self) -> Duration {
        self.tenths(2)
    }

    /// The TTL of the store's lease. It is short, so that the lease of a crashed process soon
    /// expires.
    pub(crate) fn lease_term(&self) -> Duration {
        self.tenths(4)
    }

    /// How long a probe lasts. A process that finds another's claim (its mark that a fetch has
    /// begun) leaves the lease free for this long, so that the claimant can take it back if it is
    /// alive. `claimants_term` is the claimant's own lease TTL.
    pub(crate) fn probe_time(&self, claimants_term: Duration) -> Duration {
        claimants_term.min(self.longest_lease_wait()).max(self.lease_term())
    }

    /// How long other waiting processes leave the lease alone during a probe. It is twice
    /// `probe_time`, so that the probing process gets the lease before them.
    pub(crate) fn time_to_keep_away(&self, claimants_term: Duration) -> Duration {
        self.probe_time(claimants_term) * 2
    }

    /// How long to wait for the lease, counted from the end of its holder's claim if it has one.
    pub(crate) fn wait_for_idle_holder(&self) -> Duration {
        self.tenths(9)
    }

    /// The upper limit on a wait for the lease, even if its holder is still active.
    pub(crate) fn longest_lease_wait(&self) -> Duration {
        self.longest_fetch_of_sign_in()
    }

    /// The backoff after the first failed save to the store.
    pub(crate) fn first_save_backoff(&self) -> Duration {
        self.heartbeat() / 4
    }

    fn tenths(&self, tenths: u32) -> Duration {
        self.fetch_timeout / 10 * tenths
    }
}

/// How long requests keep their permits of a concurrency limit while they wait for a fetch, or for
/// a pool's factory, that has this `timeout`. That work may need one of the same permits, so they
/// are released early enough for it to finish in time.
pub(crate) fn time_to_keep_permit(timeout: Duration) -> Duration {
    timeout / 10 * 3
}

/// Clamps a configured duration to the range where arithmetic on it is safe.
pub(crate) fn bounded(time: Duration) -> Duration {
    time.clamp(Duration::from_millis(1), LONGEST_LIFETIME)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_of_fetch_timeout_fit_each_other() {
        for fetch_timeout in [Duration::from_millis(1), DEFAULT_TIMEOUT, LONGEST_LIFETIME] {
            let it = Policy { fetch_timeout, ..Policy::default() };
            // Callers are still waiting when a client goes on with its grant, or without the store.
            assert!(it.refresh_timeout() < fetch_timeout);
            assert!(it.wait_for_idle_holder() < fetch_timeout);
            // A fetch that needs a permit gets one with most of its time left.
            assert!(it.time_to_keep_permit() * 2 < it.refresh_timeout());
            // A few late heartbeats are no stall.
            assert!(it.heartbeat() * 3 < it.stall_limit());
            // `flush` finds a stalled worker by its second step, and has time left for a new one.
            assert!(it.stall_limit() <= it.flush_step());
            assert_eq!(it.flush_step() * Policy::FLUSH_STEPS, fetch_timeout * 2);
            // A lease outlasts a heartbeat and the slowest call that extends it.
            assert!(it.heartbeat() + it.store_call_timeout() < it.lease_term());
            // A waiter outlasts a dead holder's lease and one probe, and any fetch of a live holder.
            assert!(it.lease_term() + it.probe_time(it.lease_term()) < it.wait_for_idle_holder());
            assert!(it.longest_fetch_with_grant() <= it.longest_lease_wait());
            assert!(it.longest_fetch_of_sign_in() <= it.longest_lease_wait());
            assert!(it.first_save_backoff() <= it.heartbeat());
        }
    }
}
