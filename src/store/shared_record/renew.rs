//! Steps 1 to 4 of the protocol in `mod.rs`: taking a token from the record, or fetching one on
//! behalf of all processes.

use secrecy::ExposeSecret;

use super::{
    SharedRecord,
    rules::{Custody, Urgency},
};
use crate::{
    common::{sync::lock, time::running_timeout},
    error::Error,
    refresh_token::Holders,
    store::{
        bounded::Lease,
        credential::CredentialCheck,
        record::Record,
        waiting::{Reading, Waited},
    },
    token::Issued,
};

impl SharedRecord {
    /// Returns a token from the record if it has a usable one. Otherwise runs `fetch` under the
    /// lease, and saves the result for other processes. If the store fails, `Rules::without_store`
    /// decides whether `fetch` runs anyway.
    ///
    /// `admission` waits for a permit to fetch, if the manager has a queue for fetches. It is
    /// awaited before the lease is taken, so that other processes are not blocked while we queue.
    /// The permit is held until the fetch and the first attempt to save have ended.
    pub(crate) async fn renew<Admitted>(
        &self,
        lease: &mut Lease,
        credential_digest: Option<[u8; 32]>,
        urgency: Urgency,
        admission: Option<impl Future<Output = Result<Admitted, Error>>>,
        fetch: impl Future<Output = Result<Issued, Error>>,
    ) -> Result<Issued, Error> {
        let credential = &CredentialCheck::new(&self.store.key, credential_digest);
        let adopt_and_read = |record: &Record| self.adopt_and_read(record, credential);
        let mut permit = None;
        let waited = 'wait: {
            if let Some(admission) = admission {
                match self.store.load().await.map(|record| adopt_and_read(&record)) {
                    Ok(Reading::Answer(answer)) => break 'wait Ok(Waited::Answer(answer)),
                    Ok(_) => permit = Some(self.store.holding(lease, admission).await?),
                    Err(store_error) => break 'wait Err(store_error),
                }
            }
            self.store.wait_for_lease(lease, adopt_and_read).await
        };
        let claimed = match waited {
            Ok(Waited::Answer(answer)) => {
                self.release(lease).await;
                return answer;
            }
            Ok(Waited::Leased(record)) => self.claim(lease, record, credential, urgency).await,
            Err(store_error) => {
                self.release(lease).await;
                Err(store_error)
            }
        };
        match claimed.or_else(|store_error| self.go_without_store(store_error, credential)) {
            Ok(custody) => self.settle_custody(custody),
            Err(error) => {
                self.release(lease).await;
                return Err(error);
            }
        }

        let result = self.store.holding(lease, fetch).await;
        self.keep_until_saved(&result, credential);
        if lease.is_some() {
            // Callers are waiting for the token, so the whole save, which makes several store
            // calls, gets the timeout of a single call. If it times out, the manager's worker
            // retries it with `retry_save`.
            running_timeout(self.store.policy.store_call_timeout(), self.save(lease)).await;
        }
        drop(permit);
        if self.has_unsaved() {
            tracing::warn!("the token is not in the token store yet; trying again");
        }
        result
    }

    /// Adopts the record's refresh token and sign-in as the rules say. Then returns whether the
    /// record supplies the result, or we need the lease.
    fn adopt_and_read(
        &self,
        record: &Record,
        credential: &CredentialCheck,
    ) -> Reading<Result<Issued, Error>> {
        self.adopt(self.decide(credential, |process| self.rules.adoption(record, process)), record);
        let reading = self.decide(credential, |process| self.rules.reading(record, process));
        let is_taken = matches!(reading, Reading::Answer(Ok(_)));
        let known = &mut *lock(&self.known);
        // Remember an access token that we take. Also re-insert one that we already know, so that
        // it is not evicted from `access_tokens` while the record still holds it.
        if let Some(stored) = &record.access
            && (is_taken || known.access_tokens.contains(stored.token.secret()))
        {
            known.access_tokens.insert(stored.token.secret());
        }
        if is_taken && !self.refresh_token.is_only_copy() {
            known.unsaved = None;
        }
        reading
    }

    async fn claim(
        &self,
        lease: &Lease,
        record: Record,
        credential: &CredentialCheck,
        urgency: Urgency,
    ) -> Result<Custody, Error> {
        let (claimed, custody) =
            self.decide(credential, |process| self.rules.claiming(record, process, urgency))?;
        self.store.save(lease, &claimed).await?;
        Ok(custody)
    }

    fn go_without_store(
        &self,
        store_error: Error,
        credential: &CredentialCheck,
    ) -> Result<Custody, Error> {
        let custody = self
            .decide(credential, |process| self.rules.without_store(store_error.clone(), process))?;
        tracing::warn!(error = %store_error, "fetching without the token store");
        Ok(custody)
    }

    fn settle_custody(&self, custody: Custody) {
        match custody {
            Custody::Unchanged => {}
            Custody::Exclusive => self.refresh_token.set_holders(Holders::OnlyThisProcess),
            Custody::LeftToOthers => {
                // We are dropping the refresh token without having sent it. Remove it from the
                // known tokens, so that we can adopt it from the record again later.
                if let Some(left) = self.refresh_token.discard() {
                    lock(&self.known).refresh_tokens.remove(left.expose_secret());
                }
            }
        }
    }
}
