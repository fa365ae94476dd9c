//! Two attempts that read one stream: the guards against a stall hold their fire while anything moves.

use std::{convert::Infallible, sync::Mutex, time::Duration};

use bytes::Bytes;
use futures_util::StreamExt;
use http::Request;
use http_body_util::{BodyExt, StreamBody, combinators::UnsyncBoxBody};
use tokio::time::{sleep, timeout};
use tower::{BoxError, Layer, ServiceExt, service_fn};

use crate::fixture::*;

/// With this error type, the first attempt cannot be aborted.
type Upload = UnsyncBoxBody<Bytes, Infallible>;

/// How long each party takes over a frame.
#[derive(Clone, Copy, Default)]
struct Pace {
    source: Duration,
    first: Duration,
    retry: Duration,
}

async fn count_bytes(mut body: Upload, pause: Duration) -> usize {
    let mut count = 0;
    loop {
        sleep(pause).await;
        let Some(frame) = body.frame().await else { return count };
        count += frame.unwrap().data_ref().unwrap().len();
    }
}

/// Sends frames of these sizes through a 401, with a `replay_limit` of 1,000.
async fn assert_both_attempts_are_whole(sizes: &[usize], pace: Pace) {
    let (total, first) = (sizes.iter().sum::<usize>(), Mutex::new(None));
    let api = service_fn(|request: Request<Upload>| async {
        if bearer(request.headers()) == Some("at-1") {
            let read = count_bytes(request.into_body(), pace.first);
            *first.lock().unwrap() = Some(tokio::spawn(read));
            return Ok::<_, BoxError>(reply(401, ""));
        }
        assert_eq!(count_bytes(request.into_body(), pace.retry).await, total);
        Ok(reply(200, ""))
    });
    let frames = futures_util::stream::iter(sizes.to_vec()).then(move |size| async move {
        sleep(pace.source).await;
        data(vec![1; size])
    });
    let client = Rig::new().layer.replay_limit(1000).layer(api);
    let call = client.oneshot(post(API, StreamBody::new(frames).boxed_unsync()));
    assert_eq!(timeout(secs(3600), call).await.expect("it hangs").unwrap().status(), 200);
    let first = timeout(secs(3600), first.into_inner().unwrap().unwrap()).await;
    assert_eq!(first.expect("the first attempt was cut off").unwrap(), total);
}

#[tokio::test(start_paused = true)]
async fn the_idle_times_of_a_retry_that_reads_a_frame_between_them_do_not_add_up() {
    assert_both_attempts_are_whole(&[100; 30], Pace { retry: millis(2900), ..Pace::default() })
        .await;
}

#[tokio::test(start_paused = true)]
async fn a_retry_that_waits_for_a_slow_source_is_not_idle() {
    assert_both_attempts_are_whole(&[100; 30], Pace { source: secs(10), ..Pace::default() }).await;
}

#[tokio::test(start_paused = true)]
async fn the_lags_of_a_first_attempt_that_keeps_reading_do_not_add_up() {
    assert_both_attempts_are_whole(&[100; 100], Pace { first: millis(900), ..Pace::default() })
        .await;
}

#[tokio::test(start_paused = true)]
async fn a_first_attempt_that_reads_a_frame_and_is_still_far_behind_is_not_cut_off() {
    let pace = Pace { first: millis(900), ..Pace::default() };
    assert_both_attempts_are_whole(&[10, 2000].repeat(5), pace).await;
}
