//! The slow path: a call that must wait for a token, or that got a 401.
//!
//! The states are listed in the order in which a call goes through them. After a 401, `on_refusal`
//! decides whether to retry, `retry` rebuilds the request once the new token has arrived, and
//! `send` sends it like any other request that has waited.

use std::{
    marker::PhantomData,
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::time::Instant;
use tower::{BoxError, Service};
use tracing::trace;

use super::{
    attempt::Attempt,
    deliver::Deliver,
    message::{Incoming, Outgoing},
    permit::{Permit, PermitWatch},
    refusal::Verdict,
    settings::{PendingTenant, Settings},
    timer::{Timer, timer},
    with_pool::Tenant,
};
use crate::{
    common::stripes::LocalArc,
    error::{Error, ErrorKind},
    manager::{Caller, PreparedToken, TokenGuard, TokenManager},
    replay::Obstacle,
};

type TokenWait = BoxFuture<'static, Result<Arc<PreparedToken>, Error>>;

#[expect(missing_debug_implementations, reason = "it cannot be named outside")]
pub struct SlowPath<F, S, Req, Res, Saved, M> {
    /// `None` only while `step` runs, and after the call has ended.
    state: Option<SlowState<F, S, Req, Res, Saved>>,
    /// The deadline from the request's own timeout, and a timer that fires then.
    deadline: Option<(Instant, Timer)>,
    /// Set during a retry if the first attempt is still sending its body and cannot be aborted.
    overlap: Option<OverlappingAttempt<Res>>,
    mode: PhantomData<M>,
}

enum SlowState<F, S, Req, Res, Saved> {
    /// The pool is creating the request's manager.
    FindingManager {
        tenant: BoxFuture<'static, Result<Tenant, Error>>,
        settings: LocalArc<Settings>,
        unsent: Unsent<S, Req>,
        permit: Permit<S>,
    },
    /// The manager has no token that the request may use.
    AwaitingToken { wait: TokenWait, attempt: Attempt, unsent: Unsent<S, Req>, permit: Permit<S> },
    /// Waiting for the inner service's `poll_ready`. `token` is `Some` only if the manager has just
    /// returned it, with no wait since.
    AwaitingReadiness {
        token: Option<Arc<PreparedToken>>,
        attempt: Attempt,
        unsent: Unsent<S, Req>,
    },
    /// The request has been sent, and its response is awaited.
    Sent { future: Pin<Box<F>>, attempt: Attempt, saved: Option<(S, Saved)> },
    /// The response may call for a retry.
    Answered { refusal: Res, verdict: Verdict, attempt: Attempt, saved: Option<(S, Saved)> },
    /// Waiting for a token to replace the refused one. The caller gets `refusal` if the server
    /// issues the same token again.
    AwaitingReplacement { wait: TokenWait, refusal: Res, attempt: Attempt, saved: (S, Saved) },
    /// The request must not be sent.
    Failed(Error),
}

impl<F, S, Req, Res, Saved> SlowState<F, S, Req, Res, Saved> {
    /// Logs that the call has entered this state.
    fn trace(&self) {
        match self {
            Self::FindingManager { .. } => trace!("waiting for the pool to make the key's manager"),
            Self::AwaitingToken { .. } => trace!("waiting for a token"),
            Self::AwaitingReadiness { .. } => trace!("waiting for the inner service to be ready"),
            Self::Sent { attempt, .. } => {
                let Attempt { generation, is_retry, is_proof_retry, .. } = attempt;
                trace!(generation, is_retry, is_proof_retry, "sent the request");
            }
            Self::Answered { verdict, attempt, .. } => {
                trace!(generation = attempt.generation, ?verdict, "the response may need a retry");
            }
            Self::AwaitingReplacement { .. } => trace!("waiting for a new token to retry with"),
            Self::Failed(_) => trace!("the request cannot be sent"),
        }
    }
}

/// A request, and the service that will send it.
struct Unsent<S, Req> {
    request: Req,
    service: S,
}

struct OverlappingAttempt<Res> {
    /// Resolves to `Some` if the retry cannot finish, and to `None` once the overlap has ended
    /// well.
    stuck_by: BoxFuture<'static, Option<Obstacle>>,
    /// The first attempt's 401, which the caller gets if the retry is stuck.
    refusal: Res,
}

enum Transition<St, Output> {
    /// Continue with this state at once.
    Next(St),
    /// Continue with this state when the task is woken.
    Pending(St),
    Done(Output),
}

type StepResult<F, S, Req, Res, Saved, Output> =
    Result<Transition<SlowState<F, S, Req, Res, Saved>, Output>, BoxError>;

impl<F, S, Req, Res, Saved, M> SlowPath<F, S, Req, Res, Saved, M>
where
    Req: Outgoing,
    Res: Incoming,
    F: Future<Output = Result<Res, S::Error>>,
    S: Service<Req, Response = Res, Error: Into<BoxError>, Future = F> + Clone,
    M: Deliver<Req, Res, Saved = Saved>,
{
    #[cold]
    pub(super) fn without_manager(
        service: &mut S,
        watch: &mut PermitWatch<S>,
        request: Req,
        settings: LocalArc<Settings>,
        lookup: PendingTenant,
        deadline: Option<Instant>,
    ) -> Box<Self> {
        let permit = Permit::keep(take(service), lookup.keep_permit_for, None);
        watch.watch(&permit, None);
        let unsent = Unsent { request, service: service.clone() };
        let state = SlowState::FindingManager { tenant: lookup.tenant, settings, unsent, permit };
        Self::new(state, deadline, None)
    }

    #[cold]
    pub(super) fn without_token(
        service: &mut S,
        watch: &mut PermitWatch<S>,
        request: Req,
        attempt: Attempt,
        deadline: Option<Instant>,
    ) -> Box<Self> {
        let tokens = attempt.tokens().clone();
        let permit = keep_permit(service, &tokens);
        watch.watch(&permit, Some(tokens.clone()));
        let unsent = Unsent { request, service: service.clone() };
        Self::new(Self::await_token(attempt, unsent, permit, deadline), deadline, Some(tokens))
    }

    #[cold]
    pub(super) fn refused(
        refusal: Res,
        verdict: Verdict,
        attempt: Attempt,
        saved: Option<(S, Saved)>,
        deadline: Option<Instant>,
    ) -> Box<Self> {
        let tokens = attempt.tokens().clone();
        Self::new(SlowState::Answered { refusal, verdict, attempt, saved }, deadline, Some(tokens))
    }

    /// A call that fails without being sent. Releases the service's permit, if it holds one.
    #[cold]
    pub(super) fn failed(service: &mut S, request: &Req, error: Error) -> Box<Self> {
        drop(take(service));
        Self::new(SlowState::Failed(request.explain(error)), None, None)
    }

    fn new(
        state: SlowState<F, S, Req, Res, Saved>,
        deadline: Option<Instant>,
        tokens: Option<TokenManager>,
    ) -> Box<Self> {
        state.trace();
        let deadline = deadline.map(|deadline| (deadline, timer(deadline, tokens)));
        Box::new(Self { state: Some(state), deadline, overlap: None, mode: PhantomData })
    }

    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<M::Output, BoxError>> {
        while let Some(state) = self.state.take() {
            if let Some(refusal) = self.poll_overlap(cx) {
                return Poll::Ready(Ok(M::deliver(refusal, &mut None)));
            }
            match self.step(state, cx).inspect_err(|_| trace!("returning an error"))? {
                Transition::Next(state) => {
                    state.trace();
                    self.state = Some(state);
                }
                Transition::Pending(state) => {
                    self.state = Some(state);
                    return Poll::Pending;
                }
                Transition::Done(output) => {
                    trace!("returning the response");
                    return Poll::Ready(Ok(output));
                }
            }
        }
        Poll::Ready(Err("the response future was polled after a panic".into()))
    }

    fn step(
        &mut self,
        state: SlowState<F, S, Req, Res, Saved>,
        cx: &mut Context<'_>,
    ) -> StepResult<F, S, Req, Res, Saved, M::Output> {
        match state {
            SlowState::FindingManager { mut tenant, settings, unsent, mut permit } => {
                self.check_deadline(cx)?;
                let Poll::Ready(found) = tenant.poll_unpin(cx) else {
                    permit.poll(cx);
                    let state = SlowState::FindingManager { tenant, settings, unsent, permit };
                    return Ok(Transition::Pending(state));
                };
                let tenant = found.map_err(|error| unsent.request.explain(error))?;
                let attempt = Attempt::new(settings, Some(tenant));
                let tokens = attempt.tokens();
                permit.shorten_to(tokens.time_to_keep_permit(), tokens.clone());
                Ok(Transition::Next(Self::await_token(attempt, unsent, permit, self.deadline())))
            }

            SlowState::AwaitingToken { mut wait, attempt, mut unsent, mut permit } => {
                self.check_deadline(cx)?;
                let Poll::Ready(token) = wait.poll_unpin(cx) else {
                    permit.poll(cx);
                    let state = SlowState::AwaitingToken { wait, attempt, unsent, permit };
                    return Ok(Transition::Pending(state));
                };
                let token = Some(token.map_err(|error| unsent.request.explain(error))?);
                if let Some(ready) = permit.take() {
                    unsent.service = ready;
                }
                Ok(Transition::Next(SlowState::AwaitingReadiness { token, attempt, unsent }))
            }

            SlowState::AwaitingReadiness { token, attempt, mut unsent } => {
                self.check_deadline(cx)?;
                if unsent.service.poll_ready(cx).map_err(Into::into)?.is_pending() {
                    // Drop the token: by the time the service is ready, it may be due for renewal,
                    // refused or revoked.
                    return Ok(Transition::Pending(SlowState::AwaitingReadiness {
                        token: None,
                        attempt,
                        unsent,
                    }));
                }
                let caller = Caller::new(attempt.is_retry, self.deadline());
                match token.map(TokenGuard::from).or_else(|| attempt.tokens().token_now_for(caller))
                {
                    Some(token) => Ok(Transition::Next(self.send(attempt, unsent, &token)?)),
                    None => {
                        let permit = keep_permit(&mut unsent.service, attempt.tokens());
                        Ok(Transition::Next(Self::await_token(
                            attempt,
                            unsent,
                            permit,
                            self.deadline(),
                        )))
                    }
                }
            }

            SlowState::Sent { mut future, mut attempt, saved } => {
                let Poll::Ready(result) = attempt.poll_response::<Req, F>(future.as_mut(), cx)
                else {
                    return Ok(Transition::Pending(SlowState::Sent { future, attempt, saved }));
                };
                let response = result.map_err(Into::into)?;
                self.overlap = None;
                match attempt.judge(&response) {
                    Verdict::NotRefused => {
                        Ok(Transition::Done(M::deliver(response, &mut Some(attempt))))
                    }
                    verdict => Ok(Transition::Next(SlowState::Answered {
                        refusal: response,
                        verdict,
                        attempt,
                        saved,
                    })),
                }
            }

            SlowState::Answered { refusal, verdict, attempt, saved } => {
                self.on_refusal(refusal, verdict, attempt, saved)
            }

            SlowState::AwaitingReplacement { mut wait, refusal, attempt, saved } => {
                self.check_deadline(cx)?;
                match wait.poll_unpin(cx) {
                    Poll::Pending => Ok(Transition::Pending(SlowState::AwaitingReplacement {
                        wait,
                        refusal,
                        attempt,
                        saved,
                    })),
                    // The server issued the refused token again, so a retry would get another 401.
                    Poll::Ready(Ok(token)) if token.generation == attempt.generation => {
                        trace!("not retrying: the server issued the same token again");
                        Ok(Transition::Done(M::deliver(refusal, &mut None)))
                    }
                    Poll::Ready(token) => self.retry(refusal, attempt, saved, token.map(Some)),
                }
            }

            SlowState::Failed(error) => Err(error.into()),
        }
    }

    fn await_token(
        attempt: Attempt,
        unsent: Unsent<S, Req>,
        permit: Permit<S>,
        deadline: Option<Instant>,
    ) -> SlowState<F, S, Req, Res, Saved> {
        let wait = attempt.tokens().wait_for_token(Caller::new(attempt.is_retry, deadline)).boxed();
        SlowState::AwaitingToken { wait, attempt, unsent, permit }
    }

    /// The service must be ready.
    fn send(
        &self,
        mut attempt: Attempt,
        Unsent { mut request, mut service }: Unsent<S, Req>,
        token: &PreparedToken,
    ) -> Result<SlowState<F, S, Req, Res, Saved>, Error> {
        if let Some(deadline) = self.deadline() {
            request.set_timeout(deadline.saturating_duration_since(Instant::now()));
        }
        let saved = attempt.authorize::<M, _, _>(&service, &mut request, token)?;
        Ok(SlowState::Sent { future: Box::pin(service.call(request)), attempt, saved })
    }

    /// Decides whether to retry, and reports a 401 to the manager.
    fn on_refusal(
        &mut self,
        refusal: Res,
        verdict: Verdict,
        mut attempt: Attempt,
        saved: Option<(S, Saved)>,
    ) -> StepResult<F, S, Req, Res, Saved, M::Output> {
        match verdict {
            Verdict::Refused => {
                if attempt.is_retry {
                    trace!("not retrying: this was the retry");
                } else if !attempt.note_refused(refusal.headers()) {
                    trace!("not retrying: the manager is keeping this token");
                } else if let Some(saved) = Self::prepared(&attempt, saved) {
                    let caller = Caller::new(attempt.is_retry, self.deadline());
                    let wait = attempt.tokens().wait_for_token(caller).boxed();
                    return Ok(Transition::Next(SlowState::AwaitingReplacement {
                        wait,
                        refusal,
                        attempt,
                        saved,
                    }));
                }
            }
            Verdict::NeedsNewProof { may_be_refusal } => {
                if let Some(saved) = Self::prepared(&attempt, saved) {
                    attempt.is_proof_retry = true;
                    return self.retry(refusal, attempt, saved, Ok(None));
                }
                // No retry can show whether only the proof was wrong, so treat this as a 401.
                if may_be_refusal && !attempt.is_retry {
                    attempt.note_refused(refusal.headers());
                }
            }
            Verdict::NotRefused | Verdict::Unknown => {}
        }
        Ok(Transition::Done(M::deliver(refusal, &mut None)))
    }

    /// Returns the saved request, if it is safe to send again and its whole body can still be
    /// replayed.
    fn prepared(attempt: &Attempt, saved: Option<(S, Saved)>) -> Option<(S, Saved)> {
        if !M::RETRIES {
            trace!("not retrying: the layer has `without_retry`");
            return None;
        }
        if attempt.redirects.turned_into_get() {
            tracing::warn!(
                "returning a refusal without a retry, since it came after a redirect; the API may \
                 have carried the request out already"
            );
            return None;
        }
        let Some((service, mut saved)) = saved else {
            warn_of_body(Obstacle::CloneMayBeIncomplete);
            return None;
        };
        if !M::prepare(&mut saved) {
            warn_of_body(M::obstacle(&saved));
            return None;
        }
        Some((service, saved))
    }

    /// Rebuilds the request for the retry from what was saved of the previous attempt.
    fn retry(
        &mut self,
        refusal: Res,
        attempt: Attempt,
        (service, saved): (S, Saved),
        token: Result<Option<Arc<PreparedToken>>, Error>,
    ) -> StepResult<F, S, Req, Res, Saved, M::Output> {
        let (overlap, obstacle) = (M::overlap(&saved), M::obstacle(&saved));
        let Some(request) = M::restore(saved) else {
            warn_of_body(obstacle);
            return Ok(Transition::Done(M::deliver(refusal, &mut None)));
        };
        let token = token.map_err(|error| request.explain(error))?;
        // Keep the 401 response only if the attempts overlap, when the caller may still get it.
        // Otherwise drop it here: it may hold the only permit, which the retry needs.
        self.overlap = overlap.map(|overlap| {
            let stuck_by = overlap.finds_stuck(attempt.tokens().has_tokio_timer()).boxed();
            OverlappingAttempt { stuck_by, refusal }
        });
        let unsent = Unsent { request, service };
        Ok(Transition::Next(SlowState::AwaitingReadiness { token, attempt, unsent }))
    }

    /// Returns the first attempt's 401 once it is clear that the retry cannot finish.
    fn poll_overlap(&mut self, cx: &mut Context<'_>) -> Option<Res> {
        let Poll::Ready(obstacle) = self.overlap.as_mut()?.stuck_by.poll_unpin(cx) else {
            return None;
        };
        let overlap = self.overlap.take()?;
        warn_of_body(obstacle?);
        Some(overlap.refusal)
    }

    fn deadline(&self) -> Option<Instant> {
        self.deadline.as_ref().map(|&(deadline, _)| deadline)
    }

    /// Fails once the request's deadline has passed. While a request is in flight, the inner client
    /// enforces the deadline instead.
    fn check_deadline(&mut self, cx: &mut Context<'_>) -> Result<(), BoxError> {
        let Some((deadline, timer)) = &mut self.deadline else { return Ok(()) };
        if Instant::now() >= *deadline || timer.poll_unpin(cx).is_ready() {
            let message =
                "the request's own timeout ran out while it waited to be sent with a token";
            return Err(Req::timed_out(Error::plain(ErrorKind::Timeout, message)));
        }
        Ok(())
    }
}

/// The service must be ready.
fn keep_permit<S: Clone>(service: &mut S, tokens: &TokenManager) -> Permit<S> {
    Permit::keep(take(service), tokens.time_to_keep_permit(), Some(tokens.clone()))
}

fn warn_of_body(reason: Obstacle) {
    tracing::warn!(?reason, "returning a refusal, since the request's body cannot be sent again");
}

/// Takes the ready service, with any permit that it holds, and leaves an unready clone in its
/// place.
fn take<S: Clone>(service: &mut S) -> S {
    let clone = service.clone();
    mem::replace(service, clone)
}
