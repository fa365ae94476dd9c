//! The error in a failed reply (RFC 6749, section 5.2, and what servers send in its place).

use http::{StatusCode, header::LOCATION};
use serde_json::Value;

use super::{
    Reply,
    content::{Content, ReplyFields},
    time,
};
use crate::{
    common::mask::Mask,
    error::{Error, ErrorKind},
};

/// The OAuth error codes that the crate acts on, with the `ErrorKind` of each. They are never
/// masked, even if the secret happens to match one.
const KNOWN_CODES: [(ErrorKind, &[&str]); 6] = [
    (ErrorKind::Rejected, &REJECTION_CODES),
    (ErrorKind::Rejected, &DEAD_REFRESH_TOKEN),
    (ErrorKind::Rejected, &INTERACTION_REQUIRED_CODES),
    (ErrorKind::Rejected, &ANSWERS_TO_POLLS),
    (
        ErrorKind::Unavailable,
        &["internal_error", "internal_server_error", "server_error", "temporarily_unavailable"],
    ),
    (ErrorKind::RateLimited, &["rate_limit_exceeded", "slow_down", "too_many_requests"]),
];
const REJECTION_CODES: [&str; 11] = [
    "invalid_request",
    "invalid_client",
    "invalid_token",
    "invalid_dpop_proof",
    "use_dpop_nonce",
    "invalid_scope",
    "invalid_target",
    "token_inactive",
    "unauthorized_client",
    "unsupported_grant_type",
    "unsupported_token_type",
];
const DEAD_REFRESH_TOKEN: [&str; 3] =
    ["invalid_grant", "bad_refresh_token", "invalid_refresh_token"];
const INTERACTION_REQUIRED_CODES: [&str; 4] =
    ["interaction_required", "consent_required", "login_required", "mfa_required"];
const ANSWERS_TO_POLLS: [&str; 4] =
    ["access_denied", "authorization_declined", "authorization_pending", "expired_token"];

const MESSAGE_FIELDS: [&str; 10] = [
    "error",
    "errors",
    "code",
    "errorCode",
    "error_description",
    "errorSummary",
    "description",
    "message",
    "title",
    "detail",
];

/// Why a refresh has failed, if only a new sign-in is likely to help.
pub(in crate::client) enum Blame {
    /// The refresh token is invalid, and must not be sent again.
    RefreshToken,
    /// The server wants the user to sign in. The refresh token is kept, since it may work again.
    Session,
}

/// Applications disconnect a user's account on `SignInRequired`, so this returns `Some` only for
/// errors that clearly call for a new sign-in.
pub(in crate::client) fn blame_for_refresh(error: &Error) -> Option<Blame> {
    let is_rejected = error.kind() == ErrorKind::Rejected;
    let may_be_about_the_token = match error.oauth_code() {
        Some(code) if is_rejected && DEAD_REFRESH_TOKEN.contains(&code) => {
            return Some(Blame::RefreshToken);
        }
        Some(code) if is_rejected && INTERACTION_REQUIRED_CODES.contains(&code) => {
            return Some(Blame::Session);
        }
        // The sign-in does not cover this client's `resource`, and a new one would ask for it.
        Some("invalid_target") if is_rejected => return Some(Blame::Session),
        // Hydra up to 2.2 has this code for a refresh token that is spent or revoked.
        Some("token_inactive") if is_rejected => return Some(Blame::Session),
        // Many servers use this code, or none, for every failed refresh, so the description
        // decides.
        Some("invalid_request") => is_rejected,
        None => matches!(error.status(), Some(StatusCode::BAD_REQUEST | StatusCode::UNAUTHORIZED)),
        Some(_) => false,
    };
    // A description is weaker evidence than an error code, so the refresh token is kept.
    (may_be_about_the_token && calls_refresh_token_dead(error.server_text()))
        .then_some(Blame::Session)
}

/// Whether "invalid", "expired" or "revoked" is next to "refresh token", however that is spelled:
/// `refresh_token has expired`, or `RefreshTokenInvalid`.
fn calls_refresh_token_dead(server_text: &str) -> bool {
    // With these words, `refresh_token` names a form field or a grant, and not the token that was
    // sent.
    let about_the_request = ["param", "granttype", "refreshtokengrant", "refreshtokenrequest"];
    let clauses: Vec<_> = server_text.split(['.', ',', ';', ':', '(']).map(key_letters).collect();
    let says = |phrase: &str| clauses.iter().any(|clause| clause.contains(phrase));
    if about_the_request.into_iter().any(says) {
        return false;
    }
    ["invalid", "notvalid", "nolongervalid", "expired", "revoked"].iter().any(|dead| {
        says(&format!("{dead}refreshtoken"))
                || says(&format!("refreshtoken{dead}"))
                // A message key, such as Zitadel's `Errors.User.RefreshToken.Invalid`, whose full
                // stops end no sentence.
                || server_text.contains(&format!(".refreshtoken.{dead}"))
    })
}

/// The letters of a clause, without the words that may stand between "refresh token" and "invalid".
fn key_letters(clause: &str) -> String {
    const FILLERS: [&str; 7] = ["is", "was", "has", "been", "provided", "already", "either"];
    clause
        .split(|c: char| !c.is_ascii_alphabetic())
        .filter(|word| !FILLERS.contains(word))
        .collect()
}

/// Whether a body reports an error, whatever the status says.
pub(super) fn is_error(content: &Content) -> bool {
    let Content::Fields(fields) = content else {
        return false;
    };
    let has = |name| match fields.get(name) {
        Some(Value::String(text)) => !text.is_empty(),
        Some(Value::Object(object)) => !object.is_empty(),
        _ => false,
    };
    has("error") && !has("access_token")
}

pub(super) fn read(reply: &Reply, content: Result<Content, Error>, mask: &Mask) -> Error {
    let (code, server_text) = match &content {
        Ok(Content::Fields(fields)) => (oauth_code(fields), message_text(fields).join(": ")),
        Ok(Content::Text(text)) => (None, page_text(text)),
        Err(_) => (None, String::new()),
    };
    let said = match &content {
        Ok(Content::Text(page)) if may_hold_token(page) => String::new(),
        Ok(_) => mask.apply(&server_text),
        Err(unreadable) => unreadable.to_string(),
    };
    let known = KNOWN_CODES.iter().find_map(|&(kind, codes)| {
        let code = code?;
        Some((*codes.iter().find(|known| known.eq_ignore_ascii_case(code))?, kind))
    });
    // A web page or a document of another kind is more likely from a firewall or a wrong URL.
    let is_bare = match &content {
        Ok(Content::Text(text)) => !text.starts_with('<'),
        Ok(Content::Fields(fields)) => fields.is_empty(),
        Err(_) => false,
    };
    let kind = match reply.status {
        StatusCode::TOO_MANY_REQUESTS => ErrorKind::RateLimited,
        StatusCode::REQUEST_TIMEOUT => ErrorKind::Unavailable,
        status if status.is_server_error() => ErrorKind::Unavailable,
        status if status.is_redirection() => ErrorKind::InvalidReply,
        _ if code.is_some() => known.map_or(ErrorKind::Rejected, |(_, kind)| kind),
        StatusCode::UNAUTHORIZED => ErrorKind::Rejected,
        StatusCode::BAD_REQUEST | StatusCode::FORBIDDEN if is_bare => ErrorKind::Rejected,
        _ => ErrorKind::InvalidReply,
    };

    let mut message = format!("answered {}", reply.status);
    if let Some(location) = redirect_location(reply) {
        let location = mask.apply(&location);
        message +=
            &format!(" to {location}; redirects are not followed, so use that URL if you trust it");
    } else if !said.is_empty() {
        message += &format!(": {said}");
    }
    let code = known.map(|(known, _)| known.to_owned()).or(code.map(|code| mask.apply(code)));
    let mut error = Error::plain(kind, message)
        .with_status(reply.status)
        .with_oauth_code(code)
        .with_server_text(&server_text);
    if let Ok(Content::Fields(fields)) = &content {
        let description = fields.get("error_description").and_then(Value::as_str);
        error = error.with_oauth_description(description, mask);
        error = error.with_claims(match fields.get("claims") {
            Some(Value::String(claims)) => Some(claims.clone()),
            Some(claims @ Value::Object(_)) => Some(claims.to_string()),
            _ => None,
        });
    }
    if matches!(reply.status, StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED) {
        error = error.suggesting_wrong_url();
    }
    match time::retry_after(reply.status, &reply.headers, reply.server_time()) {
        Some(wait) => {
            error.with_retry_after(wait).with_hint(&format!("it asks for a wait of {wait:.0?}"))
        }
        None => error,
    }
}

fn oauth_code(fields: &ReplyFields) -> Option<&str> {
    let text = |name| fields.get(name)?.as_str().map(str::trim);
    // Web frameworks also have an `error` field, but fill it with a phrase such as `Not Found`.
    let is_phrase =
        |code: &str| code.contains(' ') || matches!(code, "" | "Unauthorized" | "Forbidden");
    // Twitch answers the device flow's polls with the code in `message`.
    let is_answer_to_poll = |code: &&str| ANSWERS_TO_POLLS.contains(code) || *code == "slow_down";
    text("error").filter(|code| !is_phrase(code)).or(text("message").filter(is_answer_to_poll))
}

fn message_text(fields: &ReplyFields) -> Vec<String> {
    fn text_of(value: &Value) -> Vec<String> {
        match value {
            Value::String(text) if !text.is_empty() => vec![text.clone()],
            Value::Number(number) => vec![number.to_string()],
            Value::Object(fields) => message_text(fields),
            Value::Array(list) => list.iter().take(1).flat_map(text_of).collect(),
            _ => Vec::new(),
        }
    }
    MESSAGE_FIELDS.iter().filter_map(|&name| fields.get(name)).flat_map(text_of).collect()
}

/// Whether the body may hold a newly issued token. No `Mask` knows such a token, so the body must
/// not be quoted in an error.
fn may_hold_token(page: &str) -> bool {
    ["access_token", "refresh_token", "id_token", "device_code"]
        .iter()
        .any(|name| page.contains(name))
}

/// The words of a page without its markup.
fn page_text(page: &str) -> String {
    if !page.starts_with('<') {
        return page.to_owned();
    }
    let is_code = |tag: &str| {
        let name = tag.split_whitespace().next().unwrap_or("");
        name.eq_ignore_ascii_case("style") || name.eq_ignore_ascii_case("script")
    };
    let pieces = page.split('<').filter_map(|piece| piece.split_once('>'));
    pieces.filter(|(tag, _)| !is_code(tag)).flat_map(|(_, text)| [text, " "]).collect()
}

/// The `Location` of a redirect, without the parts of a URL that can hold credentials.
fn redirect_location(reply: &Reply) -> Option<String> {
    let location = reply.headers.get(LOCATION).filter(|_| reply.status.is_redirection())?;
    let location = String::from_utf8_lossy(location.as_bytes());
    let location = location.split(['?', '#']).next()?;
    let without_user = location.split_once("//").and_then(|(scheme, rest)| {
        let (user, rest) = rest.split_once('@')?;
        (!user.contains('/')).then(|| format!("{scheme}//{rest}"))
    });
    Some(without_user.unwrap_or_else(|| location.to_owned()))
}
