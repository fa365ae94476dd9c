//! Settings for the Knowde API.
//!
//! They follow Knowde's published documentation, and are not tested against the live service.
//!
//! ```
//! let layer = tower_oauth::knowde::layer("client id", "client secret");
//! ```

use crate::{AuthMethod, Error, OAuthClient, OAuthClientBuilder, OAuthLayer};

/// The host of both Knowde's API and its token endpoint.
pub const BASE_URL: &str = "https://developer-api.knowde.com";

/// A layer that adds a Knowde token to requests for [`BASE_URL`], and to no others.
///
/// # Errors
///
/// If the id or the secret is empty, or no `rustls` feature is on.
pub fn layer(id: impl Into<String>, secret: impl Into<String>) -> Result<OAuthLayer, Error> {
    client(BASE_URL, id, secret).layer()?.only_for(BASE_URL)
}

/// A client builder set up for Knowde at `base_url`, for another host or more options.
///
/// Token requests carry the credentials in the body, and revocations carry them as unencoded Basic.
///
/// Unlike [`layer`], this does not limit where the token goes. Call
/// [`only_for`](OAuthLayer::only_for) on the layer, or a redirect that is followed above the layer
/// takes the token elsewhere.
pub fn client(
    base_url: impl Into<String>,
    id: impl Into<String>,
    secret: impl Into<String>,
) -> OAuthClientBuilder {
    let base_url = base_url.into();
    let base_url = base_url.trim_end().trim_end_matches('/');
    OAuthClient::builder(format!("{base_url}/oauth/token"))
        .credentials(id, secret)
        .auth_method(AuthMethod::Post)
        .revocation_url(format!("{base_url}/oauth/revoke"))
        .revocation_auth_method(AuthMethod::BasicRaw)
}
