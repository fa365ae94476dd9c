//! Getting one token from the source: by the refresh token if there is one, or else without it.

use std::time::Duration;

use futures_util::future::BoxFuture;
use secrecy::ExposeSecret;
use tokio::time::{Instant, sleep_until};

use super::shared::Shared;
use crate::{
    error::{Error, ErrorKind},
    source::DynSource,
    time::{jitter, running_timeout},
    token::{Issued, Token},
};

const FIRST_PAUSE: Duration = Duration::from_millis(100);

pub(super) async fn run(shared: &Shared, source: &dyn DynSource) -> Result<Issued, Error> {
    let (policy, refresh_token) = (&shared.policy, &shared.refresh_token);
    if shared.update(|state, _| state.is_superseded) {
        let message = "this manager was removed from its pool, and another now has its sign-in";
        return Err(Error::plain(ErrorKind::Interrupted, message));
    }
    let mut attempts = policy.fetch_attempts;
    // A refresh token never stands in the way of another grant: it gets one attempt, which ends
    // while the callers are still waiting.
    if !refresh_token.is_irreplaceable()
        && let Some(result) = refresh(shared, source, policy.fetch_timeout / 10 * 9).await
    {
        match result {
            Err(error) if error.retry_after().is_none() => {
                tracing::debug!(%error, "the refresh failed; fetching without the refresh token");
                attempts = attempts.saturating_sub(1);
            }
            result => return result,
        }
    }

    let (deadline, mut pause) = (Instant::now() + policy.fetch_timeout, FIRST_PAUSE);
    loop {
        let refreshed = match refresh_token.is_irreplaceable() {
            true => refresh(shared, source, policy.rotation_timeout()).await,
            false => None,
        };
        let result = match refreshed {
            Some(result) => result,
            None => fetch(shared, source, deadline.saturating_duration_since(Instant::now())).await,
        };
        let resume_at = Instant::now() + jitter(pause);
        match result {
            Err(error) if is_transient(&error) && attempts > 1 && resume_at < deadline => {
                tracing::debug!(%error, "trying the token request again");
            }
            result => return result,
        }
        sleep_until(resume_at).await;
        (attempts, pause) = (attempts - 1, pause.saturating_mul(2));
    }
}

fn is_transient(error: &Error) -> bool {
    error.kind() == ErrorKind::Unavailable
        && error.retry_after().is_none()
        && !error.status().is_some_and(|status| status.is_success())
}

/// `None` if there is no refresh token to send.
async fn refresh(
    shared: &Shared,
    source: &dyn DynSource,
    limit: Duration,
) -> Option<Result<Issued, Error>> {
    let secret = shared.refresh_token.send()?;
    let granted = shared.refresh_token.granted();
    let call = source.refresh_within(secret.expose_secret(), granted.as_deref());
    Some(attempt(shared, limit, call, |error| shared.refresh_token.note_reply(error)).await)
}

async fn fetch(shared: &Shared, source: &dyn DynSource, limit: Duration) -> Result<Issued, Error> {
    let drop_the_old_one = |error: Option<&Error>| {
        if error.is_none() {
            shared.refresh_token.discard();
        }
    };
    attempt(shared, limit, source.fetch(), drop_the_old_one).await
}

/// Keeps any new refresh token in the very poll that brings it, so that no cancellation loses it.
async fn attempt(
    shared: &Shared,
    limit: Duration,
    call: BoxFuture<'_, Result<Token, Error>>,
    on_reply: impl FnOnce(Option<&Error>),
) -> Result<Issued, Error> {
    let requested_at = shared.update(|state, now| {
        state.stats.fetches += 1;
        now
    });
    let mut result =
        running_timeout(limit, call).await.unwrap_or_else(|| Err(shared.timed_out("token")));
    let successor =
        result.as_mut().map_or_else(Error::take_refresh_token, Token::take_refresh_token);
    on_reply(result.as_ref().err());
    shared.update(|state, _| {
        state.stats.failures += u64::from(result.is_err());
        let successor = successor.filter(|token| shared.refresh_token.replace(token, false));
        state.undelivered.extend(successor.filter(|_| shared.callback.is_some()));
    });
    let mut token = result?;
    // A reply leaves the scopes out if they are those that were asked for (RFC 6749, section 5.1).
    shared.refresh_token.note_granted(token.scope());
    if let (None, Some(granted)) = (token.scope(), shared.refresh_token.granted()) {
        token = token.with_scope(granted);
    }
    let mut issued = shared.update(|state, _| state.date(token, requested_at, &shared.policy));
    if let Some(end) = issued.token.ends_by() {
        if end <= shared.clocks.now().system_time() {
            let error = Error::plain(ErrorKind::Rejected, "the subject token has expired");
            return Err(error.about(shared.source.name()));
        }
        let left = end.duration_since(requested_at.system_time()).unwrap_or_default();
        issued.lifetime = issued.lifetime.min(left);
    }
    Ok(issued)
}
