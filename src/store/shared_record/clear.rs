//! Emptying the record for a revocation.

use secrecy::{ExposeSecret, SecretString};

use super::SharedRecord;
use crate::{
    common::sync::lock,
    error::{Error, ErrorKind},
    store::{
        bounded::Lease,
        credential::CredentialCheck,
        record::{Record, StoredToken},
        waiting::{Reading, Waited},
    },
    token::Token,
};

impl SharedRecord {
    /// Empties the record, and hands its tokens to `retire`. `revoke` runs whatever the store does.
    pub(crate) async fn clear(
        &self,
        lease: &mut Lease,
        credential_digest: Option<[u8; 32]>,
        retire: impl Fn(Option<&Token>, Option<SecretString>),
        revoke: impl Future<Output = Result<(), Error>>,
    ) -> Result<(), Error> {
        let credential = CredentialCheck::new(&self.store.key, credential_digest);
        let is_ours = |record: &Record| {
            let has_had =
                |it: &StoredToken| lock(&self.local).access_tokens.contains(it.token.secret());
            credential.owns_tokens(record) || record.access.as_ref().is_some_and(has_had)
        };
        let read = |record: &Record| {
            let is_ours = is_ours(record);
            if !is_ours && !self.refresh_token.is_irreplaceable() {
                return Reading::Answer(());
            }
            let access = record.access.as_ref().filter(|_| is_ours).map(|stored| &stored.token);
            retire(access, record.refresh_token.clone());
            let mut local = lock(&self.local);
            if let Some(token) = access {
                local.access_tokens.insert(token.secret());
            }
            if let Some(token) = &record.refresh_token {
                local.refresh_tokens.insert(token.expose_secret());
            }
            Reading::NeedsLease
        };
        let waited = self.lease_wait.run(&self.store, lease, &self.clocks, read).await;
        let result = match waited {
            Ok(Waited::Leased(record)) if is_ours(&record) => {
                let mut emptied = self.emptied(record);
                let cleared = self.store.save(lease, &emptied).await;
                let revoked = self.store.holding(lease, revoke).await;
                // A sign-in that began from a starting value has no id. It needs one only now, since
                // other processes hold a refresh token that still works.
                if revoked.is_err()
                    && self.refresh_token.is_irreplaceable()
                    && emptied.sign_in_id.is_none()
                {
                    emptied.sign_in_id = Some(self.new_sign_in_id());
                    if let Err(error) = self.store.save(lease, &emptied).await {
                        tracing::warn!(%error, "could not tell other processes of the sign-out");
                    }
                }
                revoked.and(cleared)
            }
            // The sign-in was saved with another secret. It ends only if the server accepts ours.
            Ok(Waited::Leased(record)) => match self.store.holding(lease, revoke).await {
                Ok(()) => self.store.save(lease, &self.emptied(record)).await,
                Err(error) => Err(error),
            },
            Ok(Waited::Answer(())) => revoke.await.and(Err(Error::plain(
                ErrorKind::Store,
                "the tokens in the store were not revoked, since they were fetched with another \
                 secret or key; revoke them with that one",
            ))),
            Err(error) => self.store.holding(lease, revoke).await.and(Err(error)),
        };
        self.store.release(lease).await;
        result
    }

    /// A wait that the server has stated outlasts a revocation. A sign-in leaves a new id behind, so
    /// that other processes do not take the empty record for one that the store has lost.
    fn emptied(&self, record: Record) -> Record {
        let hold_off_until = record.hold_off_until.filter(|&end| self.wait_until(end).is_some());
        Record {
            hold_off_until,
            hold_off_check: record.hold_off_check,
            sign_in_id: record.sign_in_id.or(self.sign_in_id()).map(|_| self.new_sign_in_id()),
            ..Record::default()
        }
    }
}
