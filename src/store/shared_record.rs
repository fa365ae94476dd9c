//! Single flight across processes: who fetches, which refresh token may be spent, and saving.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};

use secrecy::{ExposeSecret, SecretString};

use super::{
    backend::DynStore,
    bounded::{BoundedStore, Lease},
    credential::CredentialCheck,
    record::{CLOCK_SKEW, Claim, Record, StoredToken},
    seen::Seen,
    unique_id::unique_id,
    waiting::{LeaseWait, Reading, Waited},
};
use crate::{
    error::{Error, ErrorKind},
    policy::Policy,
    refresh_token::RefreshToken,
    source::{DynSource, StoreKey},
    sync::lock,
    time::{Clocks, running_timeout},
    token::{Issued, Token},
};

const SLOWEST_SAVE_RETRY: Duration = Duration::from_secs(30);

/// One process's dealings with one record. Only one task at a time may use it.
pub(crate) struct SharedRecord {
    store: BoundedStore,
    lease_wait: LeaseWait,
    refresh_token: Arc<RefreshToken>,
    clocks: Clocks,
    policy: Policy,
    random_id: u32,
    local: Mutex<Local>,
}

#[derive(Default)]
struct Local {
    access_tokens: Seen,
    /// Only those that may be in the store, so that a long outage cannot push them out.
    refresh_tokens: Seen,
    unsaved: Option<Unsaved>,
}

/// What exchanges have brought since the last save, beside the refresh token.
#[derive(Clone)]
struct Unsaved {
    credential: CredentialCheck,
    access: Option<StoredToken>,
    hold_off_until: Option<SystemTime>,
}

impl SharedRecord {
    pub(crate) fn new(
        store: Box<dyn DynStore>,
        key: StoreKey,
        refresh_token: Arc<RefreshToken>,
        clocks: Clocks,
        policy: Policy,
    ) -> Self {
        let tenth = policy.fetch_timeout / 10;
        let mut local = Local::default();
        if let Some(initial) = refresh_token.get() {
            local.refresh_tokens.insert(initial.expose_secret());
        }
        Self {
            store: BoundedStore {
                store,
                key,
                call_timeout: tenth * 2,
                lease_term: tenth * 4,
                expiry_clock: (!refresh_token.is_irreplaceable()).then(|| clocks.clone()),
            },
            lease_wait: LeaseWait {
                idle_holder: tenth * 9,
                longest: policy.rotation_timeout() + policy.fetch_timeout,
            },
            random_id: unique_id() as u32,
            local: Mutex::new(local),
            refresh_token,
            clocks,
            policy,
        }
    }

    /// Reads the source's credential, for [`renew`](Self::renew) or [`clear`](Self::clear).
    pub(crate) async fn credential(
        &self,
        lease: &mut Lease,
        source: &dyn DynSource,
    ) -> CredentialCheck {
        let limit = self.policy.fetch_timeout;
        let digest =
            self.store.holding(lease, running_timeout(limit, source.credential_digest())).await;
        let digest =
            digest.unwrap_or_else(|| Err(Error::timed_out(source.name(), "secret", limit)));
        CredentialCheck::new(&self.store.key, digest)
    }

    /// Takes a token from the record, or runs `exchange` for everybody, or failing that for this
    /// process alone. `is_urgent` says that the present token will not do for much longer.
    pub(crate) async fn renew(
        &self,
        lease: &mut Lease,
        credential: &CredentialCheck,
        is_urgent: bool,
        exchange: impl Future<Output = Result<Issued, Error>>,
    ) -> Result<Issued, Error> {
        let read = |record: &Record| self.read(record, credential);
        let claimed = match self.lease_wait.run(&self.store, lease, &self.clocks, read).await {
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
            if self.refresh_token.is_shared() {
                self.release(lease).await;
                return Err(trouble.with_hint(
                    "the refresh token is not used until the store is in order, \
                     since using it twice can end the sign-in for good",
                ));
            }
            tracing::warn!(error = %trouble, "fetching without the token store");
        }

        let result =
            self.store.holding(lease, async { self.note(exchange.await, credential) }).await;
        if lease.is_some() {
            // Callers are waiting, so all of this gets the time of one call. It is retried anyway.
            running_timeout(self.store.call_timeout, self.save(lease)).await;
        }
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
        // A sign-in must outlive a change of secret. Its refresh token is of no use with a wrong one.
        if credential.matches(record) || self.refresh_token.is_irreplaceable() {
            self.adopt_refresh_token(record);
        }
        if credential.matches(record)
            && let Some(answer) = self.answer_in(record)
        {
            return Reading::Answer(answer);
        }
        if self.may_have_successor(record) {
            Reading::NeedsAbandonedLease
        } else {
            Reading::NeedsLease
        }
    }

    fn answer_in(&self, record: &Record) -> Option<Result<Issued, Error>> {
        let now = self.clocks.now();
        if let Some(issued) = record.access.as_ref().and_then(|stored| stored.date(now))
            && lock(&self.local).access_tokens.insert(issued.token.secret())
        {
            lock(&self.local).unsaved.take_if(|_| !self.refresh_token.is_only_copy());
            return Some(Ok(issued));
        }
        let wait = self.wait_until(record.hold_off_until?)?;
        let message = format!("the server told another process to wait; {wait:.0?} is left");
        Some(Err(Error::plain(ErrorKind::RateLimited, message).with_retry_after(wait)))
    }

    /// What is left of a stated wait, unless it is over or absurd.
    fn wait_until(&self, end: SystemTime) -> Option<Duration> {
        let wait = end.duration_since(self.clocks.now().system_time()).ok()?;
        (!wait.is_zero() && wait <= self.policy.longest_retry_after + CLOCK_SKEW).then_some(wait)
    }

    /// Returns whether the record has a successor to our refresh token.
    fn adopt_refresh_token(&self, record: &Record) -> bool {
        let Some(stored) = &record.refresh_token else { return false };
        let is_new = lock(&self.local).refresh_tokens.insert(stored.expose_secret());
        if is_new || self.refresh_token.granted().is_none() {
            self.refresh_token.note_granted(record.access.as_ref().and_then(|it| it.token.scope()));
        }
        is_new && self.refresh_token.replace(stored, true)
    }

    /// Whether another process began to spend the sign-in's refresh token, and has saved no result.
    fn may_have_successor(&self, record: &Record) -> bool {
        self.refresh_token.is_irreplaceable()
            && self.refresh_token.is_shared()
            && record.claim.is_some_and(|claim| claim.by != self.id())
    }

    /// Writes before the exchange, which tells the others to wait, and shows that a successor can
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
        let until = self.clocks.now().plus(self.policy.longest_exchange(is_irreplaceable));
        record.claim = Some(self.claim_until(until.system_time()));
        if is_irreplaceable {
            return self.store.save(lease, &record).await;
        }
        // Out of the record, nobody sends it again if we die. Another credential's token stays.
        let is_stored = self.is_ours(record.refresh_token.as_ref());
        if is_stored || credential.matches(&record) {
            record.refresh_token = None;
        }
        self.store.save(lease, &record).await?;
        if is_stored {
            self.refresh_token.set_shared(false);
        }
        self.leave_shared_refresh_token();
        Ok(())
    }

    fn claim_until(&self, until: SystemTime) -> Claim {
        Claim { by: self.id(), until, term: self.store.lease_term, probed_until: None }
    }

    /// Marks our claims. Workers that were forked from one parent differ only in their process ids.
    fn id(&self) -> u32 {
        self.random_id ^ std::process::id()
    }

    fn is_ours(&self, stored: Option<&SecretString>) -> bool {
        let both = stored.zip(self.refresh_token.get());
        both.is_some_and(|(stored, ours)| stored.expose_secret() == ours.expose_secret())
    }

    /// Lets go of a replaceable token that others may spend, or have spent. It is not used up by
    /// that, so it may be taken from the record again.
    fn leave_shared_refresh_token(&self) {
        if self.refresh_token.is_shared()
            && let Some(left) = self.refresh_token.discard()
        {
            lock(&self.local).refresh_tokens.remove(left.expose_secret());
        }
    }

    fn note(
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

    /// Keeps the lease, if there is one, while `work` runs.
    pub(crate) async fn holding<T>(&self, lease: &mut Lease, work: impl Future<Output = T>) -> T {
        self.store.holding(lease, work).await
    }

    /// Whether a token is waiting to be saved.
    pub(crate) fn has_unsaved(&self) -> bool {
        let is_live = |stored: &StoredToken| stored.date(self.clocks.now()).is_some();
        let has_token = |unsaved: &Unsaved| {
            self.refresh_token.is_only_copy() || unsaved.access.as_ref().is_some_and(is_live)
        };
        lock(&self.local).unsaved.as_ref().is_some_and(has_token)
    }

    #[cfg(feature = "pool")]
    pub(crate) fn forget_replaceable(&self) {
        lock(&self.local).unsaved.take_if(|_| !self.refresh_token.is_irreplaceable());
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

    async fn save(&self, lease: &mut Lease) {
        if let Err(error) = self.write_unsaved(lease).await {
            tracing::info!(%error, "could not save to the token store");
        }
        self.release(lease).await;
    }

    async fn write_unsaved(&self, lease: &mut Lease) -> Result<(), Error> {
        let Some(unsaved) = lock(&self.local).unsaved.clone() else { return Ok(()) };
        if !self.store.hold(lease).await? {
            return Err(Error::plain(ErrorKind::Store, "the token store's lease is not free"));
        }
        let record = self.store.load().await?;
        if !self.is_ahead_of_us(&record, &unsaved.credential) {
            self.write(lease, self.merge(record, unsaved)).await?;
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
        credential.matches(record)
            && live
                .is_some_and(|live| !lock(&self.local).access_tokens.contains(live.token.secret()))
    }

    /// Returns the record with our news in it.
    fn merge(&self, mut record: Record, unsaved: Unsaved) -> Record {
        let is_signed_in = self.refresh_token.is_irreplaceable();
        let has_access_token = unsaved.access.is_some();
        record.hold_off_until.take_if(|end| self.wait_until(*end).is_none());
        if !unsaved.credential.matches(&record) {
            // Only a token shows that our credential is a good one. Without one, the record stays
            // with its owner, and gets no more than the successor of a sign-in's refresh token.
            if !has_access_token && record.has_token() {
                if self.refresh_token.is_only_copy() {
                    record.refresh_token = self.refresh_token.get();
                }
                return record;
            }
            let refresh_token = record.refresh_token.filter(|_| is_signed_in);
            record = Record { refresh_token, claim: record.claim, ..Record::default() };
        }
        if has_access_token || record.access.is_none() {
            unsaved.credential.write_to(&mut record);
        }
        if has_access_token || !self.refresh_token.is_shared() {
            record.refresh_token = self.refresh_token.get().or(record.refresh_token);
        }
        record.access = unsaved.access.or(record.access);
        record.hold_off_until = record.hold_off_until.max(unsaved.hold_off_until);
        record
    }

    async fn write(&self, lease: &Lease, mut record: Record) -> Result<(), Error> {
        let has_ours = self.is_ours(record.refresh_token.as_ref());
        if let Some(token) = record.refresh_token.as_ref().filter(|_| has_ours) {
            lock(&self.local).refresh_tokens.insert(token.expose_secret());
        }
        // A write that seems to fail may have been made, while we go on to spend the token as ours
        // alone. So the claim stays until we know that the token is in the record.
        if self.refresh_token.is_only_copy() {
            record.claim = Some(self.claim_until(self.clocks.now().system_time()));
            self.store.save(lease, &record).await?;
            self.refresh_token.set_shared(true);
        }
        record.claim.take_if(|claim| claim.by == self.id());
        self.store.save(lease, &record).await?;
        self.refresh_token.set_shared(has_ours || self.refresh_token.is_shared());
        Ok(())
    }

    /// Keeps the lease while the record has only the spent predecessor of a sign-in's token.
    async fn release(&self, lease: &mut Lease) {
        if !self.refresh_token.is_only_copy() {
            self.store.release(lease).await;
        }
    }

    /// Empties the record, and hands its tokens to `retire`. `revoke` runs whatever the store does.
    pub(crate) async fn clear(
        &self,
        lease: &mut Lease,
        credential: &CredentialCheck,
        retire: impl Fn(Option<&Token>, Option<SecretString>),
        revoke: impl Future<Output = Result<(), Error>>,
    ) -> Result<(), Error> {
        lock(&self.local).unsaved = None;
        let read = |record: &Record| {
            let access = record.access.as_ref().map(|stored| &stored.token);
            let mut local = lock(&self.local);
            let has_had_it =
                access.is_some_and(|token| local.access_tokens.contains(token.secret()));
            let is_ours = credential.matches(record) || has_had_it;
            if !is_ours && !self.refresh_token.is_irreplaceable() && record.has_token() {
                return Reading::Answer(());
            }
            if let Some(token) = access {
                local.access_tokens.insert(token.secret());
            }
            if let Some(token) = &record.refresh_token {
                local.refresh_tokens.insert(token.expose_secret());
            }
            drop(local);
            retire(access.filter(|_| is_ours), record.refresh_token.clone());
            Reading::NeedsLease
        };
        let cleared = match self.lease_wait.run(&self.store, lease, &self.clocks, read).await {
            Ok(Waited::Leased(Record { hold_off_until, credential_check, .. })) => {
                let hold_off_until = hold_off_until.filter(|&end| self.wait_until(end).is_some());
                let empty = Record { hold_off_until, credential_check, ..Record::default() };
                self.store.save(lease, &empty).await
            }
            Ok(Waited::Answer(())) => Err(Error::plain(
                ErrorKind::Store,
                "the tokens in the store were not revoked, since they were fetched with another \
                 secret or key; revoke them with that one",
            )),
            Err(error) => Err(error),
        };
        let revoked = self.store.holding(lease, revoke).await;
        self.store.release(lease).await;
        revoked.and(cleared)
    }
}
