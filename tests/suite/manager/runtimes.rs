//! Runtimes that stand still, come and go, or are somebody else's.

use std::{
    pin::pin,
    sync::{Arc, Mutex},
};

use futures_util::FutureExt;
use tokio::{
    runtime::{Builder, Runtime},
    time::sleep,
};
use tower::BoxError;
use tower_oauth::{ErrorKind, OAuthClient, TokenManager};

use crate::fixture::{
    runtimes::{HandSet, block_on},
    users::signed_in_builder,
    *,
};

fn signed_in_provider() -> Provider {
    let provider = Provider::new();
    provider.state().refresh_tokens.insert("first".into());
    provider
}

#[test]
fn a_reply_that_waits_in_the_socket_of_an_idle_runtime_is_read() {
    for grant in ["first", CLIENT_CREDENTIALS] {
        let (servers, provider) = (Runtime::new().unwrap(), signed_in_provider());
        provider.state().latency = millis(100);
        let server = servers.block_on(provider.serve());
        let oauth = OAuthClient::builder(server.url("/oauth/token")).credentials(ID, SECRET);
        let oauth = if grant == "first" { oauth.refresh_token(grant) } else { oauth };
        let tokens = TokenManager::new(oauth.build().unwrap());

        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            assert!(tokens.token().now_or_never().is_none());
            while provider.token_requests() == 0 {
                sleep(millis(1)).await;
            }
            tokio::time::pause();
        });
        // An hour passes in which no task runs.
        let inside = runtime.enter();
        assert!(tokio::time::advance(secs(3600)).now_or_never().is_none());
        tokio::time::resume();
        drop(inside);

        assert_eq!(runtime.block_on(tokens.token()).unwrap().secret(), "at-1");
        assert_eq!(provider.grants(), [grant]);
    }
}

#[test]
fn a_stalled_rotation_is_given_long_but_not_for_ever() {
    let provider = signed_in_provider();
    provider.answer_next(Answer::Silence);
    let tokens = TokenManager::new(oauth(&provider).refresh_token("first").build().unwrap());
    let (idle, other) = (paused_runtime(), paused_runtime());
    idle.block_on(async { tokio::time::timeout(millis(1), tokens.token()).await.unwrap_err() });
    other.block_on(async {
        for _ in 0..11 {
            assert_eq!(tokens.token().await.unwrap_err().kind(), ErrorKind::Interrupted);
            assert_eq!(provider.token_requests(), 1);
        }
        assert_eq!(tokens.token().await.unwrap().secret(), "at-1");
    });
}

#[test]
fn with_a_runtime_for_each_call_only_one_renewal_is_cut_short() {
    let (provider, clock) = (signed_in_provider(), HandSet::default());
    let oauth = oauth(&provider).refresh_token("first").build().unwrap();
    let tokens = TokenManager::builder(oauth).clock(clock.clone()).build();
    let call = || {
        paused_runtime().block_on(async {
            let token = tokens.token().await.unwrap();
            sleep(millis(10)).await;
            token.secret().to_owned()
        })
    };
    call();
    *clock.0.lock().unwrap() = secs(80_000);
    provider.answer_next(Answer::Silence);
    provider.state().latency = secs(5);
    assert_eq!(call(), "at-1");
    assert!((0..19).all(|_| call() == "at-2"));
    assert_eq!(provider.grants(), ["first", "rt-1", "rt-1"]);
}

#[test]
fn with_a_runtime_of_its_own_callers_can_be_anywhere() {
    let (runtime, provider) = (Runtime::new().unwrap(), Provider::new());
    provider.state().latency = millis(5);
    let builder = || TokenManager::builder(oauth(&provider).build().unwrap());
    let tokens = builder().runtime(runtime.handle().clone()).build();
    assert_eq!(block_on(tokens.token()).unwrap().secret(), "at-1");

    tokens.invalidate();
    let without_timers = || Builder::new_current_thread().build().unwrap();
    let cannot_answer = provider.state();
    assert!(without_timers().block_on(async { tokens.token().now_or_never() }).is_none());
    drop(cannot_answer);
    assert_eq!(without_timers().block_on(tokens.token()).unwrap().secret(), "at-2");
    block_on(tokens.revoke()).unwrap();
    block_on(tokens.flush());

    drop(runtime);
    assert_says(&block_on(tokens.token()).unwrap_err(), &["runtime stopped"]);

    let idle = paused_runtime();
    let tokens = builder().runtime(idle.handle().clone()).fetch_timeout(millis(20)).build();
    // The worker is started first, so that it has stood still for the whole of the caller's wait.
    assert!(tokens.current().is_none());
    assert_says(&block_on(tokens.token()).unwrap_err(), &["not running"]);
}

#[test]
fn flush_on_a_second_runtime_delivers_what_an_idle_one_has_left() {
    let (provider, saved) = (Provider::new(), Arc::new(Mutex::new(Vec::new())));
    let database = saved.clone();
    let save = move |token| {
        let database = database.clone();
        async move {
            sleep(millis(50)).await;
            database.lock().unwrap().push(token);
            Ok::<_, BoxError>(())
        }
    };
    let tokens = signed_in_builder(&provider).on_refresh_token(save).build();
    let (idle, other) = (paused_runtime(), paused_runtime());
    idle.block_on(tokens.token()).unwrap();
    other.block_on(tokens.flush());
    assert_eq!(*saved.lock().unwrap(), ["rt-1"]);
}

#[test]
fn a_refresh_token_whose_reply_was_not_read_is_not_sent_again_if_another_grant_will_do() {
    let provider = Provider::new();
    let tokens = TokenManager::new(oauth(&provider).build().unwrap());
    paused_runtime().block_on(tokens.token()).unwrap();
    tokens.invalidate();
    provider.state().latency = secs(1);
    let cut_short = async { tokio::time::timeout(millis(10), tokens.token()).await };
    paused_runtime().block_on(cut_short).unwrap_err();
    paused_runtime().block_on(tokens.token()).unwrap();
    assert_eq!(provider.grants(), [CLIENT_CREDENTIALS, "rt-1", CLIENT_CREDENTIALS]);
}

/// An hour passes in which no task of this paused runtime runs.
fn stand_still(runtime: &Runtime) {
    let _inside = runtime.enter();
    assert!(tokio::time::advance(secs(3600)).now_or_never().is_none());
}

#[test]
fn a_connection_that_was_closed_while_the_runtime_stood_still_is_followed_by_another_attempt() {
    for grant in ["first", CLIENT_CREDENTIALS] {
        let (runtime, provider) = (paused_runtime(), signed_in_provider());
        provider.state().latency = millis(100);
        provider.answer_next(Answer::Reset);
        let oauth = oauth(&provider);
        let oauth = if grant == "first" { oauth.refresh_token(grant) } else { oauth };
        let tokens = TokenManager::new(oauth.build().unwrap());
        runtime.block_on(async {
            assert!(tokens.current().is_none());
            sleep(millis(10)).await;
        });
        stand_still(&runtime);
        assert_eq!(runtime.block_on(tokens.token()).unwrap().secret(), "at-1");
        assert_eq!(provider.grants(), [grant; 2]);
    }
}

#[test]
fn standing_still_between_two_attempts_takes_no_time_from_the_second() {
    let (runtime, provider) = (paused_runtime(), Provider::new());
    provider.answer_next(Answer::new(503, ""));
    let tokens = TokenManager::new(oauth(&provider).build().unwrap());
    runtime.block_on(async {
        assert!(tokens.current().is_none());
        sleep(millis(10)).await;
    });
    provider.state().latency = secs(8);
    stand_still(&runtime);
    assert_eq!(runtime.block_on(tokens.token()).unwrap().secret(), "at-1");
}

#[test]
fn standing_still_during_one_revocation_takes_no_time_from_the_next() {
    let (runtime, provider) = (paused_runtime(), Provider::new());
    let tokens = TokenManager::new(oauth(&provider).build().unwrap());
    runtime.block_on(tokens.token()).unwrap();
    provider.state().latency = millis(100);
    let mut revoke = pin!(tokens.revoke());
    runtime.block_on(async { tokio::time::timeout(millis(10), &mut revoke).await.unwrap_err() });
    stand_still(&runtime);
    runtime.block_on(revoke).unwrap();
}

#[test]
fn a_caller_that_stood_still_with_its_runtime_gets_its_token() {
    let (runtime, provider) = (paused_runtime(), Provider::new());
    provider.answer_next(Answer::new(503, ""));
    provider.state().latency = secs(1);
    let tokens = TokenManager::new(oauth(&provider).build().unwrap());
    let mut token = pin!(tokens.token());
    for _ in 0..2 {
        runtime.block_on(async { tokio::time::timeout(millis(10), &mut token).await.unwrap_err() });
        stand_still(&runtime);
    }
    assert_eq!(runtime.block_on(token).unwrap().secret(), "at-1");
}
