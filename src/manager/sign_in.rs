//! `TokenManager::sign_in`, and the worker's job that carries it out.

use super::{
    handle::TokenManager, shared::Shared, state::Job, with_store::UNKNOWN_CREDENTIAL, worker,
};
use crate::{
    common::time::Moment,
    error::{Error, ErrorKind},
    policy::LONGEST_LIFETIME,
    store::Lease,
    token::{Dating, Issued, Token},
};

impl TokenManager {
    /// Starts using the token from a user's sign-in, and returns once it is saved.
    ///
    /// The token may come from anywhere, such as your own code flow. It replaces any earlier
    /// sign-in, which is not revoked. Other processes on the same store follow at their next renewal.
    /// A token with no refresh token is used until it expires, or for a year if it states no lifetime.
    ///
    /// With [`use_id_token`](crate::OAuthClientBuilder::use_id_token), a token of your own making
    /// is used as it is, so give `Token::new` the ID token.
    ///
    /// # Errors
    ///
    /// - `Config`, if the client has neither
    ///   [`signed_in_as`](crate::OAuthClientBuilder::signed_in_as) nor a `refresh_token`.
    /// - `Store`, if the store or `on_refresh_token` could not save the token. This manager still
    ///   uses the token, and retries the save until somebody signs in or out elsewhere.
    /// - `SecretUnavailable`, if the token has no refresh token and the client's secret cannot be
    ///   read. Only this manager can then use the token.
    #[doc(alias("login", "log_in", "set_token"))]
    pub async fn sign_in(&self, token: Token) -> Result<(), Error> {
        if !self.shared.refresh_token.is_irreplaceable() {
            return Err(Error::config(
                "`sign_in` needs a client that is built with `signed_in_as`; this one would replace \
                 the person's token with one from its own grant",
            ));
        }
        let flight = worker::update_and_start(&self.shared, |state, now, has_runtime| {
            has_runtime.then(|| state.queue_job(Job::SignIn { token, at: now }))
        });
        self.outcome(&flight.ok_or_else(Error::no_runtime)?).await?;

        self.flush().await;
        if self.shared.inspect(|state, _| !state.undelivered.is_empty()) {
            let message = "`on_refresh_token` has not saved the sign-in; it is being tried again";
            return Err(Error::plain(ErrorKind::Store, message));
        }
        Ok(())
    }
}

/// Runs a `Job::SignIn`: replaces the manager's refresh token with the one in `token`, and saves
/// both tokens to the store, if there is one. Returns the access token and the result of the save.
pub(super) async fn run(
    shared: &Shared,
    lease: &mut Lease,
    token: Token,
    at: Moment,
) -> (Issued, Result<(), Error>) {
    let digest = match &shared.record {
        Some(record) => {
            record.holding(lease, shared.read_credential()).await.map(|(_, digest)| digest)
        }
        None => Ok(None),
    };
    let mut token = shared.source.rebind(token);
    let refresh_token = token.take_refresh_token();
    let can_be_renewed = refresh_token.is_some();
    let issued = date(shared, token, can_be_renewed, at);
    shared.update(|state, _| {
        state.undelivered.clear();
        if shared.callback.is_some() {
            state.undelivered.extend(refresh_token.clone());
        }
        shared.refresh_token.start_sign_in(refresh_token, issued.token.scope());
    });
    let Some(record) = &shared.record else { return (issued, Ok(())) };
    let saved = match digest {
        Ok(digest) => record.sign_in(lease, digest, &issued).await,
        // The client's secret could not be read, so save with a digest that matches no credential.
        // Other processes will then ignore the access token, but can still use the refresh token.
        // Without a refresh token they get nothing, so report the error.
        Err(unreadable) => {
            let saved = record.sign_in(lease, Some(UNKNOWN_CREDENTIAL), &issued).await;
            if can_be_renewed { saved } else { Err(unreadable) }
        }
    };
    (issued, saved)
}

fn date(shared: &Shared, token: Token, can_be_renewed: bool, at: Moment) -> Issued {
    // A token that came from another manager has `expires_at` set, and part of its lifetime is
    // already over. So prefer the time left to the full lifetime.
    let left =
        token.expires_at().map(|end| end.duration_since(at.system_time()).unwrap_or_default());
    let stated = left.or(token.lifetime());
    // If no lifetime is stated and there is no refresh token, assume the longest lifetime. A guess
    // that was too short would sign the user out while the token still works.
    let guess = if can_be_renewed { shared.policy.default_lifetime } else { LONGEST_LIFETIME };
    let dating = if stated.is_some() { Dating::Stated } else { Dating::Guessed };
    Issued { token, requested_at: at, lifetime: stated.unwrap_or(guess), dating }
}
