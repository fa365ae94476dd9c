//! A call on the slow path can be followed in the log, and one on the fast path logs nothing.

use std::{convert::Infallible, io, sync::Mutex};

use bytes::Bytes;
use http::Request;
use http_body::{Body, Frame};
use http_body_util::{BodyExt, Either, Full, StreamBody, combinators::BoxBody};
use tower::{BoxError, Layer, ServiceExt, service_fn};
use tower_oauth::ReplayBody;

use crate::fixture::{logs::Log, *};

#[tokio::test]
async fn each_step_of_a_cold_call_and_its_retry_is_traced_in_order() {
    let log = Log::capture();
    assert_eq!(Rig::new().call("/broken").await.unwrap(), 401);
    let text = log.text();
    let mut rest = text.as_str();
    for step in [
        "waiting for a token",
        "waiting for the inner service",
        "sent the request generation=1 is_retry=false",
        "may need a retry",
        "waiting for a new token",
        "sent the request generation=2 is_retry=true",
        "not retrying: this was the retry",
        "returning the response",
    ] {
        rest = rest.split_once(step).unwrap_or_else(|| panic!("no {step:?} in {text}")).1;
    }
}

#[tokio::test]
async fn the_fast_path_logs_nothing_even_for_a_stream_over_the_limit() {
    let rig = Rig::new();
    rig.tokens.token().await.unwrap();
    let log = Log::capture();
    rig.accepted_token().await;
    let client = rig.layer.replay_limit(1).layer(rig.provider.in_process());
    client.oneshot(post(API, stream::<BoxError>([data("ab"), data("cd")]))).await.unwrap();
    assert_eq!(log.text(), "");
}

/// Reads the whole body, and answers 401.
async fn refuse(request: Request<impl Body>) -> Result<http::Response<Full<Bytes>>, BoxError> {
    let _ = request.into_body().collect().await;
    Ok(reply(401, ""))
}

#[track_caller]
fn assert_last_reason(log: &Log, reason: &str) {
    let text = log.text();
    let (_, rest) = text.rsplit_once("cannot be sent again").expect("no warning");
    assert!(rest.starts_with(&format!(" reason={reason}\n")), "{text}");
}

#[tokio::test(start_paused = true)]
async fn the_warning_about_a_body_has_its_actual_reason() {
    struct Declining;

    impl ReplayBody for Declining {
        type Saved = ();

        fn save(&mut self, _: usize) {}

        fn restore((): ()) -> Option<Self> {
            None
        }
    }

    let layer = || Rig::new().layer.replay_limit(3);
    let long = || stream::<io::Error>([data("ab"), data("cd")]);
    let failing = || stream([data("a"), Err(io::Error::other("disk"))]);
    for (body, reason) in [(long(), "OverReplayLimit"), (failing(), "StreamFailed")] {
        let (log, body) = (Log::capture(), Either::<Full<Bytes>, _>::Right(body));
        layer().layer(service_fn(refuse)).oneshot(post(API, body)).await.unwrap();
        assert_last_reason(&log, reason);
    }
    #[cfg(feature = "tonic")]
    {
        let (log, body) = (Log::capture(), tonic::body::Body::new(long()));
        layer().layer(service_fn(refuse)).oneshot(post(API, body)).await.unwrap();
        assert_last_reason(&log, "OverReplayLimit");
    }
    #[cfg(feature = "reqwest-middleware")]
    {
        use crate::fixture::reqwest_api::{Api, Way, get_request};

        let (log, mut request) = (Log::capture(), get_request(API));
        *request.body_mut() = Some(reqwest::Body::wrap(long()));
        Api::answering(&[401]).call(Way::Service, &layer(), request).await.unwrap();
        assert_last_reason(&log, "OverReplayLimit");
    }

    let log = Log::capture();
    let no_frames = futures_util::stream::empty::<Result<Frame<Bytes>, Infallible>>();
    let request = post(API, StreamBody::new(no_frames));
    layer().clone_bodies_checked().layer(service_fn(refuse)).oneshot(request).await.unwrap();
    assert_last_reason(&log, "CloneMayBeIncomplete");

    let api = service_fn(|_| async { Ok::<_, BoxError>(reply(401, "")) });
    layer().layer(api).oneshot(post(API, Declining)).await.unwrap();
    assert_last_reason(&log, "DeclinedByReplayBody");

    let first = Mutex::new(None);
    let api = service_fn(|request: Request<BoxBody<Bytes, Infallible>>| async {
        if first.lock().unwrap().is_some() {
            let _unread = request;
            return std::future::pending().await;
        }
        *first.lock().unwrap() = Some(request);
        Ok::<_, BoxError>(reply(401, ""))
    });
    layer().layer(api).oneshot(post(API, stream([data("a")]))).await.unwrap();
    assert_last_reason(&log, "FirstAttemptStillSending");
}
