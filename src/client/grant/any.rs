use super::{
    assertion::Assertion, form::GrantForm, named::Named, on_behalf_of::OnBehalfOf,
    token_exchange::TokenExchange,
};

/// Any of the grants in this module. Each converts into it.
#[derive(Debug)]
pub struct Grant(pub(in crate::client) Box<dyn GrantForm>);

macro_rules! grants {
    ($($grant:ty),*) => {$(
        impl From<$grant> for Grant {
            fn from(grant: $grant) -> Self {
                Self(Box::new(grant))
            }
        }
    )*};
}

grants!(Assertion, Named, OnBehalfOf, TokenExchange);
#[cfg(feature = "jwt")]
grants!(super::jwt_bearer::JwtBearer);
