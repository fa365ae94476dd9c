//! `TokenPool::remove`, and factory calls that are given up.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use futures_util::future::join;
use tokio::time::{sleep, timeout};
use tower::{BoxError, Layer, ServiceExt, service_fn};
use tower_oauth::{OAuthLayer, TokenPool};

use crate::fixture::{
    memory_store::*,
    pools::{SignedIn, pool_on},
    *,
};

#[tokio::test(start_paused = true)]
async fn a_second_remove_still_lets_the_flight_of_the_first_manager_end() {
    let user = SignedIn::removed_in_mid_flight().await;
    user.pool.remove(&0);
    let _ = token(&user.pool, 0).await;
    sleep(secs(60)).await;
    user.assert_is_still_signed_in();
}

#[tokio::test(start_paused = true)]
async fn flush_waits_for_a_removed_manager_whose_key_is_asked_for_again() {
    let user = SignedIn::removed_in_mid_flight().await;
    user.pool.flush().await;
    user.assert_is_still_signed_in();
}

#[tokio::test(start_paused = true)]
async fn a_request_under_way_at_remove_does_not_send_a_spent_refresh_token() {
    let user = SignedIn::new();
    token(&user.pool, 0).await.unwrap();
    let provider = user.provider.clone();
    let slow_api = service_fn(move |request| {
        let api = provider.in_process();
        async move {
            sleep(secs(2)).await;
            api.oneshot(request).await
        }
    });
    let mut request = get(API);
    request.extensions_mut().insert(0_u32);
    let under_way = OAuthLayer::pooled(user.pool.clone()).layer(slow_api).oneshot(request);
    let _ = join(under_way, async {
        sleep(secs(1)).await;
        user.pool.remove(&0);
        let _ = token(&user.pool, 0).await;
        // As at a server where a refresh ends the access token before it.
        user.provider.state().access_tokens.remove("at-1");
    })
    .await;
    sleep(secs(60)).await;
    user.assert_is_still_signed_in();
}

#[tokio::test(start_paused = true)]
async fn flush_waits_for_a_removed_manager() {
    let user = SignedIn::new();
    user.provider.state().latency = secs(5);
    timeout(millis(10), token(&user.pool, 0)).await.unwrap_err();
    user.pool.remove(&0);
    user.pool.flush().await;
    user.assert_is_still_signed_in();
}

#[tokio::test(start_paused = true)]
async fn what_the_factory_read_before_remove_is_not_used() {
    let (provider, version) = (Provider::new(), Arc::<AtomicUsize>::default());
    let (server, current) = (provider.clone(), version.clone());
    let pool = TokenPool::builder(move |_| {
        let oauth = oauth(&server).param("version", current.load(Relaxed).to_string());
        async move {
            sleep(secs(1)).await;
            Ok::<_, BoxError>(manager(oauth))
        }
    });
    let pool = pool.build();
    timeout(millis(10), pool.get(0)).await.unwrap_err();
    version.store(1, Relaxed);
    pool.remove(&0);
    sleep(secs(2)).await;
    token(&pool, 0).await.unwrap();
    assert_eq!(provider.last_token_request().field("version").unwrap(), "1");
}

#[tokio::test(start_paused = true)]
async fn removed_keys_do_not_fill_the_pool_while_the_store_is_down() {
    let store = Memory::default();
    store.contents().health = Health::Down;
    let pool = pool_on(&Provider::new(), move |it| it.store(store.clone())).capacity(4).build();
    for key in 0..4 {
        token(&pool, key).await.unwrap();
        pool.remove(&key);
    }
    sleep(secs(7200)).await;
    let stats = pool.stats();
    token(&pool, 4).await.unwrap_or_else(|error| panic!("{error}; {stats:?}"));
}

#[test]
fn a_factory_call_on_a_runtime_that_stands_still_is_given_up() {
    let (provider, still) = (Provider::new(), paused_runtime());
    let pool = TokenPool::builder(move |_: u32| {
        let oauth = oauth(&provider);
        async move {
            sleep(secs(1)).await;
            Ok::<_, BoxError>(manager(oauth))
        }
    });
    let pool = pool.build();
    still.block_on(async { timeout(millis(10), pool.get(0)).await.unwrap_err() });
    paused_runtime().block_on(async {
        for _ in 0..10 {
            let _ = pool.get(0).await;
            sleep(secs(600)).await;
        }
        pool.get(0).await.unwrap();
    });
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_times_out_does_not_make_the_pool_forget_the_removed_manager() {
    let user = SignedIn::new();
    user.provider.state().latency = secs(50);
    timeout(millis(10), token(&user.pool, 0)).await.unwrap_err();
    user.pool.remove(&0);
    user.pool.get(0).await.unwrap_err();
    let _ = token(&user.pool, 0).await;
    sleep(secs(200)).await;
    assert_eq!(user.provider.grants(), ["first"]);
    user.assert_is_still_signed_in();
}
