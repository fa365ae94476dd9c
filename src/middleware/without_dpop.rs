//! Stands in for `with_dpop.rs` without the feature `dpop`, where no token needs a proof.

use http::{HeaderMap, StatusCode};

use super::{message::Outgoing, refusal::Verdict};
use crate::{error::Error, token::Token};

pub(super) enum SentProof {}

impl SentProof {
    pub(super) fn is_needed_for(_: &Token) -> bool {
        false
    }

    pub(super) fn attach(_: &mut impl Outgoing, _: &Token) -> Result<Option<Self>, Error> {
        Ok(None)
    }

    pub(super) fn judge(&self, _: StatusCode, _: &HeaderMap, _: bool) -> Option<Verdict> {
        match *self {}
    }
}
