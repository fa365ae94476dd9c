//! Remembering which tokens this process has already had.

use std::{
    collections::VecDeque,
    hash::{BuildHasher, RandomState},
};

const KEPT: usize = 64;

/// Fingerprints of the last tokens that this process has had. None is taken from a store again:
/// by then it has been spent, refused, revoked or found due for renewal.
#[derive(Default)]
pub(super) struct KnownTokens {
    fingerprints: VecDeque<u64>,
    hasher: RandomState,
}

impl KnownTokens {
    /// Returns whether the token is new. A known token moves to the front, so one that is still in
    /// the store is never forgotten.
    pub(super) fn insert(&mut self, token: &str) -> bool {
        let is_new = !self.contains(token);
        self.remove(token);
        self.fingerprints.truncate(KEPT - 1);
        self.fingerprints.push_front(self.hasher.hash_one(token));
        is_new
    }

    pub(super) fn contains(&self, token: &str) -> bool {
        self.fingerprints.contains(&self.hasher.hash_one(token))
    }

    pub(super) fn remove(&mut self, token: &str) {
        let fingerprint = self.hasher.hash_one(token);
        self.fingerprints.retain(|&kept| kept != fingerprint);
    }
}
