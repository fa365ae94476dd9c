//! No call hangs or is lost because its caller polls it late.

use std::pin::pin;

use bytes::Bytes;
use futures_util::{FutureExt, future::join_all};
use http::Request;
use http_body_util::Full;
use tokio::time::{Instant, sleep};
use tower::{Layer, Service, ServiceBuilder, ServiceExt, limit::ConcurrencyLimit};

use crate::fixture::{apis::slow_api, *};

type Client = InProcess<Full<Bytes>>;

fn over_a_buffer<T: 'static>(
    layer: &tower_oauth::OAuthLayer<tower_oauth::replay::Auto, T>,
    provider: &Provider,
) -> Client {
    let stack = ServiceBuilder::new().layer(layer).buffer(64).rate_limit(50, millis(100));
    Client::new(stack.service(provider.in_process()))
}

/// Makes all the calls before it awaits any. Returns how many were answered with 200.
async fn batch(mut client: Client, requests: impl Iterator<Item = Request<Full<Bytes>>>) -> usize {
    let mut calls = Vec::new();
    for request in requests {
        calls.push(client.ready().await.unwrap().call(request));
    }
    join_all(calls).await.iter().flatten().filter(|it| it.status() == 200).count()
}

#[tokio::test(start_paused = true)]
async fn a_cold_batch_may_make_all_its_calls_before_it_awaits_any() {
    for latency in [millis(50), secs(8)] {
        let rig = Rig::new();
        rig.provider.state().latency = latency;
        let client = over_a_buffer(&rig.layer, &rig.provider);
        assert_eq!(finishes(batch(client, (0..100).map(|_| get(API)))).await, 100);
        assert_eq!(rig.provider.token_requests(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_cold_batch_may_poll_each_call_once_and_then_leave_it() {
    let rig = Rig::new();
    rig.provider.state().latency = millis(50);
    let mut client = over_a_buffer(&rig.layer, &rig.provider);
    let mut calls = Vec::new();
    for _ in 0..100 {
        let mut call = finishes(client.ready()).await.unwrap().call(get(API));
        assert!((&mut call).now_or_never().is_none());
        calls.push(call);
    }
    assert!(finishes(join_all(calls)).await.iter().all(|it| it.as_ref().unwrap().status() == 200));
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_gets_no_token_is_held_up_once_and_not_for_each_call() {
    let rig = Rig::new();
    rig.provider.state().outage = Some(Answer::new(429, "").header("retry-after", "600"));
    let client = over_a_buffer(&rig.layer, &rig.provider);
    let start = Instant::now();
    assert_eq!(finishes(batch(client, (0..500).map(|_| get(API)))).await, 0);
    assert!(start.elapsed() < secs(1), "{:?}", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_cold_batch_goes_on_when_its_token_has_come_and_so_keeps_short_deadlines() {
    let rig = Rig::new();
    rig.provider.state().latency = millis(50);
    let request = |_| Request::get(API).header("grpc-timeout", "2S").body(Full::default()).unwrap();
    assert_eq!(batch(over_a_buffer(&rig.layer, &rig.provider), (0..100).map(request)).await, 100);
}

#[tokio::test(start_paused = true)]
async fn a_call_that_is_being_polled_keeps_its_permit_when_its_token_comes() {
    let rig = Rig::new();
    rig.provider.state().latency = millis(500);
    let mut client = rig.layer.layer(ConcurrencyLimit::new(rig.provider.in_process(), 1));
    let call = client.ready().await.unwrap().call(get(API));
    let (_, response) = finishes(async { tokio::join!(biased; client.ready(), call) }).await;
    assert_eq!(response.unwrap().status(), 200);
}

#[cfg(feature = "pool")]
#[tokio::test(start_paused = true)]
async fn a_batch_for_new_keys_of_a_pool_may_make_all_its_calls_first() {
    let provider = Provider::new();
    let server = provider.clone();
    let pool = tower_oauth::TokenPool::builder(move |_: u32| {
        std::future::ready(Ok::<_, tower::BoxError>(manager(oauth(&server))))
    });
    let mut client = over_a_buffer(&tower_oauth::OAuthLayer::pooled(pool.build()), &provider);
    let (mut calls, start) = (Vec::new(), Instant::now());
    for user in 0..300u32 {
        let mut request = get(API);
        request.extensions_mut().insert(user);
        calls.push(finishes(client.ready()).await.unwrap().call(request));
    }
    assert_eq!(start.elapsed(), secs(3));
    fastrand::Rng::with_seed(1).shuffle(&mut calls);
    for call in calls {
        assert_eq!(finishes(call).await.unwrap().status(), 200);
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_is_dropped_unpolled_frees_its_permit_at_once() {
    let rig = Rig::new();
    let mut client = rig.layer.layer(ConcurrencyLimit::new(rig.provider.in_process(), 1));
    drop(client.ready().await.unwrap().call(get(API)));
    assert!(client.ready().now_or_never().is_some());
}

#[tokio::test(start_paused = true)]
async fn a_call_that_is_polled_again_after_an_hour_gets_a_live_token() {
    for first_fetch in [None, Some(Answer::new(400, "")), Some(Answer::Silence)] {
        let rig = Rig::with_lifetime(300);
        rig.provider.state().latency = millis(500);
        rig.provider.state().script.extend(first_fetch);
        let mut call = pin!(rig.call_once("/"));
        assert!((&mut call).now_or_never().is_none());
        sleep(secs(3600)).await;
        assert_eq!(call.await, 200);
    }
}

#[tokio::test(start_paused = true)]
async fn a_second_attempt_that_is_polled_again_after_an_hour_gets_a_live_token() {
    let rig = Rig::stale().await;
    rig.provider.state().lifetime = secs(300);
    rig.provider.state().latency = millis(500);
    let mut call = pin!(rig.call("/"));
    for _ in 0..3 {
        assert!((&mut call).now_or_never().is_none());
        sleep(secs(3600)).await;
    }
    assert_eq!(call.await.unwrap(), 200);
    assert_eq!(rig.provider.state().api_calls, 2);
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_is_always_late_still_gets_the_error_of_an_outage() {
    let rig = Rig::new();
    rig.provider.state().outage = Some(Answer::Silence);
    let mut token = pin!(rig.tokens.token());
    for _ in 0..2 {
        assert!((&mut token).now_or_never().is_none());
        sleep(secs(3600)).await;
    }
    assert!(token.now_or_never().unwrap().is_err());
}

#[tokio::test(start_paused = true)]
async fn a_cold_batch_between_a_buffer_and_a_limit_may_be_awaited_in_order() {
    for token_latency in [millis(0), millis(50), secs(4)] {
        for api_latency in [millis(0), millis(100), secs(5)] {
            let rig = Rig::new();
            rig.provider.state().latency = token_latency;
            let stack = ServiceBuilder::new().buffer(64).layer(&rig.layer).concurrency_limit(4);
            let mut client = stack.service(slow_api(&rig.provider, api_latency));
            let mut calls = Vec::new();
            for _ in 0..30 {
                calls.push(client.ready().await.unwrap().call(get(API)));
            }
            for call in calls {
                assert_eq!(finishes(call).await.unwrap().status(), 200);
            }
        }
    }
}
