//! Numbers that tell one process's lease or claim from another's.

use std::{
    hash::{BuildHasher, RandomState},
    time::SystemTime,
};

/// `RandomState` is seeded by the operating system, but only once for a thread. A fork or a restored
/// snapshot inherits that seed, so the process id and the time are mixed in.
pub(super) fn unique_id() -> u64 {
    RandomState::new().hash_one((std::process::id(), SystemTime::now()))
}
