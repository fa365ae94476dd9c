use std::fmt;

use crate::{error::Error, source::TokenSource, token::Token};

/// Turns a closure that returns a future into a [`TokenSource`], like tower's `service_fn`.
///
/// The source has no refresh, no revocation and no store key. For those, implement the trait.
///
/// A token without [`with_lifetime`](Token::with_lifetime) is kept for an hour, even if it is a JWT
/// with an `exp`.
///
/// ```
/// use std::time::Duration;
/// use tower_oauth::{Token, TokenManager, source_fn};
///
/// let tokens = TokenManager::new(source_fn(|| async {
///     Ok(Token::new("test-token")?.with_lifetime(Duration::from_secs(300)))
/// }));
/// assert_eq!(tokens.blocking_token()?.secret(), "test-token");
/// # Ok::<(), tower_oauth::Error>(())
/// ```
pub fn source_fn<F, Fut>(fetch: F) -> SourceFn<F>
where
    F: Fn() -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<Token, Error>> + Send,
{
    SourceFn(fetch)
}

/// The [`TokenSource`] that [`source_fn`] returns.
#[derive(Clone, Copy)]
pub struct SourceFn<F>(F);

impl<F, Fut> TokenSource for SourceFn<F>
where
    F: Fn() -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<Token, Error>> + Send,
{
    fn fetch(&self) -> impl Future<Output = Result<Token, Error>> + Send {
        (self.0)()
    }
}

impl<F> fmt::Debug for SourceFn<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SourceFn").finish_non_exhaustive()
    }
}
