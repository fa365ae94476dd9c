//! Keeping one token fresh: the slot, single flight, when to renew and when to back off.

mod blocking;
mod budget;
mod builder;
mod callback;
mod decision;
mod fetch;
mod flight;
mod handle;
mod queue;
mod requests;
mod revocation;
mod shared;
mod sign_in;
mod slot;
mod state;
mod stats;
mod stored;
#[cfg(feature = "pool")]
mod supervision;
mod task;
mod worker;

pub(crate) use self::slot::{Generation, PreparedToken, TokenGuard};
pub use self::{builder::TokenManagerBuilder, handle::TokenManager, stats::Stats};
#[cfg(feature = "pool")]
pub(crate) use self::{
    queue::{FetchQueue, Need, Turn},
    supervision::{Activity, WeakManager},
};
