//! Client authentication at the authorization server.

use base64::{Engine, engine::general_purpose::STANDARD};
use http::{HeaderValue, header::AUTHORIZATION};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use secrecy::{ExposeSecret, zeroize::Zeroizing};

use super::{
    draft::Draft,
    endpoint::Endpoint,
    secret::{Secret, configured},
};
use crate::{error::Error, source::digest};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const JWT_BEARER: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";

/// Where a request carries the client's id and secret. Only the chosen method is used, with no
/// fallback to another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AuthMethod {
    /// HTTP Basic, with id and secret percent-encoded first, as RFC 6749 section 2.3.1 asks.
    #[default]
    Basic,
    /// HTTP Basic of the id and secret as they are, for servers that do not decode them.
    BasicRaw,
    /// `client_id` and `client_secret` in the body.
    Post,
    /// [`BasicRaw`](Self::BasicRaw) and [`Post`](Self::Post) together, as `curl -u` with form
    /// fields sends them. Many servers refuse this.
    BasicAndPost,
}

/// The settings of a client assertion: the JWT that authenticates the client.
#[derive(Clone, Default)]
pub(super) struct AssertionSettings {
    /// The `aud` and the `typ` of an assertion that the client signs itself.
    pub(super) audience: Option<String>,
    pub(super) header_type: Option<String>,
    /// The `client_assertion_type` that is sent with any assertion.
    pub(super) form_type: Option<String>,
    pub(super) omits_client_id: bool,
}

#[cfg(feature = "jwt")]
impl AssertionSettings {
    /// RFC 7523, section 2.2.
    fn sign(
        &self,
        key: &crate::SigningKey,
        client_id: &str,
        endpoint: &Endpoint,
        now: std::time::SystemTime,
    ) -> Result<secrecy::SecretString, Error> {
        let mut claims = crate::jose::short_lived_claims(now, std::time::Duration::from_secs(60))?;
        claims["nbf"] = claims["iat"].clone();
        let audience = self.audience.as_deref().unwrap_or(&endpoint.audience);
        for (name, value) in [("iss", client_id), ("sub", client_id), ("aud", audience)] {
            claims[name] = value.into();
        }
        crate::jose::sign(key, self.header_type.as_deref().unwrap_or("JWT"), &claims)
    }
}

#[derive(Clone)]
pub(super) struct Identity {
    pub(super) id: String,
    pub(super) credential: ClientCredential,
}

#[derive(Clone)]
pub(super) enum ClientCredential {
    Secret(Secret),
    /// A JWT that somebody else has signed.
    Assertion(Secret),
    #[cfg(feature = "jwt")]
    PrivateKey(crate::SigningKey),
    /// The transport presents a certificate.
    Certificate,
    /// A public client has no credential.
    None,
}

impl ClientCredential {
    pub(super) fn is_private_key(&self) -> bool {
        #[cfg(feature = "jwt")]
        return matches!(self, Self::PrivateKey(_));
        #[cfg(not(feature = "jwt"))]
        false
    }
}

impl Identity {
    /// Returns this identity with its secret read, and a digest that identifies the credential. An
    /// assertion changes all the time and a certificate belongs to the transport, so for those the
    /// digest covers only the kind of credential.
    pub(super) async fn current(&self) -> Result<(Self, [u8; 32]), Error> {
        let mut current = self.clone();
        let digest = match &mut current.credential {
            ClientCredential::Secret(secret) => {
                let value = secret.read("client secret").await?;
                let digest = digest(["secret", value.expose_secret()]);
                *secret = Secret::Fixed(value);
                digest
            }
            #[cfg(feature = "jwt")]
            ClientCredential::PrivateKey(key) => key.digest(),
            ClientCredential::Assertion(_) => digest(["assertion"]),
            ClientCredential::Certificate => digest(["certificate"]),
            ClientCredential::None => digest(["public"]),
        };
        Ok((current, digest))
    }

    pub(super) fn checked(self, methods: [AuthMethod; 2]) -> Result<Self, Error> {
        let id = configured("client id", &self.id)?.to_owned();
        let credential = match self.credential {
            ClientCredential::Secret(_)
                if id.contains(':') && methods.iter().any(AuthMethod::is_raw_basic) =>
            {
                return Err(Error::config(
                    "a client id with a colon cannot go into unencoded Basic; \
                     use `AuthMethod::Basic` or `AuthMethod::Post`",
                ));
            }
            ClientCredential::Secret(secret) => {
                ClientCredential::Secret(secret.checked("client secret")?)
            }
            other => other,
        };
        Ok(Self { id, credential })
    }

    pub(super) async fn add_to(
        &self,
        draft: &mut Draft,
        method: AuthMethod,
        settings: &AssertionSettings,
        #[cfg_attr(not(feature = "jwt"), expect(unused_variables))] endpoint: &Endpoint,
    ) -> Result<(), Error> {
        let assertion = match &self.credential {
            ClientCredential::Secret(secret) => {
                let secret = secret.read("client secret").await?;
                let secret = secret.expose_secret();
                draft.has_space_in_secret = secret.trim() != secret;
                return method.add_to(draft, &self.id, secret);
            }
            ClientCredential::Assertion(assertion) => {
                Some(assertion.read("client assertion").await?)
            }
            #[cfg(feature = "jwt")]
            ClientCredential::PrivateKey(key) => {
                draft.hint = Some(
                    "check the client id and the registered key, and whether the server wants \
                     a key id or another `assertion_audience`",
                );
                draft.is_signed = true;
                Some(settings.sign(key, &self.id, endpoint, draft.now)?)
            }
            ClientCredential::Certificate | ClientCredential::None => None,
        };
        if assertion.is_none() || !settings.omits_client_id {
            draft.field("client_id", &self.id);
        }
        if let Some(assertion) = assertion {
            draft.field(
                "client_assertion_type",
                settings.form_type.as_deref().unwrap_or(JWT_BEARER),
            );
            draft.secret_field("client_assertion", assertion.expose_secret().trim());
        }
        Ok(())
    }
}

impl AuthMethod {
    fn is_raw_basic(&self) -> bool {
        matches!(self, Self::BasicRaw | Self::BasicAndPost)
    }

    fn add_to(self, draft: &mut Draft, id: &str, secret: &str) -> Result<(), Error> {
        draft.mask.add(secret);
        draft.hint =
            Some("check the client id and secret, and the `auth_method` that the server expects");
        if matches!(self, Self::Post | Self::BasicAndPost) {
            draft.field("client_id", id);
            draft.field("client_secret", secret);
        }
        if self == Self::Post {
            return Ok(());
        }

        let mut pair = Zeroizing::new(format!("{id}:{secret}"));
        if self == Self::Basic {
            let [id, secret] = [id, secret].map(|part| utf8_percent_encode(part, RESERVED));
            let encoded = Zeroizing::new(format!("{id}:{secret}"));
            if encoded != pair {
                draft.hint = Some(
                    "check the client id and secret; `AuthMethod::Basic` percent-encoded them, which \
                     some servers do not undo, so if both are right, try `AuthMethod::BasicRaw` or `AuthMethod::Post`",
                );
            }
            pair = encoded;
        }
        let credentials = Zeroizing::new(STANDARD.encode(pair.as_bytes()));
        draft.mask.add(&credentials);
        let mut header = HeaderValue::try_from(["Basic ", &credentials].concat())
            .map_err(|_| Error::config("the credentials do not fit in a header"))?;
        header.set_sensitive(true);
        draft.headers.insert(AUTHORIZATION, header);
        Ok(())
    }
}
