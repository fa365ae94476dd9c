//! Renewing, saving and revoking for a manager that has a store.

use std::time::Duration;

use super::{
    fetch,
    queue::{Need, take_turn},
    revocation::revoke_all,
    shared::Shared,
};
use crate::{
    error::Error,
    store::{Lease, SharedRecord},
    token::Issued,
};

/// Stands for a credential that could not be read. It matches no real one.
pub(super) const UNKNOWN_CREDENTIAL: [u8; 32] = [0; 32];

pub(super) async fn renew(
    shared: &Shared,
    record: &SharedRecord,
    lease: &mut Lease,
    is_urgent: bool,
) -> Result<Issued, Error> {
    let (source, digest) = record.holding(lease, shared.read_credential()).await?;
    let source = source.as_deref().unwrap_or(&*shared.source);
    let has_queue = shared.inspect(|state, _| state.queue.is_some());
    let admission = has_queue.then(|| take_turn(shared, Need::Lease));
    let from_source = async {
        drop_replaced_sign_in(shared, record);
        fetch::run(shared, source).await
    };
    let result = record.renew(lease, digest, is_urgent, admission, from_source).await;
    drop_replaced_sign_in(shared, record);
    let mut issued = result?;
    if issued.from_store {
        issued.token = source.adopt(issued.token);
    }
    Ok(issued)
}

/// Tries once more to save, and returns how long to pause after so many `failures`.
pub(super) async fn retry_save(
    shared: &Shared,
    record: &SharedRecord,
    lease: &mut Lease,
    failures: u32,
) -> Duration {
    let pause = record.retry_save(lease, failures).await;
    drop_replaced_sign_in(shared, record);
    pause
}

/// If the record has shown that a person has signed in or out elsewhere, drops the earlier tokens.
fn drop_replaced_sign_in(shared: &Shared, record: &SharedRecord) {
    if record.take_sign_in_change() {
        shared.update(|state, _| state.forget_tokens());
    }
}

pub(super) async fn revoke(
    shared: &Shared,
    record: &SharedRecord,
    lease: &mut Lease,
) -> Result<(), Error> {
    record.forget_unsaved();
    // Without the secret the server will not revoke, but the record can still be emptied.
    let (source, digest) =
        shared.read_credential().await.unwrap_or((None, Some(UNKNOWN_CREDENTIAL)));
    let source = source.as_deref().unwrap_or(&*shared.source);
    let retire = |access: Option<&_>, refresh| {
        shared.update(|state, _| state.unrevoked.add(access, refresh))
    };
    record.clear(lease, digest, retire, revoke_all(shared, source)).await
}
