//! A request that waits for a token respects back-pressure, and is then treated like any other.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use futures_util::{FutureExt, StreamExt, future::join_all};
use http::Request;
use tokio::time::{Instant, sleep};
use tower::{BoxError, Layer, Service, ServiceBuilder, ServiceExt, limit::ConcurrencyLimit};

use crate::fixture::{apis::slow_api, *};

#[tokio::test(start_paused = true)]
async fn a_cold_batch_loses_no_more_calls_to_a_revocation_than_a_warm_one() {
    for is_warm in [true, false] {
        let rig = Rig::new();
        rig.provider.state().latency = millis(50);
        if is_warm {
            rig.tokens.token().await.unwrap();
        }
        let limited = ConcurrencyLimit::new(slow_api(&rig.provider, millis(100)), 4);
        let client = rig.layer.clone().without_retry().layer(limited);
        let revoke = sleep(millis(1020)).map(|()| rig.provider.revoke_access_tokens());
        let calls = join_all((0..400).map(|_| client.clone().oneshot(get(API))));
        let (responses, ()) = tokio::join!(calls, revoke);
        let lost = responses.iter().filter(|it| it.as_ref().unwrap().status() == 401).count();
        assert!((1..=4).contains(&lost), "{lost} lost; warm: {is_warm}");
        assert_eq!(rig.provider.token_requests(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_cold_batch_that_outlasts_its_token_renews_early() {
    // At 4 s the waiting requests have given their permits back, and queue for them again.
    for first_fetch in [millis(50), secs(4)] {
        let rig = Rig::with_lifetime(60);
        rig.provider.state().latency = first_fetch;
        let stack = ServiceBuilder::new().layer(&rig.layer).buffer(8).rate_limit(10, secs(1));
        let client = stack.service(rig.provider.in_process());
        let outage = async {
            sleep(secs(59)).await;
            rig.provider.state().outage = Some(Answer::new(503, ""));
            rig.provider.state().latency = secs(0);
            sleep(secs(3)).await;
            rig.provider.state().outage = None;
        };
        let calls = join_all((0..1000).map(|_| client.clone().oneshot(get(API))));
        let (responses, ()) = tokio::join!(calls, outage);
        assert_eq!(responses.iter().flatten().filter(|it| it.status() == 200).count(), 1000);
    }
}

#[tokio::test(start_paused = true)]
async fn call_all_takes_no_more_inputs_than_the_limit_while_a_token_is_fetched() {
    let (rig, taken) = (Rig::new(), AtomicUsize::new(0));
    rig.provider.state().latency = secs(2);
    let client = rig.layer.layer(ConcurrencyLimit::new(rig.provider.in_process(), 8));
    let inputs = futures_util::stream::iter(0..2000).map(|_| {
        taken.fetch_add(1, SeqCst);
        get(API)
    });
    let during_the_fetch = sleep(secs(1)).map(|()| taken.load(SeqCst));
    let (answers, taken_early) = tokio::join!(client.call_all(inputs).count(), during_the_fetch);
    assert!(answers == 2000 && (8..=9).contains(&taken_early), "{taken_early}");
}

#[tokio::test(start_paused = true)]
async fn load_is_shed_while_a_revoked_token_is_replaced() {
    let (rig, in_flight) = (Rig::stale().await, Arc::new(()));
    rig.provider.state().latency = secs(2);
    let stack = ServiceBuilder::new().load_shed().layer(&rig.layer).concurrency_limit(10);
    let client = stack.service(slow_api(&rig.provider, millis(4)));
    let mut most = 0;
    for _ in 0..1500 {
        let (mut client, counted) = (client.clone(), in_flight.clone());
        let call = client.ready().await.unwrap().call(get(API));
        tokio::spawn(call.map(|_| drop(counted)));
        sleep(millis(2)).await;
        most = most.max(Arc::strong_count(&in_flight) - 1);
    }
    // Ten hold a permit, and those that were refused wait for their second attempt.
    assert!((10..=13).contains(&most), "{most}");
}

#[tokio::test(start_paused = true)]
async fn readiness_holds_until_the_call_while_another_request_waits() {
    let rig = Rig::new();
    rig.provider.state().latency = secs(1);
    let limited = ConcurrencyLimit::new(rig.provider.in_process(), 2);
    let mut client = rig.layer.layer(limited.clone());
    let waiting = client.ready().await.unwrap().call(get(API));
    client.ready().await.unwrap();
    let mut others = [limited.clone(), limited];
    for other in &mut others {
        let _ = other.ready().now_or_never();
    }
    assert!(client.ready().now_or_never().is_some());
    let (first, second) = tokio::join!(waiting, client.call(get(API)));
    assert_eq!([first, second].map(|response| response.unwrap().status()), [200; 2]);
}

#[tokio::test(start_paused = true)]
async fn permits_are_given_back_once_the_fetch_has_run_for_three_tenths_of_its_timeout() {
    let (rig, start) = (Rig::with(|builder| builder.fetch_timeout(secs(20))), Instant::now());
    rig.provider.state().latency = secs(15);
    let limited = ConcurrencyLimit::new(rig.provider.in_process(), 1);
    let mut client = rig.layer.layer(limited.clone());
    // The time counts from the start of the fetch, and not from the call.
    rig.tokens.current();
    sleep(secs(2)).await;
    let first = tokio::spawn(client.ready().await.unwrap().call(get(API)));
    let later = client.ready().await.unwrap().call(get(API));
    assert_eq!(start.elapsed(), secs(6));
    assert!(limited.ready_oneshot().now_or_never().is_some());
    assert_eq!([later.await, first.await.unwrap()].map(|it| it.unwrap().status()), [200; 2]);
}

#[tokio::test(start_paused = true)]
async fn it_obeys_towers_contract_cold_warm_and_after_a_refusal() {
    use tokio_test::{assert_pending, assert_ready_ok};
    let rig = Rig::new();
    let (mut client, mut inner) =
        tower_test::mock::spawn_layer::<Request<()>, http::Response<()>, _>(&rig.layer);
    let answer = |status| http::Response::builder().status(status).body(()).unwrap();
    // The mock panics if it is called without having been ready.
    for statuses in [&[200][..], &[200], &[401, 200]] {
        inner.allow(0);
        assert_pending!(client.poll_ready());
        inner.allow(1);
        assert!(client.is_woken());
        assert_ready_ok!(client.poll_ready());
        assert_ready_ok!(client.poll_ready());
        let call = tokio::spawn(client.call(post(API, ())));
        for &status in statuses {
            let (_, response) = inner.next_request().await.unwrap();
            inner.allow(0);
            response.send_response(answer(status));
            sleep(secs(1)).await;
            assert_pending!(inner.poll_request());
            inner.allow(1);
        }
        assert_eq!(call.await.unwrap().unwrap().status(), 200);
    }

    // An error of `poll_ready` ends a call that is waiting for its second attempt, too.
    assert_ready_ok!(client.poll_ready());
    let call = tokio::spawn(client.call(post(API, ())));
    let (_, response) = inner.next_request().await.unwrap();
    inner.send_error(BoxError::from("closed"));
    response.send_response(answer(401));
    assert_eq!(call.await.unwrap().unwrap_err().to_string(), "closed");
}

#[tokio::test(start_paused = true)]
async fn a_queue_that_outlasts_tokens_loses_calls_only_if_it_is_below_the_layer() {
    for (buffer, is_below, loses_calls) in
        [(32, true, false), (256, true, true), (256, false, false)]
    {
        let rig = Rig::with_lifetime(300);
        let queue = ServiceBuilder::new().buffer(buffer).rate_limit(1, secs(1));
        let client = if is_below {
            InProcess::new(rig.layer.layer(queue.service(rig.provider.in_process())))
        } else {
            InProcess::new(queue.service(rig.client()))
        };
        let responses = join_all((0..1000).map(|_| client.clone().oneshot(get(API)))).await;
        let lost = responses.iter().filter(|it| it.as_ref().unwrap().status() == 401).count();
        assert_eq!(lost > 0, loses_calls, "{lost} lost with {buffer}; below: {is_below}");
    }
}
