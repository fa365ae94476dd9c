//! The fast path: a token is cached, and the response is not a 401.
//!
//! It allocates nothing for an `http::Request` with its body in memory and no extensions. Saving
//! any other request for the retry does allocate, as with tonic and reqwest.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll, ready},
};

use http::Extensions;
use pin_project_lite::pin_project;
use tokio::time::Instant;
use tower::{BoxError, Service};

use super::{
    attempt::Attempt,
    deliver::Deliver,
    message::{Incoming, NotableHeaders, Outgoing},
    permit::PermitWatch,
    refusal::Verdict,
    settings::{Found, Settings, Tokens},
    slow_path::SlowPath,
};
use crate::{common::stripes::StripedArc, replay::Replay};

pin_project! {
    /// The response future of [`OAuthService`](crate::OAuthService).
    ///
    /// `F` is the inner service's future, and `X` is private. Name the whole as
    /// `<OAuthService<S> as Service<Req>>::Future`.
    // No bounds and no associated types here: with them, rustc fails to prove the future `Send` in
    // an async block whenever a `BoxError` is among the type arguments.
    #[must_use = "futures do nothing unless polled"]
    pub struct ResponseFuture<F, X> {
        // The inner service's future, on the fast path. `SlowPath` stores its own.
        #[pin]
        sent: Option<F>,
        call: X,
    }
}

#[expect(missing_debug_implementations, reason = "it cannot be named outside")]
pub enum CallState<F, S, Req, Res, Saved, M> {
    /// The fast path: the request was sent from within `Service::call`.
    Fast {
        /// `None` if the layer added no token to the request.
        attempt: Option<Attempt>,
        /// What a retry needs: a clone of the service, and the saved request.
        saved: Option<(S, Saved)>,
        deadline: Option<Instant>,
    },
    /// The request must wait for a token, got a 401, or cannot be sent.
    Slow(Box<SlowPath<F, S, Req, Res, Saved, M>>),
}

impl<F, S, Req, Res, Saved, M> CallState<F, S, Req, Res, Saved, M> {
    const UNTRACKED: Self = Self::Fast { attempt: None, saved: None, deadline: None };
}

pub(super) type FutureOf<S, Req, M> = ResponseFuture<
    <S as Service<Req>>::Future,
    CallState<
        <S as Service<Req>>::Future,
        S,
        Req,
        <S as Service<Req>>::Response,
        <M as Replay<Req>>::Saved,
        M,
    >,
>;

impl<F, S, Req, Res, Saved, M> ResponseFuture<F, CallState<F, S, Req, Res, Saved, M>>
where
    Req: Outgoing,
    Res: Incoming,
    F: Future<Output = Result<Res, S::Error>>,
    S: Service<Req, Response = Res, Error: Into<BoxError>, Future = F> + Clone,
    M: Deliver<Req, Res, Saved = Saved>,
{
    /// `service` must be ready. `extensions`, if given, are used instead of the request's own,
    /// since reqwest-middleware passes them separately.
    #[inline]
    pub(super) fn start(
        service: &mut S,
        watch: &mut PermitWatch<S>,
        mut request: Req,
        extensions: Option<&Extensions>,
        settings: &StripedArc<Settings>,
    ) -> Self {
        let headers = NotableHeaders::of(request.headers());
        let gets_token =
            if headers.has_authorization { Ok(false) } else { settings.admits(&request) };
        match gets_token {
            Ok(true) => {}
            Ok(false) => {
                return Self { sent: Some(service.call(request)), call: CallState::UNTRACKED };
            }
            Err(error) => return Self::slow(SlowPath::failed(service, &request, error)),
        }
        let deadline = request.timeout(headers).and_then(|time| Instant::now().checked_add(time));

        let tenant = match &settings.tokens {
            Tokens::Single(_) => None,
            Tokens::Pooled(pool) => match pool.find(extensions.or(request.extensions())) {
                Ok(Found::Cached(tenant)) => Some(tenant),
                Ok(Found::Pending(lookup)) => {
                    let settings = settings.local();
                    return Self::slow(SlowPath::without_manager(
                        service, watch, request, settings, *lookup, deadline,
                    ));
                }
                Err(error) => return Self::slow(SlowPath::failed(service, &request, error)),
            },
        };

        let mut attempt = Attempt::new(settings.local(), tenant);
        let Some(token) = attempt.tokens().token_now() else {
            return Self::slow(SlowPath::without_token(service, watch, request, attempt, deadline));
        };
        let saved = match attempt.authorize::<M, _, _>(service, &mut request, &token) {
            Ok(saved) => saved,
            Err(error) => return Self::slow(SlowPath::failed(service, &request, error)),
        };
        drop(token);
        Self {
            sent: Some(service.call(request)),
            call: CallState::Fast { attempt: Some(attempt), saved, deadline },
        }
    }

    fn slow(path: Box<SlowPath<F, S, Req, Res, Saved, M>>) -> Self {
        Self { sent: None, call: CallState::Slow(path) }
    }
}

impl<F, S, Req, Res, Saved, M> Future for ResponseFuture<F, CallState<F, S, Req, Res, Saved, M>>
where
    Req: Outgoing,
    Res: Incoming,
    F: Future<Output = Result<Res, S::Error>>,
    S: Service<Req, Response = Res, Error: Into<BoxError>, Future = F> + Clone,
    M: Deliver<Req, Res, Saved = Saved>,
{
    type Output = Result<M::Output, BoxError>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        if let CallState::Fast { attempt, saved, deadline } = this.call
            && let Some(sent) = this.sent.as_mut().as_pin_mut()
        {
            let result = ready!(match attempt {
                Some(attempt) => attempt.poll_response::<Req, F>(sent, cx),
                None => sent.poll(cx),
            });
            // Drop the inner future now: it may hold a permit that the retry needs.
            this.sent.set(None);
            let response = result.map_err(Into::into)?;
            let verdict = attempt.as_ref().map_or(Verdict::NotRefused, |it| it.judge(&response));
            let Some(refused) = attempt.take_if(|_| verdict != Verdict::NotRefused) else {
                *saved = None;
                return Poll::Ready(Ok(M::deliver(response, attempt)));
            };
            let path = SlowPath::refused(response, verdict, refused, saved.take(), *deadline);
            *this.call = CallState::Slow(path);
        }

        let CallState::Slow(path) = this.call else {
            return Poll::Ready(Err("the response future was polled after its end".into()));
        };
        let result = ready!(path.poll(cx));
        *this.call = CallState::UNTRACKED;
        Poll::Ready(result)
    }
}

impl<F, X> fmt::Debug for ResponseFuture<F, X> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
