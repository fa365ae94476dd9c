//! Step 5: saving what a fetch has brought, and trying again until that works.

use std::time::Duration;

use secrecy::ExposeSecret;

use super::{SharedRecord, Unsaved, sign_in::Standing};
use crate::{
    common::sync::lock,
    error::{Error, ErrorKind},
    store::{
        bounded::Lease,
        credential::CredentialCheck,
        record::{Record, StoredToken},
    },
    token::Issued,
};

const SLOWEST_SAVE_RETRY: Duration = Duration::from_secs(30);

impl SharedRecord {
    /// Keeps the result of a fetch until it is saved, and passes it on.
    pub(super) fn note(
        &self,
        result: Result<Issued, Error>,
        credential: &CredentialCheck,
    ) -> Result<Issued, Error> {
        let local = &mut *lock(&self.local);
        let unsaved = local.unsaved.get_or_insert_with(|| Unsaved {
            credential: credential.clone(),
            access: None,
            hold_off_until: None,
        });
        let wait = result.as_ref().err().and_then(|error| self.policy.stated_wait(error));
        unsaved.hold_off_until = wait.map(|wait| self.clocks.now().plus(wait).system_time());
        if let Ok(issued) = &result {
            local.access_tokens.insert(issued.token.secret());
            unsaved.access = Some(issued.into());
        }
        if result.is_ok() || unsaved.access.is_none() {
            unsaved.credential = credential.clone();
        }
        result
    }

    /// Whether a token is waiting to be saved.
    pub(crate) fn has_unsaved(&self) -> bool {
        let is_live = |stored: &StoredToken| stored.date(self.clocks.now()).is_some();
        let has_token = |unsaved: &Unsaved| {
            self.refresh_token.is_only_copy() || unsaved.access.as_ref().is_some_and(is_live)
        };
        lock(&self.local).unsaved.as_ref().is_some_and(has_token)
    }

    pub(crate) fn forget_unsaved(&self) {
        lock(&self.local).unsaved = None;
        self.note_sign_in_settled();
    }

    #[cfg(feature = "pool")]
    pub(crate) fn forget_replaceable(&self) {
        if !self.refresh_token.is_irreplaceable() {
            lock(&self.local).unsaved = None;
        }
    }

    /// Tries once more to save, and returns how long to pause after so many `failures`.
    pub(crate) async fn retry_save(&self, lease: &mut Lease, failures: u32) -> Duration {
        self.save(lease).await;
        // For a sign-in, each try also shows the others that this process is alive.
        let heartbeat = self.store.heartbeat();
        let slowest =
            if self.refresh_token.is_only_copy() { heartbeat } else { SLOWEST_SAVE_RETRY };
        (heartbeat / 4).saturating_mul(2u32.saturating_pow(failures)).min(slowest)
    }

    pub(super) async fn save(&self, lease: &mut Lease) {
        if let Err(error) = self.write_unsaved(lease).await {
            tracing::info!(%error, "could not save to the token store");
        }
        self.release(lease).await;
    }

    pub(super) async fn write_unsaved(&self, lease: &mut Lease) -> Result<(), Error> {
        let Some(unsaved) = lock(&self.local).unsaved.clone() else { return Ok(()) };
        if !self.store.hold(lease).await? {
            return Err(Error::plain(ErrorKind::Store, "the token store's lease is not free"));
        }
        let record = self.store.load().await?;
        match self.follow_sign_in(&record) {
            Standing::Outdated => {
                self.write(lease, self.merge(Record::default(), unsaved)).await?;
                self.note_sign_in_settled();
            }
            Standing::Same if !self.is_ahead_of_us(&record, &unsaved.credential) => {
                self.write(lease, self.merge(record, unsaved)).await?;
            }
            Standing::Same => {}
            Standing::Followed => {
                self.adopt_refresh_token(&record);
            }
        }
        lock(&self.local).unsaved = None;
        Ok(())
    }

    /// Whether another process has renewed while the lease was not ours.
    fn is_ahead_of_us(&self, record: &Record, credential: &CredentialCheck) -> bool {
        if self.refresh_token.is_irreplaceable() {
            return self.adopt_refresh_token(record);
        }
        let live = record.access.as_ref().and_then(|stored| stored.date(self.clocks.now()));
        credential.owns_tokens(record)
            && live
                .is_some_and(|live| !lock(&self.local).access_tokens.contains(live.token.secret()))
    }

    /// Returns the record with this process's unsaved results added.
    fn merge(&self, mut record: Record, unsaved: Unsaved) -> Record {
        let Unsaved { credential, access, hold_off_until } = unsaved;
        let owns_tokens = credential.owns_tokens(&record);

        if record.hold_off_until.is_some_and(|end| self.wait_until(end).is_none()) {
            record.hold_off_until = None;
        }
        let is_owner = owns_tokens && record.has_token();
        if hold_off_until.is_some() {
            if credential.owns_wait(&record) {
                record.hold_off_until = record.hold_off_until.max(hold_off_until);
                record.hold_off_check.clone_from(&credential.0);
            } else if record.hold_off_until.is_none() || is_owner {
                record.hold_off_until = hold_off_until;
                record.hold_off_check.clone_from(&credential.0);
            }
        }

        // Only a token shows that our credential is a good one. Until we have one, the record stays
        // its owner's, and gets no more than a refresh token that we took from it, or its successor.
        let is_signed_in = self.refresh_token.is_irreplaceable();
        if access.is_some() && !owns_tokens && !is_signed_in {
            record.refresh_token = None;
        }
        let may_write = owns_tokens || is_signed_in || record.refresh_token.is_none();
        if access.is_some() || (may_write && !self.refresh_token.is_shared()) {
            record.refresh_token = self.refresh_token.get().or(record.refresh_token);
        }
        if access.is_some() || (owns_tokens && record.access.is_none()) {
            record.credential_check = credential.0;
        }
        if access.is_some() {
            record.sign_in_id = self.sign_in_id();
        }
        record.access = access.or(record.access);
        record
    }

    async fn write(&self, lease: &Lease, mut record: Record) -> Result<(), Error> {
        let has_ours = self.is_ours(record.refresh_token.as_ref());
        if has_ours && let Some(token) = &record.refresh_token {
            lock(&self.local).refresh_tokens.insert(token.expose_secret());
        }
        // A write that seems to fail may have been made, while we go on to spend the token as ours
        // alone. So the claim stays until we know that the token is in the record.
        if self.refresh_token.is_only_copy() {
            record.claim = Some(self.claim_until(self.clocks.now().system_time()));
            self.store.save(lease, &record).await?;
            self.refresh_token.set_shared(true);
        }
        if record.claim.is_some_and(|claim| claim.by == self.id()) {
            record.claim = None;
        }
        self.store.save(lease, &record).await?;
        self.refresh_token.set_shared(has_ours || self.refresh_token.is_shared());
        Ok(())
    }
}
