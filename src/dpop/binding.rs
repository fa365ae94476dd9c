use std::{fmt, sync::Arc};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri};

use super::{
    objection::Objection,
    prover::{Changes, NONCE, Proof, Prover, RequestToProve},
    servers::{NonceAndClock, Role},
};
use crate::{common::origin::Origin, error::Error};

/// Binds a token to the client's DPoP key. Returned by [`Token::dpop`](crate::Token::dpop).
///
/// The layer uses it automatically. Without the layer, send the token as `Authorization: DPoP …`,
/// with a new [`proof`](Self::proof) in the `DPoP` header of each request.
#[derive(Clone)]
pub struct DpopBinding(Arc<Bound>);

struct Bound {
    prover: Arc<Prover>,
    token_hash: String,
}

impl DpopBinding {
    /// Signs a proof for one request.
    ///
    /// # Errors
    ///
    /// If `uri` is only a path.
    pub fn proof(&self, method: &Method, uri: &Uri) -> Result<HeaderValue, Error> {
        let origin = Origin::of(uri).ok_or_else(Self::lacks_origin)?;
        Ok(self.prove(method, &origin, uri.path())?.header)
    }

    /// Records the nonce and the clock of the server at `uri` from a response. Returns whether the
    /// response is a 400 or a 401 that is worth one retry with a new proof.
    pub fn note_response(&self, uri: &Uri, status: StatusCode, headers: &HeaderMap) -> bool {
        let Some(origin) = Origin::of(uri) else { return false };
        let objection = Objection::of(status, headers);
        // We do not know which proof this response answers. It may predate the current clock
        // correction, so its rejection must not undo that correction.
        let mut used = self.0.prover.nonce_and_clock(Role::Resource, &origin);
        if let Some(clock) = &mut used.clock {
            clock.is_confirmed = true;
        }
        let certain =
            if objection == Objection::Proof { Objection::Unexplained } else { objection };
        let changes = self.learn(&origin, &used, headers, certain);
        objection.may_be_about_proof() && (changes.has_clock || headers.contains_key(&NONCE))
    }

    /// The key's thumbprint (RFC 7638), which the server knows as `jkt`.
    pub fn thumbprint(&self) -> &str {
        self.0.prover.thumbprint()
    }

    pub(crate) fn new(prover: Arc<Prover>, token: &str) -> Self {
        let token_hash = URL_SAFE_NO_PAD.encode(hmac_sha256::Hash::hash(token.as_bytes()));
        Self(Arc::new(Bound { prover, token_hash }))
    }

    pub(crate) fn prove(
        &self,
        method: &Method,
        origin: &Origin<'_>,
        path: &str,
    ) -> Result<Proof, Error> {
        self.0.prover.prove(
            &RequestToProve { role: Role::Resource, method, origin, path },
            Some(&self.0.token_hash),
        )
    }

    pub(crate) fn learn(
        &self,
        origin: &Origin<'_>,
        used: &NonceAndClock,
        headers: &HeaderMap,
        objection: Objection,
    ) -> Changes {
        self.0.prover.learn(Role::Resource, origin, used, headers, objection)
    }

    pub(crate) fn lacks_origin() -> Error {
        Error::config(
            "a DPoP proof names the request's URL, but its URI is only a path; give it a scheme and \
             host, or with tonic, build the client by `with_origin` and the channel's URI",
        )
    }
}

impl fmt::Debug for DpopBinding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DpopBinding")
            .field("thumbprint", &self.thumbprint())
            .finish_non_exhaustive()
    }
}
