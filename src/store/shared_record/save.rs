//! Step 5 of the protocol in `mod.rs`: saving the result of a fetch or a new sign-in, and retrying
//! until that succeeds.

use std::time::Duration;

use secrecy::ExposeSecret;

use super::{
    SharedRecord,
    known::{Known, KnownSignIn, Unsaved},
};
use crate::{
    common::{sync::lock, time::exponential_backoff},
    error::{Error, ErrorKind},
    refresh_token::Holders,
    store::{
        bounded::Lease,
        credential::CredentialCheck,
        record::{Record, SignInId, StoredToken},
        waiting::Reading,
    },
    token::Issued,
};

const SLOWEST_SAVE_RETRY: Duration = Duration::from_secs(30);

impl SharedRecord {
    /// Replaces the whole record with a new sign-in. The caller must already have put the sign-in's
    /// refresh token into `self.refresh_token`. If this fails, the sign-in stays in
    /// `Known::unsaved`, and `retry_save` retries it like any other result.
    pub(crate) async fn sign_in(
        &self,
        lease: &mut Lease,
        credential_digest: Option<[u8; 32]>,
        issued: &Issued,
    ) -> Result<(), Error> {
        let credential = CredentialCheck::new(&self.store.key, credential_digest);
        let id = SignInId::new(self.store.clocks.now());
        let mut known = Known { sign_in: KnownSignIn::Saving(id), ..Known::default() };
        known.access_tokens.insert(issued.token.secret());
        let access = Some(StoredToken::new(issued, self.store.key.target()));
        known.unsaved = Some(Unsaved { credential, access, retry_after_until: None });
        *lock(&self.known) = known;

        let read = |_: &Record| Reading::<()>::NeedsLease;
        let result = match self.store.wait_for_lease(lease, read).await {
            Ok(_) => self.write_unsaved(lease).await,
            Err(error) => Err(error),
        };
        self.release(lease).await;
        let mut known = lock(&self.known);
        if known.sign_in.is_new() {
            known.sign_in = KnownSignIn::Unsaved(id);
        }
        result
    }

    /// Puts a fetch's access token, or its error's `Retry-After`, into `Known::unsaved`.
    pub(super) fn keep_until_saved(
        &self,
        result: &Result<Issued, Error>,
        credential: &CredentialCheck,
    ) {
        let known = &mut *lock(&self.known);
        let wait = result.as_ref().err().and_then(|error| self.store.policy.retry_after(error));
        let retry_after_until = wait.map(|wait| self.store.clocks.now().plus(wait).system_time());
        let (access, credential) = match (result, known.unsaved.take()) {
            (Ok(issued), _) => {
                known.access_tokens.insert(issued.token.secret());
                (Some(StoredToken::new(issued, self.store.key.target())), credential.clone())
            }
            // This fetch failed, but the token of an earlier one is still unsaved. Keep that token,
            // with the check of the credential that fetched it.
            (Err(_), Some(Unsaved { access: Some(earlier), credential, .. })) => {
                (Some(earlier), credential)
            }
            (Err(_), _) => (None, credential.clone()),
        };
        known.unsaved = Some(Unsaved { credential, access, retry_after_until });
    }

    /// Whether a token is waiting to be saved.
    pub(crate) fn has_unsaved(&self) -> bool {
        let is_live = |stored: &StoredToken| stored.to_issued(self.store.clocks.now()).is_some();
        let has_token = |unsaved: &Unsaved| {
            self.refresh_token.is_only_copy() || unsaved.access.as_ref().is_some_and(is_live)
        };
        lock(&self.known).unsaved.as_ref().is_some_and(has_token)
    }

    /// Clears `Known::unsaved`. A sign-in that was waiting to be saved counts as stored from now
    /// on, so it no longer takes priority over what the record holds.
    pub(crate) fn forget_unsaved(&self) {
        let mut known = lock(&self.known);
        known.unsaved = None;
        if known.sign_in.is_new() {
            known.sign_in = KnownSignIn::Stored(known.sign_in.id());
        }
    }

    /// Retries the save once. Returns the backoff before the next retry, given the number of
    /// `failures` so far.
    pub(crate) async fn retry_save(&self, lease: &mut Lease, failures: u32) -> Duration {
        self.save(lease).await;
        // While we have the only copy of a sign-in's refresh token, retry at least once per
        // heartbeat. Each retry extends or retakes the lease, which shows other processes that we
        // are alive.
        let heartbeat = self.store.policy.heartbeat();
        let slowest =
            if self.refresh_token.is_only_copy() { heartbeat } else { SLOWEST_SAVE_RETRY };
        exponential_backoff(self.store.policy.first_save_backoff(), failures, slowest)
    }

    pub(super) async fn save(&self, lease: &mut Lease) {
        if let Err(error) = self.write_unsaved(lease).await {
            tracing::info!(%error, "could not save to the token store");
        }
        self.release(lease).await;
    }

    async fn write_unsaved(&self, lease: &mut Lease) -> Result<(), Error> {
        let Some(unsaved) = lock(&self.known).unsaved.clone() else { return Ok(()) };
        if !self.store.extend_or_take_lease(lease).await? {
            return Err(Error::plain(ErrorKind::Store, "the token store's lease is not free"));
        }
        let result = self.read_and_write(lease, unsaved.clone()).await;
        // The lease may have run out, which the default `TokenStore::extend` never reports. And
        // `release` keeps the handle while we have the only copy, so every retry would fail the same
        // way. Take the lease anew, and use it at once, while its whole term is left.
        if result.is_err()
            && self.refresh_token.is_only_copy()
            && matches!(self.store.take_lease(lease).await, Ok(true))
        {
            return self.read_and_write(lease, unsaved).await;
        }
        result
    }

    async fn read_and_write(&self, lease: &Lease, unsaved: Unsaved) -> Result<(), Error> {
        let record = self.store.load().await?;
        let credential = &unsaved.credential.clone();
        let (adoption, updated) =
            self.decide(credential, |process| self.rules.saving(&record, process, unsaved));
        self.adopt(adoption, &record);
        if let Some(updated) = updated {
            self.write(lease, updated, credential).await?;
        }
        self.forget_unsaved();
        Ok(())
    }

    async fn write(
        &self,
        lease: &Lease,
        mut record: Record,
        credential: &CredentialCheck,
    ) -> Result<(), Error> {
        let (has_ours, our_claim) = self.decide(credential, |process| {
            (process.holds(record.refresh_token.as_ref()), process.claim_for(Duration::ZERO))
        });
        if has_ours && let Some(token) = &record.refresh_token {
            lock(&self.known).refresh_tokens.insert(token.expose_secret());
        }
        // If we have the only copy of the refresh token, write twice: first the token with our
        // claim, and then without the claim. With a single write, this could happen:
        //
        // 1. The store applies the write, but the call fails or times out.
        // 2. We still believe that we have the only copy, so we may send it without the lease.
        // 3. Another process finds the token in the record with no claim, and sends it too.
        //
        // So the claim stays until we know that the token is in the record.
        if self.refresh_token.is_only_copy() {
            record.claim = Some(our_claim);
            self.store.save(lease, &record).await?;
            self.refresh_token.set_holders(Holders::Shared);
        }
        record.claim = record.claim.filter(|claim| claim.by != our_claim.by);
        self.store.save(lease, &record).await?;
        if has_ours {
            self.refresh_token.set_holders(Holders::Shared);
        }
        Ok(())
    }
}
