//! Telling whether a record was saved with the credential that this client has.
//!
//! A record's key is made of settings that are no secret, such as the client id. So the record also
//! holds a check, which only a client with the same secret or private key can compute.

use hmac_sha256::HMAC;

use super::record::Record;
use crate::{error::Error, source::StoreKey, text};

/// Saved in place of a check by a client that could not read its credential. It matches nobody.
const UNREADABLE: &str = "unreadable";

/// What a client's credential was when a fetch or a revocation began.
#[derive(Clone)]
pub(crate) struct CredentialCheck(Option<String>);

impl CredentialCheck {
    pub(super) fn new(key: &StoreKey, digest: Result<Option<[u8; 32]>, Error>) -> Self {
        match digest {
            Ok(digest) => Self(digest.map(|digest| text::hex(&HMAC::mac(key.as_str(), digest)))),
            Err(error) => {
                tracing::debug!(%error, "taking no token from the store without the credential");
                Self(Some(UNREADABLE.to_owned()))
            }
        }
    }

    /// A record with no check is from an earlier release, and matches every client.
    pub(super) fn matches(&self, record: &Record) -> bool {
        match record.credential_check.as_deref() {
            None => true,
            Some(UNREADABLE) => false,
            stored => stored == self.0.as_deref(),
        }
    }

    pub(super) fn write_to(&self, record: &mut Record) {
        record.credential_check.clone_from(&self.0);
    }
}
