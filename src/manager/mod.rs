//! Keeps one token fresh with a single-flight refresh: concurrent callers share one fetch.
//!
//! On the fast path, a request reads the token from the lock-free `Slot` in `slot.rs`. If the slot
//! is empty or out of date, the request asks the `State` in `state/`, which is behind a mutex and
//! holds every rule. `State` may then schedule a job, such as a renewal. One spawned task, the
//! worker in `worker.rs`, runs the jobs, and callers wait for a job's result on a `Flight`.
//!
//! One refresh goes through `requests.rs` (`wait_for_token`), `state/decide.rs`, `worker.rs`,
//! `fetch.rs`, `state/jobs.rs` (`end_renewal`) and `state/install.rs`. `budget.rs` decides whether a
//! 401 is worth a new token. Skip `pooling/`: outside a pool, its calls have no effect.
//!
//! Terms used in this module:
//!
//! - A *401* is any response in which the API refuses the token, including gRPC's `UNAUTHENTICATED`
//!   and whatever `refused_when` matches. Names in the code call it a refusal.
//! - The *source* is the `TokenSource`, usually an OAuth client.
//! - A *fetch* gets one token from the source, and may take several token requests. A *renewal* is
//!   the job that gets the manager a token, by a fetch or from the store.
//! - A runtime is *not being driven* when no thread polls its tasks, as with a current-thread
//!   runtime between two `block_on` calls. A worker on such a runtime is *stalled*.

mod blocking;
mod budget;
mod builder;
mod callback;
mod fetch;
mod flight;
mod handle;
mod non_blocking;
mod pooling;
mod requests;
mod revocation;
mod shared;
mod sign_in;
mod slot;
mod state;
mod stats;
mod task;
mod with_store;
mod worker;

#[cfg(feature = "pool")]
pub(crate) use self::pooling::{
    FetchQueue, FetchTotals, Need, Turn,
    supervision::{ManagerSnapshot, WeakManager},
};
pub use self::{builder::TokenManagerBuilder, handle::TokenManager, stats::Stats};
pub(crate) use self::{
    slot::{Generation, PreparedToken, TokenGuard},
    state::Caller,
};
