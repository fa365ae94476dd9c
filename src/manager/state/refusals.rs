//! How the `State` changes when the API answers a request with a 401, or accepts it.

use std::sync::Arc;

use super::{Caller, State, TokenStatus};
use crate::{
    common::time::Moment,
    manager::{
        budget::BudgetVerdict,
        slot::{Generation, PreparedToken},
    },
    policy::Rate,
    token::Token,
};

/// What `State::refuse` decided about a 401 for the current token.
pub(in crate::manager) struct Refusal {
    pub(in crate::manager) token: Arc<PreparedToken>,
    pub(in crate::manager) verdict: BudgetVerdict,
    /// Whether this is the first 401 for this token.
    pub(in crate::manager) is_first: bool,
}

impl State {
    /// Records a 401 for `token`, and marks the token as `Refused` if a renewal is granted. Returns
    /// `None` if `token` has already been replaced, marked as `Refused` or invalidated.
    pub(in crate::manager) fn refuse(
        &mut self,
        token: Generation,
        now: Moment,
        ceiling: Rate,
    ) -> Option<Refusal> {
        let is_being_renewed = self.renewal.is_some() || self.is_due(now);
        let held = self.held.as_mut()?;
        if held.token.generation != token || held.status != TokenStatus::Good {
            return None;
        }
        let verdict = if is_being_renewed {
            BudgetVerdict::Granted { is_refundable: false }
        } else if held.ignore_refusals_until.is_some_and(|moment| !now.reached(moment)) {
            BudgetVerdict::Denied
        } else {
            self.budget.spend(now, ceiling)
        };
        let refusal = Refusal { token: held.token.clone(), verdict, is_first: !held.has_had_a_401 };
        held.has_had_a_401 = true;
        if let BudgetVerdict::Granted { .. } = verdict {
            held.status = TokenStatus::Refused;
            self.stats.refused_tokens += 1;
            self.make_requests_wait(now);
        }
        Some(refusal)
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

    /// The `Generation` of `token`, if it is the current token.
    pub(in crate::manager) fn generation_of(&self, token: &Token) -> Option<Generation> {
        let held = self.held.as_ref()?;
        (held.token.value.secret() == token.secret()).then_some(held.token.generation)
    }

    /// For `TokenManager::refused`: returns whether a token other than `refused` is available or is
    /// being fetched.
    ///
    /// `token()` cannot be told that it follows a 401. So if `refused` is still the current token,
    /// this sets two flags that make `token()` skip it. `next_caller_of_token` reads them.
    pub(in crate::manager) fn await_replacement_of(
        &mut self,
        refused: &Token,
        now: Moment,
    ) -> bool {
        let is_held = self.generation_of(refused).is_some();
        if !is_held && self.usable(now).is_some() {
            return true;
        }
        let Some(renewal) = &mut self.renewal else { return false };
        if is_held && let Some(held) = &mut self.held {
            renewal.follows_reported_refusal = true;
            held.skip_in_next_token_call = true;
        }
        true
    }

    pub(super) fn has_reported_refusal(&self) -> bool {
        self.renewal.as_ref().is_some_and(|renewal| renewal.follows_reported_refusal)
            || self.held.as_ref().is_some_and(|held| held.skip_in_next_token_call)
    }

    /// Builds the `Caller` for a call of `token()`. It counts as a retry after a 401 in two cases:
    ///
    /// - A renewal is replacing a token that `refused()` reported.
    /// - This is the first call since that report. The renewal may already have failed, and the
    ///   caller should then get its error instead of the refused token.
    pub(in crate::manager) fn next_caller_of_token(&mut self) -> Caller {
        let was_refused = self.has_reported_refusal();
        if let Some(held) = &mut self.held {
            held.skip_in_next_token_call = false;
        }
        Caller::new(was_refused, None)
    }
}
