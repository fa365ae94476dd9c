//! Renewing and revoking for a manager that has a store.

use super::{exchange, revocation::revoke_all, shared::Shared};
use crate::{
    error::Error,
    source::DynSource,
    store::{Lease, SharedRecord},
    time::running_timeout,
    token::Issued,
};

pub(super) async fn renew(
    shared: &Shared,
    record: &SharedRecord,
    lease: &mut Lease,
    is_urgent: bool,
) -> Result<Issued, Error> {
    let (source, digest) = record.holding(lease, read_credential(shared)).await?;
    let source = source.as_deref().unwrap_or(&*shared.source);
    let mut issued = record.renew(lease, digest, is_urgent, exchange::run(shared, source)).await?;
    if issued.from_store {
        issued.token = source.adopt(issued.token);
    }
    Ok(issued)
}

pub(super) async fn revoke(
    shared: &Shared,
    record: &SharedRecord,
    lease: &mut Lease,
) -> Result<(), Error> {
    record.forget_unsaved();
    let (source, digest) = read_credential(shared).await?;
    let source = source.as_deref().unwrap_or(&*shared.source);
    let retire = |access: Option<&_>, refresh| {
        shared.update(|state, _| state.unrevoked.add(access, refresh))
    };
    record.clear(lease, digest, retire, revoke_all(shared, source)).await
}

/// The secret is read once, so that a token is saved with the check of the very secret that got it.
pub(super) async fn read_credential(
    shared: &Shared,
) -> Result<(Option<Box<dyn DynSource>>, Option<[u8; 32]>), Error> {
    let read = shared.source.with_current_credential();
    let current = running_timeout(shared.policy.fetch_timeout, read).await;
    Ok(current.ok_or_else(|| shared.timed_out("token"))??.unzip())
}
