use std::{fmt, path::Path};

use bytes::Bytes;
use http::{Request, Response};
use http_body::Body;
use http_body_util::Full;
use tower::{BoxError, Service};

use super::{
    auth::{AuthMethod, ClientCredential, Identity},
    draft::Encoding,
    grant::Grant,
    oauth_client::OAuthClient,
    options::{Options, Start},
    secret::Secret,
    transport::Transport,
};
use crate::error::Error;

/// Settings for an [`OAuthClient`]. Made by [`OAuthClient::builder`] or [`OAuthClient::discover`].
///
/// | to | call |
/// | --- | --- |
/// | say who the client is, with a secret | [`credentials`](Self::credentials), [`credentials_file`](Self::credentials_file) or [`credentials_with`](Self::credentials_with); [`auth_method`](Self::auth_method), [`revocation_auth_method`](Self::revocation_auth_method) |
/// | the same, with a platform's JWT | [`assertion_file`](Self::assertion_file) or [`assertion_with`](Self::assertion_with); [`client_assertion_type`](Self::client_assertion_type), [`omit_client_id`](Self::omit_client_id) |
/// | the same, with a private key (feature `jwt`) | `private_key_jwt`; `assertion_audience`, `assertion_type` |
/// | the same, with a certificate or with nothing | [`mtls`](Self::mtls), [`public_client`](Self::public_client) |
/// | say what the token is for | [`scope`](Self::scope), [`param`](Self::param), [`grant`](Self::grant), [`use_id_token`](Self::use_id_token) |
/// | act for a user | [`signed_in_as`](Self::signed_in_as), [`by_name_alone`](Self::by_name_alone), [`refresh_token`](Self::refresh_token) |
/// | sign that user in (feature `sign-in`) | `authorization_url`, `device_authorization_url`, `redirect_uri`, `authorization_param` |
/// | bind tokens to a key (feature `dpop`) | `dpop` |
/// | shape the requests | [`header`](Self::header), [`json_body`](Self::json_body), [`revocation_url`](Self::revocation_url), [`reply_limit`](Self::reply_limit) |
/// | reach the server | [`transport`](Self::transport), `reqwest_transport` (feature `reqwest`), [`allow_cleartext`](Self::allow_cleartext) |
/// | finish | [`layer`](Self::layer), or [`build`](Self::build) for a [`TokenManager`](crate::TokenManager) of your own |
///
/// One of the methods that take the client's `id` is required, unless the grant needs no client
/// authentication; the last one called wins. Line ends and byte-order marks around an id, a secret
/// or a URL are stripped.
///
/// In the manual, see [Credentials](crate::docs::credentials) for client authentication,
/// [Grants](crate::docs::grants), [Signing in](crate::docs::sign_in) and [DPoP](crate::docs::dpop).
#[must_use]
pub struct OAuthClientBuilder(pub(super) Options);

impl OAuthClient {
    /// Starts a client for the token endpoint at `token_url`.
    pub fn builder(token_url: impl Into<String>) -> OAuthClientBuilder {
        OAuthClientBuilder(Options::new(Start::TokenUrl, token_url.into()))
    }

    /// Starts a client that finds its endpoints in the metadata of `issuer`.
    ///
    /// Discovery runs on first use, and again at the next fetch if it failed. The metadata must
    /// name the same issuer, apart from a trailing slash.
    ///
    /// Each client that is built this way runs its own discovery, so give a pool's clients the
    /// token URL, or make them with [`with_grant`](Self::with_grant). If an endpoint is on another
    /// origin than the issuer, a JWT for it has the issuer as its audience. A rogue issuer then
    /// cannot collect a JWT that another server accepts.
    #[doc(alias("oidc", "well_known", "issuer"))]
    pub fn discover(issuer: impl Into<String>) -> OAuthClientBuilder {
        OAuthClientBuilder(Options::new(Start::Issuer, issuer.into()))
    }
}

/// Client authentication.
impl OAuthClientBuilder {
    /// Authenticates with a client secret.
    #[doc(alias("client_secret", "client_id", "client_credentials"))]
    pub fn credentials(self, id: impl Into<String>, secret: impl Into<String>) -> Self {
        self.identity(id, ClientCredential::Secret(Secret::Fixed(secret.into().into())))
    }

    /// Authenticates with a client secret that is read from a file for each request to the server.
    pub fn credentials_file(self, id: impl Into<String>, path: impl AsRef<Path>) -> Self {
        self.identity(id, ClientCredential::Secret(Secret::File(path.as_ref().into())))
    }

    /// Authenticates with a client secret that `secret` supplies for each request to the server.
    pub fn credentials_with<F, E>(
        self,
        id: impl Into<String>,
        secret: impl Fn() -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<String, E>> + Send + 'static,
        E: Into<BoxError>,
    {
        self.identity(id, ClientCredential::Secret(Secret::callback(secret)))
    }

    /// Authenticates with a JWT (RFC 7523) that is read from a file for each request to the server,
    /// as workload identity provides it.
    pub fn assertion_file(self, id: impl Into<String>, path: impl AsRef<Path>) -> Self {
        self.identity(id, ClientCredential::Assertion(Secret::File(path.as_ref().into())))
    }

    /// Authenticates with a JWT (RFC 7523) that `assertion` supplies for each request to the server.
    pub fn assertion_with<F, E>(
        self,
        id: impl Into<String>,
        assertion: impl Fn() -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<String, E>> + Send + 'static,
        E: Into<BoxError>,
    {
        self.identity(id, ClientCredential::Assertion(Secret::callback(assertion)))
    }

    /// Authenticates with a JWT (RFC 7523) that is signed anew for each request to the server.
    #[cfg(feature = "jwt")]
    pub fn private_key_jwt(self, id: impl Into<String>, key: crate::SigningKey) -> Self {
        self.identity(id, ClientCredential::PrivateKey(key))
    }

    /// Sets the `aud` of the JWTs that [`private_key_jwt`](Self::private_key_jwt) signs. By default
    /// it is the URL that the request goes to, or the issuer if discovery found that URL on another
    /// origin.
    #[cfg(feature = "jwt")]
    pub fn assertion_audience(mut self, audience: impl Into<String>) -> Self {
        self.0.assertion.audience = Some(audience.into());
        self
    }

    /// Sets the `typ` header inside the JWTs that [`private_key_jwt`](Self::private_key_jwt) signs, such
    /// as `client-authentication+jwt`. The default is `JWT`.
    ///
    /// For the form field that is sent beside the JWT, you want
    /// [`client_assertion_type`](Self::client_assertion_type). To send a JWT as the grant, and not
    /// in place of a secret, you want [`grant::Assertion`](crate::grant::Assertion).
    #[cfg(feature = "jwt")]
    pub fn assertion_type(mut self, typ: impl Into<String>) -> Self {
        self.0.assertion.header_type = Some(typ.into());
        self
    }

    /// Sets the form field `client_assertion_type`, which is sent beside a client's JWT, as SPIFFE needs.
    /// The default is `urn:ietf:params:oauth:client-assertion-type:jwt-bearer`.
    ///
    /// For the `typ` header inside a JWT that the client signs, you want `assertion_type`. To send
    /// a JWT as the grant, and not in place of a secret, you want
    /// [`grant::Assertion`](crate::grant::Assertion).
    pub fn client_assertion_type(mut self, urn: impl Into<String>) -> Self {
        self.0.assertion.form_type = Some(urn.into());
        self
    }

    /// Sends no `client_id` beside a client's JWT, for a server that finds the client from the JWT
    /// alone. The id still names the client's record in a [store](crate::store).
    pub fn omit_client_id(mut self) -> Self {
        self.0.assertion.omits_client_id = true;
        self
    }

    /// Authenticates by the certificate that the [`transport`](Self::transport) presents
    /// (RFC 8705). Discovery then prefers the server's `mtls_endpoint_aliases`.
    pub fn mtls(self, id: impl Into<String>) -> Self {
        self.identity(id, ClientCredential::Certificate)
    }

    /// Sends only the id, as a client without a secret does. This needs
    /// [`signed_in_as`](Self::signed_in_as), a [`refresh_token`](Self::refresh_token), or a
    /// [`grant`](Self::grant) that takes no secret.
    pub fn public_client(self, id: impl Into<String>) -> Self {
        self.identity(id, ClientCredential::None)
    }

    /// Sets where the client secret goes. The default is [`AuthMethod::Basic`].
    pub fn auth_method(mut self, method: AuthMethod) -> Self {
        self.0.auth_method = Some(method);
        self
    }

    /// Sets where the client secret goes in revocations, if not as in token requests.
    pub fn revocation_auth_method(mut self, method: AuthMethod) -> Self {
        self.0.revocation_auth_method = Some(method);
        self
    }

    fn identity(mut self, id: impl Into<String>, credential: ClientCredential) -> Self {
        let id = id.into();
        self.0.identity = Some(Identity { id, credential });
        self
    }
}

/// What the client asks for, and how.
impl OAuthClientBuilder {
    /// Uses a [grant](crate::grant) other than client credentials.
    pub fn grant(mut self, grant: impl Into<Grant>) -> Self {
        self.0.grant = Some(grant.into());
        self
    }

    /// Gets tokens from a user's sign-in, which has this name in a [store](crate::store).
    ///
    /// Until [`TokenManager::sign_in`](crate::TokenManager::sign_in) is called, in this process or
    /// another, calls fail with [`ErrorKind::SignInRequired`](crate::ErrorKind::SignInRequired).
    /// Nothing ever prompts, and the client credentials grant is never used.
    pub fn signed_in_as(mut self, name: impl Into<String>) -> Self {
        self.0.sign_in_name = Some(name.into());
        self
    }

    /// Makes a [store](crate::store) look the sign-in up by its server, client id and name alone,
    /// so that it survives an upgrade or a new secret. It needs
    /// [`signed_in_as`](Self::signed_in_as).
    ///
    /// Scopes, params, headers and the secret then play no part in the lookup. The DPoP key and
    /// [`use_id_token`](Self::use_id_token) still do, and the name is used exactly as it is given.
    /// Whoever has the name gets the token, so your program must choose it.
    ///
    /// Clients whose `audience` or `resource` [`param`](Self::param) differs share the refresh token,
    /// but not the access token. [Stores](crate::docs::stores#one-sign-in-for-several-apis) has the limits.
    ///
    /// After an upgrade adds a scope, the stored token still has the old ones, as
    /// [`Token::scope`](crate::Token::scope) shows. A refresh asks for the scopes that were
    /// granted, or for none if the server never named them or the client has no `scope`. A sign-in
    /// that was saved without this setting is not found with it.
    pub fn by_name_alone(mut self) -> Self {
        self.0.is_found_by_name_alone = true;
        self
    }

    /// Sets the initial refresh token, from a user's earlier sign-in.
    ///
    /// The client credentials grant is then never used: a rejected refresh token is an
    /// [`ErrorKind::SignInRequired`](crate::ErrorKind::SignInRequired). With
    /// [`signed_in_as`](Self::signed_in_as), this token is used only while the store has none.
    /// Without it, the store's key is derived from this token, so pass the same one after every
    /// restart.
    pub fn refresh_token(mut self, refresh_token: impl Into<String>) -> Self {
        self.0.refresh_token = Some(refresh_token.into().into());
        self
    }

    /// Binds tokens to `key` by DPoP (RFC 9449), so that a stolen token is of no use.
    ///
    /// Every token request then carries a proof, and so does every request that a layer sends with a
    /// bound token. A [generated](crate::SigningKey::generate) key will do, unless the client has
    /// a user's sign-in or is to share its token through a store.
    ///
    /// # Limits
    ///
    /// - The client caches the nonces of up to 63 APIs, and a token endpoint's apart from an API's.
    ///   A token request or a revocation answers a nonce challenge once, within the same attempt.
    /// - An API call is retried once, for either a nonce or the clock. The caller gets the 401
    ///   if the call needs both, if the nonce changes again meanwhile, or if the body cannot be
    ///   replayed. The next call has the new nonce.
    /// - If a server rejects the corrected time too, as when a proxy has stamped a wrong date, the
    ///   client goes back to its own clock. Without the layer it cannot, since
    ///   [`note_response`](crate::DpopBinding::note_response) does not know which proof was
    ///   rejected.
    #[cfg(feature = "dpop")]
    pub fn dpop(mut self, key: crate::SigningKey) -> Self {
        self.0.dpop_key = Some(key);
        self
    }

    /// Uses the `id_token` of each reply as the bearer token, in place of its `access_token`, as
    /// Kubernetes and Cloud Run want. It expires at its own `exp`, and is not validated.
    pub fn use_id_token(mut self) -> Self {
        self.0.uses_id_token = true;
        self
    }

    /// Adds a scope, or several separated by spaces.
    pub fn scope(mut self, scope: impl Into<String>) -> Self {
        self.0.scopes.extend(scope.into().split_whitespace().map(String::from));
        self
    }

    /// Adds a parameter, such as `audience` or `resource`, to token requests. A name may repeat.
    #[doc(alias("audience", "resource"))]
    pub fn param(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.0.params.push((name.into(), value.into().into()));
        self
    }

    /// Adds a header to every request to the server. Its value is treated as a secret.
    pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.0.headers.push((name.into(), value.into().into()));
        self
    }

    /// Sends token requests as a JSON object, not as a form. Revocations stay forms.
    pub fn json_body(mut self) -> Self {
        self.0.encoding = Encoding::Json;
        self
    }

    /// Sets the revocation endpoint (RFC 7009).
    pub fn revocation_url(mut self, url: impl Into<String>) -> Self {
        self.0.revocation_url = Some(url.into());
        self
    }

    /// Lets the credentials go over `http://` to hosts other than loopback.
    pub fn allow_cleartext(mut self) -> Self {
        self.0.allow_cleartext = true;
        self
    }

    /// Sets the most bytes that a reply may have, before and after decompression. The default is
    /// 1 MiB.
    pub fn reply_limit(mut self, bytes: usize) -> Self {
        self.0.reply_limit = bytes;
        self
    }

    /// Sends requests to the server through `client`, as for private roots or mTLS.
    ///
    /// The built-in transport uses rustls with the system's roots and honours `HTTPS_PROXY`,
    /// `ALL_PROXY` and `NO_PROXY`. It follows no redirects, and nor should yours: a 307 would
    /// forward the secret.
    ///
    /// The built-in transport does not read `HTTP_PROXY`, and a proxy setting that it cannot parse
    /// is an error. All clients on one runtime share its connections to a server. A background
    /// thread closes each connection after 2 s idle, and exits when none is left. If the server has
    /// just closed a connection, the request is retried on a new one. A refresh token always goes
    /// on a new connection, so that it is never sent twice. Malformed headers in a reply are
    /// ignored, unless they hold a NUL or a lone carriage return.
    #[doc(alias("http_client", "proxy"))]
    pub fn transport<S, B>(mut self, client: S) -> Self
    where
        S: Service<Request<Full<Bytes>>, Response = Response<B>> + Clone + Send + Sync + 'static,
        S::Error: Into<BoxError>,
        S::Future: Send,
        B: Body<Error: Into<BoxError>> + Send + 'static,
    {
        self.0.transport = Some(Transport::new(client));
        self
    }

    /// Checks the settings and creates the client. It does no I/O and needs no runtime.
    ///
    /// # Errors
    ///
    /// If a setting is missing, empty or malformed, or a URL is `http://` to anything but loopback.
    pub fn build(self) -> Result<OAuthClient, Error> {
        self.0.check().map(|(config, grant_or_sign_in)| OAuthClient::new(config, grant_or_sign_in))
    }
}

impl fmt::Debug for OAuthClientBuilder {
    // Omit the URL and the id: nothing has checked yet that they are not a misplaced secret.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OAuthClientBuilder")
            .field("auth_method", &self.0.auth_method.unwrap_or_default())
            .field("scopes", &self.0.scopes)
            .finish_non_exhaustive()
    }
}
