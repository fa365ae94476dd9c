//! Requests to the authorization server that carry a DPoP proof.

use std::{mem, time::SystemTime};

use http::Method;

use super::{config::Config, draft::Draft, endpoint::Endpoint, reply::Reply};
use crate::{
    dpop::{self, Objection, Prover, RequestToProve, Role},
    error::{Error, ErrorKind},
};

impl Config {
    /// Posts with a DPoP proof. Retries once for a new nonce, and once for a clock correction. Each
    /// attempt has a new proof and new assertions.
    pub(super) async fn post_with_proof<T, F>(
        &self,
        prover: &Prover,
        endpoint: &Endpoint,
        draft_at: impl Fn(SystemTime) -> F,
        read: impl Fn(&Reply, &Draft) -> Result<T, Error>,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<Draft, Error>>,
    {
        let role = Role::TokenEndpoint;
        let origin = &endpoint.origin;
        let request =
            RequestToProve { role, method: &Method::POST, origin, path: endpoint.uri.path() };
        let mut may_retry_for_nonce = true;
        let mut may_retry_for_clock = true;
        loop {
            let mut draft = draft_at(prover.nonce_and_clock(role, origin).now()).await?;
            let proof = prover.prove(&request, None)?;
            draft.headers.insert(&dpop::HEADER, proof.header);

            let reply = self.send(endpoint, draft.post(endpoint), &draft).await?;
            let result = read(&reply, &draft);
            let objection = match &result {
                Ok(_) => Objection::None,
                Err(error) => objection_in(error, &draft),
            };
            let changes = prover.learn(role, origin, &proof.made_with, &reply.headers, objection);

            let wants_nonce = objection == Objection::Nonce
                || (objection == Objection::Proof && changes.has_nonce);
            if wants_nonce && mem::take(&mut may_retry_for_nonce) {
                continue;
            }
            let wants_clock = objection.may_be_about_proof() && changes.has_clock;
            if wants_clock && mem::take(&mut may_retry_for_clock) {
                continue;
            }
            return result.map_err(|error| draft.explain(error.about(endpoint), &reply));
        }
    }
}

fn objection_in(error: &Error, draft: &Draft) -> Objection {
    let is_signed_grant = draft.is_signed && !draft.is_sent_once;
    match error.oauth_code() {
        Some("use_dpop_nonce") => Objection::Nonce,
        Some("invalid_dpop_proof") => Objection::Proof,
        // The client's assertion is dated by the same clock as the proof.
        Some("invalid_client") if draft.is_signed => Objection::Proof,
        // The server has accepted the proof, and is waiting for a user.
        Some("authorization_pending") => Objection::None,
        // Never retry with a refresh token or a code that the server has called invalid.
        Some("invalid_grant") if !is_signed_grant => Objection::Other,
        _ if error.kind() == ErrorKind::Rejected => Objection::Unexplained,
        _ => Objection::None,
    }
}
