//! Works out a new token's lifetime and renewal schedule, and makes it the current token.

use std::time::Duration;

use super::{HeldToken, State, TokenStatus};
use crate::{
    common::time::Moment,
    manager::slot::PreparedToken,
    policy::Policy,
    token::{Dating, Issued, Token},
};

/// The minimum time until the next renewal, when a renewal has returned the same token again or a
/// token that expires no later than the old one.
const MIN_RENEWAL_INTERVAL: Duration = Duration::from_secs(1);

impl State {
    /// Works out a fetched token's lifetime: the one that the server stated, or else a guess. If
    /// the server returned the current token again, a guess never postpones an expiry that is still
    /// ahead.
    pub(in crate::manager) fn date(
        &self,
        token: Token,
        requested_at: Moment,
        policy: &Policy,
    ) -> Issued {
        let same = self.held.as_ref().filter(|held| held.token.value.secret() == token.secret());
        let guess = match same
            .map(|held| (requested_at.until(held.schedule.expires_at), held.stated_end))
        {
            Some((left, _)) if !left.is_zero() => left,
            // The server returned the current token again, after the expiry that it once stated.
            // Keep the token for as long as it is already overdue. That doubles the interval each
            // time, so token requests become rarer.
            Some((_, Some(end))) => {
                end.until(requested_at).max(MIN_RENEWAL_INTERVAL).min(policy.default_lifetime)
            }
            _ => policy.default_lifetime,
        };
        let (lifetime, dating) = match token.lifetime() {
            Some(hint) if token.has_lifetime_hint() && same.is_some() => {
                (hint.min(guess), Dating::Guessed)
            }
            Some(stated) => (stated, Dating::Stated),
            None => (guess, Dating::Guessed),
        };
        Issued { token, requested_at, lifetime, dating }
    }

    pub(super) fn install(&mut self, issued: Issued, now: Moment, policy: &Policy) {
        let mut schedule = policy.schedule(issued.requested_at, issued.lifetime);
        let previous = self.held.as_ref();
        // The token was saved by a host whose clock is ahead, so its age is unknown. Renew it at
        // once, but only if it is our first token. If it replaces an earlier token of ours, it must
        // be recent. Renewing in that case too would make the two hosts replace each other's token
        // for ever.
        if issued.dating == Dating::StoredInTheFuture && previous.is_none() {
            schedule.renew_at = now;
        }
        if issued.is_from_store() && now.reached(schedule.renew_at) {
            // The stored token is already due for renewal. This process may be a short-lived
            // command that would exit during a background renewal, so make requests wait for it.
            schedule.wait_at = now;
        } else if previous.is_some_and(|held| schedule.ends_with(&held.schedule)) {
            // The new token expires no later than the old one, so renewing early gains nothing with
            // this server. Postpone the next renewal until the expiry margin.
            schedule.renew_at = schedule.wait_at.later(now.plus(MIN_RENEWAL_INTERVAL));
        }
        let same = previous.filter(|held| held.token.value.secret() == issued.token.secret());
        let stated_end = if issued.dating == Dating::Guessed {
            same.and_then(|held| held.stated_end)
        } else {
            Some(schedule.expires_at)
        };
        let ignore_refusals_until = same.map(|_| now.plus(MIN_RENEWAL_INTERVAL));
        match ignore_refusals_until {
            Some(moment) => schedule.renew_at = schedule.renew_at.later(moment),
            None => {
                self.last_generation += 1;
                self.budget.note_new_token();
            }
        }
        let token = issued.token.with_lifetime(issued.lifetime);
        let token = token.with_expiry(schedule.expires_at.system_time());
        self.held = Some(HeldToken {
            token: PreparedToken::new(token, self.last_generation, self.pooling.header_stripes()),
            schedule,
            status: TokenStatus::Good,
            stated_end,
            ignore_refusals_until,
            has_had_a_401: false,
            skip_in_next_token_call: false,
        });
        self.backoff = None;
    }
}
