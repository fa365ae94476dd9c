//! Hints on what to try when the authorization server has rejected a request.

use std::time::Duration;

use http::StatusCode;

use super::{draft::Draft, reply::Reply};
use crate::error::{Error, ErrorKind};

/// A difference between clocks that is larger than servers usually tolerate.
const SUSPICIOUS_CLOCK_SKEW: Duration = Duration::from_secs(10);

const DPOP_HINT: &str = "if the server wants DPoP, turn on the tower-oauth feature `dpop`, and call `OAuthClientBuilder::dpop`";

impl Draft {
    /// Adds hints to a `Rejected` error, based on what this request held.
    pub(super) fn explain(&self, mut error: Error, reply: &Reply) -> Error {
        if error.kind() != ErrorKind::Rejected {
            return error;
        }
        // The user denied the device sign-in, so there is no setting to fix.
        if error.oauth_code() == Some("access_denied") && self.value_of("device_code").is_some() {
            return error;
        }
        let grant_hint =
            self.grant_type().and_then(|grant| hint_about_grant(&error, grant, &self.scope));
        if let Some(hint) = &grant_hint {
            error = error.with_hint(hint);
        }
        let skew = reply.clock_skew(self.now);
        if self.is_signed && skew > SUSPICIOUS_CLOCK_SKEW {
            error = error.with_hint(&format!(
                "this machine's clock is {} s from the server's, so the signed assertion may \
                 look expired or early",
                skew.as_secs()
            ));
        }
        if matches!(error.oauth_code(), None | Some("invalid_request"))
            && self.grant_type() == Some("refresh_token")
        {
            error = error.with_hint("the refresh token may have expired or been revoked");
        }
        // Servers report a wrong secret with many different codes, so this hint ignores the code.
        if self.has_space_in_secret {
            return error.with_hint(
                "the client secret starts or ends with a space, as `echo secret > file` \
                 leaves on Windows; it was sent as it is",
            );
        }
        if self.got_bare_invalid_grant(&error) {
            return error.with_hint(self.hint.unwrap_or("check the client id and its credential"));
        }
        let blames_client = matches!(
            error.oauth_code(),
            None | Some("invalid_client" | "unauthorized_client" | "access_denied")
        );
        match self.hint {
            Some(hint) if blames_client && grant_hint.is_none() => error.with_hint(hint),
            _ => error,
        }
    }

    /// For a request without a DPoP proof: adds a hint if the server may have wanted one.
    pub(super) fn suggest_dpop(&self, error: Error) -> Error {
        let is_token_request = self.grant_type().is_some();
        if self.got_bare_invalid_grant(&error) || (is_token_request && mentions_dpop(&error)) {
            error.with_hint(DPOP_HINT)
        } else {
            error
        }
    }

    /// Client credentials have no grant that could be invalid. Authentik means a wrong secret by
    /// this code, Cognito a misconfigured client, and oidc-provider a missing DPoP proof.
    fn got_bare_invalid_grant(&self, error: &Error) -> bool {
        error.oauth_code() == Some("invalid_grant")
            && self.grant_type() == Some("client_credentials")
            && !mentions_dpop(error)
    }
}

fn mentions_dpop(error: &Error) -> bool {
    error.server_text().contains("dpop")
}

/// The hint for an error that is about the grant or the scopes, and not about client
/// authentication.
pub(super) fn hint_about_grant(error: &Error, grant: &str, scope: &str) -> Option<String> {
    let says = |words: &str| error.server_text().contains(words);
    match error.oauth_code()? {
        "invalid_scope" if scope.is_empty() => Some("the client has no `scope`".into()),
        "invalid_scope" => Some(format!("the scopes were `{scope}`")),
        // Keycloak and Auth0 have these answers for a wrong secret.
        "unauthorized_client" if says("secret") || says("invalid client") => None,
        "access_denied" if error.status() == Some(StatusCode::UNAUTHORIZED) => None,
        "unauthorized_client" | "unsupported_grant_type" | "access_denied" => {
            Some(format!("check the client id, and that the server allows it the grant `{grant}`"))
        }
        _ => None,
    }
}
