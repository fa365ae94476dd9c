//! The rules for a streamed body hold for each type that can carry one.

use std::{convert::Infallible, fmt::Debug, io, sync::Mutex};

use bytes::Bytes;
use http::Request;
use http_body::Body;
use http_body_util::{BodyExt, Either, Full, combinators::BoxBody};
use tower::{BoxError, Layer, ServiceExt, service_fn};
use tower_oauth::ReplayBody;

use crate::fixture::*;

fn four_bytes<E: Debug + Send + Sync + 'static>() -> BoxBody<Bytes, E> {
    stream([data("ab"), data("cd")])
}

/// A macro, since tonic's body is no `ReplayBody`, and its response has another type.
macro_rules! for_each_type {
    ($check:ident) => {
        $check!(four_bytes::<BoxError>());
        $check!(four_bytes::<io::Error>().boxed_unsync());
        $check!(Either::<_, Full<Bytes>>::Left(four_bytes::<BoxError>()));
        $check!(Either::<Full<Bytes>, _>::Right(four_bytes::<BoxError>()));
        #[cfg(feature = "axum")]
        $check!(axum::body::Body::new(four_bytes::<BoxError>()));
        #[cfg(feature = "reqwest")]
        $check!(reqwest::Body::wrap(four_bytes::<BoxError>()));
        #[cfg(feature = "tonic")]
        $check!(tonic::body::Body::new(four_bytes::<BoxError>()));
        #[cfg(feature = "tonic")]
        $check!(four_bytes::<tonic::Status>());
    };
}

#[tokio::test(start_paused = true)]
async fn past_the_limit_the_401_comes_back_without_a_wait_for_a_new_token() {
    macro_rules! check {
        ($body:expr) => {{
            let rig = Rig::stale().await;
            let client = rig.layer.replay_limit(3).layer(rig.provider.in_process());
            assert_eq!(client.oneshot(post(API, $body)).await.unwrap().status(), 401);
            assert_eq!(rig.provider.token_requests(), 1, stringify!($body));
        }};
    }
    for_each_type!(check);
}

#[tokio::test(start_paused = true)]
async fn the_retry_aborts_a_first_attempt_that_has_not_ended() {
    async fn check_first(first: impl Body + Unpin, name: &str) {
        assert!(finishes(first.collect()).await.is_err(), "{name}");
    }
    macro_rules! check {
        ($body:expr) => {{
            let (rig, first) = (Rig::new(), Mutex::new(None));
            let api = service_fn(|request: Request<_>| async {
                if bearer(request.headers()) == Some("at-1") {
                    *first.lock().unwrap() = Some(request.into_body());
                    return Ok(reply(401, ""));
                }
                rig.provider.clone().handle(request).await
            });
            let response = rig.layer.layer(api).oneshot(post(format!("{API}/echo"), $body)).await;
            assert_eq!(body_of(response.unwrap()).await, "abcd");
            check_first(first.into_inner().unwrap().unwrap(), stringify!($body)).await;
        }};
    }
    for_each_type!(check);
}

#[tokio::test(start_paused = true)]
async fn a_retry_that_is_stuck_gives_way_on_either_side_of_an_either() {
    async fn check<B: ReplayBody>(body: B) {
        let first = Mutex::new(None);
        let api = service_fn(|request: Request<B>| async {
            if bearer(request.headers()) == Some("at-1") {
                *first.lock().unwrap() = Some(request);
                return Ok::<_, BoxError>(reply(401, ""));
            }
            let _unread = request;
            std::future::pending().await
        });
        let response = finishes(Rig::new().layer.layer(api).oneshot(post(API, body))).await;
        assert_eq!(response.unwrap().status(), 401);
    }
    check(Either::<_, Full<Bytes>>::Left(four_bytes::<Infallible>())).await;
    check(Either::<Full<Bytes>, _>::Right(four_bytes::<Infallible>())).await;
}
