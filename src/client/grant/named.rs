use futures_util::future::BoxFuture;

use super::form::{GrantForm, Needs, Request, triple};
use crate::{client::secret::configured, error::Error};

const STANDARD: &str = "client_credentials";

/// Client credentials under a vendor's own `grant_type`, such as Zoom's `account_credentials`.
#[derive(Clone, Debug)]
pub struct Named(String);

impl Named {
    /// Creates the grant. Add the vendor's other fields by [`param`](crate::OAuthClientBuilder::param).
    pub fn new(grant_type: impl Into<String>) -> Self {
        Self(grant_type.into())
    }

    pub(in crate::client) fn client_credentials() -> Self {
        Self::new(STANDARD)
    }
}

impl GrantForm for Named {
    fn check(&mut self) -> Result<Needs, Error> {
        self.0 = configured("grant's name", &self.0)?.to_owned();
        Ok(Needs { client_authentication: true, fields: &[] })
    }

    fn fill<'a>(&'a self, request: &'a mut Request<'_>) -> BoxFuture<'a, Result<(), Error>> {
        request.draft.field("grant_type", &self.0);
        Box::pin(async { Ok(()) })
    }

    fn key(&self) -> Option<Vec<[String; 3]>> {
        if self.0 == STANDARD {
            Some(Vec::new())
        } else {
            Some(vec![triple("grant_type", &self.0)])
        }
    }
}
