//! Waiting until we get the lease, or until its holder saves what we need.
//!
//! A process that waits (a waiter) polls the record, with a backoff that grows to about 200 ms. It
//! also probes a claim whose process may have died. `store/mod.rs` defines these terms.

use std::time::{Duration, SystemTime};

use tokio::time::{Instant, sleep, sleep_until};

use super::{
    bounded::{BoundedStore, Lease},
    record::{CLOCK_SKEW, Claim, Record, whole_millis},
};
use crate::{
    common::time::{exponential_backoff, jitter},
    error::{Error, ErrorKind},
    policy::Policy,
};

const FIRST_POLL: Duration = Duration::from_millis(10);
const SLOWEST_POLL: Duration = Duration::from_millis(200);

/// What a waiter concludes from one read of the record.
pub(super) enum Reading<T> {
    /// The record gives the waiter its result, so the lease is not needed.
    Answer(T),
    NeedsLease,
    /// Like `NeedsLease`, but the record has another process's claim. That process may be alive,
    /// with a successor that it has not saved yet. So probe the claim first: use the lease only
    /// after it has stayed free for a whole term.
    NeedsAbandonedLease,
}

/// How `wait_for_lease` ended: with a `Reading::Answer`, or with the lease and the record as read
/// under that lease.
#[expect(clippy::large_enum_variant, reason = "it is returned once for a fetch, and never kept")]
pub(super) enum Waited<T> {
    Answer(T),
    Leased(Record),
}

/// What a waiter does next about the lease.
#[derive(Debug, PartialEq)]
enum LeaseStep {
    TakeLease,
    /// We hold the lease, and no claim needs probing.
    Proceed,
    /// Find out whether the process that made this claim is alive.
    Probe(Claim),
    /// Another waiter is probing the claim, so leave the lease free.
    KeepAway,
}

impl BoundedStore {
    /// Polls the record until `read` returns an answer or we hold the lease. In either case, and
    /// after an error, the caller must release the lease.
    pub(super) async fn wait_for_lease<T>(
        &self,
        lease: &mut Lease,
        mut read: impl FnMut(&Record) -> Reading<T>,
    ) -> Result<Waited<T>, Error> {
        let start = Instant::now();
        let mut deadline = start + self.policy.wait_for_idle_holder();
        let mut polls = 0;
        let mut has_lease = false;
        // The claim that we last probed. If the record still holds exactly this claim and we get
        // the lease, the claimant did not respond, and we do not probe it again.
        let mut unanswered = None;
        loop {
            // The record is read again after we get the lease, because the previous holder may have
            // saved just before releasing it.
            let record = self.load().await?;
            let doubtful = match read(&record) {
                Reading::Answer(answer) => return Ok(Waited::Answer(answer)),
                Reading::NeedsAbandonedLease if record.claim != unanswered => record.claim,
                Reading::NeedsAbandonedLease | Reading::NeedsLease => None,
            };
            let now = self.clocks.now().system_time();
            let step = next_step(doubtful, has_lease, now, &self.policy);
            let is_busy =
                step == LeaseStep::KeepAway || record.claim.is_some_and(|claim| now < claim.until);
            has_lease = match step {
                LeaseStep::Proceed => return Ok(Waited::Leased(record)),
                LeaseStep::TakeLease => self.extend_or_take_lease(lease).await?,
                LeaseStep::Probe(claim) => {
                    unanswered = Some(self.probe(lease, record, claim, now).await?);
                    self.extend_or_take_lease(lease).await?
                }
                LeaseStep::KeepAway => {
                    self.release(lease).await;
                    false
                }
            };
            if has_lease {
                continue;
            }
            unanswered = None;
            if is_busy {
                deadline = (Instant::now() + self.policy.wait_for_idle_holder())
                    .min(start + self.policy.longest_lease_wait());
            }
            if Instant::now() >= deadline {
                let waited = start.elapsed();
                let message = format!("the token store's lease was not free within {waited:.1?}");
                return Err(Error::plain(ErrorKind::Store, message));
            }
            let backoff = jitter(exponential_backoff(FIRST_POLL, polls, SLOWEST_POLL));
            sleep_until(deadline.min(Instant::now() + backoff)).await;
            polls += 1;
        }
    }

    /// Checks whether the claimant is alive, by leaving the lease free for a whole term. A live
    /// claimant takes the lease back in that time. Returns the claim as we wrote it, with
    /// `probed_until` set.
    ///
    /// `probed_until` tells the other waiters not to take the lease meanwhile. If each of them took
    /// it for a probe of its own, the claimant might never find it free.
    async fn probe(
        &self,
        lease: &mut Lease,
        mut record: Record,
        claim: Claim,
        now: SystemTime,
    ) -> Result<Claim, Error> {
        let until = now + self.policy.time_to_keep_away(claim.term);
        let probed = Claim { probed_until: Some(whole_millis(until)), ..claim };
        record.claim = Some(probed);
        self.save(lease, &record).await?;
        let lingers_for = self.release(lease).await;
        // Keep reading the record while we wait. If a read fails, the probe fails too: the claimant
        // may not reach the store either, so its silence would prove nothing.
        let end = Instant::now() + lingers_for + self.policy.probe_time(claim.term);
        while Instant::now() < end && self.load().await?.claim == Some(probed) {
            sleep(SLOWEST_POLL.min(self.policy.heartbeat())).await;
        }
        Ok(probed)
    }
}

/// Decides what a waiter does next about the lease. `doubtful` is a claim that still needs a probe:
/// its process may be alive, with a successor that it has not saved yet.
fn next_step(
    doubtful: Option<Claim>,
    has_lease: bool,
    now: SystemTime,
    policy: &Policy,
) -> LeaseStep {
    match doubtful {
        Some(claim) if is_being_probed(claim, now, policy) => LeaseStep::KeepAway,
        _ if !has_lease => LeaseStep::TakeLease,
        Some(claim) => LeaseStep::Probe(claim),
        None => LeaseStep::Proceed,
    }
}

/// Whether a probe of `claim` is in progress. A `probed_until` further ahead than any probe lasts
/// was written by a host whose clock is wrong, and is ignored.
fn is_being_probed(claim: Claim, now: SystemTime, policy: &Policy) -> bool {
    let left = claim.probed_until.and_then(|end| end.duration_since(now).ok());
    left.is_some_and(|left| left <= policy.time_to_keep_away(claim.term) + CLOCK_SKEW)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_doubtful_claim_is_probed_by_one_waiter_at_a_time() {
        let (now, secs) = (SystemTime::now(), Duration::from_secs);
        let probed = |probed_until| Claim { by: 7, until: now, term: secs(4), probed_until };
        let [unprobed, running, over, absurd] =
            [None, Some(now + secs(8)), Some(now - secs(1)), Some(now + secs(999))].map(probed);
        let cases = [
            (None, false, LeaseStep::TakeLease),
            (None, true, LeaseStep::Proceed),
            (Some(unprobed), false, LeaseStep::TakeLease),
            (Some(unprobed), true, LeaseStep::Probe(unprobed)),
            (Some(running), false, LeaseStep::KeepAway),
            (Some(running), true, LeaseStep::KeepAway),
            (Some(over), true, LeaseStep::Probe(over)),
            (Some(absurd), true, LeaseStep::Probe(absurd)),
        ];
        for (doubtful, has_lease, expected) in cases {
            assert_eq!(
                next_step(doubtful, has_lease, now, &Policy::default()),
                expected,
                "{doubtful:?}"
            );
        }
    }
}
