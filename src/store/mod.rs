//! Sharing one token between processes, and keeping it across restarts.
//!
//! Give a store to [`TokenManagerBuilder::store`](crate::TokenManagerBuilder::store). It is used
//! only while a token is being replaced or revoked, never by a request that has a valid one.
//!
//! A store holds access tokens and refresh tokens in the clear: whoever can read it can use them.
//! It never holds a client secret.

// Start reading at `shared_record/`, which has the protocol that the processes follow. It calls a
// back end (`file/`, `redis/` or the user's) through `bounded.rs`, which adds the timeouts and
// converts between bytes and the `Record` of `record.rs`.

mod backend;
mod bounded;
mod credential;
#[cfg(feature = "file-store")]
mod file;
mod record;
#[cfg(feature = "redis")]
mod redis;
mod shared_record;
mod unique_id;
mod waiting;

pub use self::backend::TokenStore;
#[cfg(feature = "file-store")]
pub use self::file::{FileLease, FileStore};
#[cfg(feature = "redis")]
pub use self::redis::{RedisLease, RedisStore};
pub(crate) use self::{
    backend::{DynStore, erase},
    bounded::Lease,
    shared_record::{SharedRecord, Urgency},
};
pub use crate::source::StoreKey;
