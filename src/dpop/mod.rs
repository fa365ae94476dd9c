//! DPoP (RFC 9449): proving with each request that the client holds a private key.
//!
//! Start with `prover.rs`. It signs a proof, and learns from the response which nonce and which
//! time the server expects. `servers.rs` caches those, and `objection.rs` reads why a server
//! rejected a request. `binding.rs` is the public type that ties one token to the prover. The
//! callers are `client/dpop_requests.rs`, for token requests, and `middleware/with_dpop.rs`, for
//! API requests.

mod binding;
mod objection;
mod prover;
mod servers;

pub use self::binding::DpopBinding;
pub(crate) use self::{
    objection::Objection,
    prover::{Prover, RequestToProve},
    servers::{NonceAndClock, Role},
};

pub(crate) static HEADER: http::HeaderName = http::HeaderName::from_static("dpop");
