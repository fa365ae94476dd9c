//! The `Retry` policy that layers.md and the `hyper` example share.

#[expect(dead_code, reason = "only its policy is used")]
#[path = "../../../examples/hyper.rs"]
mod example;

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use example::WaitForToken;
use http::Request;
use tokio::time::{Instant, sleep};
use tower::{BoxError, ServiceExt, retry::Retry, service_fn};
use tower_oauth::{Error, ErrorKind};

use crate::fixture::*;

async fn call(rig: &Rig) -> Result<u16, Error> {
    let response = Retry::new(WaitForToken::DEFAULT, rig.client()).oneshot(get(API)).await;
    response.map(|response| response.status().as_u16()).map_err(ours)
}

#[test]
fn the_manual_has_the_policy_of_the_example() {
    let example = include_str!("../../../examples/hyper.rs");
    let policy = &example[example.find("/// Tries a call").unwrap()..];
    let policy = &policy[..policy.find("\ntype ResponseBody").unwrap()];
    assert!(include_str!("../../../docs/layers.md").contains(policy));
}

#[tokio::test(start_paused = true)]
async fn a_call_reaches_a_token_endpoint_that_has_recovered() {
    let limited = Answer::new(429, "").header("retry-after", "8");
    for fault in [Answer::new(503, ""), Answer::Reset, Answer::Silence, limited] {
        let rig = Rig::new();
        rig.provider.state().outage = Some(fault);
        let recover = async {
            sleep(secs(5)).await;
            rig.provider.state().outage = None;
        };
        assert_eq!(tokio::join!(call(&rig), recover).0.unwrap(), 200);
    }
}

#[tokio::test(start_paused = true)]
async fn each_of_at_most_four_tries_reaches_the_token_endpoint() {
    let rig = Rig::with(|builder| builder.fetch_attempts(1));
    rig.provider.state().outage = Some(Answer::new(503, ""));
    assert_eq!(call(&rig).await.unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(rig.provider.token_requests(), 4);
}

#[tokio::test(start_paused = true)]
async fn it_gives_up_at_a_wait_beyond_its_budget_and_at_a_rejection() {
    let wait = |seconds| Answer::new(429, "").header("retry-after", seconds);
    for (fault, tries) in [(wait("900"), 1), (wait("12"), 2), (Answer::new(401, ""), 1)] {
        let (rig, start) = (Rig::new(), Instant::now());
        rig.provider.state().outage = Some(fault);
        call(&rig).await.unwrap_err();
        assert_eq!(rig.provider.token_requests(), tries);
        assert!(start.elapsed() <= millis(12_250) * (tries as u32 - 1));
    }
}

#[tokio::test(start_paused = true)]
async fn it_waits_a_second_if_no_backoff_is_known_and_leaves_the_apis_failures_alone() {
    type Outcome = fn() -> Result<u16, BoxError>;
    let cases: [(Outcome, u32); 3] = [
        (|| Err(Error::new(ErrorKind::Timeout, "no token yet").into()), 3),
        (|| Err("connection reset".into()), 0),
        (|| Ok(503), 0),
    ];
    for (outcome, retries) in cases {
        let (calls, start) = (AtomicUsize::new(0), Instant::now());
        let inner = service_fn(|_: Request<()>| {
            calls.fetch_add(1, SeqCst);
            async move { outcome() }
        });
        let _ = Retry::new(WaitForToken::DEFAULT, inner).oneshot(post(API, ())).await;
        assert_eq!(calls.into_inner() as u32, 1 + retries);
        assert!((secs(1) * retries..=millis(1250) * retries).contains(&start.elapsed()));
    }
}
