//! A request that waits frees a shared limit, keeps its deadline, and goes out with the current token.

use std::{
    cell::RefCell,
    sync::{
        Mutex,
        atomic::{AtomicU32, Ordering::SeqCst},
    },
};

use bytes::Bytes;
use futures_util::{FutureExt, future::join_all};
use http::Request;
use http_body_util::Full;
use tokio::time::{Instant, sleep};
use tower::{BoxError, Layer, Service, ServiceExt, limit::ConcurrencyLimit, service_fn};
use tower_oauth::{ErrorKind, OAuthLayer, TokenManager};

use crate::fixture::*;

type Limited = ConcurrencyLimit<InProcess<Full<Bytes>>>;

fn limited(provider: &Provider, permits: usize) -> Limited {
    provider.state().latency = millis(500);
    ConcurrencyLimit::new(provider.in_process(), permits)
}

#[tokio::test(start_paused = true)]
async fn the_fetch_gets_a_permit_of_a_limit_that_it_shares_with_its_waiters() {
    for permits in [1, 8] {
        let provider = Provider::new();
        let limited = limited(&provider, permits);
        let layer = OAuthLayer::new(manager(oauth(&provider).transport(limited.clone())));
        let client = layer.layer(limited);
        for _ in 0..2 {
            let responses = join_all((0..16).map(|_| client.clone().oneshot(get(API)))).await;
            assert!(responses.into_iter().all(|response| response.unwrap().status() == 200));
            provider.revoke_access_tokens();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_cold_call_is_not_starved_by_its_callers_next_readiness() {
    for asks_a_clone in [false, true] {
        let rig = Rig::new();
        let mut client = rig.layer.layer(limited(&rig.provider, 1));
        let first = client.ready().await.unwrap().call(get(API));
        let mut next = if asks_a_clone { client.clone() } else { client };
        let _ = next.ready().now_or_never();
        assert_eq!(finishes(first).await.unwrap().status(), 200);
        assert_eq!(next.ready().await.unwrap().call(get(API)).await.unwrap().status(), 200);
    }
}

#[tokio::test(start_paused = true)]
async fn an_attempt_that_waited_for_readiness_has_the_token_of_that_moment() {
    for (is_second, change) in
        [false, true].into_iter().flat_map(|second| (0..4).map(move |n| (second, n)))
    {
        let rig = if is_second { Rig::stale().await } else { Rig::new() };
        let limited = limited(&rig.provider, 1);
        // So slow that a first attempt, too, gives its permit back.
        rig.provider.state().latency = secs(4);
        let mut client = rig.layer.layer(limited.clone());
        let call = tokio::spawn(client.ready().await.unwrap().call(get(API)));
        let permit = limited.ready_oneshot().await.unwrap();
        sleep(secs(5)).await;
        match change {
            0 => rig.tokens.revoke().await.unwrap(),
            1 => rig.tokens.invalidate(),
            2 => sleep(secs(90_000)).await,
            _ => {
                rig.tokens.invalidate();
                rig.tokens.token().await.unwrap();
            }
        }
        drop(permit);
        let attempts = 1 + usize::from(is_second);
        assert_eq!(body_of(call.await.unwrap().unwrap()).await, format!("at-{}", attempts + 1));
        assert_eq!(rig.provider.state().api_calls, attempts);
    }
}

fn with_grpc_timeout(timeout: &str) -> Request<Full<Bytes>> {
    Request::post(API).header("grpc-timeout", timeout).body(Full::default()).unwrap()
}

#[tokio::test(start_paused = true)]
async fn grpc_timeout_ends_each_wait() {
    let (cold, stale, busy) = (Rig::new(), Rig::stale().await, Rig::stale().await);
    for (rig, latency) in [(cold, 3000), (stale, 3000), (busy, 100)] {
        let (limited, start) = (limited(&rig.provider, 1), Instant::now());
        rig.provider.state().latency = millis(latency);
        let call =
            rig.layer.layer(limited.clone()).ready().await.unwrap().call(with_grpc_timeout("200m"));
        let (result, _permit) = tokio::join!(call, limited.ready_oneshot());
        assert_eq!(
            (ours(result.unwrap_err()).kind(), start.elapsed()),
            (ErrorKind::Timeout, millis(200))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn each_attempt_gets_what_is_left_of_grpc_timeout() {
    let cases = [
        ("10S", ["7000000u", "4000000u"]),
        ("6050m", ["3050000u", "50000000n"]),
        ("99999999H", ["99999998H"; 2]),
        ("soon", ["soon"; 2]),
    ];
    for (timeout, expected) in cases {
        let (rig, sent) = (Rig::new(), Mutex::new(Vec::new()));
        rig.provider.state().latency = secs(3);
        let api = service_fn(|request: Request<Full<Bytes>>| {
            sent.lock().unwrap().push(request.headers()["grpc-timeout"].clone());
            async { Ok::<_, BoxError>(reply(401, "")) }
        });
        rig.layer.layer(api).oneshot(with_grpc_timeout(timeout)).await.unwrap();
        assert_eq!(sent.into_inner().unwrap(), expected);
    }
}

#[tokio::test]
async fn a_layer_works_in_a_thread_locals_destructor() {
    static ACCEPTED: AtomicU32 = AtomicU32::new(0);
    struct CallsOnExit(OAuthLayer);
    impl Drop for CallsOnExit {
        fn drop(&mut self) {
            let api = service_fn(|request: Request<()>| async move {
                ACCEPTED.fetch_add(u32::from(bearer(request.headers()) == Some("at-1")), SeqCst);
                Ok::<_, BoxError>(reply(200, ""))
            });
            self.0.clone().layer(api).oneshot(post(API, ())).now_or_never().unwrap().unwrap();
        }
    }
    thread_local!(static EXPORTER: RefCell<Option<CallsOnExit>> = const { RefCell::new(None) });

    let layer = OAuthLayer::new(TokenManager::new(oauth(&Provider::new()).build().unwrap()));
    layer.tokens().token().await.unwrap();
    let thread = std::thread::spawn(move || {
        EXPORTER.set(Some(CallsOnExit(layer.clone())));
        drop(CallsOnExit(layer));
    });
    thread.join().unwrap();
    assert_eq!(ACCEPTED.load(SeqCst), 2);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_waits_for_a_better_token_goes_on_waiting_if_the_old_one_is_invalidated() {
    let rig = Rig::stale().await;
    rig.provider.state().latency = secs(6);
    assert!(rig.tokens.refused(&rig.tokens.token().await.unwrap()));
    let invalidate = async {
        sleep(secs(1)).await;
        rig.tokens.invalidate();
    };
    assert_eq!(tokio::join!(rig.accepted_token(), invalidate).0, "at-2");
}

#[test]
fn a_request_can_wait_on_an_executor_that_has_no_tokio_timers() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let rig = Rig::with(|builder| builder.runtime(runtime.handle().clone()));
    rig.provider.state().latency = millis(50);
    let api = service_fn(|_: Request<()>| async { Ok::<_, BoxError>(http::Response::new(())) });
    let response = crate::fixture::runtimes::block_on(rig.layer.layer(api).oneshot(post(API, ())));
    assert_eq!(response.unwrap().status(), 200);
}

#[tokio::test(start_paused = true)]
async fn a_call_with_a_short_timeout_waits_for_half_of_it_and_then_uses_its_valid_token() {
    let rig = Rig::in_outage(1000, Answer::Silence).await;
    sleep(secs(980)).await;
    let start = Instant::now();
    let response = rig.client().oneshot(with_grpc_timeout("1S")).await.unwrap();
    assert_eq!((response.status().as_u16(), start.elapsed()), (200, millis(500)));
}

#[tokio::test(start_paused = true)]
async fn a_second_attempt_never_uses_a_successor_that_was_refused_too() {
    for waits_for_a_permit in [false, true] {
        let rig = Rig::stale().await;
        let api = crate::fixture::apis::slow_api(&rig.provider, secs(2));
        let limited = ConcurrencyLimit::new(api, 1);
        let slow = tokio::spawn(rig.layer.layer(limited.clone()).oneshot(get(API)));
        sleep(millis(1)).await;
        let permit = tokio::spawn(limited.ready_oneshot());
        assert_eq!(rig.accepted_token().await, "at-2");
        let permit = if waits_for_a_permit {
            sleep(secs(3)).await;
            Some(permit.await)
        } else {
            permit.abort();
            None
        };

        rig.provider.revoke_access_tokens();
        rig.provider.state().latency = secs(4);
        assert_eq!(rig.call_once("/").await, 401);
        drop(permit);
        assert_eq!(body_of(slow.await.unwrap().unwrap()).await, "at-3");
    }
}

#[tokio::test(start_paused = true)]
async fn an_old_failure_does_not_keep_requests_from_waiting_for_a_replacement() {
    for (idle, is_refused_before) in [(300, false), (2, false), (300, true)] {
        let rig = Rig::in_outage(10_000, Answer::new(401, "")).await;
        if is_refused_before {
            assert!(rig.tokens.refused(&rig.tokens.token().await.unwrap()));
        } else {
            sleep(secs(8500)).await;
            rig.call("/").await.unwrap();
        }
        sleep(secs(idle)).await;
        rig.provider.state().outage = None;
        rig.provider.state().latency = millis(500);
        rig.provider.revoke_access_tokens();
        let mut lost = 0;
        for _ in 0..100 {
            lost += usize::from(rig.call_once("/").await == 401);
            sleep(millis(10)).await;
        }
        assert!(lost <= 4, "{lost} lost after {idle} s");
    }
}
