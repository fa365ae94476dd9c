//! Waiting for the lease, or for what its holder saves.

use std::time::{Duration, SystemTime};

use tokio::time::{Instant, sleep, sleep_until};

use super::{
    bounded::{BoundedStore, Lease},
    record::{CLOCK_SKEW, Claim, Record, whole_millis},
};
use crate::{
    common::time::{Clocks, jitter},
    error::{Error, ErrorKind},
};

const FIRST_POLL: Duration = Duration::from_millis(10);
const SLOWEST_POLL: Duration = Duration::from_millis(200);

pub(super) struct LeaseWait {
    /// How long to wait for a holder that shows no sign of working.
    pub(super) idle_holder: Duration,
    /// How long to wait in any case.
    pub(super) longest: Duration,
}

/// What a waiter makes of the record.
pub(super) enum Reading<T> {
    /// It has what the waiter came for.
    Answer(T),
    NeedsLease,
    /// The process that made the record's claim may be alive, and hold a successor that it has yet
    /// to save. The lease is taken only after it has been free for a whole term.
    NeedsAbandonedLease,
}

pub(super) enum Waited<T> {
    Answer(T),
    Leased(Record),
}

impl LeaseWait {
    /// Polls until `read` has its answer, or the lease is ours. The caller releases the lease.
    pub(super) async fn run<T>(
        &self,
        store: &BoundedStore,
        lease: &mut Lease,
        clocks: &Clocks,
        mut read: impl FnMut(&Record) -> Reading<T>,
    ) -> Result<Waited<T>, Error> {
        let start = Instant::now();
        let mut deadline = start + self.idle_holder;
        let mut pause = FIRST_POLL;
        let mut is_ours = false;
        // The claim that we have probed, without any sign of its claimant since.
        let mut unanswered = None;
        loop {
            // Read again once the lease is ours: its last holder may have just saved.
            let record = store.load().await?;
            let claim = match read(&record) {
                Reading::Answer(answer) => return Ok(Waited::Answer(answer)),
                Reading::NeedsAbandonedLease if record.claim != unanswered => record.claim,
                Reading::NeedsAbandonedLease | Reading::NeedsLease => None,
            };
            let now = clocks.now().system_time();
            let is_being_probed =
                claim.is_some_and(|claim| self.is_being_probed(store, claim, now));
            let is_working = record.claim.is_some_and(|claim| now < claim.until);
            match claim {
                Some(_) if is_being_probed => {
                    store.release(lease).await;
                    is_ours = false;
                }
                Some(claim) if is_ours => {
                    unanswered = Some(self.probe(store, lease, record, claim, now).await?);
                    is_ours = store.hold(lease).await?;
                }
                None if is_ours => return Ok(Waited::Leased(record)),
                _ => is_ours = store.hold(lease).await?,
            }
            if is_ours {
                continue;
            }
            unanswered = None;
            if is_working || is_being_probed {
                deadline = (Instant::now() + self.idle_holder).min(start + self.longest);
            }
            if Instant::now() >= deadline {
                let waited = start.elapsed();
                let message = format!("the token store's lease was not free within {waited:.1?}");
                return Err(Error::plain(ErrorKind::Store, message));
            }
            sleep_until(deadline.min(Instant::now() + jitter(pause))).await;
            pause = SLOWEST_POLL.min(pause * 2);
        }
    }

    /// Leaves the lease free for a whole term, in which a claimant that is alive takes it back.
    /// Returns the claim as it was written.
    ///
    /// The record tells the other waiters to keep away meanwhile. If each of them took the lease
    /// just to look, the claimant might never find it free.
    async fn probe(
        &self,
        store: &BoundedStore,
        lease: &mut Lease,
        mut record: Record,
        claim: Claim,
        now: SystemTime,
    ) -> Result<Claim, Error> {
        let term = self.term_of(store, claim);
        // The other waiters keep away for a second term, so that this process gets the lease first.
        let probed = Claim { probed_until: Some(whole_millis(now + term * 2)), ..claim };
        record.claim = Some(probed);
        store.save(lease, &record).await?;
        let lingers_for = store.release(lease).await;
        // The term counts only if the store works, so that the claimant could use it.
        let end = Instant::now() + lingers_for + term;
        while Instant::now() < end && store.load().await?.claim == Some(probed) {
            sleep(SLOWEST_POLL.min(store.heartbeat())).await;
        }
        Ok(probed)
    }

    /// An end that is too far off is from a host whose clock is wrong.
    fn is_being_probed(&self, store: &BoundedStore, claim: Claim, now: SystemTime) -> bool {
        let left = claim.probed_until.and_then(|end| end.duration_since(now).ok());
        left.is_some_and(|left| left <= self.term_of(store, claim) * 2 + CLOCK_SKEW)
    }

    fn term_of(&self, store: &BoundedStore, claim: Claim) -> Duration {
        claim.term.min(self.longest).max(store.lease_term)
    }
}
