//! Saving tonic's requests for a retry.
//!
//! tonic's body does not implement [`ReplayBody`](super::ReplayBody), on purpose. That lets it have
//! its own `Deliver` impl, which wraps the response body in a `GrpcBody`.

use http::{Extensions, Request};
use tonic::{GrpcMethod, Status, body::Body};

use super::{
    head::Head,
    mode::{Auto, Replay},
    obstacle::Obstacle,
    recording::{Recording, abandoned},
};

pub(super) fn abort_error(why: &str) -> Status {
    Status::cancelled(why)
}

impl Replay<Request<Body>> for Auto {
    type Saved = (Head, Option<GrpcMethod<'static>>, Recording<Body>);

    fn save(request: &mut Request<Body>, limit: usize) -> Option<Self::Saved> {
        // Most calls have only the extension that tonic adds. Cloning that alone allocates nothing,
        // while cloning the whole map allocates three times.
        let (head, method) = match request.extensions().get::<GrpcMethod<'static>>() {
            Some(method) if request.extensions().len() == 1 => {
                (Head::with_extensions(request, &Extensions::new()), Some(method.clone()))
            }
            _ => (Head::copy(request), None),
        };
        Some((head, method, Recording::start(request.body_mut(), limit, Body::new)))
    }

    fn prepare((_, _, body): &mut Self::Saved) -> bool {
        debug_assert!(abandoned::<Status>().is_some(), "`abandoned` must call `abort_error`");
        body.pause()
    }

    fn obstacle((_, _, body): &Self::Saved) -> Obstacle {
        body.obstacle()
    }

    fn restore((head, method, body): Self::Saved) -> Option<Request<Body>> {
        let mut request = head.restore(Body::new(body.take_over()?))?;
        if let Some(method) = method {
            request.extensions_mut().insert(method);
        }
        Some(request)
    }
}
