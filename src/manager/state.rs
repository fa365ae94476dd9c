//! What the manager knows, and every rule for changing it. Nothing here waits or does I/O.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use secrecy::SecretString;
use tokio::time::Instant;

use super::{
    budget::{Budget, BudgetVerdict},
    decision::{Caller, Decision},
    flight::{Flight, Place, Renewal},
    queue::FetchQueue,
    revocation::Unrevoked,
    sign_in::SignIn,
    slot::{Generation, PreparedToken},
    stats::Stats,
    task::Task,
};
use crate::{
    common::{
        policy::{Policy, Rate, Schedule},
        refresh_token::RefreshToken,
        stripes,
        time::Moment,
    },
    error::{Error, ErrorKind},
    token::{Issued, Token},
};

/// The longest that a request waits for a better token while it could go with the present one.
const WAIT_FOR_BETTER_TOKEN: Duration = Duration::from_secs(3);

/// The pause after a renewal that gained nothing.
const LEAST_GAP: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct State {
    held: Option<Held>,
    last_generation: Generation,
    backoff: Option<Backoff>,
    /// The last renewal's runtime did not last. Callers see the next one to its end.
    was_interrupted: bool,
    pub(super) task: Option<Arc<Task>>,
    renewal: Option<Renewal>,
    /// How many callers are waiting for a token.
    pub(super) callers: usize,
    pub(super) queue: Option<Arc<dyn FetchQueue>>,
    /// The revocation that is next, and the one that is running.
    pub(super) revocation: Option<Flight>,
    pub(super) revoking: Option<Flight>,
    /// The sign-ins that are next, oldest first, and the one that is being saved.
    pub(super) sign_ins: VecDeque<SignIn>,
    signing_in: Option<Flight>,
    pub(super) flush: Option<Flight>,
    /// Refresh tokens that `on_refresh_token` has yet to take, oldest first.
    pub(super) undelivered: VecDeque<SecretString>,
    budget: Budget,
    pub(super) unrevoked: Unrevoked,
    pub(super) stats: Stats,
}

struct Held {
    token: Arc<PreparedToken>,
    schedule: Schedule,
    status: Status,
    /// When the server last said that this token ends.
    stated_end: Option<Moment>,
    /// Refusals before this moment cause no fetch.
    settles_at: Option<Moment>,
    was_refused: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Status {
    Good,
    /// To be replaced, but better than nothing: other routes may still accept it.
    Refused,
    /// Never to be sent again. It is held only so that `revoke` can find it.
    Invalidated,
}

/// A run of failed fetches.
pub(super) struct Backoff {
    failures: u32,
    latest: Error,
    until: Moment,
}

/// What the worker is to do next.
pub(super) enum Job {
    Revoke,
    SignIn { token: Token, at: Moment },
    Renew { reason: &'static str, is_urgent: bool },
    Save,
}

impl State {
    /// Starts a renewal if one is due and the source is not being left alone.
    pub(super) fn start_renewal_if_due(&mut self, now: Moment) {
        if self.renewal.is_some() || self.backing_off(now).is_some() || !self.is_due(now) {
            return;
        }
        self.renewal = Some(Renewal::new());
        let is_doubtful = self.usable(now).is_some_and(|held| {
            held.status == Status::Refused || now.reached(held.schedule.wait_at)
        });
        if is_doubtful || self.was_interrupted {
            self.make_requests_wait(now);
        }
    }

    /// Makes requests wait for the renewal, although they could use the token that is held.
    fn make_requests_wait(&mut self, now: Moment) {
        let Some(left) = self.expires_in(now) else { return };
        let wait = if self.was_interrupted {
            // Nothing but a waiting caller may keep the renewal's runtime going.
            left
        } else if self.backoff.is_none() {
            WAIT_FOR_BETTER_TOKEN.min(left / 2)
        } else {
            // The source has been failing, so a better token is not likely to come.
            return;
        };
        if let Some(renewal) = &mut self.renewal {
            renewal.awaited_until.get_or_insert_with(|| Instant::now() + wait);
        }
    }

    /// Decides which token a request may use. Every request and every caller of `token` or
    /// `current` gets its answer from here, or from the slot, which caches that answer.
    pub(super) fn decide(&self, caller: Caller, now: Moment) -> Decision {
        if let Some(held) = &self.held
            && let Some((generation, waiting_since)) = caller.waited_for
            && held.token.generation == generation
            && held.status == Status::Good
            && !waiting_since.reached(held.schedule.expires_at)
        {
            return Decision::Use { token: held.token.clone(), until: now };
        }

        let was_refused_to_caller = |held: &Held| {
            held.status == Status::Refused && caller.refused == Some(held.token.generation)
        };
        let Some(held) = self.usable(now).filter(|held| !was_refused_to_caller(held)) else {
            return match (&self.renewal, self.backing_off(now)) {
                (Some(renewal), _) => {
                    Decision::Wait { flight: renewal.flight.clone(), at_most_until: None }
                }
                (None, Some(backoff)) => Decision::Fail(Some(backoff.latest.clone())),
                (None, None) => Decision::Fail(None),
            };
        };

        // The answer holds until the token expires, or until a request should start a renewal.
        let until = match (&self.renewal, self.backing_off(now)) {
            (Some(renewal), _) if renewal.is_awaited() && !caller.cannot_wait => {
                let flight = renewal.flight.clone();
                return Decision::Wait { flight, at_most_until: renewal.awaited_until };
            }
            // `token` must not find this one in the slot.
            (Some(renewal), _) if renewal.reported_refusal.is_some() => now,
            (Some(_), _) => held.schedule.expires_at,
            (None, Some(backoff)) => backoff.until,
            (None, None) if held.status == Status::Refused => now,
            (None, None) => held.schedule.renew_at,
        };
        Decision::Use { token: held.token.clone(), until: until.earlier(held.schedule.expires_at) }
    }

    /// The number of this token, if it is the one that is held.
    pub(super) fn generation_of(&self, token: &Token) -> Option<Generation> {
        let held = self.held.as_ref()?;
        (held.token.value.secret() == token.secret()).then_some(held.token.generation)
    }

    /// Returns whether a token other than `refused` is held or is being fetched.
    ///
    /// The caller's next call of `token` cannot say which token was refused to it, so the renewal
    /// remembers that.
    pub(super) fn await_replacement_of(&mut self, refused: &Token, now: Moment) -> bool {
        let generation = self.generation_of(refused);
        if generation.is_none() && self.usable(now).is_some() {
            return true;
        }
        let Some(renewal) = &mut self.renewal else { return false };
        renewal.reported_refusal = generation.or(renewal.reported_refusal);
        true
    }

    pub(super) fn renewal(&self) -> Option<&Renewal> {
        self.renewal.as_ref()
    }

    pub(super) fn note_caller_left(&mut self) {
        self.callers -= 1;
        if self.callers == 0 {
            self.note_disinterest(|renewal| renewal.has_lost_a_caller = true);
        }
    }

    /// The process is about to exit, so a fetch that is still queued should not begin.
    pub(super) fn note_flush(&mut self) {
        self.note_disinterest(|renewal| renewal.is_flushed = true);
    }

    fn note_disinterest(&mut self, note: impl FnOnce(&mut Renewal)) {
        if let (Some(renewal), Some(task)) = (&mut self.renewal, &self.task) {
            note(renewal);
            if renewal.place == Place::InQueue {
                task.wake.notify_one();
            }
        }
    }

    /// Returns whether the renewal is still worth its place in the queue. If not, it is dropped.
    pub(super) fn stay_in_queue(&mut self, now: Moment) -> bool {
        let has_token = self.usable(now).is_some();
        let Some(renewal) = &mut self.renewal else { return false };
        // With a token, the renewal is ahead of time, and no caller is meant to wait for it.
        let is_abandoned = renewal.has_lost_a_caller && !has_token;
        // The worker does one thing at a time. Callers that are waiting will ask again.
        let is_in_the_way = self.revocation.is_some() || !self.sign_ins.is_empty();
        let is_unwanted =
            is_in_the_way || (self.callers == 0 && (is_abandoned || renewal.is_flushed));
        renewal.place = if is_unwanted { Place::Dropped } else { Place::InQueue };
        !is_unwanted
    }

    pub(super) fn leave_queue(&mut self) {
        if let Some(renewal) = &mut self.renewal {
            renewal.place = Place::RunningSince(Instant::now());
        }
    }

    /// Returns what the budget said, and whether this is the token's first refusal. `None` if the
    /// token has been given up already.
    pub(super) fn refuse(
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
        let is_first = !std::mem::replace(&mut held.was_refused, true);
        if let BudgetVerdict::Granted { .. } = verdict {
            held.status = Status::Refused;
            self.stats.refused_tokens += 1;
            self.make_requests_wait(now);
        }
        Some((verdict, is_first))
    }

    pub(super) fn accept(&mut self, token: Generation, refund: bool) {
        if refund {
            self.budget.refund();
        }
        if token == self.last_generation {
            self.budget.note_accepted();
        }
    }

    pub(super) fn awaiting_acceptance(&self) -> Generation {
        if self.budget.awaits_acceptance() { self.last_generation } else { 0 }
    }

    pub(super) fn flights(&self) -> impl Iterator<Item = &Flight> {
        self.running().chain(&self.flush)
    }

    /// The revocations, the sign-ins and the renewal.
    pub(super) fn running(&self) -> impl Iterator<Item = &Flight> {
        let renewal = self.renewal.as_ref().map(|renewal| &renewal.flight);
        let sign_ins = self.signing_in.iter().chain(self.sign_ins.iter().map(|next| &next.flight));
        self.revoking.iter().chain(&self.revocation).chain(sign_ins).chain(renewal)
    }

    /// With `None`, the worker is to end. No fetch starts while a revocation is waiting.
    pub(super) fn next_job(
        &mut self,
        has_unsaved: bool,
        now: Moment,
        policy: &Policy,
    ) -> Option<Job> {
        self.revoking = self.revocation.take();
        if self.revoking.is_some() {
            Some(Job::Revoke)
        } else if let Some(SignIn { token, at, flight }) = self.sign_ins.pop_front() {
            self.signing_in = Some(flight);
            Some(Job::SignIn { token, at })
        } else if self.renewal.is_some() {
            let is_good = self.held.as_ref().is_some_and(|held| held.status == Status::Good);
            let can_wait = is_good && self.expires_in(now) > Some(policy.longest_backoff * 2);
            Some(Job::Renew { reason: self.reason_to_renew(now), is_urgent: !can_wait })
        } else if has_unsaved || self.flush.is_some() {
            Some(Job::Save)
        } else {
            self.task = None;
            None
        }
    }

    /// After a failure, returns how long no other renewal will start.
    pub(super) fn end_renewal(
        &mut self,
        result: Result<Issued, Error>,
        refresh_token: &RefreshToken,
        now: Moment,
        policy: &Policy,
    ) -> Option<Duration> {
        let renewal = self.renewal.take()?;
        let mut pause = None;
        let outcome = match result {
            Ok(issued) if self.revocation.is_some() => {
                self.unrevoked.add(Some(&issued.token), refresh_token.take());
                Ok(None)
            }
            Ok(issued) => {
                let is_fetched = !issued.from_store;
                self.install(issued, now, policy);
                Ok(is_fetched.then_some(self.last_generation))
            }
            // That is no failure of the source. A caller that has come since then asks again.
            Err(error)
                if renewal.place == Place::Dropped && error.kind() == ErrorKind::Interrupted =>
            {
                Ok(None)
            }
            Err(error) => {
                let failures =
                    self.backoff.as_ref().map_or(1, |run| run.failures.saturating_add(1));
                let wait = *pause.insert(policy.backoff(failures, &error));
                self.backoff =
                    Some(Backoff { failures, latest: error.clone(), until: now.plus(wait) });
                Err(error)
            }
        };
        self.was_interrupted = false;
        renewal.flight.finish(outcome);
        pause
    }

    pub(super) fn end_sign_in(
        &mut self,
        issued: Option<Issued>,
        mut result: Result<(), Error>,
        now: Moment,
        policy: &Policy,
    ) {
        match issued {
            Some(issued) if self.revocation.is_some() => {
                self.unrevoked.add(Some(&issued.token), None);
                result = Err(signed_out_meanwhile());
            }
            Some(issued) => {
                // The earlier token may be another person's, and has no bearing on this one.
                self.held = None;
                self.install(issued, now, policy);
                if let Some(renewal) = self.renewal.take() {
                    renewal.flight.finish(Ok(None));
                }
            }
            None => {}
        }
        if let Some(flight) = self.signing_in.take() {
            flight.finish(result.map(|()| None));
        }
    }

    /// A revocation also covers the sign-ins that were asked for before it.
    pub(super) fn retire_sign_ins(&mut self) {
        for SignIn { mut token, flight, .. } in self.sign_ins.drain(..) {
            let refresh_token = token.take_refresh_token();
            self.unrevoked.add(Some(&token), refresh_token);
            flight.finish(Err(signed_out_meanwhile()));
        }
    }

    /// Ends every flight of a worker that will not go on, and returns its task. That says nothing
    /// about the source, so it starts no backoff.
    pub(super) fn interrupt(
        &mut self,
        error: Error,
        refresh_token: &RefreshToken,
    ) -> Option<Arc<Task>> {
        self.was_interrupted |= self.renewal.is_some();
        if self.revocation.is_some() {
            self.retire(refresh_token);
        }
        for flight in self.flights() {
            flight.finish(Err(error.clone()));
        }
        self.sign_ins.clear();
        self.renewal = None;
        for flight in
            [&mut self.revoking, &mut self.revocation, &mut self.signing_in, &mut self.flush]
        {
            *flight = None;
        }
        self.task.take()
    }

    /// Gives a token its lifetime. A guess never lengthens the life of the token that is held.
    pub(super) fn date(&self, token: Token, requested_at: Moment, policy: &Policy) -> Issued {
        let same = self.held.as_ref().filter(|held| held.token.value.secret() == token.secret());
        let guess = match same
            .map(|held| (requested_at.until(held.schedule.expires_at), held.stated_end))
        {
            Some((left, _)) if !left.is_zero() => left,
            // The server still hands it out after its end, so ask again, ever more seldom.
            Some((_, Some(end))) => {
                end.until(requested_at).max(LEAST_GAP).min(policy.default_lifetime)
            }
            _ => policy.default_lifetime,
        };
        let (lifetime, is_guess) = match token.lifetime() {
            Some(hint) if token.has_lifetime_hint() && same.is_some() => (hint.min(guess), true),
            Some(stated) => (stated, false),
            None => (guess, true),
        };
        Issued { token, requested_at, lifetime, is_guess, from_store: false }
    }

    fn install(&mut self, issued: Issued, now: Moment, policy: &Policy) {
        let mut schedule = policy.schedule(issued.requested_at, issued.lifetime);
        let previous = self.held.as_ref();
        if issued.from_store && now.reached(schedule.renew_at) {
            // Likely a short-lived command, which would exit in the middle of a background renewal.
            schedule.wait_at = now;
        } else if previous.is_some_and(|held| schedule.ends_with(&held.schedule)) {
            // Renewing early has gained nothing, and would not next time.
            schedule.renew_at = schedule.wait_at.later(now.plus(LEAST_GAP));
        }
        let same = previous.filter(|held| held.token.value.secret() == issued.token.secret());
        let stated_end = if issued.is_guess {
            same.and_then(|held| held.stated_end)
        } else {
            Some(schedule.expires_at)
        };
        let settles_at = same.map(|_| now.plus(LEAST_GAP));
        match settles_at {
            Some(moment) => schedule.renew_at = schedule.renew_at.later(moment),
            None => {
                self.last_generation += 1;
                self.budget.note_new_token();
            }
        }
        let token = issued.token.with_lifetime(issued.lifetime);
        let token = token.with_expiry(schedule.expires_at.system_time());
        // A manager that has a queue is one of many, so its memory matters more.
        let stripes = if self.queue.is_some() { stripes::FEW } else { stripes::count() };
        self.held = Some(Held {
            token: PreparedToken::new(token, self.last_generation, stripes),
            schedule,
            status: Status::Good,
            stated_end,
            settles_at,
            was_refused: false,
        });
        self.backoff = None;
    }

    pub(super) fn invalidate(&mut self) {
        if let Some(held) = &mut self.held {
            held.status = Status::Invalidated;
        }
    }

    /// Takes both tokens out of use, to be revoked.
    pub(super) fn retire(&mut self, refresh_token: &RefreshToken) {
        let held = self.held.take();
        self.unrevoked.add(held.as_ref().map(|held| &held.token.value), refresh_token.take());
        self.undelivered.clear();
    }

    pub(super) fn expires_in(&self, now: Moment) -> Option<Duration> {
        self.usable(now).map(|held| now.until(held.schedule.expires_at))
    }

    fn reason_to_renew(&self, now: Moment) -> &'static str {
        match self.held.as_ref().map(|held| held.status) {
            None => "no token",
            Some(Status::Refused) => "refused",
            Some(Status::Invalidated) => "invalidated",
            Some(Status::Good) if self.usable(now).is_some() => "renewal",
            Some(Status::Good) => "expired",
        }
    }

    fn usable(&self, now: Moment) -> Option<&Held> {
        self.held.as_ref().filter(|held| {
            held.status != Status::Invalidated && !now.reached(held.schedule.expires_at)
        })
    }

    fn is_due(&self, now: Moment) -> bool {
        self.usable(now).is_none_or(|held| {
            held.status == Status::Refused || now.reached(held.schedule.renew_at)
        })
    }

    pub(super) fn backing_off(&self, now: Moment) -> Option<&Backoff> {
        self.backoff.as_ref().filter(|backoff| !now.reached(backoff.until))
    }
}

fn signed_out_meanwhile() -> Error {
    Error::plain(ErrorKind::Interrupted, "`revoke` was called before the sign-in had been saved")
}
