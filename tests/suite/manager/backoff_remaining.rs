//! `Error::backoff_remaining`.

use std::time::Duration;

use tokio::time::sleep;
use tower_oauth::{ErrorKind, TokenManager, TokenSource, source_fn};

use crate::fixture::{memory_store::*, *};

fn rate_limited(seconds: u64) -> Answer {
    Answer::new(429, "").header("retry-after", seconds.to_string())
}

#[tokio::test(start_paused = true)]
async fn it_counts_down_and_the_next_call_after_it_reaches_the_server() {
    let rig = Rig::with(|builder| builder.fetch_attempts(1));
    rig.provider.state().outage = Some(Answer::new(503, ""));
    for failures in 1..=8 {
        let backoff = rig.call("/").await.unwrap_err().backoff_remaining().unwrap();
        assert_eq!(rig.provider.token_requests(), failures);
        sleep(millis(500)).await;
        for error in [rig.call("/").await.unwrap_err(), rig.tokens.token().await.unwrap_err()] {
            assert_eq!(error.backoff_remaining(), Some(backoff - millis(500)));
        }
        sleep(backoff - millis(500)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn retry_after_stays_what_the_server_said() {
    let rig = Rig::new();
    rig.provider.answer_next(rate_limited(3600));
    for left in [900, 800] {
        let error = rig.call("/").await.unwrap_err();
        assert_eq!(error.retry_after(), Some(secs(3600)));
        assert_eq!(error.backoff_remaining(), Some(secs(left)));
        sleep(secs(100)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_is_polled_after_the_fetch_has_failed_gets_what_is_left() {
    for (backoff, left) in [(secs(5), millis(4500)), (millis(100), Duration::ZERO)] {
        let rig = Rig::with(|builder| builder.backoff(backoff, backoff));
        rig.provider.answer_next(rate_limited(backoff.as_secs()));
        let mut call = Box::pin(rig.tokens.token());
        assert!(futures_util::FutureExt::now_or_never(&mut call).is_none());
        sleep(millis(500)).await;
        assert_eq!(call.await.unwrap_err().backoff_remaining(), Some(left));
    }
}

#[tokio::test(start_paused = true)]
async fn it_is_set_when_a_refused_token_cannot_be_replaced() {
    let rig = Rig::stale().await;
    rig.provider.answer_next(rate_limited(60));
    assert_eq!(rig.call("/").await.unwrap_err().backoff_remaining(), Some(secs(60)));
}

#[tokio::test(start_paused = true)]
async fn it_is_set_for_a_wait_that_another_process_was_told() {
    let fleet = Fleet::new();
    fleet.provider.answer_next(rate_limited(60));
    fleet.process().call("/").await.unwrap_err();
    sleep(secs(20)).await;
    let process = fleet.process();
    let left = process.call("/").await.unwrap_err().backoff_remaining().unwrap();
    assert!(left.abs_diff(secs(40)) <= millis(1), "{left:?}");
    sleep(left).await;
    assert_eq!(process.call("/").await.unwrap(), 200);
}

#[tokio::test(start_paused = true)]
async fn it_is_none_without_a_manager_and_while_the_fetch_goes_on() {
    let provider = Provider::new();
    provider.answer_next(rate_limited(60));
    let error = oauth(&provider).build().unwrap().fetch().await.unwrap_err();
    assert_eq!(error.backoff_remaining(), None);

    // A sign-in's refresh outlasts its callers. The backoff before it has ended.
    let tokens = manager(oauth(&provider).refresh_token("first"));
    provider.state().script.extend([rate_limited(1), Answer::Silence]);
    sleep(tokens.token().await.unwrap_err().backoff_remaining().unwrap()).await;
    let error = tokens.token().await.unwrap_err();
    assert_eq!((error.kind(), error.backoff_remaining()), (ErrorKind::Timeout, None));
}

#[tokio::test(start_paused = true)]
async fn an_error_from_another_manager_does_not_bring_that_managers_backoff() {
    let inner = Rig::new();
    inner.provider.answer_next(rate_limited(60));
    let token = move || {
        let tokens = inner.tokens.clone();
        async move { tokens.token().await }
    };
    let outer = TokenManager::builder(source_fn(token.clone())).max_retry_after(secs(5));
    let error = outer.clock(TestClock::new()).build().token().await.unwrap_err();
    assert_eq!(error.backoff_remaining(), Some(secs(5)));

    #[cfg(feature = "pool")]
    {
        use futures_util::TryFutureExt;

        let factory = move |()| token().map_ok(|_| Rig::new().tokens);
        let error = tower_oauth::TokenPool::builder(factory).build().get(()).await.unwrap_err();
        assert_eq!(error.backoff_remaining(), None);
    }
}

#[test]
fn blocking_token_gives_what_is_left_after_it_has_waited_for_the_callback() {
    let (provider, clock) = (Provider::new(), runtimes::HandSet::default());
    // The reply has no access token, but its refresh token must still be saved.
    provider.answer_next(Answer::new(200, r#"{"refresh_token":"next"}"#));
    let time = clock.0.clone();
    let save = move |_| {
        let time = time.clone();
        async move {
            sleep(millis(50)).await;
            *time.lock().unwrap() += secs(60);
            Ok::<_, tower::BoxError>(())
        }
    };
    let tokens = users::signed_in_builder(&provider).on_refresh_token(save).clock(clock).build();
    assert_eq!(tokens.blocking_token().unwrap_err().backoff_remaining(), Some(Duration::ZERO));
}
