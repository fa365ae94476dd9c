//! Renewing and revoking for a manager that has a store.

use super::{fetch, pooling, revocation::revoke_all, shared::Shared};
use crate::{
    error::Error,
    store::{Lease, SharedRecord, Urgency},
    token::Issued,
};

/// The digest to use when the client's credential could not be read. It matches no real digest.
pub(super) const UNKNOWN_CREDENTIAL: [u8; 32] = [0; 32];

pub(super) async fn renew(
    shared: &Shared,
    record: &SharedRecord,
    lease: &mut Lease,
    urgency: Urgency,
) -> Result<Issued, Error> {
    let (source, digest) = record.holding(lease, shared.read_credential_to_fetch()).await?;
    let source = source.as_deref().unwrap_or(&*shared.source);
    let admission = pooling::turn_for_lease(shared);
    let mut issued =
        record.renew(lease, digest, urgency, admission, fetch::run(shared, source)).await?;
    if issued.is_from_store() {
        issued.token = source.rebind(issued.token);
    }
    Ok(issued)
}

pub(super) async fn revoke(
    shared: &Shared,
    record: &SharedRecord,
    lease: &mut Lease,
) -> Result<(), Error> {
    record.forget_unsaved();
    // If the client's secret cannot be read, the server will not revoke the tokens. Carry on
    // anyway, because the store's record can still be emptied.
    let (source, digest) =
        shared.read_credential().await.unwrap_or((None, Some(UNKNOWN_CREDENTIAL)));
    let source = source.as_deref().unwrap_or(&*shared.source);
    let mark_for_revocation = |access: Option<&_>, refresh| {
        shared.update(|state, _| state.unrevoked.add(access, refresh))
    };
    record.clear(lease, digest, mark_for_revocation, revoke_all(shared, source)).await
}
