//! `current` and `refused`: synchronous calls that never wait, for code that does not use the layer.

use tokio::runtime::Handle;

use super::{blocking::background_runtime, handle::TokenManager, state::Caller};
use crate::{common::challenge::RefusalReason, token::Token};

impl TokenManager {
    /// Returns the token if there is one that can be used, and never waits.
    ///
    /// If a fetch is due, this starts it. On a thread with no runtime, the fetch runs on the
    /// background runtime that [`blocking_token`](Self::blocking_token) describes.
    pub fn current(&self) -> Option<Token> {
        if let Some(token) = self.token_in_slot() {
            return Some(token);
        }
        let decision =
            self.on_some_runtime(|| self.ask(Caller::default().without_waiting_for_better()));
        Some(decision.into_token()?.value.clone())
    }

    /// Reports that a server has refused `token`, as with a 401, for code that uses tokens without
    /// the layer.
    ///
    /// Returns whether another token is available or is being fetched. If so, call
    /// [`token`](Self::token) and retry once. Any number of reports of one token cause one fetch,
    /// and they draw on the same renewal budget as the layer's 401s. This call never waits.
    ///
    /// If that fetch fails, `token` returns the error to the callers that are waiting, or else to
    /// the next caller. Later callers get the refused token, which other routes may still accept.
    ///
    /// ```
    /// # async fn connect(_: &str) -> bool { true }
    /// # async fn run(tokens: tower_oauth::TokenManager) -> Result<(), tower_oauth::Error> {
    /// let token = tokens.token().await?;
    /// if !connect(token.secret()).await && tokens.refused(&token) {
    ///     connect(tokens.token().await?.secret()).await;
    /// }
    /// # Ok(()) }
    /// ```
    pub fn refused(&self, token: &Token) -> bool {
        if let Some(generation) = self.shared.inspect(|state, _| state.generation_of(token))
            && self.note_refused(generation, |_| RefusalReason::default()).is_none()
        {
            return false;
        }
        // Start the renewal and record the report under one lock. Otherwise a fetch that fails at
        // once could end in between, and `await_replacement_of` would find no renewal.
        self.on_some_runtime(|| {
            self.renew_if_due_and(|state, now| state.await_replacement_of(token, now))
        })
    }

    /// Runs `call`. If the manager has no runtime to spawn on, enters the background runtime first,
    /// so that `call` can still start a fetch.
    fn on_some_runtime<T>(&self, call: impl FnOnce() -> T) -> T {
        let background = match self.shared.runtime() {
            Some(_) => None,
            None => background_runtime()
                .inspect_err(
                    |error| tracing::warn!(%error, "could not start a runtime to fetch on"),
                )
                .ok(),
        };
        let _entered = background.as_ref().map(Handle::enter);
        call()
    }
}
