use std::{error::Error as StdError, fmt, iter, sync::Arc, time::Duration};

use http::StatusCode;
use secrecy::{ExposeSecret, SecretString};
use tower::BoxError;

use crate::common::mask::Mask;

pub(crate) const PROXY_HINT: &str = "unless the client has a transport of yours, it does not read the \
    system's proxy settings; if this network needs them, set HTTPS_PROXY or use `reqwest_transport`";

const SERVER_CHARS_KEPT: usize = 1000;

/// Why a token could not be obtained, revoked or sent.
///
/// The message names the endpoint, what it answered and, where known, what to try. It holds no
/// secret or token. Clones are cheap: all callers of a single-flight refresh get the same error.
///
/// The message includes the cause, which `source` returns too. So a reporter that prints the whole
/// chain shows the cause twice.
///
/// In the manual, [Failure behaviour](crate::docs::failures) covers retries and backoff, and
/// [Troubleshooting](crate::docs::troubleshooting) what to do about an error.
///
/// ```
/// use tower_oauth::{Error, ErrorKind};
///
/// fn credentials_are_wrong(error: &tower::BoxError) -> bool {
///     Error::find_in(&**error).is_some_and(|error| error.kind() == ErrorKind::Rejected)
/// }
/// ```
#[derive(Clone)]
pub struct Error(Arc<Details>);

#[derive(Clone)]
struct Details {
    kind: ErrorKind,
    message: String,
    status: Option<StatusCode>,
    oauth_code: Option<String>,
    oauth_description: Option<String>,
    /// The error as the server worded it, in lower case. Code that matches on wording must use
    /// this, since `message` includes our own hints. It is not masked, so nothing may print it.
    server_text: Option<SecretString>,
    /// The response does not look like an OAuth endpoint's.
    suggests_wrong_url: bool,
    retry_after: Option<Duration>,
    backoff_remaining: Option<Duration>,
    claims: Option<String>,
    /// A rotated refresh token from a reply that was otherwise unusable.
    refresh_token: Option<SecretString>,
    /// With `SignInRequired`: keep the refresh token, since the server has not called it invalid.
    spares_refresh_token: bool,
    source: Option<Arc<dyn StdError + Send + Sync>>,
}

/// The class of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting is missing or invalid, or no tokio runtime is running.
    Config,
    /// A secret or token would have crossed a network unencrypted.
    Cleartext,
    /// The file or callback that supplies the client's secret, or a token to exchange, failed.
    SecretUnavailable,
    /// The server refused the client's credentials, scopes or parameters.
    Rejected,
    /// Nobody is signed in, or the server will not renew the sign-in. A user must sign in.
    SignInRequired,
    /// The server asked for fewer requests.
    RateLimited,
    /// The server could not be reached, or reported an internal error.
    Unavailable,
    /// No complete response came before the timeout.
    Timeout,
    /// The answer was neither a usable token nor an OAuth error.
    InvalidReply,
    /// The token store failed, in one of the few operations that cannot go on without it.
    Store,
    /// The fetch panicked, or its runtime stopped.
    Interrupted,
    /// The token source cannot do what was asked, such as revoke.
    Unsupported,
    /// A token pool has no room for another key, since none of its managers can be dropped.
    PoolFull,
}

impl Error {
    /// Creates an error for a [`TokenSource`](crate::TokenSource) of your own to return.
    ///
    /// `cause` is a message or another error. Its text is logged, so keep secrets out of it.
    pub fn new(kind: ErrorKind, cause: impl Into<BoxError>) -> Self {
        let cause = cause.into();
        Self::plain(kind, describe_chain(&*cause)).with_source(cause)
    }

    /// Finds this crate's error behind a `BoxError`, reqwest-middleware's error, tonic's `Status`, or
    /// any error that has one of those among its sources.
    pub fn find_in<'a>(error: &'a (dyn StdError + 'static)) -> Option<&'a Self> {
        iter::successors(Some(error), |&error| inner(error)).find_map(|error| error.downcast_ref())
    }

    /// Sets how long to wait before the next token request, as a `Retry-After` header does.
    #[must_use]
    pub fn with_retry_after(self, wait: Duration) -> Self {
        self.edit(|details| details.retry_after = Some(wait))
    }

    /// The class of the error.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The HTTP status that the authorization server answered with.
    pub fn status(&self) -> Option<StatusCode> {
        self.0.status
    }

    /// The OAuth error code in the answer, such as `invalid_client`.
    pub fn oauth_code(&self) -> Option<&str> {
        self.0.oauth_code.as_deref()
    }

    /// The `error_description` in the answer, without this crate's hints. Like the message, it is
    /// one line of bounded length, with secrets masked.
    pub fn oauth_description(&self) -> Option<&str> {
        self.0.oauth_description.as_deref()
    }

    /// The delay that the server asked for, as by `Retry-After`, counted from its response.
    pub fn retry_after(&self) -> Option<Duration> {
        self.0.retry_after
    }

    /// How much of the manager's backoff was left when this error was returned, or `None` if no
    /// backoff is known. A call that is made sooner sends no token request, unless a full pool has
    /// evicted the manager.
    ///
    /// It is set on the error that starts a backoff, and on each one that a request for a token gets
    /// during it. After this long the backoff has ended, though another caller or a store may start
    /// a new one. `Some` does not mean that a retry will help, and a `Timeout` may have `None`.
    ///
    /// [Layer order](crate::docs::layers#waiting-for-the-token-endpoint) has a `Retry` policy that
    /// uses it.
    pub fn backoff_remaining(&self) -> Option<Duration> {
        self.0.backoff_remaining
    }

    /// The `claims` challenge in the answer, as JSON text. Entra ID sends one when the user must
    /// sign in with more, such as a second factor. Pass it on to the user's application.
    pub fn claims(&self) -> Option<&str> {
        self.0.claims.as_deref()
    }

    pub(crate) fn plain(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Arc::new(Details {
            kind,
            message: message.into(),
            status: None,
            oauth_code: None,
            oauth_description: None,
            server_text: None,
            suggests_wrong_url: false,
            retry_after: None,
            backoff_remaining: None,
            claims: None,
            refresh_token: None,
            spares_refresh_token: false,
            source: None,
        }))
    }

    pub(crate) fn config(message: impl Into<String>) -> Self {
        Self::plain(ErrorKind::Config, message)
    }

    pub(crate) fn no_runtime() -> Self {
        Self::config(
            "getting or revoking a token needs a tokio runtime; \
             call from `#[tokio::main]`, `tokio::spawn` or `Runtime::block_on`, \
             or name one with `TokenManagerBuilder::runtime`",
        )
    }

    pub(crate) fn no_client_id() -> Self {
        Self::config("the client has no id; call `credentials`, or another method that takes one")
    }

    pub(crate) fn not_signed_in() -> Self {
        let message = "nobody is signed in, or the sign-in has expired or was refused or revoked; \
                       a person must sign in again";
        Self::plain(ErrorKind::SignInRequired, message)
    }

    pub(crate) fn timed_out(source: &str, request: &str, timeout: Duration) -> Self {
        let message = format!("{source}: the {request} request timed out after {timeout:?}");
        let error = Self::plain(ErrorKind::Timeout, message);
        // A network that requires a proxy often drops all other connections silently.
        if source.starts_with("https://") { error.with_desktop_hint(PROXY_HINT) } else { error }
    }

    /// Spells the cause out in the message, because most callers print only the top error.
    pub(crate) fn caused(
        kind: ErrorKind,
        context: impl fmt::Display,
        cause: impl Into<BoxError>,
    ) -> Self {
        Self::new(kind, cause).about(context)
    }

    pub(crate) fn about(self, subject: impl fmt::Display) -> Self {
        self.edit(|details| details.message = format!("{subject}: {}", details.message))
    }

    pub(crate) fn with_hint(self, hint: &str) -> Self {
        self.edit(|details| details.message = format!("{}; {hint}", details.message))
    }

    /// Adds the hint on Windows and macOS, where a browser takes settings from the system that the
    /// built-in transport does not.
    pub(crate) fn with_desktop_hint(self, hint: &str) -> Self {
        if cfg!(any(windows, target_os = "macos")) { self.with_hint(hint) } else { self }
    }

    pub(crate) fn with_kind(self, kind: ErrorKind) -> Self {
        self.edit(|details| details.kind = kind)
    }

    /// Makes this a `SignInRequired` that keeps the refresh token, which may work again, as after a
    /// change of policy.
    pub(crate) fn requiring_sign_in(self) -> Self {
        self.with_kind(ErrorKind::SignInRequired)
            .edit(|details| details.spares_refresh_token = true)
    }

    /// Whether the refresh token that got this answer must not be sent again.
    pub(crate) fn ends_refresh_token(&self) -> bool {
        self.kind() == ErrorKind::SignInRequired && !self.0.spares_refresh_token
    }

    /// What the server said of its error, in lower case. It may quote a secret.
    pub(crate) fn server_text(&self) -> &str {
        self.0.server_text.as_ref().map_or("", SecretString::expose_secret)
    }

    pub(crate) fn with_server_text(self, text: &str) -> Self {
        let text: String =
            text.chars().take(SERVER_CHARS_KEPT).map(|c| c.to_ascii_lowercase()).collect();
        self.edit(|details| details.server_text = Some(text.into()))
    }

    pub(crate) fn suggesting_wrong_url(self) -> Self {
        self.with_hint("check the URL").edit(|details| details.suggests_wrong_url = true)
    }

    pub(crate) fn suggests_wrong_url(&self) -> bool {
        self.0.suggests_wrong_url
    }

    pub(crate) fn with_status(self, status: StatusCode) -> Self {
        self.edit(|details| details.status = Some(status))
    }

    pub(crate) fn with_oauth_code(self, code: Option<String>) -> Self {
        self.edit(|details| details.oauth_code = code)
    }

    pub(crate) fn with_oauth_description(self, description: Option<&str>, mask: &Mask) -> Self {
        let masked = description.map(|text| mask.apply(text)).filter(|text| !text.is_empty());
        self.edit(|details| details.oauth_description = masked)
    }

    pub(crate) fn with_backoff_remaining(self, left: Option<Duration>) -> Self {
        self.edit(|details| details.backoff_remaining = left)
    }

    pub(crate) fn with_claims(self, claims: Option<String>) -> Self {
        self.edit(|details| details.claims = claims)
    }

    pub(crate) fn with_source(self, source: impl Into<BoxError>) -> Self {
        self.edit(|details| details.source = Some(source.into().into()))
    }

    pub(crate) fn with_refresh_token(self, refresh_token: Option<SecretString>) -> Self {
        self.edit(|details| details.refresh_token = refresh_token)
    }

    pub(crate) fn take_refresh_token(&mut self) -> Option<SecretString> {
        Arc::make_mut(&mut self.0).refresh_token.take()
    }

    fn edit(mut self, change: impl FnOnce(&mut Details)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }
}

/// Like `source`, but also returns the error inside an `io::Error`, which `source` skips.
fn inner<'a>(error: &'a (dyn StdError + 'static)) -> Option<&'a (dyn StdError + 'static)> {
    match error.downcast_ref().and_then(std::io::Error::get_ref) {
        Some(wrapped) => Some(wrapped),
        None => error.source(),
    }
}

/// The error and its sources on one line, leaving out a source that its parent already quotes.
pub(crate) fn describe_chain(error: &(dyn StdError + 'static)) -> String {
    let mut text = error.to_string();
    for cause in iter::successors(error.source(), |&cause| cause.source()) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Error")
            .field("kind", &self.0.kind)
            .field("message", &self.0.message)
            .finish_non_exhaustive()
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.0.source.as_deref().map(|source| source as _)
    }
}
