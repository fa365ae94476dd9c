//! Classifying a response: it is a 401, it shows that the token works, or it says nothing about it.

use http::{HeaderMap, HeaderValue, StatusCode, header::WWW_AUTHENTICATE};

use crate::common::challenge::{challenge_errors, grpc_status, is_unauthenticated};

/// The default test of whether a response refuses the token: status 401, or `grpc-status: 16`
/// (`UNAUTHENTICATED`).
///
/// A 401 whose challenge says `error="insufficient_scope"` does not count, since a new token would
/// have the same scopes. Build on this in [`refused_when`](crate::OAuthLayer::refused_when).
#[inline]
pub fn is_refusal(status: StatusCode, headers: &HeaderMap) -> bool {
    let blames_scope =
        || challenge_errors(headers).iter().any(|error| error == "insufficient_scope");
    is_unauthenticated(status, headers) && !(status == StatusCode::UNAUTHORIZED && blames_scope())
}

/// What a response says about the attempt's token.
#[derive(Debug, PartialEq)]
#[cfg_attr(not(feature = "dpop"), expect(dead_code))]
pub(super) enum Verdict {
    NotRefused,
    Refused,
    /// The DPoP proof lacked a nonce or a clock correction that this response has supplied.
    /// `may_be_refusal` is set if the server gave no reason, so that only a retry can show whether
    /// the token was at fault too.
    NeedsNewProof {
        may_be_refusal: bool,
    },
    /// The response says nothing about the token.
    Unknown,
}

/// Whether `WWW-Authenticate` offers the `DPoP` scheme and not `Bearer`.
pub(super) fn demands_dpop(headers: &HeaderMap) -> bool {
    let starts_with = |challenge: &HeaderValue, scheme: &[u8]| {
        challenge.as_bytes().to_ascii_lowercase().starts_with(scheme)
    };
    let challenges = headers.get_all(WWW_AUTHENTICATE);
    challenges.iter().any(|it| starts_with(it, b"dpop"))
        && !challenges.iter().any(|it| starts_with(it, b"bearer"))
}

/// Whether a response that is not a 401 shows that the token works. A server that is failing or
/// shedding load may not have checked the token.
pub(super) fn shows_acceptance(status: StatusCode, headers: &HeaderMap) -> bool {
    // Cancelled, unknown, deadline exceeded, resource exhausted, unimplemented, internal,
    // unavailable and data loss.
    const GRPC_FAULTS: [&str; 8] = ["1", "2", "4", "8", "12", "13", "14", "15"];
    let is_grpc_fault = |code: &HeaderValue| GRPC_FAULTS.iter().any(|fault| code == fault);
    !status.is_server_error()
        && status != StatusCode::TOO_MANY_REQUESTS
        && !grpc_status(headers).is_some_and(is_grpc_fault)
}
