//! Which 401s get a new token.

use std::{
    sync::atomic::{AtomicU32, Ordering::SeqCst},
    time::Duration,
};

use http::{HeaderMap, Request, StatusCode};
use tokio::time::{Instant, sleep};
use tower::{BoxError, Layer, ServiceExt, service_fn};

use tower_oauth::OAuthLayer;

use crate::fixture::{logs::Log, *};

/// Runs `round` 10,000 times in ten seconds, then for ten minutes, and checks the promised bounds.
async fn assert_few_token_requests(rig: &Rig, round: impl AsyncFn(usize)) {
    let start = Instant::now();
    for n in 0..16_000 {
        round(n).await;
        sleep(millis(if n < 10_000 { 1 } else { 100 })).await;
    }
    let times: Vec<_> =
        rig.provider.state().token_requests.iter().map(|seen| seen.at - start).collect();
    let (early, late): (Vec<Duration>, Vec<_>) = times.iter().partition(|&&at| at <= secs(10));
    assert!(early.len() <= 5, "{times:?}");
    assert!(
        late.len() > 2 && late.windows(3).all(|three| three[2] - three[0] > secs(60)),
        "{times:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_route_that_refuses_every_token_gets_few_and_the_others_keep_working() {
    for (retries, unique_paths) in [(true, false), (true, true), (false, false), (false, true)] {
        let rig = Rig::new();
        let call = async |path: &str| {
            if retries { rig.call(path).await.unwrap() } else { rig.call_once(path).await }
        };
        assert_few_token_requests(&rig, async |n| {
            let id = if unique_paths { n } else { 0 };
            assert_eq!(call(&format!("/broken/{id}")).await, 401);
            assert_eq!(call(&format!("/healthy/{id}")).await, 200);
        })
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_api_that_refuses_every_token_gets_few_under_concurrent_load() {
    let rig = Rig::new();
    rig.provider.state().latency = millis(3);
    assert_few_token_requests(&rig, async |_| {
        let rig = rig.clone();
        tokio::spawn(async move { rig.call("/broken").await });
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_route_that_refuses_only_some_bodies_gets_few() {
    let rig = Rig::new();
    let client = rig.layer.layer(service_fn(|request: Request<&'static str>| async move {
        Ok::<_, BoxError>(reply(if *request.body() == "forbidden" { 401 } else { 200 }, ""))
    }));
    assert_few_token_requests(&rig, async |_| {
        for body in ["allowed", "forbidden"] {
            client.clone().oneshot(post(API, body)).await.unwrap();
        }
    })
    .await;
}

/// Calls until one is accepted, and returns how many were lost.
async fn calls_lost(rig: &Rig, retries: bool) -> usize {
    for lost in 0..100 {
        let status = if retries { rig.call("/").await.unwrap() } else { rig.call_once("/").await };
        if status == 200 {
            return lost;
        }
    }
    panic!("the dead token is kept")
}

#[tokio::test(start_paused = true)]
async fn revocations_every_five_seconds_or_25_at_once_cost_one_token_request_each() {
    for (retries, most_lost) in [(true, 0), (false, 4)] {
        for (revocations, gap) in [(500, 5), (25, 0)] {
            let rig = Rig::new();
            rig.accepted_token().await;
            for _ in 0..revocations {
                sleep(secs(gap)).await;
                rig.provider.revoke_access_tokens();
                assert!(calls_lost(&rig, retries).await <= most_lost);
            }
            assert_eq!(rig.provider.token_requests(), 1 + revocations);
            assert_eq!(rig.tokens.stats().refused_tokens, revocations as u64);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn refused_requests_do_not_hide_a_revocation() {
    for (retries, broken) in
        [true, false].into_iter().flat_map(|retries| [3, 4, 5].map(|n| (retries, n)))
    {
        let rig = Rig::new();
        for round in 0..20 {
            for id in 0..if round == 0 { broken } else { 3 } {
                assert_eq!(rig.call(&format!("/broken/{id}")).await.unwrap(), 401);
            }
            rig.provider.revoke_access_tokens();
            assert!(calls_lost(&rig, retries).await <= 4);
        }
        assert_eq!(rig.provider.token_requests(), 4 + 20);
    }
}

#[tokio::test(start_paused = true)]
async fn refusals_that_are_cured_by_chance_meet_the_ceiling_and_one_warning() {
    let set = Rig::with(|builder| builder.renewal_ceiling(4, secs(10)));
    for (rig, burst, interval) in [(Rig::new(), 30, 5), (set, 4, 10)] {
        let (log, calls) = (Log::capture(), &AtomicU32::new(0));
        let one_back_end_in_ten = rig.layer.layer(service_fn(|request: Request<()>| {
            let is_good =
                calls.fetch_add(1, SeqCst) % 10 > 0 && rig.provider.accepts(request.headers());
            async move { Ok::<_, BoxError>(reply(if is_good { 200 } else { 401 }, "")) }
        }));
        let call = async || {
            sleep(millis(10)).await;
            one_back_end_in_ten.clone().oneshot(post(API, ())).await.unwrap().status()
        };
        for _ in 0..5950 {
            call().await;
        }
        assert_eq!(rig.provider.token_requests() as u64, 1 + burst + 59 / interval);
        assert_eq!(log.text().matches("replicas cancel each other's token").count(), 1);

        rig.provider.revoke_access_tokens();
        let start = Instant::now();
        while call().await != 200 {}
        assert!(start.elapsed() <= secs(interval));
    }
}

#[tokio::test(start_paused = true)]
async fn the_ceiling_is_reported_again_only_after_it_has_been_full() {
    let (rig, log) = (Rig::with(|builder| builder.renewal_ceiling(2, secs(5))), Log::capture());
    for (pause, warnings) in [(0, 1), (9, 1), (10, 2)] {
        sleep(secs(pause)).await;
        while rig.call("/").await.unwrap() == 200 {
            rig.provider.revoke_access_tokens();
        }
        assert_eq!(log.text().matches("their ceiling").count(), warnings);
    }
}

#[tokio::test(start_paused = true)]
async fn two_replicas_that_cancel_each_others_token_stay_under_the_ceiling() {
    let one = Rig::new();
    let tokens = manager(oauth(&one.provider));
    let other = Rig { layer: OAuthLayer::new(tokens.clone()), tokens, ..one.clone() };
    for replica in [&one, &other].into_iter().cycle().take(1000) {
        replica.call("/").await.unwrap();
        let mut state = one.provider.state();
        let newest = format!("at-{}", state.issued);
        state.access_tokens.retain(|token, _| *token == newest);
    }
    assert!((30..=62).contains(&one.provider.token_requests()));
}

#[tokio::test(start_paused = true)]
async fn an_overloaded_or_failing_server_shows_no_acceptance() {
    let faults = [(503, "0"), (429, "0"), (200, "14"), (200, "8"), (200, "13"), (200, "4")];
    for (status, grpc_status) in faults {
        let (rig, calls) = (Rig::new(), &AtomicU32::new(0));
        let client = rig.layer.layer(service_fn(|_: Request<()>| async move {
            let refuses = calls.fetch_add(1, SeqCst) % 2 == 0;
            let (status, code) = if refuses { (200, "16") } else { (status, grpc_status) };
            http::Response::builder().status(status).header("grpc-status", code).body(())
        }));
        for _ in 0..100 {
            client.clone().oneshot(post(API, ())).await.unwrap();
        }
        assert!(rig.provider.token_requests() <= 5, "{status}, {grpc_status}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_token_is_not_retried_with_itself() {
    let rig = Rig::new();
    rig.provider.state().outage = Some(Answer::new(200, r#"{"access_token":"same"}"#));
    for _ in 0..10 {
        assert_eq!(rig.call("/").await.unwrap(), 401);
    }
    assert_eq!((rig.provider.token_requests(), rig.provider.state().api_calls), (2, 10));
}

#[test]
fn only_the_error_parameter_can_blame_the_scope() {
    let challenges = [
        (r#"Bearer error="insufficient_scope""#, false),
        (r#"Bearer realm="a, b", ERROR = insufficient_scope, scope="x""#, false),
        (r#"Basic realm="x", Bearer error="insufficient_scope""#, false),
        (r#"Bearer error="invalid_token", error_description="not insufficient_scope""#, true),
        (r#"Bearer error_description="a \", error=insufficient_scope""#, true),
        ("Bearer", true),
    ];
    for (challenge, refuses) in challenges {
        let mut headers = HeaderMap::new();
        headers.insert("www-authenticate", challenge.parse().unwrap());
        assert_eq!(
            tower_oauth::is_refusal(StatusCode::UNAUTHORIZED, &headers),
            refuses,
            "{challenge}"
        );
    }
}

#[tokio::test]
async fn insufficient_scope_comes_back_and_the_test_can_be_replaced() {
    let rig = Rig::new();
    let api = |status| {
        service_fn(move |request: Request<()>| async move {
            let mut response =
                reply(if bearer(request.headers()) == Some("at-1") { status } else { 200 }, "");
            let challenge = r#"Bearer error="insufficient_scope""#.parse().unwrap();
            response.headers_mut().insert("www-authenticate", challenge);
            Ok::<_, BoxError>(response)
        })
    };
    for status in [401, 403] {
        assert_eq!(
            rig.layer.layer(api(status)).oneshot(post(API, ())).await.unwrap().status(),
            status
        );
    }
    assert_eq!(rig.provider.token_requests(), 1);

    let layer = rig.layer.refused_when(|status, _| status == 403);
    assert_eq!(layer.layer(api(403)).oneshot(post(API, ())).await.unwrap().status(), 200);
}
