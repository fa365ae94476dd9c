//! Settings for Google's service accounts.
//!
//! They follow Google's documentation, and are not tested against the live service. Nothing here
//! looks for a key file, or calls a metadata server.
//!
//! ```no_run
//! let key_file = std::fs::read("service-account.json")?;
//! let oauth = tower_oauth::google::service_account(key_file)?
//!     .scope("https://www.googleapis.com/auth/cloud-platform")
//!     .build()?;
//! # Ok::<(), tower::BoxError>(())
//! ```

use serde_json::Value;

use crate::{
    Error, ErrorKind, OAuthClient, OAuthClientBuilder, SigningKey, common::text, grant::JwtBearer,
};

/// Google wants this as the JWT's audience, whatever the file's `token_uri` is.
const TOKEN_URL: &str = "https://oauth2.googleapis.com/token";

const OTHER_TYPES: [&str; 5] = [
    "authorized_user",
    "external_account",
    "external_account_authorized_user",
    "impersonated_service_account",
    "gdch_service_account",
];

/// A client builder for the service account whose JSON key file has these contents. They may be in
/// quotes or in base64, as environment variables often hold them.
///
/// # Errors
///
/// If the file is no JSON, is another kind of credentials file, or lacks a field.
pub fn service_account(key_file: impl AsRef<[u8]>) -> Result<OAuthClientBuilder, Error> {
    let (oauth, grant) = read(key_file.as_ref())?;
    Ok(oauth.grant(grant))
}

/// As [`service_account`], but acting as `user` by domain-wide delegation.
///
/// # Errors
///
/// As [`service_account`].
pub fn delegated(
    key_file: impl AsRef<[u8]>,
    user: impl Into<String>,
) -> Result<OAuthClientBuilder, Error> {
    let (oauth, grant) = read(key_file.as_ref())?;
    Ok(oauth.grant(grant.subject(user)))
}

/// A client builder that gets ID tokens for `audience`, such as the URL of a Cloud Run service.
///
/// Give it no scope: Google refuses a request that has both.
///
/// # Errors
///
/// As [`service_account`], and if `audience` is empty.
pub fn id_token(
    key_file: impl AsRef<[u8]>,
    audience: impl Into<String>,
) -> Result<OAuthClientBuilder, Error> {
    let (oauth, grant) = read(key_file.as_ref())?;
    let audience = audience.into();
    if audience.trim().is_empty() {
        return Err(Error::new(ErrorKind::Config, "the audience of the ID token is empty"));
    }
    Ok(oauth.grant(grant.claim("target_audience", audience.trim())).use_id_token())
}

fn read(key_file: &[u8]) -> Result<(OAuthClientBuilder, JwtBearer), Error> {
    let text = text::unwrap_key_file(key_file);
    // The parser's messages for a `Value` give a position, and quote nothing.
    let file: Value = serde_json::from_str(text::trim(&text)).map_err(|cause| {
        invalid(&format!("is not JSON ({cause}){}", hint_for_unreadable(text::trim(&text))))
    })?;
    let field = |name: &str| {
        let value = file[name].as_str().filter(|value| !value.trim().is_empty());
        value.ok_or_else(|| invalid(&format!("has no `{name}`")))
    };
    let other_kind = |kind: &str| invalid(&format!("is {kind}, not a `service_account` key"));
    if file.get("installed").or(file.get("web")).is_some() {
        return Err(other_kind("an OAuth client's secret file"));
    }
    match field("type")? {
        "service_account" => {}
        kind if OTHER_TYPES.contains(&kind) => {
            return Err(other_kind(&format!("of the type `{kind}`")));
        }
        _ => return Err(other_kind("of an unknown `type`")),
    }
    let mut key = SigningKey::from_pem(field("private_key")?)
        .map_err(|cause| invalid(&format!("has an unusable `private_key`: {cause}")))?;
    if let Ok(key_id) = field("private_key_id") {
        key = key.with_key_id(key_id);
    }
    let grant = JwtBearer::new(key, field("client_email")?).audience(TOKEN_URL).scope_as_claim();
    Ok((OAuthClient::builder(field("token_uri").unwrap_or(TOKEN_URL)), grant))
}

fn hint_for_unreadable(text: &str) -> &'static str {
    const LONGEST_LIKELY_PATH: usize = 255;
    if text.is_empty() {
        "; it is empty"
    } else if text.contains('{') {
        "; if it came through a shell or a .env file, which change quotes and line ends, pass it in base64"
    } else if text.contains("-----BEGIN") {
        "; pass the whole file, and not only its private key"
    } else if text.len() > LONGEST_LIKELY_PATH {
        "; if it is base64, that is damaged or cut short, or holds something else"
    } else {
        "; pass its contents, not its path"
    }
}

fn invalid(problem: &str) -> Error {
    Error::new(ErrorKind::Config, format!("the Google credentials file {problem}"))
}
