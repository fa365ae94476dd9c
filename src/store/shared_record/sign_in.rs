//! Saving a new sign-in, and following one that another process has saved.

use std::{mem, time::UNIX_EPOCH};

use super::{Local, SharedRecord, Unsaved};
use crate::{
    common::sync::lock,
    error::Error,
    store::{
        bounded::Lease, credential::CredentialCheck, record::Record, unique_id::unique_id,
        waiting::Reading,
    },
    token::Issued,
};

/// How many of the lowest bits of a sign-in's id are random.
const RANDOM_BITS: u32 = 20;

/// Which sign-in this process's tokens belong to, by the id that the record has for it.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum KnownSignIn {
    /// The record has not been read yet, so a refresh token is only the client's starting value.
    #[default]
    NotRead,
    /// A record that was begun from a starting value has no id.
    Stored(Option<u64>),
    /// A person has signed in here, and `sign_in` is replacing whatever the record holds.
    Saving(u64),
    /// That save has failed. It is tried again unless somebody has signed in or out since.
    Unsaved(u64),
}

/// How a record stands to this process's sign-in.
#[derive(PartialEq)]
pub(super) enum Standing {
    Same,
    /// The record was the newer one, and this process now follows it.
    Followed,
    /// The record is to be replaced, and nothing in it may be used.
    Outdated,
}

impl SharedRecord {
    /// Replaces the whole record. The refresh token of `issued` must be the one that is held. After
    /// an error, the save is tried again like any other.
    pub(crate) async fn sign_in(
        &self,
        lease: &mut Lease,
        credential_digest: Option<[u8; 32]>,
        issued: &Issued,
    ) -> Result<(), Error> {
        let credential = CredentialCheck::new(&self.store.key, credential_digest);
        let mut local =
            Local { sign_in: KnownSignIn::Saving(self.new_sign_in_id()), ..Local::default() };
        local.access_tokens.insert(issued.token.secret());
        local.unsaved =
            Some(Unsaved { credential, access: Some(issued.into()), hold_off_until: None });
        *lock(&self.local) = local;

        let read = |_: &Record| Reading::<()>::NeedsLease;
        let result = match self.lease_wait.run(&self.store, lease, &self.clocks, read).await {
            Ok(_) => self.write_unsaved(lease).await,
            Err(error) => Err(error),
        };
        self.release(lease).await;
        let mut local = lock(&self.local);
        if let KnownSignIn::Saving(id) = local.sign_in {
            local.sign_in = KnownSignIn::Unsaved(id);
        }
        result
    }

    /// An id starts with the time in milliseconds, so that the later of two sign-ins can be told.
    pub(super) fn new_sign_in_id(&self) -> u64 {
        let now = self.clocks.now().system_time().duration_since(UNIX_EPOCH).unwrap_or_default();
        ((now.as_millis() as u64) << RANDOM_BITS) | (unique_id() % (1 << RANDOM_BITS))
    }

    /// Returns whether this process has followed another sign-in or a sign-out since the last call.
    pub(crate) fn take_sign_in_change(&self) -> bool {
        mem::take(&mut lock(&self.local).has_followed)
    }

    /// If a person has signed in or out in another process, forgets the earlier sign-in's tokens.
    pub(super) fn follow_sign_in(&self, record: &Record) -> Standing {
        let mut local = lock(&self.local);
        let is_another = match (local.sign_in, record.sign_in_id) {
            (KnownSignIn::Saving(ours) | KnownSignIn::Unsaved(ours), Some(stored))
                if stored == ours =>
            {
                false
            }
            (KnownSignIn::Unsaved(ours), Some(stored)) if is_later(stored, ours) => true,
            (KnownSignIn::Saving(_) | KnownSignIn::Unsaved(_), _) => return Standing::Outdated,
            // A store that has lost the record says nothing against the sign-in.
            (KnownSignIn::Stored(_), None) => return Standing::Same,
            (KnownSignIn::Stored(ours), stored) => stored != ours,
            (KnownSignIn::NotRead, stored) => stored.is_some() && record.has_token(),
        };
        let sign_in = KnownSignIn::Stored(record.sign_in_id);
        if !is_another {
            local.sign_in = sign_in;
            return Standing::Same;
        }
        *local = Local { sign_in, has_followed: true, ..Local::default() };
        // The caller takes the record's refresh token next, like any that is new to it.
        self.refresh_token.start_over(None, None, true);
        Standing::Followed
    }

    pub(super) fn sign_in_id(&self) -> Option<u64> {
        match lock(&self.local).sign_in {
            KnownSignIn::NotRead => None,
            KnownSignIn::Stored(id) => id,
            KnownSignIn::Saving(id) | KnownSignIn::Unsaved(id) => Some(id),
        }
    }

    /// A new sign-in has been saved or revoked, so it no longer goes before what the record has.
    pub(super) fn note_sign_in_settled(&self) {
        let mut local = lock(&self.local);
        if let KnownSignIn::Saving(id) | KnownSignIn::Unsaved(id) = local.sign_in {
            local.sign_in = KnownSignIn::Stored(Some(id));
        }
    }
}

fn is_later(id: u64, other: u64) -> bool {
    id >> RANDOM_BITS > other >> RANDOM_BITS
}
