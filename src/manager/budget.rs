//! Whether a refusal is worth a new token.
//!
//! A 401 may mean that the token was revoked, or only that this one request is not allowed. Renewing
//! for each would storm the token endpoint, and never renewing would keep a dead token. So:
//!
//! - Any refusal may draw on a small allowance of spare renewals, and pays it back if the new
//!   token cures it.
//! - With that spent, a run of refusals still gets one renewal for each time that the API has
//!   accepted something. So refused requests cannot hide a revocation from healthy ones.
//! - A ceiling bounds both, for an API whose refusals are cured by chance.

use std::time::Duration;

use crate::common::{
    policy::Rate,
    time::{Moment, nanos},
};

/// The interval is over half a minute, so that after the burst no minute has three renewals.
const ALLOWANCE: Rate = Rate { burst: 3, interval: Duration::from_secs(31) };

const REFUSALS_OF_A_DEAD_TOKEN: u8 = 4;

#[derive(Default)]
pub(super) struct Budget {
    allowance: Bucket,
    ceiling: Bucket,
    refusals_in_a_row: u8,
    /// A run of refusals has had its renewal, and nothing has been accepted since.
    is_run_spent: bool,
    has_reported_ceiling: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum BudgetVerdict {
    Granted {
        is_refundable: bool,
    },
    Denied,
    /// Denied by the ceiling. This is returned once for each episode, so that the warning is logged
    /// once.
    CeilingReached,
}

impl Budget {
    /// Counts a refusal of the current token, and pays for a renewal if it is worth one.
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

    /// The request that drew on the allowance was accepted with the new token.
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

/// A token bucket, kept as the time by the monotonic clock at which it will be full again.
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

    /// `r` is a refusal, `a` an acceptance, `f` a refund, and `w` a wait of 31 s.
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
