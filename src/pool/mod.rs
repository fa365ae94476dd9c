//! A bounded map from a key to a manager, and the queue in which those managers fetch.
//!
//! Start with `handle.rs`: a request borrows its key's manager there, without a lock. For a new key,
//! `tenants.rs` calls the user's factory, after `eviction.rs` has made room. `turns.rs` limits how
//! many token requests each server gets at once. Nothing here sees a request or a reply.

mod builder;
mod eviction;
mod handle;
mod pooled_manager;
mod tenants;
mod turns;

pub(crate) use self::pooled_manager::Tenant;
pub use self::{
    builder::TokenPoolBuilder,
    handle::{PoolStats, TokenPool},
};
