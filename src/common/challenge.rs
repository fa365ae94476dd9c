//! Reading whether a response asks for authentication, and the reason that it gives.

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header::WWW_AUTHENTICATE};

static GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");
const GRPC_UNAUTHENTICATED: &str = "16";

#[inline]
pub(crate) fn is_unauthenticated(status: StatusCode, headers: &HeaderMap) -> bool {
    status == StatusCode::UNAUTHORIZED
        || grpc_status(headers).is_some_and(|code| code == GRPC_UNAUTHENTICATED)
}

/// Among the few headers of a gRPC response, a scan is faster than hashing.
#[inline]
pub(crate) fn grpc_status(headers: &HeaderMap) -> Option<&HeaderValue> {
    if headers.keys_len() <= 6 && !headers.keys().any(|name| name == GRPC_STATUS) {
        return None;
    }
    headers.get(&GRPC_STATUS)
}

/// Returns the value of each `error` parameter in `WWW-Authenticate`, in lower case. Text inside
/// another parameter's quotes is not mistaken for one (RFC 9110, 11.6.1).
#[cold]
pub(crate) fn challenge_errors(headers: &HeaderMap) -> Vec<String> {
    let mut errors = Vec::new();
    for challenge in headers.get_all(WWW_AUTHENTICATE) {
        let challenge = String::from_utf8_lossy(challenge.as_bytes()).to_ascii_lowercase();
        let mut quoted = false;
        let mut escaped = false;
        let parameters = challenge.split(|c| {
            quoted ^= c == '"' && !escaped;
            escaped = c == '\\' && !escaped;
            c == ',' && !quoted
        });
        for (name, value) in parameters.filter_map(|parameter| parameter.split_once('=')) {
            if name.split_whitespace().next_back() == Some("error") {
                let first_word = value.trim_start().split([' ', ';']).next().unwrap_or("");
                errors.push(first_word.trim_matches('"').to_owned());
            }
        }
    }
    errors
}
