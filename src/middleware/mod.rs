//! The layer: attach the token, notice a refusal, send once more.
//!
//! `OAuthService::call` starts in `future.rs`, which handles the usual call: a token is at hand, and
//! the response does not refuse it. A call that must wait or is refused goes on in `slow_path.rs`.
//! `attempt.rs` puts the token on a request and judges the response, for both. `adapters/` fits the
//! messages of http, tonic and reqwest to the traits in `message.rs` and `deliver.rs`.

mod adapters;
mod attempt;
mod deliver;
mod destination;
mod future;
mod layer;
mod message;
mod permit;
#[cfg_attr(not(feature = "pool"), path = "without_pool.rs")]
mod pooled;
#[cfg_attr(not(feature = "dpop"), path = "without_dpop.rs")]
mod proof;
mod refusal;
mod service;
mod settings;
mod slow_path;
mod timer;

#[cfg(feature = "reqwest")]
pub use self::adapters::reqwest::reqwest_redirect_policy;
#[cfg(feature = "tonic")]
pub use self::adapters::tonic::GrpcBody;
pub use self::{
    future::ResponseFuture, layer::OAuthLayer, refusal::is_refusal, service::OAuthService,
};
