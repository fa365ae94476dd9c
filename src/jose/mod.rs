//! Private keys, and the JWTs that they sign. Nothing here verifies a signature.
//!
//! Start with `key.rs`, which has the public `SigningKey`. `pem.rs` reads key files, `jwt.rs` signs
//! a set of claims, and `jwk.rs` writes the public key in the form that a DPoP proof carries.

#[cfg(feature = "dpop")]
mod jwk;
mod jwt;
mod key;
mod pem;

#[cfg(feature = "dpop")]
pub(crate) use self::jwt::unique_id;
pub(crate) use self::jwt::{short_lived_claims, sign};
pub use self::key::{SigningAlgorithm, SigningKey};
