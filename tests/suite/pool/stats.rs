//! What an operator sees of a pool's token requests.

use std::future::ready;

use tokio::time::sleep;
use tower::{Layer, ServiceExt};
use tower_oauth::{Error, OAuthLayer, TokenManager, TokenPool};
use tracing::Instrument;

use crate::fixture::{logs::Log, memory_store::Fleet, pools::pool_on, *};

fn counts(pool: &TokenPool<u32>) -> (u64, u64) {
    let stats = pool.stats();
    (stats.fetches, stats.failures)
}

#[tokio::test(start_paused = true)]
async fn a_renewal_that_fails_is_counted_before_any_call_fails() {
    let provider = Provider::new();
    provider.state().lifetime = secs(1000);
    let pool = pool_on(&provider, |manager| manager).capacity(10).build();
    token(&pool, 1).await.unwrap();
    assert_eq!(counts(&pool), (1, 0));

    provider.state().outage = Some(Answer::new(503, ""));
    sleep(secs(850)).await;
    token(&pool, 1).await.unwrap();
    pool.flush().await;
    assert_eq!((counts(&pool), provider.token_requests()), ((4, 3), 4));
}

#[tokio::test(start_paused = true)]
async fn the_counts_outlive_eviction_and_removal() {
    let provider = Provider::new();
    let pool = pool_on(&provider, |manager| manager).capacity(2).build();
    provider.answer_next(Answer::new(400, ""));
    for key in 0..20 {
        assert_eq!(token(&pool, key).await.is_ok(), key > 0);
    }
    assert!(pool.stats().evictions >= 17);
    assert_eq!(counts(&pool), (20, 1));

    let removed = pool.remove(&19).unwrap();
    assert_eq!(counts(&pool), (20, 1));
    removed.invalidate();
    removed.token().await.unwrap();
    drop(removed);
    assert_eq!(counts(&pool), (21, 1));
}

#[tokio::test(start_paused = true)]
async fn fetches_from_before_a_manager_joined_are_counted_once() {
    let provider = Provider::new();
    provider.answer_next(Answer::Reset);
    let tokens: TokenManager = manager(oauth(&provider));
    tokens.token().await.unwrap();
    let pool = TokenPool::builder(move |_| ready(Ok::<_, Error>(tokens.clone()))).build();
    for _ in 0..2 {
        token(&pool, 1).await.unwrap();
        assert_eq!(counts(&pool), (2, 1));
        pool.remove(&1).unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_span_around_the_call_names_the_tenant_of_a_failed_renewal() {
    let provider = Provider::new();
    provider.state().lifetime = secs(1000);
    let pool = pool_on(&provider, |manager| manager).capacity(10).build();
    token(&pool, 7).await.unwrap();
    provider.state().outage = Some(Answer::new(503, ""));
    sleep(secs(850)).await;

    let log = Log::capture();
    let mut request = get(API);
    request.extensions_mut().insert(7_u32);
    let call = OAuthLayer::pooled(pool.clone()).layer(provider.in_process()).oneshot(request);
    call.instrument(tracing::warn_span!("call", tenant = 7)).await.unwrap();
    pool.flush().await;
    let text = log.text();
    let warning = text.lines().find(|line| line.contains("WARN")).unwrap();
    assert_says(&warning, &["tenant=7", "could not get a token"]);
}

#[tokio::test(start_paused = true)]
async fn a_span_around_the_call_names_the_tenant_of_a_failed_factory() {
    let log = Log::capture();
    let pool = TokenPool::builder(|_| ready(Err::<TokenManager, _>("no such tenant"))).build();
    token(&pool, 7).instrument(tracing::warn_span!("call", tenant = 7)).await.unwrap_err();
    assert_says(&log.text(), &["tenant=7", "no such tenant"]);
    assert_eq!(counts(&pool), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_secret_that_cannot_be_read_counts_as_a_failure_with_or_without_a_pool_or_a_store() {
    for has_store in [false, true] {
        let fleet = Fleet::new();
        let make = move || {
            let vault = || ready(Err::<String, _>("the vault is down"));
            let tokens = TokenManager::builder(
                oauth(&fleet.provider).credentials_with(ID, vault).build().unwrap(),
            );
            if has_store { tokens.store(fleet.store.clone()).build() } else { tokens.build() }
        };
        let alone = make();
        alone.token().await.unwrap_err();
        assert_eq!((alone.stats().fetches, alone.stats().failures), (1, 1));

        let pool = TokenPool::builder(move |_| ready(Ok::<_, Error>(make()))).build();
        token(&pool, 1).await.unwrap_err();
        assert_eq!(counts(&pool), (1, 1));
    }
}
