//! Keeping one token fresh: the slot, single flight, when to renew and when to back off.

mod blocking;
mod budget;
mod builder;
mod callback;
mod decision;
mod exchange;
mod flight;
mod handle;
#[cfg(feature = "pool")]
mod pooling;
mod requests;
mod revocation;
mod shared;
mod slot;
mod state;
mod stats;
mod stored;
mod task;
mod worker;

#[cfg(feature = "pool")]
pub(crate) use self::pooling::WeakManager;
pub(crate) use self::slot::{Generation, PreparedToken, TokenGuard};
pub use self::{builder::TokenManagerBuilder, handle::TokenManager, stats::Stats};
