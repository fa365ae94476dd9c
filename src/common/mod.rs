//! Code that several parts of the crate share.
//!
//! Most files here are small helpers that stand alone. Two hold rules that the manager and the store
//! share: `policy.rs` has a manager's settings and the times that follow from them, and
//! `refresh_token.rs` has every way in which a refresh token can change.

pub(crate) mod challenge;
pub(crate) mod json;
pub(crate) mod mask;
pub(crate) mod origin;
pub(crate) mod policy;
pub(crate) mod refresh_token;
pub(crate) mod stripes;
pub(crate) mod sync;
pub(crate) mod tcp;
pub(crate) mod text;
pub(crate) mod time;
#[cfg(feature = "rustls-no-provider")]
pub(crate) mod tls;
