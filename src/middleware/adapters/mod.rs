//! The request and response types of each kind of client.
//!
//! The layer is written once, against the traits in `message.rs` and `deliver.rs`. Each file here
//! implements them for one client. Start with `http.rs`, which serves hyper and tonic.

mod http;
#[cfg(feature = "reqwest")]
pub(super) mod reqwest;
#[cfg(feature = "reqwest-middleware")]
mod reqwest_middleware;
#[cfg(feature = "tonic")]
pub(super) mod tonic;
