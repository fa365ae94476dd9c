//! Recording a streamed body as it is read.

use std::{
    any::Any,
    fmt, io, mem,
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use tower::BoxError;

use super::{
    obstacle::Obstacle,
    overlap::Overlap,
    shared_stream::{Next, SharedStream, Side},
};
use crate::common::sync::lock;

/// The retry's reader of a streamed body, unused unless the first attempt gets a 401.
pub struct Recording<B>(Reader<B>);

impl<B: Body<Data = Bytes, Error: 'static> + Default + Unpin> Recording<B> {
    /// Replaces `body` with one that records it. `wrap` turns that back into the caller's type.
    pub(super) fn start(body: &mut B, limit: usize, wrap: impl FnOnce(Reader<B>) -> B) -> Self {
        if body.is_end_stream() {
            return Self(Reader::empty());
        }
        let stated_size = body.size_hint();
        let stream = Arc::new(Mutex::new(SharedStream::new(mem::take(body), stated_size, limit)));
        let reader = |side| Reader { stream: Some(stream.clone()), side };
        *body = wrap(reader(Side::First));
        Self(reader(Side::Second))
    }

    /// Keeps the first attempt from reading past the replay limit while a new token is fetched.
    /// Returns whether the recording is complete so far. Dropping it lets the first attempt
    /// continue.
    pub(super) fn pause(&self) -> bool {
        self.0.stream.as_deref().is_none_or(|stream| lock(stream).reserve())
    }

    /// Returns a watch on both attempts, if the first is still sending and cannot be aborted.
    pub(super) fn overlap(&self) -> Option<Overlap>
    where
        B: Send + 'static,
    {
        let goes_on = |stream: &Arc<_>| {
            abandoned::<B::Error>().is_none()
                && lock::<SharedStream<B>>(stream).is_second_idle().is_some()
        };
        self.0.stream.clone().filter(goes_on).map(|stream| Overlap(stream))
    }

    pub(super) fn obstacle(&self) -> Obstacle {
        let is_over_limit = self.0.stream.as_deref().is_some_and(|it| lock(it).is_over_limit());
        if is_over_limit { Obstacle::OverReplayLimit } else { Obstacle::StreamFailed }
    }

    /// Returns the body for the retry, or `None` if the recording is incomplete.
    ///
    /// The first attempt's body must not simply end, or the server would take it for a complete,
    /// shorter body. So it is aborted, if we can construct its error type. If not, it keeps getting
    /// the frames that the retry reads, up to the real end.
    pub(super) fn take_over(self) -> Option<Reader<B>> {
        if let Some(mut stream) = self.0.stream.as_deref().map(lock) {
            if !stream.reserve() {
                return None;
            }
            if abandoned::<B::Error>().is_some() && !stream.is_end_stream(Side::First) {
                tracing::trace!(
                    "aborting the first attempt's body; the retry takes the stream over"
                );
                stream.cut_off(Side::First);
            }
        }
        Some(self.0)
    }
}

impl<B> fmt::Debug for Recording<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recording").finish_non_exhaustive()
    }
}

/// One attempt's view of the stream.
pub(super) struct Reader<B> {
    /// `None` for a body that was empty from the start.
    stream: Option<Arc<Mutex<SharedStream<B>>>>,
    side: Side,
}

impl<B> Reader<B> {
    fn empty() -> Self {
        Self { stream: None, side: Side::Second }
    }
}

impl<B: Body<Data = Bytes, Error: 'static> + Unpin> Body for Reader<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        let Some(stream) = &self.stream else {
            return Poll::Ready(None);
        };
        match ready!(lock(stream).poll_next(self.side, cx)) {
            Next::Frame(frame) => Poll::Ready(Some(Ok(frame))),
            Next::End => Poll::Ready(None),
            Next::SourceFailed(error) => Poll::Ready(Some(Err(error))),
            Next::CutOff => match abandoned() {
                Some(error) => Poll::Ready(Some(Err(error))),
                // There is no error to abort with, and ending the body here would make it look
                // complete. So stay pending for ever.
                None => Poll::Pending,
            },
        }
    }

    fn is_end_stream(&self) -> bool {
        self.stream.as_deref().is_none_or(|stream| lock(stream).is_end_stream(self.side))
    }

    fn size_hint(&self) -> SizeHint {
        match &self.stream {
            Some(stream) => lock(stream).size_hint(self.side),
            None => SizeHint::with_exact(0),
        }
    }
}

impl<B> Drop for Reader<B> {
    fn drop(&mut self) {
        if let Some(stream) = &self.stream {
            lock(stream).cut_off(self.side);
        }
    }
}

/// Returns the error that ends an abandoned attempt, or `None` if `E` is not one of the error types
/// that this crate can construct.
pub(super) fn abandoned<E: 'static>() -> Option<E> {
    const WHY: &str = "this attempt was abandoned, and the request is being sent again";

    fn set_if_same_type<T: 'static>(slot: &mut dyn Any, make: impl FnOnce() -> T) {
        if let Some(slot) = slot.downcast_mut::<Option<T>>() {
            *slot = Some(make());
        }
    }

    let mut error = None;
    set_if_same_type(&mut error, || BoxError::from(WHY));
    set_if_same_type(&mut error, || io::Error::other(WHY));
    #[cfg(feature = "axum")]
    set_if_same_type(&mut error, || axum_core::Error::new(WHY));
    #[cfg(feature = "tonic")]
    set_if_same_type(&mut error, || super::tonic::abort_error(WHY));
    error
}
