//! The ready service that a request keeps while it waits for a token.
//!
//! A ready service may hold a permit, such as a slot in a `Buffer`. Keeping the permit gives
//! backpressure. But the token request may need a permit from the same limit, so the permit is
//! released after a timeout.
//!
//! The response future cannot enforce that timeout alone, since its caller may not be polling it:
//!
//! 1. A loop makes calls through a `Buffer`, and means to await their futures afterwards.
//! 2. There is no token yet, so each call keeps its slot in the buffer.
//! 3. With all slots taken, the loop waits in `poll_ready`, and never polls any of the futures.
//!
//! So while `OAuthService::poll_ready` is pending, it polls a `PermitWatch` on its oldest waiting
//! call. The watch reclaims that call's permit at the timeout, or `GRACE` after the wait for a
//! token has ended. One free permit is enough for the loop to continue.
//!
//! The watch is on the oldest call because a caller that awaits its futures in order polls that one
//! first, so the call uses its permit in time. A later call would lose its permit to calls that are
//! awaited after it.

use std::{
    sync::{Arc, Mutex, Weak},
    task::Context,
    time::Duration,
};

use futures_util::{FutureExt, future::select};
use sync_wrapper::SyncWrapper;
use tokio::time::Instant;

use super::timer::{Timer, timer};
use crate::{
    common::sync::lock,
    manager::{Caller, TokenManager},
};

/// How long `PermitWatch` waits, once the token has arrived, before it reclaims a call's permit. A
/// call that is being polled uses the permit within this time. Without the wait, our own
/// `poll_ready` could take the last permit, and the call could never be sent.
const GRACE: Duration = Duration::from_millis(50);

/// The ready service of a request that is waiting for a token, and the timeout for releasing it.
pub(super) struct Permit<S> {
    kept: Arc<Mutex<Kept<S>>>,
    until: Instant,
    timer: Timer,
}

struct Kept<S> {
    /// `None` once the permit has been released or used.
    service: Option<S>,
    was_polled: bool,
    /// `PermitWatch` needs its own timer, since the `OAuthService` may be polled by another task
    /// than the response future. It is stored here so that it is dropped with the request.
    watchers_timer: Option<Timer>,
}

impl<S> Permit<S> {
    pub(super) fn keep(service: S, time: Duration, tokens: Option<TokenManager>) -> Self {
        let until = Instant::now() + time;
        let service = (!time.is_zero()).then_some(service);
        let kept = Kept { service, was_polled: false, watchers_timer: None };
        Self { kept: Arc::new(Mutex::new(kept)), until, timer: timer(until, tokens) }
    }

    pub(super) fn shorten_to(&mut self, time: Duration, tokens: TokenManager) {
        let until = Instant::now() + time;
        if time.is_zero() {
            drop(self.take());
        } else if until < self.until {
            (self.until, self.timer) = (until, timer(until, Some(tokens)));
        }
    }

    /// Releases the permit if its timeout has passed.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) {
        let mut kept = lock(&self.kept);
        kept.was_polled = true;
        if kept.service.is_some() && self.timer.poll_unpin(cx).is_ready() {
            tracing::trace!("releasing the permit, since the token is slow to come");
            kept.service = None;
        }
    }

    /// Takes the ready service, unless it has been released.
    pub(super) fn take(&self) -> Option<S> {
        lock(&self.kept).service.take()
    }
}

/// An `OAuthService`'s watch on its oldest waiting call that has a permit.
///
/// Without the `SyncWrapper`, an `OAuthService` would be `Sync` only if `S` were also `Send`.
pub(super) struct PermitWatch<S>(SyncWrapper<Option<Weak<Mutex<Kept<S>>>>>);

impl<S> PermitWatch<S> {
    pub(super) const NONE: Self = Self(SyncWrapper::new(None));

    pub(super) fn watch(&mut self, permit: &Permit<S>, tokens: Option<TokenManager>) {
        let mut is_in_batch = false;
        if let Some(watched) = self.watched() {
            let watched = lock(&watched);
            if watched.service.is_some() {
                return;
            }
            // The watched call lost its permit without ever being polled, so the caller is queueing
            // a batch. The new call then releases its permit at once. That way the batch is delayed
            // only once, and one permit stays free for whichever call is awaited first.
            is_in_batch = !watched.was_polled;
        }
        if is_in_batch {
            drop(permit.take());
        } else {
            lock(&permit.kept).watchers_timer = Some(watchers_timer(permit.until, tokens));
        }
        *self.0.get_mut() = Some(Arc::downgrade(&permit.kept));
    }

    /// Reclaims the watched call's permit if its timer has fired. The inner service then wakes a
    /// task that is waiting for a permit.
    #[cold]
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) {
        let Some(watched) = self.watched() else { return };
        let kept = &mut *lock(&watched);
        if kept.service.is_some()
            && let Some(timer) = &mut kept.watchers_timer
            && timer.poll_unpin(cx).is_ready()
        {
            tracing::trace!("taking back the permit of a call that is not being polled");
            kept.service = None;
        }
    }

    fn watched(&mut self) -> Option<Arc<Mutex<Kept<S>>>> {
        self.0.get_mut().as_ref()?.upgrade()
    }
}

fn watchers_timer(until: Instant, tokens: Option<TokenManager>) -> Timer {
    let time_is_up = timer(until, tokens.clone());
    let Some(tokens) = tokens else { return time_is_up };
    let wait_is_over = async move {
        let _ = tokens.wait_for_token(Caller::default()).await;
        timer(Instant::now() + GRACE, Some(tokens)).await;
    };
    select(time_is_up, wait_is_over.boxed()).map(drop).boxed()
}
