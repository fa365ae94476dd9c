//! What a refusal or an acceptance by an API does to the token that is held.

use super::{State, Status};
use crate::{
    common::{policy::Rate, time::Moment},
    manager::{budget::BudgetVerdict, slot::Generation},
    token::Token,
};

impl State {
    /// Returns what the budget said, and whether this is the token's first refusal. `None` if the
    /// token has been given up already.
    pub(in crate::manager) fn refuse(
        &mut self,
        token: Generation,
        now: Moment,
        ceiling: Rate,
    ) -> Option<(BudgetVerdict, bool)> {
        let is_being_renewed = self.renewal.is_some() || self.is_due(now);
        let held = self.held.as_mut()?;
        if held.token.generation != token || held.status != Status::Good {
            return None;
        }
        let verdict = if is_being_renewed {
            BudgetVerdict::Granted { is_refundable: false }
        } else if held.settles_at.is_some_and(|moment| !now.reached(moment)) {
            BudgetVerdict::Denied
        } else {
            self.budget.spend(now, ceiling)
        };
        let is_first = !held.was_refused;
        held.was_refused = true;
        if let BudgetVerdict::Granted { .. } = verdict {
            held.status = Status::Refused;
            self.stats.refused_tokens += 1;
            self.make_requests_wait(now);
        }
        Some((verdict, is_first))
    }

    pub(in crate::manager) fn accept(&mut self, token: Generation, refund: bool) {
        if refund {
            self.budget.refund();
        }
        if token == self.last_generation {
            self.budget.note_accepted();
        }
    }

    pub(in crate::manager) fn awaiting_acceptance(&self) -> Generation {
        if self.budget.awaits_acceptance() { self.last_generation } else { 0 }
    }

    /// The number of this token, if it is the one that is held.
    pub(in crate::manager) fn generation_of(&self, token: &Token) -> Option<Generation> {
        let held = self.held.as_ref()?;
        (held.token.value.secret() == token.secret()).then_some(held.token.generation)
    }

    /// Returns whether a token other than `refused` is held or is being fetched.
    ///
    /// The caller's next call of `token` cannot say which token was refused to it, so the renewal
    /// remembers that.
    pub(in crate::manager) fn await_replacement_of(
        &mut self,
        refused: &Token,
        now: Moment,
    ) -> bool {
        let generation = self.generation_of(refused);
        if generation.is_none() && self.usable(now).is_some() {
            return true;
        }
        let Some(renewal) = &mut self.renewal else { return false };
        renewal.reported_refusal = generation.or(renewal.reported_refusal);
        true
    }
}
