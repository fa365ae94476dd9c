//! Every test that needs no outside server, in one binary so that it is linked once. The folders follow
//! those of `src`.

#[path = "../support/mod.rs"]
mod support;

mod fixture;

mod client;
#[cfg(feature = "dpop")]
mod dpop;
mod manager;
mod middleware;
#[cfg(feature = "pool")]
mod pool;
mod replay;
mod store;

// These two look at the crate as a whole.
mod properties;
mod secrets;
