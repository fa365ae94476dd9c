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
    source::StoreKey,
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

    /// Takes a token from the record, or runs `exchange` for everybody, or failing that for this
    /// process alone. `is_urgent` says that the present token will not do for much longer.
    pub(crate) async fn renew(
        &self,
        lease: &mut Lease,
        credential_digest: Option<[u8; 32]>,
        is_urgent: bool,
        exchange: impl Future<Output = Result<Issued, Error>>,
    ) -> Result<Issued, Error> {
        let credential = &CredentialCheck::new(&self.store.key, credential_digest);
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
        let owns_tokens = credential.owns_tokens(record);
        // A sign-in must outlive a change of secret. Its refresh token is of no use with a wrong one.
        if owns_tokens || self.refresh_token.is_irreplaceable() {
            self.adopt_refresh_token(record);
        }
        if owns_tokens
            && let Some(issued) = record.access.as_ref().and_then(|it| it.date(self.clocks.now()))
            && lock(&self.local).access_tokens.insert(issued.token.secret())
        {
            lock(&self.local).unsaved.take_if(|_| !self.refresh_token.is_only_copy());
            return Reading::Answer(Ok(issued));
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

    pub(crate) fn forget_unsaved(&self) {
        lock(&self.local).unsaved = None;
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
        credential.owns_tokens(record)
            && live
                .is_some_and(|live| !lock(&self.local).access_tokens.contains(live.token.secret()))
    }

    /// Returns the record with our news in it.
    fn merge(&self, mut record: Record, unsaved: Unsaved) -> Record {
        let Unsaved { credential, access, hold_off_until } = unsaved;
        let owns_tokens = credential.owns_tokens(&record);

        record.hold_off_until.take_if(|end| self.wait_until(*end).is_none());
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
        record.access = access.or(record.access);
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

    /// A wait that the server has stated outlasts a revocation.
    fn emptied(&self, record: Record) -> Record {
        let hold_off_until = record.hold_off_until.filter(|&end| self.wait_until(end).is_some());
        Record { hold_off_until, hold_off_check: record.hold_off_check, ..Record::default() }
    }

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
                let cleared = self.store.save(lease, &self.emptied(record)).await;
                self.store.holding(lease, revoke).await.and(cleared)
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
}
