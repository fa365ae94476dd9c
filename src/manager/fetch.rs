//! Gets one token from the source: with the refresh token if there is one, or else with the
//! source's own grant.

use std::time::Duration;

use futures_util::future::BoxFuture;
use secrecy::ExposeSecret;

use super::{
    pooling::{self, Need},
    shared::Shared,
};
use crate::{
    common::time::{Stopwatch, exponential_backoff, jitter},
    error::{Error, ErrorKind},
    policy::LONGEST_LIFETIME,
    refresh_token::Holders,
    source::DynSource,
    token::{Issued, Token, take_refresh_token},
};

const FIRST_RETRY_BACKOFF: Duration = Duration::from_millis(100);

pub(super) async fn run_without_store(shared: &Shared) -> Result<Issued, Error> {
    let current = pooling::read_secret_before_queueing(shared).await?;
    run(shared, current.as_deref().unwrap_or(&*shared.source)).await
}

/// Gets one token. Connection errors and 5xx answers are retried, up to `fetch_attempts` in all.
pub(super) async fn run(shared: &Shared, source: &dyn DynSource) -> Result<Issued, Error> {
    let policy = &shared.policy;
    let refresh_token = &shared.refresh_token;
    let mut attempts = policy.fetch_attempts;
    // Outside a pool, a turn comes at once, and ending it does nothing.
    let mut end_turn = pooling::take_turn(shared, Need::Request).await?;
    let new_stopwatch = || Stopwatch::for_span(policy.fetch_timeout);

    // A client that has a grant of its own, such as client credentials, tries its refresh token
    // only once. If that fails without a `Retry-After`, it falls back on the grant below.
    if !refresh_token.is_irreplaceable()
        && let Some(result) =
            refresh(shared, source, &mut new_stopwatch(), policy.refresh_timeout()).await
    {
        end_turn(result.as_ref().err());
        let error = match result {
            Err(error) if error.retry_after().is_none() => error,
            result => return result,
        };
        tracing::debug!(%error, "the refresh failed; fetching without the refresh token");
        attempts = attempts.saturating_sub(1);
        end_turn = pooling::take_turn(shared, Need::Request).await.or(Err(error))?;
    }

    // The stopwatch counts only token requests and the backoff between them, so time spent in a
    // pool's queue does not count toward `fetch_timeout`.
    let stopwatch = &mut new_stopwatch();
    let mut retries = 0;
    loop {
        let result = if refresh_token.is_irreplaceable()
            && let Some(result) =
                refresh(shared, source, stopwatch, policy.rotation_timeout()).await
        {
            result
        } else {
            let left = policy.fetch_timeout.saturating_sub(stopwatch.elapsed());
            use_grant(shared, source, stopwatch, left).await
        };
        end_turn(result.as_ref().err());
        let wait = jitter(exponential_backoff(FIRST_RETRY_BACKOFF, retries, LONGEST_LIFETIME));
        let has_time = stopwatch.elapsed() + wait < policy.fetch_timeout;
        let error = match result {
            Err(error) if is_transient(&error) && attempts > 1 && has_time => error,
            result => return result,
        };
        tracing::debug!(%error, "trying the token request again");
        attempts -= 1;
        retries += 1;
        stopwatch.sleep(wait).await;
        end_turn = pooling::take_turn(shared, Need::Request).await.or(Err(error))?;
    }
}

fn is_transient(error: &Error) -> bool {
    error.kind() == ErrorKind::Unavailable
        && error.retry_after().is_none()
        && !error.status().is_some_and(|status| status.is_success())
}

/// Sends the refresh token to the source. Returns `None` if there is none that may be sent.
async fn refresh(
    shared: &Shared,
    source: &dyn DynSource,
    stopwatch: &mut Stopwatch,
    limit: Duration,
) -> Option<Result<Issued, Error>> {
    let secret = shared.refresh_token.send()?;
    let granted = shared.refresh_token.granted();
    let call = source.refresh_within(secret.expose_secret(), granted.as_deref());
    Some(
        attempt(shared, stopwatch, limit, call, |error| shared.refresh_token.note_reply(error))
            .await,
    )
}

async fn use_grant(
    shared: &Shared,
    source: &dyn DynSource,
    stopwatch: &mut Stopwatch,
    limit: Duration,
) -> Result<Issued, Error> {
    let drop_the_old_one = |error: Option<&Error>| {
        if error.is_none() {
            shared.refresh_token.discard();
        }
    };
    attempt(shared, stopwatch, limit, source.fetch(), drop_the_old_one).await
}

/// Makes one token request. A rotated refresh token in the reply is put into
/// `Shared::refresh_token` before the next `await`, so that cancelling the worker cannot lose it.
async fn attempt(
    shared: &Shared,
    stopwatch: &mut Stopwatch,
    limit: Duration,
    call: BoxFuture<'_, Result<Token, Error>>,
    on_reply: impl FnOnce(Option<&Error>),
) -> Result<Issued, Error> {
    let requested_at = shared.update(|state, now| {
        state.count_fetch();
        now
    });
    let mut result = stopwatch.timeout(limit, call).await.unwrap_or_else(|| {
        // `limit` may be only what earlier attempts left of `fetch_timeout`. The error should
        // report the whole time waited.
        let waited = limit.max(shared.policy.fetch_timeout);
        Err(Error::timed_out(shared.source.name(), "token", waited))
    });
    let successor = take_refresh_token(&mut result);
    on_reply(result.as_ref().err());
    shared.update(|state, _| {
        if result.is_err() {
            state.count_failure();
        }
        if let Some(successor) = successor {
            let is_new = shared.refresh_token.replace(&successor, Holders::OnlyThisProcess);
            if is_new && shared.callback.is_some() {
                state.undelivered.push_back(successor);
            }
        }
    });
    let mut token = result?;
    // A reply may omit `scope` if it equals the scope requested (RFC 6749, section 5.1). In that
    // case, give the token the scope that the server last granted.
    shared.refresh_token.note_granted(token.scope());
    if let (None, Some(granted)) = (token.scope(), shared.refresh_token.granted()) {
        token = token.with_scope(granted);
    }
    let mut issued = shared.inspect(|state, _| state.date(token, requested_at, &shared.policy));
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
