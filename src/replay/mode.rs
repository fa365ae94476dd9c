//! The ways in which a layer can treat request bodies.

use std::{iter, pin::pin};

use bytes::Buf;
use futures_util::FutureExt;
use http::Request;
use http_body::Body;
use http_body_util::BodyExt;

use super::{body::ReplayBody, head::Head, obstacle::Obstacle, overlap::Overlap};

/// The default mode of a layer: bodies are kept as their [`ReplayBody`] implementation says.
#[derive(Debug)]
pub enum Auto {}

/// The mode after [`clone_bodies_checked`](crate::OAuthLayer::clone_bodies_checked).
#[derive(Debug)]
pub enum Checked {}

/// The mode after [`clone_bodies`](crate::OAuthLayer::clone_bodies).
#[derive(Debug)]
pub enum Cloned {}

/// The mode after [`without_retry`](crate::OAuthLayer::without_retry).
#[derive(Debug)]
pub enum NoRetry {}

/// How a mode saves and restores a whole request. The methods mirror those of [`ReplayBody`].
pub trait Replay<Req> {
    type Saved;

    /// Whether the mode retries after a 401 at all.
    const RETRIES: bool = true;

    /// Returns `None` if the request cannot be retried, whatever the response is.
    fn save(request: &mut Req, limit: usize) -> Option<Self::Saved>;

    fn prepare(_: &mut Self::Saved) -> bool {
        true
    }

    fn overlap(_: &Self::Saved) -> Option<Overlap> {
        None
    }

    fn obstacle(_: &Self::Saved) -> Obstacle {
        Obstacle::CloneMayBeIncomplete
    }

    fn restore(saved: Self::Saved) -> Option<Req>;
}

impl<B: ReplayBody> Replay<Request<B>> for Auto {
    type Saved = (Head, B::Saved);

    #[inline(always)]
    fn save(request: &mut Request<B>, limit: usize) -> Option<Self::Saved> {
        Some((Head::copy(request), request.body_mut().save(limit)))
    }

    fn prepare((_, body): &mut Self::Saved) -> bool {
        B::prepare(body)
    }

    fn overlap((_, body): &Self::Saved) -> Option<Overlap> {
        B::overlap(body)
    }

    fn obstacle((_, body): &Self::Saved) -> Obstacle {
        B::obstacle(body)
    }

    fn restore((head, body): Self::Saved) -> Option<Request<B>> {
        head.restore(B::restore(body)?)
    }
}

impl<B: Body + Clone> Replay<Request<B>> for Checked {
    type Saved = (Head, B, u64);

    fn save(request: &mut Request<B>, _: usize) -> Option<Self::Saved> {
        let body = request.body();
        let size = if body.is_end_stream() { 0 } else { body.size_hint().exact()? };
        Some((Head::copy(request), body.clone(), size))
    }

    /// If a body's clones share one stream, a clone may look complete now and still lose frames to
    /// the first attempt. So read two more clones to the end: both are complete only if they do not
    /// share one.
    fn prepare((_, body, size): &mut Self::Saved) -> bool {
        *size == 0 || (0..2).all(|_| count_ready_bytes(body.clone(), *size) == *size)
    }

    fn restore((head, body, _): Self::Saved) -> Option<Request<B>> {
        head.restore(body)
    }
}

impl<B: Clone> Replay<Request<B>> for Cloned {
    type Saved = (Head, B);

    fn save(request: &mut Request<B>, _: usize) -> Option<Self::Saved> {
        Some((Head::copy(request), request.body().clone()))
    }

    fn restore((head, body): Self::Saved) -> Option<Request<B>> {
        head.restore(body)
    }
}

impl<Req> Replay<Req> for NoRetry {
    type Saved = std::convert::Infallible;

    const RETRIES: bool = false;

    fn save(_: &mut Req, _: usize) -> Option<Self::Saved> {
        None
    }

    fn restore(saved: Self::Saved) -> Option<Req> {
        match saved {}
    }
}

/// Counts the bytes that `body` yields without waiting. Stops once the count exceeds `size`.
fn count_ready_bytes(body: impl Body, size: u64) -> u64 {
    const MOST_FRAMES: usize = 1 << 16;
    let mut body = pin!(body);
    let frames = iter::from_fn(|| body.frame().now_or_never()??.ok()).take(MOST_FRAMES);
    let mut count = 0;
    for frame in frames {
        if let Some(data) = frame.data_ref() {
            count += data.remaining() as u64;
        }
        if count > size {
            break;
        }
    }
    count
}
