//! Access to one key of a store, with a timeout on every call, and with `Record`s in place of
//! bytes.

use std::{panic::AssertUnwindSafe, pin::pin, time::Duration};

use futures_util::{FutureExt, future::select};
use secrecy::zeroize::Zeroizing;
use tokio::time::sleep;
use tower::BoxError;

use super::{
    backend::{AnyLease, DynStore},
    record::{Record, Unreadable},
};
use crate::{
    common::time::{Clocks, running_timeout},
    error::{Error, ErrorKind},
    policy::Policy,
    source::StoreKey,
};

/// The lease that a task last acquired, if any. It may have expired since. The task owns this
/// value, so that the lease is dropped if the task is.
#[derive(Default)]
pub(crate) struct Lease(Option<AnyLease>);

impl Lease {
    pub(super) fn is_some(&self) -> bool {
        self.0.is_some()
    }
}

pub(super) struct BoundedStore {
    pub(super) store: Box<dyn DynStore>,
    pub(super) key: StoreKey,
    pub(super) policy: Policy,
    pub(super) clocks: Clocks,
    /// Whether the record is saved with a TTL. False for a sign-in's record, which never expires.
    pub(super) may_expire: bool,
}

impl BoundedStore {
    /// Reads the record. A damaged record is returned as an empty one, so that the next save
    /// repairs it. A record in a newer format version is an error, so that we never overwrite it.
    pub(super) async fn load(&self) -> Result<Record, Error> {
        let Some(bytes) = self.call("read", self.store.load(&self.key)).await? else {
            return Ok(Record::default());
        };
        match Record::decode(&Zeroizing::new(bytes)) {
            Ok(record) => Ok(record),
            Err(Unreadable::Damaged(reason)) => {
                tracing::warn!(key = %self.key, reason, "the token store's record is damaged; ignoring it");
                Ok(Record { was_damaged: true, ..Record::default() })
            }
            Err(Unreadable::Newer(version)) => {
                let message = format!(
                    "the token store's record has version {version}; upgrade tower-oauth to share it"
                );
                Err(Error::plain(ErrorKind::Store, message))
            }
        }
    }

    /// Extends the lease, or tries to take it if we have none or extending fails. Returns whether
    /// we hold the lease now.
    pub(super) async fn extend_or_take_lease(&self, lease: &mut Lease) -> Result<bool, Error> {
        let term = self.policy.lease_term();
        if let Some(held) = &lease.0 {
            match self.call("extend the lease in", self.store.extend(held, term)).await {
                Ok(()) => return Ok(true),
                Err(error) => tracing::debug!(%error, "the lease may have run out"),
            }
        }
        self.take_lease(lease).await
    }

    /// Tries to take the lease, and returns whether that worked. If it did not, any old handle stays
    /// in `lease`: the lease may be taken because we still hold it.
    pub(super) async fn take_lease(&self, lease: &mut Lease) -> Result<bool, Error> {
        let term = self.policy.lease_term();
        let taken = self.call("lease", self.store.try_lease(&self.key, term)).await?;
        let Some(taken) = taken else { return Ok(false) };
        lease.0 = Some(taken);
        Ok(true)
    }

    /// Runs `work`. If we have a lease, a heartbeat extends it until `work` finishes.
    pub(super) async fn holding<T>(&self, lease: &mut Lease, work: impl Future<Output = T>) -> T {
        if !lease.is_some() {
            return work.await;
        }
        let heartbeat = async {
            loop {
                sleep(self.policy.heartbeat()).await;
                let _ = self.extend_or_take_lease(lease).await;
            }
        };
        select(pin!(work), pin!(heartbeat)).await.factor_first().0
    }

    pub(super) async fn save(&self, lease: &Lease, record: &Record) -> Result<(), Error> {
        let encoded = record.encode();
        let bytes = encoded.as_ref().map(|text| text.as_bytes());
        let keep_for = self.may_expire.then(|| record.useful_for(self.clocks.now().system_time()));
        let save = async {
            let lease = lease.0.as_ref().ok_or("no lease is held")?;
            match bytes.zip(keep_for) {
                Some((bytes, keep_for)) => self.store.save_expiring(lease, bytes, keep_for).await,
                None => self.store.save(lease, bytes).await,
            }
        };
        self.call("write", save).await
    }

    /// Releases the lease. Returns how long the store may still consider it held: zero, or a full
    /// term if the release failed.
    pub(super) async fn release(&self, lease: &mut Lease) -> Duration {
        if let Some(lease) = lease.0.take()
            && let Err(error) = self.call("release the lease in", self.store.release(lease)).await
        {
            tracing::debug!(%error, "leaving the lease to run out");
            return self.policy.lease_term();
        }
        Duration::ZERO
    }

    /// Runs one call to the store, and turns a timeout or a panic into an error. `verb` goes into
    /// the error message.
    async fn call<T>(
        &self,
        verb: &str,
        call: impl Future<Output = Result<T, BoxError>>,
    ) -> Result<T, Error> {
        let limit = self.policy.store_call_timeout();
        // Catch panics from the store. `holding` polls the heartbeat and the fetch in one task, so
        // a panic in the heartbeat's store call would otherwise cancel the fetch.
        let result = match running_timeout(limit, AssertUnwindSafe(call).catch_unwind()).await {
            Some(Ok(result)) => result,
            Some(Err(_)) => Err("it panicked".into()),
            None => Err(format!("no answer within {limit:?}").into()),
        };
        result.map_err(|cause| {
            Error::caused(ErrorKind::Store, format!("could not {verb} the token store"), cause)
        })
    }
}
