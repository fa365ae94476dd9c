//! How processes share one record, so that only one of them fetches (a single-flight refresh across
//! processes) and no refresh token is spent twice. `store/mod.rs` defines the terms lease, claim,
//! probe, successor and sign-out marker.
//!
//! A process that needs a token takes these steps:
//!
//! 1. It reads the record. If the record has an unexpired access token that the process has not had
//!    before, the process uses that token. Otherwise, if the record has a `Retry-After` that is
//!    still running, the fetch fails.
//! 2. It takes the lease, which lets one process at a time write the record. While another process
//!    has the lease, it goes back to step 1.
//! 3. It writes a claim into the record. The claim tells other processes that a fetch has begun.
//!    The write also proves that the store is writable, before a refresh token is spent.
//! 4. It fetches, while a heartbeat extends the lease.
//! 5. It saves the result, removes its claim and releases the lease. If the save fails, callers
//!    still get the token, and the save is retried.
//!
//! The decisions are kept apart from the I/O. The `Rules` trait in `rules.rs` lists them, as
//! functions without side effects. `signed_in.rs` implements it for a signed-in client, whose only
//! grant is its refresh token, and `with_grant.rs` for any other client. `renew.rs`, `save.rs` and
//! `clear.rs` carry the decisions out, for both kinds of client.
//!
//! Processes that run earlier releases of this crate may share the record, so the order of the
//! calls to the store must not change.

mod clear;
mod known;
mod renew;
mod rules;
mod save;
mod signed_in;
#[cfg(test)]
mod testing;
mod with_grant;

pub(crate) use self::rules::Urgency;

use std::sync::{Arc, Mutex};

use secrecy::ExposeSecret;

use self::{
    known::{Known, KnownSignIn},
    rules::{Adoption, Process, Rules},
};
use super::{
    backend::DynStore,
    bounded::{BoundedStore, Lease},
    credential::CredentialCheck,
    record::Record,
    unique_id::unique_id,
};
use crate::{
    common::{sync::lock, time::Clocks},
    policy::Policy,
    refresh_token::{Holders, RefreshToken},
    source::StoreKey,
};

/// One process's handle on one record. Only one task at a time may use it.
pub(crate) struct SharedRecord {
    rules: &'static dyn Rules,
    store: BoundedStore,
    refresh_token: Arc<RefreshToken>,
    random_id: u32,
    known: Mutex<Known>,
    on_sign_in_change: Box<dyn Fn() + Send + Sync>,
}

impl SharedRecord {
    /// `on_sign_in_change` is called as soon as the record shows that the user has signed in or out
    /// in another process. The earlier sign-in's tokens must not be used after that.
    pub(crate) fn new(
        store: Box<dyn DynStore>,
        key: StoreKey,
        refresh_token: Arc<RefreshToken>,
        clocks: Clocks,
        policy: Policy,
        on_sign_in_change: impl Fn() + Send + Sync + 'static,
    ) -> Self {
        let mut known = Known::default();
        if let Some(initial) = refresh_token.get() {
            known.refresh_tokens.insert(initial.expose_secret());
        }
        let is_signed_in = refresh_token.is_irreplaceable();
        Self {
            rules: if is_signed_in { &signed_in::SignedIn } else { &with_grant::WithGrant },
            store: BoundedStore { store, key, policy, clocks, may_expire: !is_signed_in },
            random_id: unique_id() as u32,
            known: Mutex::new(known),
            on_sign_in_change: Box::new(on_sign_in_change),
            refresh_token,
        }
    }

    /// Calls `rule` with a `Process`: a snapshot of this process's state and the time. `self.known`
    /// is locked during the call.
    fn decide<T>(&self, credential: &CredentialCheck, rule: impl FnOnce(&Process<'_>) -> T) -> T {
        rule(&Process {
            // Processes forked from one parent have the same `random_id`, so mix in the process id.
            id: self.random_id ^ std::process::id(),
            now: self.store.clocks.now(),
            credential,
            target: self.store.key.target(),
            known: &lock(&self.known),
            refresh_token: self.refresh_token.snapshot(),
            policy: &self.store.policy,
            lease_kind: self.store.store.lease_kind(),
        })
    }

    /// Copies the record's refresh token and sign-in id into this process, as far as `adoption`
    /// says.
    fn adopt(&self, adoption: Adoption, record: &Record) {
        let sign_in = KnownSignIn::Stored(record.sign_in_id);
        match adoption {
            Adoption::Nothing => return,
            Adoption::RefreshToken => {}
            Adoption::SameSignIn => lock(&self.known).sign_in = sign_in,
            Adoption::OtherSignIn => {
                *lock(&self.known) = Known { sign_in, ..Known::default() };
                self.refresh_token.take();
                (self.on_sign_in_change)();
            }
        }
        let Some(stored) = &record.refresh_token else { return };
        let is_new = lock(&self.known).refresh_tokens.insert(stored.expose_secret());
        if is_new || self.refresh_token.granted().is_none() {
            // Take the granted scopes only from an access token for our own API. A token for
            // another API has that API's scopes, which our refresh must not ask for.
            let access = record.access_for(self.store.key.target());
            self.refresh_token.note_granted(access.and_then(|stored| stored.token.scope()));
        }
        if is_new {
            self.refresh_token.replace(stored, Holders::Shared);
        }
    }

    /// Runs `work`. If we have a lease, a heartbeat extends it until `work` finishes.
    pub(crate) async fn holding<T>(&self, lease: &mut Lease, work: impl Future<Output = T>) -> T {
        self.store.holding(lease, work).await
    }

    /// Releases the lease, unless this process has the only copy of a sign-in's refresh token. In
    /// that case the record may still hold the spent refresh token, and keeping the lease stops
    /// other processes from sending it.
    async fn release(&self, lease: &mut Lease) {
        if !self.refresh_token.is_only_copy() {
            self.store.release(lease).await;
        }
    }
}
