//! Proofs of possession (RFC 9449), and what servers want in them.

mod binding;
mod objection;
mod prover;
mod servers;

pub use self::binding::DpopBinding;
pub(crate) use self::{
    objection::Objection,
    prover::{Prover, Target},
    servers::{NonceAndClock, Role},
};

pub(crate) static HEADER: http::HeaderName = http::HeaderName::from_static("dpop");
