//! `TokenManager::refused`, for code that holds a token without the layer.

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tower_oauth::Token;

use crate::fixture::*;

#[tokio::test(start_paused = true)]
async fn twenty_refusals_of_one_token_cost_one_fetch_however_slow_it_is() {
    for latency in [millis(10), secs(8)] {
        let rig = Rig::new();
        let old = &rig.tokens.token().await.unwrap();
        rig.provider.state().latency = latency;
        let reconnect = async |number| {
            sleep(secs(number)).await;
            assert!(rig.tokens.refused(old));
            rig.tokens.token().await.unwrap()
        };
        assert!(join_all((0..20).map(reconnect)).await.iter().all(|new| new.secret() == "at-2"));
        assert_eq!(rig.provider.token_requests(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_refuses_every_token_gets_no_more_than_the_budget() {
    let (rig, mut retries) = (Rig::new(), 0);
    for _ in 0..100 {
        let token = rig.tokens.token().await.unwrap();
        retries += usize::from(rig.tokens.refused(&token));
        sleep(millis(100)).await;
    }
    assert_eq!((rig.provider.token_requests(), retries), (5, 4));
}

#[tokio::test(start_paused = true)]
async fn no_other_token_is_promised_during_an_outage() {
    let rig = Rig::in_outage(1000, Answer::new(429, "").header("retry-after", "60")).await;
    let token = rig.tokens.token().await.unwrap();
    assert!(rig.tokens.refused(&token));
    sleep(secs(1)).await;
    assert!(!rig.tokens.refused(&token));
    assert_eq!(rig.provider.token_requests(), 2);
}

#[tokio::test(start_paused = true)]
async fn it_starts_the_fetch_and_leaves_any_other_token_alone() {
    let rig = Rig::new();
    let token = rig.tokens.token().await.unwrap();
    assert!(rig.tokens.refused(&Token::new("another").unwrap()));
    sleep(secs(1)).await;
    assert_eq!(rig.tokens.current().unwrap().secret(), "at-1");
    rig.tokens.refused(&token);
    sleep(secs(1)).await;
    assert_eq!(rig.tokens.current().unwrap().secret(), "at-2");
}

#[tokio::test(start_paused = true)]
async fn refused_does_not_make_the_layers_requests_wait_over_three_seconds() {
    let rig = Rig::in_outage(1000, Answer::Silence).await;
    assert!(rig.tokens.refused(&rig.tokens.token().await.unwrap()));
    let start = Instant::now();
    assert_eq!(rig.call("/").await.unwrap(), 200);
    assert!(start.elapsed() <= millis(3100), "{:?}", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn after_refused_says_true_token_does_not_return_the_refused_one() {
    let rig = Rig::in_outage(1000, Answer::new(503, "")).await;
    let old = rig.tokens.token().await.unwrap();
    assert!(rig.tokens.refused(&old));
    let next = rig.tokens.token().await;
    assert!(next.is_err());
}

#[tokio::test(start_paused = true)]
async fn the_error_is_kept_for_a_reporter_who_asks_only_after_the_fetch_has_failed() {
    let rig = Rig::in_outage(1000, Answer::new(429, "").header("retry-after", "60")).await;
    assert!(rig.tokens.refused(&rig.tokens.token().await.unwrap()));
    sleep(secs(5)).await;
    assert_eq!(rig.call("/").await.unwrap(), 200);
    assert!(rig.tokens.token().await.is_err());
    // Later callers may want it for a route that still accepts it.
    assert_eq!(rig.tokens.token().await.unwrap().secret(), "at-1");
}

#[test]
fn after_refused_says_true_blocking_token_does_not_return_the_refused_one() {
    for latency in [0, 50] {
        let provider = Provider::new();
        let tokens = tower_oauth::TokenManager::new(oauth(&provider).build().unwrap());
        let old = tokens.blocking_token().unwrap();
        provider.state().outage = Some(Answer::new(401, ""));
        provider.state().latency = millis(latency);
        assert!(tokens.refused(&old));
        assert_eq!(tokens.blocking_token().unwrap_err().kind(), tower_oauth::ErrorKind::Rejected);
    }
}
