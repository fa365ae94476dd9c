//! A bounded map from a key to a manager.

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
