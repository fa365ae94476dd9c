//! What a signed-in client does with the record.
//!
//! Such a client can get an access token only with its refresh token, and many servers end the
//! sign-in if a refresh token is sent twice. So:
//!
//! - The refresh token stays in the record until its successor replaces it.
//! - A refresh token that other processes may hold is sent only under the lease.
//! - A process that cannot save a successor keeps both the lease and its claim until it can.

use secrecy::ExposeSecret;

use super::{
    known::{KnownSignIn, Unsaved},
    rules::{Adoption, Clearing, Custody, Process, Rules, SignOutMarker, Urgency},
};
use crate::{
    error::{Error, ErrorKind},
    refresh_token::Held,
    store::{backend::LeaseKind, record::Record, waiting::Reading},
    token::Issued,
};

pub(super) struct SignedIn;

impl Rules for SignedIn {
    /// Unlike `WithGrant`, this ignores the credential check. A sign-in must survive a change of
    /// client secret, and a client with a wrong secret cannot use the refresh token anyway.
    fn adoption(&self, record: &Record, process: &Process<'_>) -> Adoption {
        use KnownSignIn::{NotRead, Saving, Stored, Unsaved};
        match (process.known.sign_in, record.sign_in_id) {
            (known, Some(stored)) if known.id() == Some(stored) => Adoption::SameSignIn,
            (Unsaved(ours), Some(stored)) if stored.is_later_than(ours, process.now) => {
                Adoption::OtherSignIn
            }
            // The user has just signed in through this process, and that sign-in will overwrite the
            // record.
            (Saving(_) | Unsaved(_), _) => Adoption::Nothing,
            // The record has no sign-in id. A sign-out would have left a marker, so either the
            // store lost the record or the sign-in never had an id. Keep our sign-in.
            (Stored(_), None) => Adoption::RefreshToken,
            (Stored(_), Some(_)) => Adoption::OtherSignIn,
            // At the first read, a stored sign-in overrides the builder's `refresh_token`. A
            // sign-out marker does not.
            (NotRead, Some(_)) if record.has_token() => Adoption::OtherSignIn,
            (NotRead, _) => Adoption::SameSignIn,
        }
    }

    fn reading(&self, record: &Record, process: &Process<'_>) -> Reading<Result<Issued, Error>> {
        if process.known.sign_in.is_new() {
            Reading::NeedsLease
        } else if let Some(issued) = process.new_access_token(record) {
            Reading::Answer(Ok(issued))
        } else if process.refresh_token.as_ref().is_none_or(Held::is_invalid) {
            Reading::Answer(Err(Error::not_signed_in()))
        } else if let Some(error) = process.retry_after_error(record) {
            Reading::Answer(Err(error))
        } else if may_have_successor(record, process) {
            Reading::NeedsAbandonedLease
        } else {
            Reading::NeedsLease
        }
    }

    fn claiming(
        &self,
        mut record: Record,
        process: &Process<'_>,
        urgency: Urgency,
    ) -> Result<(Record, Custody), Error> {
        // The claimant did not respond to our probe, but it may still come back and save a
        // successor. While our access token is good, fail this refresh rather than send a refresh
        // token that may be spent.
        if may_have_successor(&record, process) && urgency == Urgency::CanWait {
            let message = "another process has not saved the result of its refresh";
            return Err(Error::plain(ErrorKind::Store, message));
        }
        record.claim = Some(process.claim_for(process.policy.longest_fetch_of_sign_in()));
        Ok((record, Custody::Unchanged))
    }

    fn without_store(&self, store_error: Error, process: &Process<'_>) -> Result<Custody, Error> {
        if process.refresh_token.is_none() {
            Err(store_error)
        } else if process.shares_refresh_token() {
            Err(store_error.with_hint(
                "the refresh token is not used until the store is in order, \
                 since using it twice can end the sign-in for good",
            ))
        } else {
            Ok(Custody::Unchanged)
        }
    }

    fn saving(
        &self,
        record: &Record,
        process: &Process<'_>,
        unsaved: Unsaved,
    ) -> (Adoption, Option<Record>) {
        let adoption = self.adoption(record, process);
        let base = match adoption {
            Adoption::Nothing => Some(Record::default()),
            Adoption::OtherSignIn => None,
            // Another process saved a successor while we did not hold the lease. Keep that one.
            _ if has_successor(record, process) => None,
            _ => Some(record.clone()),
        };
        (adoption, base.map(|base| with_results(base, process, unsaved)))
    }

    fn clearing(&self, record: &Record, process: &Process<'_>) -> Clearing {
        // Without a sign-out marker, other processes would assume that the store had lost the
        // record, and would keep their tokens. A sign-in that began from an initial refresh token
        // has no id. It needs a marker only if the revocation fails, since its refresh token then
        // still works.
        let has_id = record.sign_in_id.or(process.known.sign_in.id()).is_some();
        let marker = if has_id { SignOutMarker::Always } else { SignOutMarker::IfRevokingFails };
        if process.may_revoke(record) {
            Clearing::EmptyFirst(marker)
        } else {
            // The record was saved with another secret. Only the server can tell whether our secret
            // is valid, so keep the record unless the server accepts our revocation.
            Clearing::RevokeFirst(marker)
        }
    }
}

/// Whether another process may have spent our refresh token, and may still save the successor even
/// though the lease is free.
///
/// That can happen only with a lease that expires. A live process never loses an OS lock, so if a
/// `LeaseKind::Lock` is free, the claimant is dead.
fn may_have_successor(record: &Record, process: &Process<'_>) -> bool {
    process.lease_kind == LeaseKind::Expiring
        && process.shares_refresh_token()
        && record.claim.is_some_and(|claim| claim.by != process.id)
}

/// Whether the record holds a refresh token that this process has never had, so that another
/// process must have saved it.
fn has_successor(record: &Record, process: &Process<'_>) -> bool {
    let Some(stored) = &record.refresh_token else { return false };
    !process.known.refresh_tokens.contains(stored.expose_secret()) && !process.holds(Some(stored))
}

/// Returns `record` with our unsaved results merged in.
fn with_results(mut record: Record, process: &Process<'_>, unsaved: Unsaved) -> Record {
    process.merge_retry_after(&mut record, unsaved.retry_after_until);
    let check = process.credential.0.clone();
    if unsaved.access.is_some() {
        record.access = unsaved.access;
        record.refresh_token = process.refresh_secret().or(record.refresh_token);
        record.sign_in_id = record.sign_in_id.or(process.known.sign_in.id());
        record.credential_check = check;
        return record;
    }
    // The fetch failed, but its response may still have carried a successor. If we hold a refresh
    // token that no other process has, save it, so that it is not lost.
    if !process.shares_refresh_token() {
        record.refresh_token = process.refresh_secret().or(record.refresh_token);
    }
    if record.access.is_none() && process.credential.owns_tokens(&record) {
        record.credential_check = check;
    }
    record
}

#[cfg(test)]
mod tests {
    //! `testing.rs` explains the notation.

    use super::*;
    use crate::store::shared_record::testing::*;

    #[test]
    fn adoption() {
        let cases = [
            ("", "", Adoption::SameSignIn),
            ("rt=1 owner=them", "", Adoption::SameSignIn),
            ("rt=1 id=5", "", Adoption::OtherSignIn),
            ("id=5", "", Adoption::SameSignIn),
            ("rt=2 id=5", "stored=5", Adoption::SameSignIn),
            ("rt=2 id=4", "stored=5", Adoption::OtherSignIn),
            ("id=6", "stored=5", Adoption::OtherSignIn),
            ("id=6", "stored=none", Adoption::OtherSignIn),
            ("", "stored=5", Adoption::RefreshToken),
            ("rt=1 id=6", "saving=5", Adoption::Nothing),
            ("rt=1 id=4", "unsaved=5", Adoption::Nothing),
            ("rt=1 id=5", "unsaved=5", Adoption::SameSignIn),
            ("rt=1 id=6", "unsaved=5", Adoption::OtherSignIn),
            ("rt=1 id=999999999", "unsaved=5", Adoption::Nothing),
        ];
        for (stored, known, expected) in cases {
            let adoption = process(known, |process| SignedIn.adoption(&record(stored), process));
            assert_eq!(adoption, expected, "{stored} / {known}");
        }
    }

    #[test]
    fn reading() {
        let cases = [
            ("at=1 rt=1", "shared=1", "use 1"),
            ("at=1", "", "use 1"),
            ("at=1 rt=1", "shared=1 had_at=1", "lease"),
            ("at=expired rt=1", "shared=1", "lease"),
            ("at=1 rt=1 owner=them", "shared=1", "lease"),
            ("at=1 rt=1 id=4", "own=2 unsaved=5", "lease"),
            ("id=5", "stored=5", "SignInRequired"),
            ("rt=1 wait=60", "shared=1", "RateLimited"),
            ("rt=1 wait=60 waiter=them", "shared=1", "lease"),
            ("rt=1 claim=them", "shared=1", "abandoned lease"),
            ("rt=1 claim=them", "shared=1 lease=lock", "lease"),
            ("rt=1 claim=them", "own=2", "lease"),
            ("rt=1 claim=us", "shared=1", "lease"),
        ];
        for (stored, known, expected) in cases {
            assert_eq!(reading_of(&SignedIn, stored, known), expected, "{stored} / {known}");
        }
    }

    #[test]
    fn claiming() {
        let cases = [
            ("at=1 rt=1", "shared=1", Urgency::CanWait, "at=1 rt=1 claim=us, Unchanged"),
            ("rt=1 claim=them", "shared=1", Urgency::CanWait, "Store"),
            ("rt=1 claim=them", "shared=1", Urgency::Urgent, "rt=1 claim=us, Unchanged"),
            (
                "rt=1 claim=them",
                "shared=1 lease=lock",
                Urgency::CanWait,
                "rt=1 claim=us, Unchanged",
            ),
        ];
        for (stored, known, urgency, expected) in cases {
            assert_eq!(
                claiming_of(&SignedIn, stored, known, urgency),
                expected,
                "{stored} / {known}"
            );
        }
    }

    #[test]
    fn without_store() {
        for (known, expected) in
            [("", None), ("shared=1", None), ("own=2", Some(Custody::Unchanged))]
        {
            assert_eq!(custody_without_store(&SignedIn, known), expected, "{known}");
        }
    }

    #[test]
    fn saving() {
        // Each case has the stored record, this process's state, its unsaved access token, and the
        // record that `saving` should write. `testing.rs` explains the `name=value` notation.
        let cases = [
            ("at=1 rt=1 id=5", "own=2 had_rt=1 stored=5", Some("2"), "at=2 rt=2 id=5 owner=us"),
            ("at=1 rt=1 owner=them", "own=2 had_rt=1", Some("2"), "at=2 rt=2 owner=us"),
            ("", "own=2 stored=5", Some("2"), "at=2 rt=2 id=5 owner=us"),
            ("at=1 rt=1 owner=them", "own=2 had_rt=1", None, "at=1 rt=2 owner=them"),
            ("rt=1 owner=them", "shared=1", None, "rt=1 owner=them"),
            ("", "shared=1", None, "owner=us"),
            ("at=1 rt=1 id=4 wait=9", "saving=5", Some("2"), "at=2 id=5 owner=us"),
            ("at=3 rt=3 id=5", "own=2 had_rt=1 stored=5", Some("2"), "nothing"),
            ("id=6", "own=2 stored=5", Some("2"), "nothing"),
        ];
        for (stored, known, access, expected) in cases {
            assert_eq!(saving_of(&SignedIn, stored, known, access), expected, "{stored} / {known}");
        }
    }

    #[test]
    fn clearing() {
        let cases = [
            ("rt=1 id=5 owner=us", "", Clearing::EmptyFirst(SignOutMarker::Always)),
            ("", "stored=5", Clearing::EmptyFirst(SignOutMarker::Always)),
            ("rt=1", "", Clearing::EmptyFirst(SignOutMarker::IfRevokingFails)),
            ("at=1 id=5 owner=them", "had_at=1", Clearing::EmptyFirst(SignOutMarker::Always)),
            ("at=1 id=5 owner=them", "", Clearing::RevokeFirst(SignOutMarker::Always)),
        ];
        for (stored, known, expected) in cases {
            let clearing = process(known, |process| SignedIn.clearing(&record(stored), process));
            assert_eq!(clearing, expected, "{stored} / {known}");
        }
    }
}
