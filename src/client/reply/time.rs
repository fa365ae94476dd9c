//! Token lifetimes and `Retry-After`, in the many formats that servers use.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use http::{HeaderMap, StatusCode, header::RETRY_AFTER};
use serde_json::Value;

use super::content::ReplyFields;
use crate::{common::time::parse_date, policy::LONGEST_LIFETIME};

/// A number this large is a Unix time: it would be 31 years as a duration, and is 2001 as a date.
const EARLIEST_EPOCH_SECONDS: f64 = 1e9;

/// The field names that can say when a token expires, best first. Names are compared in lower case,
/// with everything but their letters removed.
const END_NAMES: [&str; 17] = [
    "expiresin",
    "expireson",
    "expiresat",
    "expiresinseconds",
    "expiresinsec",
    "expirein",
    "expireat",
    "expire",
    "expires",
    "expiry",
    "expiration",
    "exp",
    "expiretime",
    "expirytime",
    "expirydate",
    "expirationtime",
    "expirationdate",
];

/// Whole seconds, or `None` if the reply gives no usable lifetime.
pub(super) fn lifetime(fields: &ReplyFields, now: SystemTime) -> Option<Duration> {
    let rank = |name: &str| {
        let letters =
            name.chars().filter(char::is_ascii_alphabetic).collect::<String>().to_ascii_lowercase();
        let bare = ["accesstoken", "token"].iter().find_map(|prefix| letters.strip_prefix(prefix));
        END_NAMES.iter().position(|&known| known == bare.unwrap_or(&letters))
    };
    let stated =
        fields.iter().filter_map(|(name, value)| Some((rank(name)?, whole_span(value, now)?)));
    stated.min().map(|(_, span)| span)
}

/// Returns the time that a JWT has left by its `exp`. Only the API can validate a token, so this is
/// a hint, and no signature is checked.
pub(super) fn jwt_lifetime(token: &str, now: SystemTime) -> Option<Duration> {
    let claims = jwt_claims(token)?;
    let left_at = |now| {
        let is_date = claims["exp"].as_f64().is_none_or(|exp| exp >= EARLIEST_EPOCH_SECONDS);
        whole_span(&claims["exp"], now).filter(|_| is_date)
    };
    // A token cannot have more time left than `exp - iat`, even if our clock is wrong.
    let issued_at =
        claims["iat"].as_u64().and_then(|iat| UNIX_EPOCH.checked_add(Duration::from_secs(iat)));
    left_at(now).into_iter().chain(issued_at.and_then(left_at)).min()
}

/// The `exp` of a token, if it is a JWT that has one. No signature is checked.
pub(in crate::client) fn jwt_expiry(token: &str) -> Option<SystemTime> {
    let exp = &jwt_claims(token)?["exp"];
    let seconds = exp.as_f64().or_else(|| exp.as_str()?.parse().ok())?;
    UNIX_EPOCH.checked_add(Duration::try_from_secs_f64(seconds.max(0.0)).ok()?)
}

fn jwt_claims(token: &str) -> Option<Value> {
    let [_, claims, _] = token.splitn(4, '.').collect::<Vec<_>>()[..] else { return None };
    let claims = URL_SAFE_NO_PAD.decode(claims.trim_end_matches('=')).ok()?;
    serde_json::from_slice(&claims).ok()
}

fn whole_span(value: &Value, now: SystemTime) -> Option<Duration> {
    let span = match value {
        Value::Number(number) => span_from_number(number.as_f64()?, now),
        Value::String(text) => span_from_text(text, now),
        _ => None,
    };
    // A number below 1 means that the server states no lifetime. A date that is under a second away
    // is a real expiry, and is rounded up.
    let is_known = value
        .as_f64()
        .or_else(|| value.as_str()?.trim().parse().ok())
        .is_none_or(|n: f64| n >= 1.0);
    span.filter(|_| is_known).map(|span| Duration::from_secs(span.as_secs().max(1)))
}

/// The delay that a failed reply asks for, by `Retry-After` or by a rate limit's reset header.
pub(super) fn retry_after(
    status: StatusCode,
    headers: &HeaderMap,
    now: SystemTime,
) -> Option<Duration> {
    let span = |name: &str| span_from_text(headers.get(name)?.to_str().ok()?, now);
    // Servers put rate-limit headers on every reply, so a reset time counts only once the limit is
    // hit.
    let counts = ["ratelimit-remaining", "x-ratelimit-remaining", "x-rate-limit-remaining"];
    let has_quota = counts.iter().filter_map(|&name| headers.get(name)).any(|left| left != "0");
    let is_limited = status == StatusCode::TOO_MANY_REQUESTS
        || (status == StatusCode::SERVICE_UNAVAILABLE && !has_quota);
    let resets = ["ratelimit-reset", "x-ratelimit-reset", "x-rate-limit-reset"];
    span(RETRY_AFTER.as_str()).or_else(|| resets.into_iter().filter(|_| is_limited).find_map(span))
}

fn span_from_text(text: &str, now: SystemTime) -> Option<Duration> {
    let text = text.trim();
    let epoch_seconds = || {
        let seconds = parse_date(text)?.duration_since(UNIX_EPOCH).ok()?.as_secs_f64();
        Some(seconds).filter(|&seconds| seconds >= EARLIEST_EPOCH_SECONDS)
    };
    span_from_number(epoch_seconds().or_else(|| text.parse().ok())?, now)
}

/// Reads seconds from now, or a Unix time in s, ms, µs or ns. `None` unless it is in the future.
fn span_from_number(number: f64, now: SystemTime) -> Option<Duration> {
    // Whole seconds, as the server counted them: its `now + 900` is then 900, and not 899.
    let now = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() as f64;
    let seconds = match number {
        1e12..1e13 => number / 1e3 - now,
        1e15..1e16 => number / 1e6 - now,
        1e18..1e19 => number / 1e9 - now,
        EARLIEST_EPOCH_SECONDS.. => number - now,
        _ => number,
    };
    (seconds.is_finite() && seconds > 0.0)
        .then(|| Duration::from_secs_f64(seconds.min(LONGEST_LIFETIME.as_secs_f64())))
}
