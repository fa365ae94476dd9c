//! Steps 1 to 4: taking a token from the record, or fetching one for everybody.

use secrecy::ExposeSecret;

use super::{SharedRecord, sign_in::Standing};
use crate::{
    common::{sync::lock, time::running_timeout},
    error::{Error, ErrorKind},
    store::{
        bounded::Lease,
        credential::CredentialCheck,
        record::Record,
        waiting::{Reading, Waited},
    },
    token::Issued,
};

impl SharedRecord {
    /// Takes a token from the record, or runs `fetch` for everybody, or failing that for this
    /// process alone. `is_urgent` says that the present token will not do for much longer.
    ///
    /// If there is an `admission`, the lease is not taken before that has ended, and its result is kept
    /// for as long as the lease.
    pub(crate) async fn renew<Place>(
        &self,
        lease: &mut Lease,
        credential_digest: Option<[u8; 32]>,
        is_urgent: bool,
        admission: Option<impl Future<Output = Result<Place, Error>>>,
        fetch: impl Future<Output = Result<Issued, Error>>,
    ) -> Result<Issued, Error> {
        let credential = &CredentialCheck::new(&self.store.key, credential_digest);
        let read = |record: &Record| self.read(record, credential);
        let mut place = None;
        let waited = 'wait: {
            if let Some(admission) = admission {
                match self.store.load().await.map(|record| read(&record)) {
                    Ok(Reading::Answer(answer)) => break 'wait Ok(Waited::Answer(answer)),
                    Ok(_) => place = Some(self.store.holding(lease, admission).await?),
                    Err(trouble) => break 'wait Err(trouble),
                }
            }
            self.lease_wait.run(&self.store, lease, &self.clocks, read).await
        };
        let claimed = match waited {
            Ok(Waited::Answer(answer)) => {
                self.release(lease).await;
                return answer;
            }
            Ok(Waited::Leased(record)) => self.claim(lease, record, credential, is_urgent).await,
            Err(trouble) => {
                self.release(lease).await;
                Err(trouble)
            }
        };
        if let Err(trouble) = claimed {
            self.leave_shared_refresh_token();
            if self.is_signed_out() {
                self.release(lease).await;
                return Err(trouble);
            }
            if self.refresh_token.is_shared() {
                self.release(lease).await;
                return Err(trouble.with_hint(
                    "the refresh token is not used until the store is in order, \
                     since using it twice can end the sign-in for good",
                ));
            }
            tracing::warn!(error = %trouble, "fetching without the token store");
        }

        let result = self.store.holding(lease, async { self.note(fetch.await, credential) }).await;
        if lease.is_some() {
            // Callers are waiting, so the whole save gets only the time of one store call. The
            // worker tries again if that is not enough.
            running_timeout(self.store.call_timeout, self.save(lease)).await;
        }
        drop(place);
        if self.has_unsaved() {
            tracing::warn!("the token is not in the token store yet; trying again");
        }
        result
    }

    /// Looks for a token that is new to us, or a wait that a server stated.
    fn read(
        &self,
        record: &Record,
        credential: &CredentialCheck,
    ) -> Reading<Result<Issued, Error>> {
        if self.follow_sign_in(record) == Standing::Outdated {
            return Reading::NeedsLease;
        }
        let owns_tokens = credential.owns_tokens(record);
        // A sign-in must outlive a change of secret. Its refresh token is of no use with a wrong one.
        if owns_tokens || self.refresh_token.is_irreplaceable() {
            self.adopt_refresh_token(record);
        }
        if owns_tokens
            && let Some(issued) = record.access.as_ref().and_then(|it| it.date(self.clocks.now()))
            && lock(&self.local).access_tokens.insert(issued.token.secret())
        {
            if !self.refresh_token.is_only_copy() {
                lock(&self.local).unsaved = None;
            }
            return Reading::Answer(Ok(issued));
        }
        if self.is_signed_out() {
            return Reading::Answer(Err(Error::not_signed_in()));
        }
        if credential.owns_wait(record)
            && let Some(wait) = record.hold_off_until.and_then(|end| self.wait_until(end))
        {
            let message = format!("the server told another process to wait; {wait:.0?} is left");
            let error = Error::plain(ErrorKind::RateLimited, message).with_retry_after(wait);
            return Reading::Answer(Err(error));
        }
        if self.may_have_successor(record) {
            Reading::NeedsAbandonedLease
        } else {
            Reading::NeedsLease
        }
    }

    fn is_signed_out(&self) -> bool {
        self.refresh_token.is_irreplaceable() && self.refresh_token.get().is_none()
    }

    /// Whether another process began to spend the sign-in's refresh token, and has saved no result.
    fn may_have_successor(&self, record: &Record) -> bool {
        self.refresh_token.is_irreplaceable()
            && self.refresh_token.is_shared()
            && record.claim.is_some_and(|claim| claim.by != self.id())
    }

    /// Writes before the fetch, which tells the others to wait, and shows that a successor can
    /// be saved.
    async fn claim(
        &self,
        lease: &Lease,
        mut record: Record,
        credential: &CredentialCheck,
        is_urgent: bool,
    ) -> Result<(), Error> {
        if self.may_have_successor(&record) && !is_urgent {
            let message = "another process has not saved the result of its refresh";
            return Err(Error::plain(ErrorKind::Store, message));
        }
        let is_irreplaceable = self.refresh_token.is_irreplaceable();
        let until = self.clocks.now().plus(self.policy.longest_fetch(is_irreplaceable));
        record.claim = Some(self.claim_until(until.system_time()));
        if is_irreplaceable {
            return self.store.save(lease, &record).await;
        }
        // The refresh token is taken out of the record, so that nobody sends it a second time if
        // this process dies. A token that belongs to another credential stays.
        let is_stored = self.is_ours(record.refresh_token.as_ref());
        if is_stored || credential.owns_tokens(&record) {
            record.refresh_token = None;
        }
        self.store.save(lease, &record).await?;
        if is_stored {
            self.refresh_token.set_shared(false);
        }
        self.leave_shared_refresh_token();
        Ok(())
    }

    /// Drops a replaceable refresh token that another process may spend. This process has not sent
    /// it, so it may take it from the record again later.
    fn leave_shared_refresh_token(&self) {
        if self.refresh_token.is_shared()
            && let Some(left) = self.refresh_token.discard()
        {
            lock(&self.local).refresh_tokens.remove(left.expose_secret());
        }
    }
}
