//! When a renewal starts, who waits for it, and what it costs of the budget.

use std::{
    sync::{Arc, Mutex, mpsc},
    thread,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use futures_util::FutureExt;
use http::Request;
use http_body_util::Full;
use tokio::{
    runtime::Handle,
    time::{Instant, sleep},
};
use tower::{BoxError, Layer, ServiceExt, service_fn};
use tower_oauth::{Clock, OAuthLayer, TokenManager};

use crate::fixture::{logs::Log, memory_store::Fleet, *};

/// A failure that ends a fetch at its first attempt, and pauses the next for 20 s.
fn rate_limit() -> Answer {
    Answer::new(429, "").header("retry-after", "20")
}

/// Has `times` requests refused, each followed by one that is accepted.
async fn refuse_now_and_then(rig: &Rig, times: usize) {
    for _ in 0..times {
        assert_eq!(rig.call("/broken").await.unwrap(), 401);
        rig.accepted_token().await;
    }
}

#[tokio::test(start_paused = true)]
async fn refusals_with_acceptances_between_them_get_three_renewals_and_one_more_after_31_s() {
    let rig = Rig::new();
    for (pause, renewals) in [(0, 3), (30, 3), (1, 4)] {
        sleep(secs(pause)).await;
        refuse_now_and_then(&rig, 20).await;
        assert_eq!(rig.provider.token_requests(), 1 + renewals);
        assert_eq!(rig.tokens.stats().refused_tokens, renewals as u64);
    }
}

#[tokio::test(start_paused = true)]
async fn a_cured_refusal_gives_back_its_own_renewal_and_no_other() {
    let rig = Rig::new();
    refuse_now_and_then(&rig, 2).await;
    rig.provider.revoke_access_tokens();
    assert_eq!(rig.accepted_token().await, "at-4");
    refuse_now_and_then(&rig, 20).await;
    assert_eq!(rig.accepted_token().await, "at-5");
}

#[tokio::test(start_paused = true)]
async fn keeping_a_refused_token_is_one_warning() {
    let (rig, log) = (Rig::new(), Log::capture());
    for (refusals, warnings) in [(3, 0), (1, 1), (10, 1)] {
        refuse_now_and_then(&rig, refusals).await;
        assert_eq!(log.text().matches("keeping this one").count(), warnings);
    }
}

#[tokio::test(start_paused = true)]
async fn a_ceiling_that_has_only_just_filled_up_is_reported_again() {
    let (rig, log) = (Rig::with(|builder| builder.renewal_ceiling(1, secs(5))), Log::capture());
    for warnings in [1, 2] {
        refuse_now_and_then(&rig, 2).await;
        assert_eq!(log.text().matches("their ceiling").count(), warnings);
        sleep(secs(5)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_token_that_is_due_when_it_is_refused_is_replaced_even_at_the_ceiling() {
    // The token is due when the request is sent, or becomes so before the answer.
    for (age, api_latency) in [(85, 0), (65, 20)] {
        let rig = Rig::with(|builder| builder.renewal_ceiling(1, secs(3600)));
        rig.provider.state().lifetime = secs(100);
        refuse_now_and_then(&rig, 2).await;
        sleep(secs(age)).await;
        rig.provider.revoke_access_tokens();
        rig.provider.state().latency = secs(1);
        let api = service_fn(|request: Request<Full<Bytes>>| async {
            sleep(secs(api_latency)).await;
            rig.provider.clone().handle(request).await
        });
        let response = rig.layer.layer(api).oneshot(get(API)).await.unwrap();
        assert_eq!(body_of(response).await, "at-3", "at {age} s");
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_token_that_was_handed_back_is_replaced_a_second_later() {
    let rig = Rig::stale().await;
    rig.provider.answer_next(Answer::new(200, r#"{"access_token":"at-1"}"#));
    for (pause, status, token_requests) in [(0, 401, 2), (999, 401, 2), (1, 200, 3)] {
        sleep(millis(pause)).await;
        assert_eq!(rig.call("/").await.unwrap(), status);
        assert_eq!(rig.provider.token_requests(), token_requests);
    }
}

#[tokio::test(start_paused = true)]
async fn while_a_refused_token_is_replaced_new_requests_wait_up_to_3_s() {
    // At 800 s, the refused request has itself started a renewal in the background.
    for age in [0, 800] {
        for (latency, expected, wait) in [(2, "at-2", 2), (5, "at-1", 3)] {
            let rig = Rig::with_lifetime(1000);
            rig.accepted_token().await;
            sleep(secs(age)).await;
            rig.provider.state().latency = secs(latency);
            assert_eq!(rig.call_once("/broken").await, 401);

            let start = Instant::now();
            let call = async || (rig.accepted_token().await, start.elapsed());
            let (first, second) = tokio::join!(call(), call());
            assert_eq!(first, (expected.into(), secs(wait)), "at {age} s");
            assert_eq!(second, first, "at {age} s");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_token_is_replaced_in_the_background_when_the_pause_ends() {
    let rig = Rig::new();
    rig.accepted_token().await;
    rig.provider.answer_next(rate_limit());
    rig.call("/broken").await.unwrap_err();
    rig.provider.state().latency = millis(500);
    for (pause, expected) in [(19, "at-1"), (1, "at-1"), (1, "at-2")] {
        sleep(secs(pause)).await;
        assert_eq!(rig.accepted_token().await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn near_expiry_a_request_waits_3_s_or_half_of_the_time_left() {
    for (left, wait) in [(9, 3), (4, 2), (2, 1)] {
        let rig = Rig::in_outage(100, Answer::Silence).await;
        sleep(secs(100 - left)).await;
        let start = Instant::now();
        assert_eq!(rig.accepted_token().await, "at-1");
        assert_eq!(start.elapsed(), secs(wait), "with {left} s left");
    }
}

#[tokio::test(start_paused = true)]
async fn a_token_that_arrives_expired_goes_out_with_the_request_that_waited_for_it() {
    let rig = Rig::with_lifetime(1);
    rig.provider.state().latency = secs(2);
    let client = rig.layer.layer(service_fn(|request: Request<()>| async move {
        Ok::<_, BoxError>(reply(200, bearer(request.headers()).unwrap().to_owned()))
    }));
    for expected in ["at-1", "at-2"] {
        let response = finishes(client.clone().oneshot(post(API, ()))).await.unwrap();
        assert_eq!(body_of(response).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_token_that_arrives_after_revoke_was_called_is_never_handed_out() {
    let rig = Rig::new();
    rig.provider.state().latency = secs(1);
    tokio::time::timeout(millis(500), rig.tokens.token()).await.unwrap_err();

    // Asking at each log line stands for another thread that asks between the worker's steps.
    let (tokens, answers) = (rig.tokens.clone(), Arc::new(Mutex::new(Vec::new())));
    let seen = answers.clone();
    let ask = move || {
        let token = tokens.token().now_or_never().and_then(Result::ok);
        seen.lock().unwrap().push(token.map(|token| token.secret().to_owned()));
        std::io::sink()
    };
    // It keeps tests on other threads from turning the events off.
    let _log = Log::capture();
    let _guard =
        tracing::subscriber::set_default(tracing_subscriber::fmt().with_writer(ask).finish());

    rig.tokens.revoke().await.unwrap();
    let answers = answers.lock().unwrap();
    assert!(!answers.is_empty() && answers.iter().all(Option::is_none), "{answers:?}");
}

/// A process with `at-1`, whose record shows a refresh that another process began and never saved.
async fn behind_a_dead_holders_claim() -> Rig {
    let fleet = Fleet::new();
    let process = fleet.signed_in();
    process.accepted_token().await;
    let claim = r#"{"claimed_by":7,"claimed_until_ms":1,"#;
    fleet.store.replace_record(&fleet.store.record().replacen('{', claim, 1));
    process
}

#[tokio::test(start_paused = true)]
async fn a_dead_holders_claim_is_passed_over_two_longest_pauses_before_expiry() {
    for (left, grants) in [(61, &["first"][..]), (60, &["first", "rt-1"])] {
        let process = behind_a_dead_holders_claim().await;
        sleep(process.tokens.stats().expires_in.unwrap() - secs(left)).await;
        assert_eq!(process.accepted_token().await, "at-1");
        process.tokens.flush().await;
        assert_eq!(process.provider.grants(), grants, "with {left} s left");
    }
}

#[tokio::test(start_paused = true)]
async fn a_dead_holders_claim_does_not_keep_a_refused_token_in_use() {
    let process = behind_a_dead_holders_claim().await;
    process.provider.revoke_access_tokens();
    assert_eq!(process.accepted_token().await, "at-2");
}

#[tokio::test(start_paused = true)]
async fn the_span_of_a_fetch_gives_its_reason() {
    let rig = Rig::with_lifetime(100);
    let assert_fetches_for = async |reason: &str| {
        let log = Log::capture();
        rig.accepted_token().await;
        rig.tokens.flush().await;
        assert_says(&log.text(), &["oauth.fetch", &format!("reason={reason:?}")]);
    };
    assert_fetches_for("no token").await;
    sleep(secs(85)).await;
    assert_fetches_for("renewal").await;
    sleep(secs(100)).await;
    assert_fetches_for("expired").await;
    rig.provider.revoke_access_tokens();
    assert_fetches_for("refused").await;
    rig.tokens.invalidate();
    assert_fetches_for("invalidated").await;
}

type Hook = Box<dyn FnOnce() + Send>;

/// Runs the hook, if one is set, in its next reading.
struct HookedClock(TestClock, Arc<Mutex<Option<Hook>>>);

impl Clock for HookedClock {
    fn monotonic(&self) -> Duration {
        let hook = self.1.lock().unwrap().take();
        if let Some(hook) = hook {
            hook();
        }
        self.0.monotonic()
    }

    fn wall(&self) -> SystemTime {
        self.0.wall()
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_that_neither_waits_nor_starts_a_renewal_takes_no_lock() {
    let (provider, clock, hook) = (Provider::new(), TestClock::new(), Arc::default());
    let tokens = TokenManager::builder(oauth(&provider).build().unwrap())
        .clock(HookedClock(clock.clone(), Arc::clone(&hook)))
        .build();
    let rig = Rig { layer: OAuthLayer::new(tokens.clone()), provider, clock, tokens };
    let assert_no_lock = async |expected: &str, when: &str| {
        // The first request may have to start a renewal, or wait for one.
        rig.accepted_token().await;
        sleep(millis(1)).await;

        // `stats` reads the clock under the manager's lock, so the hook keeps that locked.
        let ((locked, is_locked), (answered, is_answered)) = (mpsc::channel(), mpsc::channel());
        *hook.lock().unwrap() = Some(Box::new(move || {
            locked.send(()).unwrap();
            let _ = is_answered.recv_timeout(PATIENCE);
        }));
        let (tokens, runtime) = (rig.tokens.clone(), Handle::current());
        let holder = thread::spawn(move || {
            let _paused_time = runtime.enter();
            tokens.stats()
        });
        is_locked.recv().unwrap();
        assert_eq!(rig.accepted_token().await, expected, "{when}");
        assert!(answered.send(()).is_ok(), "it waited for the lock {when}");
        holder.join().unwrap();
    };
    assert_no_lock("at-1", "with a fresh token").await;

    sleep(secs(80_000)).await;
    rig.provider.state().latency = secs(5);
    rig.provider.answer_next(rate_limit());
    assert_no_lock("at-1", "during a renewal").await;
    sleep(secs(5)).await;
    assert_no_lock("at-1", "in the pause after a failed renewal").await;
    sleep(secs(20)).await;
    assert_no_lock("at-1", "during the next renewal").await;
    sleep(secs(5)).await;

    assert_eq!(rig.call_once("/broken").await, 401);
    assert_no_lock("at-2", "after the wait for a refused token's successor").await;
}
