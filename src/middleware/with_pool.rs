//! Finding a request's manager in a pool.

use std::{any::type_name, hash::Hash};

use http::Extensions;

use super::settings::{AnyPool, Found, PendingTenant};
pub(super) use crate::pool::Tenant;
use crate::{error::Error, policy::time_to_keep_permit, pool::TokenPool};

impl<K: Clone + Hash + Eq + Send + Sync + 'static> AnyPool for TokenPool<K> {
    fn find(&self, extensions: Option<&Extensions>) -> Result<Found, Error> {
        let Some(key) = extensions.and_then(Extensions::get::<K>) else {
            return Err(lacks_key::<K>(extensions));
        };
        if let Some(tenant) = self.borrow(key) {
            return Ok(Found::Cached(tenant));
        }
        let pool = self.clone();
        let key = key.clone();
        Ok(Found::Pending(Box::new(PendingTenant {
            tenant: Box::pin(async move { pool.get(key).await.map(Tenant::new) }),
            keep_permit_for: time_to_keep_permit(self.factory_timeout()),
        })))
    }
}

#[cold]
fn lacks_key<K>(extensions: Option<&Extensions>) -> Error {
    let how = match extensions {
        Some(_) => "insert one into the request's extensions",
        None => {
            "reqwest hides a request's extensions, so use reqwest-middleware and `with_extension`"
        }
    };
    Error::config(format!(
        "the request has no `{}` to say whose token it gets; {how}",
        type_name::<K>()
    ))
}
