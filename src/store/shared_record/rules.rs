//! The decisions of the protocol, and the few rules that are the same for every client.
//!
//! Each decision is a pure function of the record, what this process knows, and the time.

use std::time::{Duration, SystemTime};

use secrecy::{ExposeSecret, SecretString};

use super::known::{Known, Unsaved};
use crate::{
    common::time::Moment,
    error::{Error, ErrorKind},
    policy::Policy,
    refresh_token::{Held, Holders},
    store::{
        backend::LeaseKind,
        credential::CredentialCheck,
        record::{CLOCK_SKEW, Claim, Record},
        waiting::Reading,
    },
    token::Issued,
};

/// The decisions that differ between a signed-in client (`SignedIn`) and any other (`WithGrant`).
pub(super) trait Rules: Sync {
    /// What a process that needs a token copies from the record. This is applied before `reading`.
    fn adoption(&self, record: &Record, process: &Process<'_>) -> Adoption;

    /// Whether the record supplies the result (a token or an error), or the process must take the
    /// lease and fetch.
    fn reading(&self, record: &Record, process: &Process<'_>) -> Reading<Result<Issued, Error>>;

    /// The record to write before a fetch, with our claim in it, and what happens to our refresh
    /// token. If this returns an error, nothing is written, and `without_store` decides whether to
    /// fetch anyway.
    fn claiming(
        &self,
        record: Record,
        process: &Process<'_>,
        urgency: Urgency,
    ) -> Result<(Record, Custody), Error>;

    /// Called when the process could not write its claim. `Ok` means fetch anyway, and `Err` fails
    /// the fetch.
    fn without_store(&self, store_error: Error, process: &Process<'_>) -> Result<Custody, Error>;

    /// Decides how to save. Returns what to adopt, and the record to write. With `None`, nothing is
    /// written, because this process's unsaved results are out of date.
    fn saving(
        &self,
        record: &Record,
        process: &Process<'_>,
        unsaved: Unsaved,
    ) -> (Adoption, Option<Record>);

    /// What `revoke` does with the record.
    fn clearing(&self, record: &Record, process: &Process<'_>) -> Clearing;
}

/// What a process copies (adopts) from the record into its own state. See `SharedRecord::adopt`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Adoption {
    Nothing,
    /// The record's refresh token, unless this process has had that token before.
    RefreshToken,
    /// The record's refresh token, as for `RefreshToken`, and also its sign-in id.
    SameSignIn,
    /// The user has signed in or out in another process. Forget all tokens of the earlier sign-in,
    /// and then adopt as for `SameSignIn`.
    OtherSignIn,
}

/// Whether a refresh can be put off while another process may have an unsaved successor.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Urgency {
    /// The current access token is not marked as refused or invalidated, and has more than twice
    /// `Policy::longest_backoff` left. So the refresh can fail now and be retried later.
    CanWait,
    Urgent,
}

/// Who may send this process's refresh token, as decided just before a fetch. For a signed-in
/// client it is always `Unchanged`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Custody {
    Unchanged,
    /// We removed the refresh token from the record, so no other process will send it.
    Exclusive,
    /// Another process may send the refresh token, so we drop our copy and use the client's own
    /// grant.
    LeftToOthers,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Clearing {
    /// Empty the record and then revoke, so the record is emptied even if the revocation fails. The
    /// `SignOutMarker` says whether to leave a marker in the emptied record.
    EmptyFirst(SignOutMarker),
    /// Revoke first, and empty the record only if the server accepts the revocation. A sign-out
    /// marker is then left only for `SignOutMarker::Always`.
    RevokeFirst(SignOutMarker),
    /// Leave the record as it is, because its tokens were fetched with another credential.
    Leave,
}

/// When to leave a sign-out marker: a new sign-in id in the emptied record, by which other
/// processes notice the sign-out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum SignOutMarker {
    Always,
    IfRevokingFails,
    Never,
}

/// A snapshot of this process's state, which is the input to every rule.
pub(super) struct Process<'a> {
    /// Identifies this process's claims, as `Claim::by`.
    pub(super) id: u32,
    pub(super) now: Moment,
    pub(super) credential: &'a CredentialCheck,
    /// See `StoreKey::target`.
    pub(super) target: Option<&'a str>,
    pub(super) known: &'a Known,
    pub(super) refresh_token: Option<Held>,
    pub(super) policy: &'a Policy,
    pub(super) lease_kind: LeaseKind,
}

impl Process<'_> {
    /// The record's access token, if it is unexpired, was fetched with our credential and for our
    /// API, and is not one that this process has had before.
    pub(super) fn new_access_token(&self, record: &Record) -> Option<Issued> {
        let issued = record.access_for(self.target)?.to_issued(self.now)?;
        let is_new = !self.known.access_tokens.contains(issued.token.secret());
        (is_new && self.credential.owns_tokens(record)).then_some(issued)
    }

    /// Whether the record's tokens are ours to revoke. They are if they were fetched with our
    /// credential, or if this process has had the access token, as when its secret has changed
    /// since.
    pub(super) fn may_revoke(&self, record: &Record) -> bool {
        let access = record.access.as_ref();
        self.credential.owns_tokens(record)
            || access.is_some_and(|stored| self.known.access_tokens.contains(stored.token.secret()))
    }

    /// Whether `refresh_token` is the one that this process holds.
    pub(super) fn holds(&self, refresh_token: Option<&SecretString>) -> bool {
        let both = refresh_token.zip(self.refresh_token.as_ref());
        both.is_some_and(|(other, held)| other.expose_secret() == held.secret.expose_secret())
    }

    pub(super) fn refresh_secret(&self) -> Option<SecretString> {
        self.refresh_token.as_ref().map(|held| held.secret.clone())
    }

    /// Whether we hold a refresh token that other processes may hold too.
    pub(super) fn shares_refresh_token(&self) -> bool {
        self.refresh_token.as_ref().is_some_and(|held| held.holders == Holders::Shared)
    }

    pub(super) fn claim_for(&self, time: Duration) -> Claim {
        let until = self.now.plus(time).system_time();
        Claim { by: self.id, until, term: self.policy.lease_term(), probed_until: None }
    }

    /// The error to fail a fetch with, if the record has a running `Retry-After` for our
    /// credential.
    pub(super) fn retry_after_error(&self, record: &Record) -> Option<Error> {
        let wait = self.time_until(record.retry_after_until?)?;
        let message = format!("the server told another process to wait; {wait:.0?} is left");
        let error = Error::plain(ErrorKind::RateLimited, message).with_retry_after(wait);
        self.credential.owns_retry_after(record).then_some(error)
    }

    /// Removes the record's `Retry-After` if it has ended. Then merges in `until`, which is the end
    /// of a `Retry-After` that this process received.
    pub(super) fn merge_retry_after(&self, record: &mut Record, until: Option<SystemTime>) {
        record.retry_after_until =
            record.retry_after_until.filter(|&end| self.time_until(end).is_some());
        if until.is_none() {
            return;
        }
        // A record has room for one `Retry-After`. If the stored one is for our credential, keep
        // the later of the two. If it is for another credential, replace it only if the record's
        // tokens are ours.
        let is_owner = self.credential.owns_tokens(record) && record.has_token();
        if self.credential.owns_retry_after(record) {
            record.retry_after_until = record.retry_after_until.max(until);
        } else if record.retry_after_until.is_none() || is_owner {
            record.retry_after_until = until;
        } else {
            return;
        }
        record.retry_after_check.clone_from(&self.credential.0);
    }

    /// The record as a revocation leaves it: empty, except for a `Retry-After` that is still
    /// running.
    pub(super) fn emptied(&self, record: Record) -> Record {
        let Record { retry_after_until, retry_after_check, .. } = record;
        let mut emptied = Record { retry_after_until, retry_after_check, ..Record::default() };
        self.merge_retry_after(&mut emptied, None);
        emptied
    }

    /// The time left of a `Retry-After` that ends at `end`. `None` if it has ended, or if it is
    /// implausibly long: more than `longest_retry_after` plus `CLOCK_SKEW`.
    fn time_until(&self, end: SystemTime) -> Option<Duration> {
        let wait = end.duration_since(self.now.system_time()).ok()?;
        (!wait.is_zero() && wait <= self.policy.longest_retry_after + CLOCK_SKEW).then_some(wait)
    }
}

#[cfg(test)]
mod tests {
    use crate::store::shared_record::testing::*;

    #[test]
    fn a_record_keeps_one_wait_and_prefers_that_of_its_owner() {
        // Each case has the stored record, the `Retry-After` that we received in seconds, and the
        // expected record after the merge. `testing.rs` explains the `name=value` notation.
        let cases = [
            ("", Some(60), "wait=60 waiter=us"),
            ("wait=90 waiter=us", Some(60), "wait=90 waiter=us"),
            ("wait=30 waiter=us", Some(60), "wait=60 waiter=us"),
            ("wait=90 waiter=them", Some(60), "wait=90 waiter=them"),
            ("wait=0 waiter=them", Some(60), "wait=60 waiter=us"),
            ("rt=1 owner=us wait=90 waiter=them", Some(60), "rt=1 owner=us wait=60 waiter=us"),
            ("wait=90 waiter=them", None, "wait=90 waiter=them"),
            ("wait=0", None, ""),
            ("wait=9999999", None, ""),
        ];
        for (before, told, after) in cases {
            let mut record = record(before);
            process("", |process| process.merge_retry_after(&mut record, told.map(in_seconds)));
            assert_eq!(describe(&record), after, "{before}");
        }
    }

    #[test]
    fn only_a_running_wait_outlasts_a_revocation() {
        for (before, after) in [("at=1 rt=1 id=5 claim=them wait=9", "wait=9"), ("rt=1 wait=0", "")]
        {
            assert_eq!(describe(&process("", |process| process.emptied(record(before)))), after);
        }
    }
}
