//! How processes share one record, so that one of them fetches and no refresh token is spent twice.
//!
//! A process that needs a token takes these steps:
//!
//! 1. It reads the record. If that has a live access token which is new to the process, it takes
//!    that one. If the record has a wait that the server stated, the fetch fails.
//! 2. It takes the lease, which lets one process at a time write the record. While another process
//!    has the lease, it goes back to step 1.
//! 3. It writes a claim into the record. The claim tells the others that a fetch has begun, and the
//!    write shows that a result can be saved.
//! 4. It fetches, and keeps the lease alive meanwhile.
//! 5. It saves the result, removes its claim and gives the lease up. If that fails, callers get the
//!    token all the same, and the save is tried again.
//!
//! If the store fails before step 4, a client that has another grant fetches for itself. A signed-in
//! client fails instead, since another process may have spent the refresh token that it holds.
//!
//! A claim beside a free lease means that a process has died, or has lost its lease with a successor
//! still unsaved. `waiting.rs` finds out which before a sign-in's refresh token is sent again.

mod clear;
mod known_tokens;
mod renew;
mod save;
mod sign_in;

use std::{
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};

use secrecy::{ExposeSecret, SecretString};

use self::{known_tokens::KnownTokens, sign_in::KnownSignIn};
use super::{
    backend::DynStore,
    bounded::{BoundedStore, Lease},
    credential::CredentialCheck,
    record::{CLOCK_SKEW, Claim, Record, StoredToken},
    unique_id::unique_id,
    waiting::LeaseWait,
};
use crate::{
    common::{policy::Policy, refresh_token::RefreshToken, sync::lock, time::Clocks},
    source::StoreKey,
};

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
    access_tokens: KnownTokens,
    /// Only those that may be in the store, so that a long outage cannot push them out.
    refresh_tokens: KnownTokens,
    unsaved: Option<Unsaved>,
    sign_in: KnownSignIn,
    /// The manager has yet to hear that its sign-in was replaced or ended by another process.
    has_followed: bool,
}

/// The results of fetches that are not in the store yet. The refresh token is in `RefreshToken`.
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

    /// Keeps the lease, if there is one, while `work` runs.
    pub(crate) async fn holding<T>(&self, lease: &mut Lease, work: impl Future<Output = T>) -> T {
        self.store.holding(lease, work).await
    }

    /// Gives the lease up, unless this process has the only copy of a sign-in's refresh token. The
    /// record then holds a spent token, and the lease keeps other processes from sending it.
    async fn release(&self, lease: &mut Lease) {
        if !self.refresh_token.is_only_copy() {
            self.store.release(lease).await;
        }
    }
}
