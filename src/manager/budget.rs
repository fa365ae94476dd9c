//! The renewal budget, which decides whether a 401 is worth a new token.
//!
//! A 401 may mean that the token was revoked, or only that this one request is not allowed.
//! Renewing after every 401 would flood the token endpoint, and never renewing would keep a revoked
//! token in use. So there are three rules:
//!
//! - Any 401 may spend one of a few spare renewals (`ALLOWANCE`). It is refunded if the API accepts
//!   the retry with the new token.
//! - With no spare renewal left, several 401s in a row still get one renewal. That can happen again
//!   only after the API has accepted a request. So requests that always get a 401 cannot use up the
//!   renewals that other requests need after a real revocation.
//! - `renewal_ceiling` limits both kinds. Without it, an API that answers 401 at random would earn
//!   refunds, and so renewals, without limit.

use std::time::Duration;

use crate::{
    common::time::{Moment, nanos},
    policy::Rate,
};

/// The spare renewals. The interval is just over 30 s so that, once the burst is spent, no minute
/// has more than two of them.
const ALLOWANCE: Rate = Rate { burst: 3, interval: Duration::from_secs(31) };

/// After this many 401s in a row, the token is assumed to be revoked.
const REFUSALS_OF_A_DEAD_TOKEN: u8 = 4;

#[derive(Default)]
pub(super) struct Budget {
    allowance: Bucket,
    ceiling: Bucket,
    refusals_in_a_row: u8,
    /// A renewal was granted for `REFUSALS_OF_A_DEAD_TOKEN` 401s in a row, and the API has accepted
    /// no request since. While this is set, further 401s in a row earn no renewal of that kind.
    is_run_spent: bool,
    has_reported_ceiling: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum BudgetVerdict {
    Granted {
        is_refundable: bool,
    },
    Denied,
    /// Denied by `renewal_ceiling`. Later denials are plain `Denied` until the ceiling's bucket has
    /// refilled completely, so that the warning is logged only once.
    CeilingReached,
}

impl Budget {
    /// Counts a 401 for the current token. If the rules above allow a renewal, charges it to the
    /// budget.
    pub(super) fn spend(&mut self, now: Moment, ceiling: Rate) -> BudgetVerdict {
        self.refusals_in_a_row = self.refusals_in_a_row.saturating_add(1);
        let is_refundable = self.allowance.has_room(now, ALLOWANCE);
        let is_dead = self.refusals_in_a_row >= REFUSALS_OF_A_DEAD_TOKEN && !self.is_run_spent;
        if !is_refundable && !is_dead {
            return BudgetVerdict::Denied;
        }
        if !self.ceiling.has_room(now, ceiling) {
            if self.has_reported_ceiling {
                return BudgetVerdict::Denied;
            }
            self.has_reported_ceiling = true;
            return BudgetVerdict::CeilingReached;
        }
        if self.ceiling.full_at <= now.monotonic {
            self.has_reported_ceiling = false;
        }
        self.ceiling.take(now, ceiling);
        if is_refundable {
            self.allowance.take(now, ALLOWANCE);
        } else {
            self.is_run_spent = true;
        }
        BudgetVerdict::Granted { is_refundable }
    }

    /// Returns one spare renewal, because the API accepted the retry of the request that spent it.
    pub(super) fn refund(&mut self) {
        self.allowance.full_at -= nanos(ALLOWANCE.interval);
    }

    pub(super) fn note_accepted(&mut self) {
        self.refusals_in_a_row = 0;
        self.is_run_spent = false;
    }

    pub(super) fn note_new_token(&mut self) {
        self.refusals_in_a_row = 0;
    }

    /// Whether [`note_accepted`](Self::note_accepted) would change anything.
    pub(super) fn awaits_acceptance(&self) -> bool {
        self.refusals_in_a_row > 0 || self.is_run_spent
    }
}

/// A token-bucket rate limiter. Instead of a count, it stores the monotonic time, in nanoseconds,
/// at which the bucket will be full again.
#[derive(Default)]
struct Bucket {
    full_at: i64,
}

impl Bucket {
    fn has_room(&self, now: Moment, rate: Rate) -> bool {
        let spare = rate.interval.saturating_mul(rate.burst - 1);
        self.full_at.saturating_sub(now.monotonic) <= nanos(spare)
    }

    fn take(&mut self, now: Moment, rate: Rate) {
        self.full_at = self.full_at.max(now.monotonic).saturating_add(nanos(rate.interval));
    }
}

#[cfg(test)]
mod tests {
    use super::{BudgetVerdict::*, *};

    const SPARE: BudgetVerdict = Granted { is_refundable: true };
    const FOR_A_RUN: BudgetVerdict = Granted { is_refundable: false };

    /// Plays `events`: `r` is a 401, `a` an accepted request, `f` a refund, and `w` a wait of 31 s.
    fn verdicts(events: &str, burst: u32) -> Vec<BudgetVerdict> {
        let (mut budget, mut now, mut verdicts) =
            (Budget::default(), Moment::default(), Vec::new());
        for event in events.chars() {
            match event {
                'a' => budget.note_accepted(),
                'f' => budget.refund(),
                'w' => now = now.plus(ALLOWANCE.interval),
                _ => {
                    let verdict =
                        budget.spend(now, Rate { burst, interval: Duration::from_secs(5) });
                    if let Granted { .. } = verdict {
                        budget.note_new_token();
                    }
                    verdicts.push(verdict);
                }
            }
        }
        verdicts
    }

    #[test]
    fn spare_renewals_come_back_with_time_or_with_a_refund() {
        assert_eq!(verdicts("rrrr", 30), [SPARE, SPARE, SPARE, Denied]);
        for events in ["rrrwrr", "rrrfrr"] {
            assert_eq!(verdicts(events, 30)[3..], [SPARE, Denied], "{events}");
        }
    }

    #[test]
    fn a_run_of_refusals_gets_one_renewal_for_each_acceptance() {
        let run = [Denied, Denied, Denied, FOR_A_RUN];
        assert_eq!(verdicts("rrrrrrrrrrr", 30)[3..], [run, [Denied; 4]].concat());
        assert_eq!(verdicts("rrrrrrrarrrr", 30)[3..], [run, run].concat());
    }

    #[test]
    fn the_ceiling_is_reported_once() {
        assert_eq!(verdicts("rrrr", 2), [SPARE, SPARE, CeilingReached, Denied]);
    }
}
