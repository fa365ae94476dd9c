//! The middleware: add the token, detect a 401, and retry once.
//!
//! `OAuthService::call` starts in `future.rs`, the fast path: a token is cached, and the response
//! is not a 401. A call that must wait for a token, or gets a 401, continues in `slow_path.rs`.
//! Both paths use `attempt.rs` to add the token and to classify the response. `adapters/`
//! implements the traits in `message.rs` and `deliver.rs` for http, tonic and reqwest.

mod adapters;
mod attempt;
mod deliver;
mod destination;
mod future;
mod layer;
mod message;
mod permit;
mod redirect;
mod refusal;
mod service;
mod settings;
mod slow_path;
mod timer;
#[cfg_attr(not(feature = "dpop"), path = "without_dpop.rs")]
mod with_dpop;
#[cfg_attr(not(feature = "pool"), path = "without_pool.rs")]
mod with_pool;

#[cfg(feature = "reqwest")]
pub use self::adapters::reqwest::reqwest_redirect_policy;
#[cfg(feature = "tonic")]
pub use self::adapters::tonic::GrpcBody;
pub use self::{
    future::ResponseFuture, layer::OAuthLayer, refusal::is_refusal, service::OAuthService,
};
