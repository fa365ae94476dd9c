//! The token for code that cannot await.

use tokio::{runtime::Runtime, task, time::sleep};
use tower_oauth::{ErrorKind, OAuthClient, TokenManager};

use crate::fixture::{
    runtimes::{HandSet, blocks_after_an_async_fetch},
    *,
};

#[tokio::test(start_paused = true)]
async fn current_never_waits_and_starts_what_is_due() {
    let rig = Rig::with_lifetime(100);
    rig.provider.state().latency = secs(1);
    // Cold, fresh, in the last stretch, renewed, expired, and fetched again.
    for (pause, expected) in [
        (0, None),
        (2, Some("at-1")),
        (93, Some("at-1")),
        (2, Some("at-2")),
        (100, None),
        (2, Some("at-3")),
    ] {
        sleep(secs(pause)).await;
        assert_eq!(rig.tokens.current().as_ref().map(|token| token.secret()), expected);
    }
    rig.tokens.invalidate();
    assert!(rig.tokens.current().is_none());
}

#[test]
fn without_a_runtime_current_fetches_and_renews_in_the_background() {
    let (provider, clock) = (Provider::new(), HandSet::default());
    let tokens =
        TokenManager::builder(oauth(&provider).build().unwrap()).clock(clock.clone()).build();
    for expected in ["at-1", "at-2"] {
        assert!(tokens.current().is_none());
        block_until(|| tokens.current().is_some_and(|token| token.secret() == expected));
        *clock.0.lock().unwrap() += secs(90_000);
    }
    assert_eq!(provider.token_requests(), 2);
}

#[test]
fn threads_with_no_runtime_share_one_fetch_and_leave_no_renewal_half_done() {
    let (servers, provider, clock) = (Runtime::new().unwrap(), Provider::new(), HandSet::default());
    provider.state().latency = millis(20);
    provider.state().refresh_tokens.insert("first".into());
    let server = servers.block_on(provider.serve());
    let oauth = OAuthClient::builder(server.url("/oauth/token")).credentials(ID, SECRET);
    let tokens = TokenManager::builder(oauth.refresh_token("first").build().unwrap())
        .clock(clock.clone())
        .build();
    for round in 1..=3 {
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| tokens.blocking_token().unwrap());
            }
        });
        assert_eq!(tokens.current().unwrap().secret(), format!("at-{round}"));
        *clock.0.lock().unwrap() += secs(80_000);
    }
    assert_eq!(provider.grants(), ["first", "rt-1", "rt-2"]);

    provider.state().secret = Some("another".into());
    assert_eq!(tokens.blocking_token().unwrap().secret(), "at-3");
    tokens.invalidate();
    assert_eq!(tokens.blocking_token().unwrap_err().kind(), ErrorKind::Rejected);
}

#[test]
fn blocking_is_an_error_in_an_async_task_and_fine_where_tokio_allows_it() {
    let new = || TokenManager::new(oauth(&Provider::new()).build().unwrap());
    for runtime in [Runtime::new().unwrap(), paused_runtime()] {
        runtime.block_on(async {
            let warm = new();
            warm.token().await.unwrap();
            for tokens in [new(), warm] {
                assert_says(&tokens.blocking_token().unwrap_err(), &["in an async task"]);
                assert!(task::coop::has_budget_remaining());
                assert!(
                    task::spawn(async move { tokens.blocking_token().is_err() }).await.unwrap()
                );
            }
            task::spawn_blocking(move || new().blocking_token()).await.unwrap().unwrap();
            task::coop::unconstrained(async { new().blocking_token() }).await.unwrap();
        });
        let _inside = runtime.enter();
        new().blocking_token().unwrap();
    }
    Runtime::new()
        .unwrap()
        .block_on(async { task::block_in_place(|| new().blocking_token()) })
        .unwrap();
}

#[test]
fn blocking_token_works_beside_an_idle_runtime() {
    blocks_after_an_async_fetch(|oauth| oauth);
}
