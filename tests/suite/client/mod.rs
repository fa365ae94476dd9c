#[cfg(feature = "sign-in")]
mod cleartext;
mod credentials;
mod discovery;
mod ended_sign_in;
mod grants;
mod hints;
#[cfg(feature = "sign-in")]
mod issuers;
#[cfg(feature = "jwt")]
mod jwt;
#[cfg(feature = "jwt")]
mod jwt_bearer;
#[cfg(feature = "sign-in")]
mod limits;
#[cfg(all(feature = "dpop", feature = "sign-in"))]
mod masking;
mod refresh_scopes;
mod replies;
mod requests;
mod revocation;
#[cfg(feature = "sign-in")]
mod sign_in;
mod transport;
mod urls;
mod workloads;
