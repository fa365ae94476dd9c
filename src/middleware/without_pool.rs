//! Stands in for `with_pool.rs` without the feature `pool`, where no layer has a pool.

use std::ops::Deref;

use crate::manager::TokenManager;

pub(super) enum Tenant {}

impl Deref for Tenant {
    type Target = TokenManager;

    fn deref(&self) -> &TokenManager {
        match *self {}
    }
}
