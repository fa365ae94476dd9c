//! Saving reqwest's own request and body types for a retry.

use std::mem;

use bytes::Bytes;
use http_body_util::{BodyExt, combinators::BoxBody};
use reqwest::{Body, Request};
use tower::BoxError;

use super::{
    body::ReplayBody,
    mode::{Auto, Replay},
    obstacle::Obstacle,
};

/// A reqwest stream whose error type we can construct, so that the first attempt can be aborted.
type AbortableStream = BoxBody<Bytes, BoxError>;

#[derive(Debug)]
pub enum SavedBody {
    InMemory(Body),
    Streamed(<AbortableStream as ReplayBody>::Saved),
}

impl ReplayBody for Body {
    type Saved = SavedBody;

    fn save(&mut self, limit: usize) -> SavedBody {
        if let Some(copy) = clone_in_memory(self) {
            return SavedBody::InMemory(copy);
        }
        let mut stream = mem::take(self).map_err(BoxError::from).boxed();
        let recording = stream.save(limit);
        *self = Body::wrap(stream);
        SavedBody::Streamed(recording)
    }

    fn prepare(saved: &mut SavedBody) -> bool {
        match saved {
            SavedBody::InMemory(_) => true,
            SavedBody::Streamed(recording) => AbortableStream::prepare(recording),
        }
    }

    fn obstacle(saved: &SavedBody) -> Obstacle {
        match saved {
            SavedBody::InMemory(_) => Obstacle::CloneMayBeIncomplete,
            SavedBody::Streamed(recording) => recording.obstacle(),
        }
    }

    fn restore(saved: SavedBody) -> Option<Self> {
        match saved {
            SavedBody::InMemory(body) => Some(body),
            SavedBody::Streamed(recording) => AbortableStream::restore(recording).map(Body::wrap),
        }
    }
}

/// reqwest has no public way to clone a body, but an in-memory one yields all its bytes at once.
fn clone_in_memory(body: &mut Body) -> Option<Body> {
    body.as_bytes()?;
    let frame = futures_util::FutureExt::now_or_never(body.frame())?;
    let bytes = frame.and_then(|frame| frame.ok()?.into_data().ok()).unwrap_or_default();
    *body = bytes.clone().into();
    Some(bytes.into())
}

impl Replay<Request> for Auto {
    /// A copy of the request, and a recording of its body if that is a stream. The recording is boxed
    /// to keep the response future small.
    type Saved = (Request, Option<Box<SavedBody>>);

    /// Only `Request::try_clone` can copy the extensions, which reqwest keeps private.
    #[inline]
    fn save(request: &mut Request, limit: usize) -> Option<Self::Saved> {
        if let Some(copy) = request.try_clone() {
            return Some((copy, None));
        }
        let mut body = request.body_mut().take()?;
        let head = request.try_clone();
        let recording = Box::new(body.save(limit));
        *request.body_mut() = Some(body);
        Some((head?, Some(recording)))
    }

    fn prepare((_, body): &mut Self::Saved) -> bool {
        body.as_deref_mut().is_none_or(Body::prepare)
    }

    fn obstacle((_, body): &Self::Saved) -> Obstacle {
        body.as_deref().map_or(Obstacle::CloneMayBeIncomplete, Body::obstacle)
    }

    fn restore((mut request, body): Self::Saved) -> Option<Request> {
        if let Some(body) = body {
            *request.body_mut() = Some(Body::restore(*body)?);
        }
        Some(request)
    }
}
