use std::time::Duration;

/// A snapshot of a [`TokenManager`](crate::TokenManager), for metrics and health checks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Token requests made to the source. Each attempt counts; a token from a store does not.
    pub fetches: u64,
    /// How many of those token requests failed.
    pub failures: u64,
    /// Tokens marked for replacement because an API refused them, as with a 401.
    pub refused_tokens: u64,
    /// The time until the token expires, or `None` without a usable token.
    pub expires_in: Option<Duration>,
    /// Whether a token has yet to be saved to the store or by `on_refresh_token`. The manager keeps
    /// retrying.
    pub unsaved: bool,
}
