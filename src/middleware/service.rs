use std::{
    fmt,
    marker::PhantomData,
    task::{Context, Poll},
};

use http::Extensions;
use tower::{BoxError, Service};

use super::{
    deliver::Deliver,
    future::{FutureOf, ResponseFuture},
    message::{Incoming, Outgoing},
    permit::PermitWatch,
    settings::Settings,
};
use crate::{common::stripes::StripedArc, manager::TokenManager, replay::Auto};

/// A client with an [`OAuthLayer`](crate::OAuthLayer) on it.
///
/// It serves `http::Request`s, and `reqwest::Request`s with the `reqwest` feature. The inner
/// service must be `Clone`, since a second attempt needs it after `call` has returned.
///
/// The error is a [`BoxError`] that downcasts either to the inner service's own error or to
/// [`Error`](crate::Error).
///
/// # If the compiler says that it is no `Service`
///
/// - For tonic, axum or reqwest, turn on this crate's feature of that name.
/// - For a body type that [cannot be replayed](crate::replay), call
///   [`clone_bodies_checked`](crate::OAuthLayer::clone_bodies_checked) or
///   [`without_retry`](crate::OAuthLayer::without_retry) on the layer, or implement
///   [`ReplayBody`](crate::ReplayBody).
/// - For an inner service that is not `Clone`, put tower's `Buffer` on it.
// For a method call such as `.oneshot`, rustc drops the `on_unimplemented` notes, and this line is
// all that it quotes.
#[rustfmt::skip]
pub struct OAuthService<S, M = Auto, T = TokenManager> { // Try a tower-oauth feature, clone_bodies_checked(), without_retry() or ReplayBody. S must be Clone.
    inner: S,
    permit_watch: PermitWatch<S>,
    settings: StripedArc<Settings>,
    mode: PhantomData<(M, fn() -> T)>,
}

impl<S, M> OAuthService<S, M> {
    /// The manager, to read, invalidate or revoke the token.
    pub fn tokens(&self) -> &TokenManager {
        self.settings.tokens.single().expect("the type says that there is one manager")
    }
}

impl<S, M, T> OAuthService<S, M, T> {
    pub(super) fn new(inner: S, settings: StripedArc<Settings>) -> Self {
        Self { inner, permit_watch: PermitWatch::NONE, settings, mode: PhantomData }
    }

    #[inline]
    pub(super) fn call_with<Req>(
        &mut self,
        request: Req,
        extensions: Option<&Extensions>,
    ) -> FutureOf<S, Req, M>
    where
        Req: Outgoing,
        S: Service<Req, Response: Incoming, Error: Into<BoxError>> + Clone,
        M: Deliver<Req, S::Response>,
    {
        ResponseFuture::start(
            &mut self.inner,
            &mut self.permit_watch,
            request,
            extensions,
            &self.settings,
        )
    }

    /// Borrows the inner service.
    pub fn get_ref(&self) -> &S {
        &self.inner
    }

    /// Borrows the inner service mutably.
    pub fn get_mut(&mut self) -> &mut S {
        &mut self.inner
    }

    /// Returns the inner service.
    pub fn into_inner(self) -> S {
        self.inner
    }
}

impl<S, M, T, Req> Service<Req> for OAuthService<S, M, T>
where
    Req: Outgoing,
    S: Service<Req, Response: Incoming, Error: Into<BoxError>> + Clone,
    M: Deliver<Req, S::Response>,
{
    type Response = M::Output;
    type Error = BoxError;
    type Future = FutureOf<S, Req, M>;

    #[inline]
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        let readiness = self.inner.poll_ready(cx);
        if readiness.is_pending() {
            self.permit_watch.poll(cx);
        }
        readiness.map_err(Into::into)
    }

    #[inline]
    fn call(&mut self, request: Req) -> Self::Future {
        self.call_with(request, None)
    }
}

impl<S: Clone, M, T> Clone for OAuthService<S, M, T> {
    #[inline]
    fn clone(&self) -> Self {
        Self::new(self.inner.clone(), self.settings.clone())
    }
}

impl<S: fmt::Debug, M, T> fmt::Debug for OAuthService<S, M, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OAuthService")
            .field("inner", &self.inner)
            .field("settings", &*self.settings)
            .finish()
    }
}
