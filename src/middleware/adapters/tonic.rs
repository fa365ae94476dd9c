//! What gRPC adds: `UNAUTHENTICATED` can arrive in the trailers, and errors must be a `Status`.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use http::{HeaderMap, Request, Response, StatusCode, header::CONTENT_TYPE};
use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;
use tonic::{Code, Status};

use crate::{
    common::challenge::grpc_status,
    error::{Error, ErrorKind},
    middleware::{attempt::Attempt, deliver::Deliver, refusal::Verdict},
    replay::Auto,
};

pin_project! {
    /// The body of a gRPC response. If its trailers say `UNAUTHENTICATED`, the next call gets a new
    /// token.
    #[derive(Debug)]
    pub struct GrpcBody<B> {
        #[pin]
        inner: B,
        attempt: Option<Attempt>,
        // Whether a frame has been read. Only the first frame counts as acceptance of the token,
        // since the server checks it when the stream is opened, and not for each message.
        has_begun: bool,
    }
}

impl<R> Deliver<Request<tonic::body::Body>, Response<R>> for Auto {
    type Output = Response<GrpcBody<R>>;

    fn deliver(response: Response<R>, attempt: &mut Option<Attempt>) -> Self::Output {
        let mut attempt = attempt.take();
        let status = response.status();
        let headers = response.headers();
        let has_no_trailers = status != StatusCode::OK || grpc_status(headers).is_some();
        if has_no_trailers && let Some(attempt) = attempt.take() {
            attempt.note_not_refused(status, headers);
        }
        response.map(|inner| GrpcBody { inner, attempt, has_begun: false })
    }
}

impl<B: Body> Body for GrpcBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let this = self.project();
        let frame = ready!(this.inner.poll_frame(cx));
        if let (Some(Ok(frame)), Some(attempt)) = (&frame, this.attempt) {
            match frame.trailers_ref() {
                Some(trailers) => judge_trailers(attempt, trailers, *this.has_begun),
                // The first message shows that the token was accepted. Report that now, since the
                // caller may never read the trailers.
                None if !*this.has_begun => {
                    attempt.note_not_refused(StatusCode::OK, &HeaderMap::new())
                }
                None => {}
            }
            *this.has_begun = true;
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.size_hint()
    }
}

fn judge_trailers(attempt: &mut Attempt, trailers: &HeaderMap, has_begun: bool) {
    match attempt.judge_parts(StatusCode::OK, trailers) {
        Verdict::Refused | Verdict::NeedsNewProof { may_be_refusal: true } => {
            attempt.note_refused(trailers);
        }
        Verdict::NotRefused if !has_begun => attempt.note_not_refused(StatusCode::OK, trailers),
        _ => {}
    }
}

/// An empty body, which tonic's interceptors need when they reject a call.
impl<B: Default> Default for GrpcBody<B> {
    fn default() -> Self {
        Self { inner: B::default(), attempt: None, has_begun: false }
    }
}

pub(super) fn timed_out(error: Error) -> Error {
    error.with_source(tonic::TimeoutExpired(()))
}

/// For a gRPC request, puts a `Status` among the error's sources, which is where tonic looks.
pub(super) fn explain(request: &HeaderMap, error: Error) -> Error {
    let content_type = request.get(CONTENT_TYPE);
    if !content_type.is_some_and(|name| name.as_bytes().starts_with(b"application/grpc")) {
        return error;
    }
    let code = match error.kind() {
        ErrorKind::Rejected | ErrorKind::SignInRequired | ErrorKind::SecretUnavailable => {
            Code::Unauthenticated
        }
        ErrorKind::Config | ErrorKind::Cleartext | ErrorKind::Unsupported => {
            Code::FailedPrecondition
        }
        _ => Code::Unavailable,
    };
    let mut status = Status::new(code, error.to_string());
    status.set_source(Arc::new(error.clone()));
    error.with_source(status)
}
