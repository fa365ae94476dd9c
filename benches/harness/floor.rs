//! The least that any layer must do to keep our promises, without a retry and with one.

use std::{cell::RefCell, convert::Infallible, hint::black_box};

use arc_swap::ArcSwap;
use bytes::Bytes;
use http::{HeaderValue, Request, header::AUTHORIZATION};
use http_body_util::Full;
use rustix::time::{ClockId, clock_gettime};
use tower::ServiceExt;

use super::{Bare, Case, in_memory};

type Sent = Request<Full<Bytes>>;

/// Loads the slot, reads both clocks, and inserts a header that no other thread uses.
fn authorize(expiry: &ArcSwap<i64>, mut request: Sent) -> Sent {
    thread_local! {
        static HEADER: HeaderValue = format!("Bearer {:043}", 0).try_into().unwrap();
    }
    let expiry = **expiry.load();
    for clock in [ClockId::MonotonicCoarse, ClockId::RealtimeCoarse] {
        assert!(black_box(clock_gettime(clock).tv_sec) < expiry);
    }
    request.headers_mut().insert(AUTHORIZATION, HEADER.with(Clone::clone));
    request
}

/// Writes the head into a reused buffer and clones the body, as a second attempt would need.
fn copy(request: &Sent) {
    thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
    BUFFER.with_borrow_mut(|buffer| {
        let mut put = |bytes: &[u8]| {
            buffer.extend_from_slice(&bytes.len().to_ne_bytes());
            buffer.extend_from_slice(bytes);
        };
        let uri = request.uri();
        put(uri.authority().map_or("", |authority| authority.as_str()).as_bytes());
        put(uri.path_and_query().map_or("", |path| path.as_str()).as_bytes());
        for (name, value) in request.headers() {
            put(name.as_str().as_bytes());
            put(value.as_bytes());
        }
        black_box(buffer).clear();
    });
    black_box((request.method().clone(), request.body().clone()));
}

/// Neither looks at the destination or the response, so neither could do anything about a 401.
pub fn cases() -> [Case; 2] {
    let expiry: &ArcSwap<i64> = Box::leak(Box::new(ArcSwap::from_pointee(i64::MAX)));
    let once = move |request| authorize(expiry, request);
    let with_copy = move |request| {
        copy(&request);
        authorize(expiry, request)
    };
    let bare = || Bare::<Infallible>::NEW;
    [
        Case::new("floor, no retry", ServiceExt::<Sent>::map_request(bare(), once), 3, in_memory),
        Case::new(
            "floor with retry",
            ServiceExt::<Sent>::map_request(bare(), with_copy),
            3,
            in_memory,
        ),
    ]
}
