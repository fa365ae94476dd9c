//! The DPoP proof that an attempt carried, and whether the response objects to it.

use http::{HeaderMap, StatusCode};

use super::{message::Outgoing, refusal::Verdict};
use crate::{
    common::origin::Origin,
    dpop::{self, DpopBinding, NonceAndClock, Objection},
    error::Error,
    token::Token,
};

pub(super) struct SentProof {
    binding: DpopBinding,
    origin: Origin<'static>,
    used: NonceAndClock,
}

impl SentProof {
    #[inline]
    pub(super) fn is_needed_for(token: &Token) -> bool {
        token.dpop().is_some()
    }

    /// Adds a proof to the request, if the token is bound to a key.
    pub(super) fn attach(
        request: &mut impl Outgoing,
        token: &Token,
    ) -> Result<Option<Self>, Error> {
        let Some(binding) = token.dpop().cloned() else { return Ok(None) };
        let origin = request
            .origin()
            .ok_or_else(|| request.explain(DpopBinding::lacks_origin()))?
            .into_owned();
        let proof = binding.prove(request.method(), &origin, request.path())?;
        request.insert_header(dpop::HEADER.clone(), proof.header)?;
        Ok(Some(Self { binding, origin, used: proof.made_with }))
    }

    /// Records the response's nonce and clock. Returns a verdict if the response objects to the
    /// proof, or `None` if it should be classified like the response to a bearer token.
    pub(super) fn judge(
        &self,
        status: StatusCode,
        headers: &HeaderMap,
        is_proof_retry: bool,
    ) -> Option<Verdict> {
        let objection = Objection::of(status, headers);
        let changes = self.binding.learn(&self.origin, &self.used, headers, objection);
        if objection.may_be_about_proof()
            && (changes.has_nonce || changes.has_clock)
            && !is_proof_retry
        {
            let may_be_refusal = objection == Objection::Unexplained && self.used.has_nonce();
            return Some(Verdict::NeedsNewProof { may_be_refusal });
        }
        matches!(objection, Objection::Nonce | Objection::Proof).then_some(Verdict::Unknown)
    }
}
