//! A pool whose servers are silent or rate-limiting, or that is flooded with bad keys.

use std::{
    future::ready,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};
use tower::{BoxError, Layer, ServiceExt};
use tower_oauth::{
    Error, ErrorKind, OAuthClient, OAuthLayer, TokenManager, TokenPool, TokenPoolBuilder,
    grant::TokenExchange,
};

use crate::fixture::{memory_store::*, *};

/// The index of a server, and a user of it.
type Key = (usize, u32);

#[derive(Clone, Default)]
struct Options {
    store: Option<Memory>,
    is_signed_in: bool,
}

fn pool_on(servers: &[&Provider], options: Options) -> TokenPoolBuilder<Key> {
    let (servers, clock): (Vec<Provider>, _) =
        (servers.iter().copied().cloned().collect(), TestClock::new());
    TokenPool::builder(move |(server, user): Key| {
        // Each tenant has a path of its own, which does not make it another server.
        let mut oauth = OAuthClient::builder(format!("https://auth{server}.test/oauth/{user}"))
            .credentials(ID, SECRET)
            .transport(servers[server].in_process());
        if options.is_signed_in {
            servers[server].state().refresh_tokens.insert(format!("first-{user}"));
            oauth = oauth.refresh_token(format!("first-{user}"));
        }
        let mut manager = TokenManager::builder(oauth.build().unwrap()).clock(clock.clone());
        if let Some(store) = &options.store {
            manager = manager.store(store.clone());
        }
        ready(Ok::<_, Error>(manager.build()))
    })
    .idle_timeout(secs(1_000_000))
}

fn in_outage(fault: Answer) -> Provider {
    let provider = Provider::new();
    provider.state().outage = Some(fault);
    provider
}

/// Starts a call through a layer, whose caller gives up after `patience` seconds.
fn spawn_call(pool: &TokenPool<Key>, key: Key, patience: u64) {
    let client = OAuthLayer::pooled(pool.clone()).layer(Provider::new().in_process());
    let mut request = get(API);
    request.extensions_mut().insert(key);
    tokio::spawn(timeout(secs(patience), client.oneshot(request)));
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_keys_that_get_no_token_evicts_none_that_has_one() {
    let garbage = Answer::new(400, r#"{"error":"invalid_request"}"#);
    for (fault, capacity) in [(Answer::Silence, 400), (garbage.clone(), 400), (garbage, 103)] {
        let provider = Provider::new();
        let pool = pool_on(&[&provider], Options::default());
        let pool = pool.capacity(capacity).concurrent_fetches(4).build();
        for user in 0..100 {
            token(&pool, (0, user)).await.unwrap();
        }
        provider.state().outage = Some(fault);
        for user in 100..1100 {
            spawn_call(&pool, (0, user), 5);
            sleep(millis(50)).await;
        }
        sleep(secs(5)).await;
        assert!(pool.stats().managers <= capacity + capacity / 16);
        let sent = provider.token_requests();
        for user in 0..100 {
            assert_eq!(token(&pool, (0, user)).await.unwrap().secret(), format!("at-{}", user + 1));
        }

        provider.state().outage = None;
        sleep(secs(600)).await;
        assert_eq!(provider.token_requests(), sent, "it fetched for callers who had left");
    }
}

#[tokio::test(start_paused = true)]
async fn a_queued_fetch_goes_on_for_a_caller_that_stays_or_a_key_that_has_a_token() {
    let provider = Provider::new();
    let pool = pool_on(&[&provider], Options::default()).concurrent_fetches(1).build();
    token(&pool, (0, 0)).await.unwrap();
    sleep(secs(80_000)).await;
    provider.state().latency = secs(5);
    spawn_call(&pool, (0, 1), 1);
    sleep(millis(1)).await;

    assert_eq!(token(&pool, (0, 0)).await.unwrap().secret(), "at-1");
    assert!(pool.get((0, 2)).await.unwrap().current().is_none());
    spawn_call(&pool, (0, 3), 1);
    spawn_call(&pool, (0, 4), 1);
    token(&pool, (0, 3)).await.unwrap();
    sleep(secs(60)).await;
    assert_eq!(provider.token_requests(), 5);

    // A fetch that was dropped is no failure, so its key is not held off.
    let dropped = pool.get((0, 4)).await.unwrap();
    assert_eq!((dropped.stats().fetches, dropped.stats().failures), (0, 0));
    dropped.token().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_silent_server_delays_only_those_of_its_own_keys_that_need_it() {
    let (failing, healthy, store) = (Provider::new(), Provider::new(), Memory::default());
    let options = Options { store: Some(store), ..Options::default() };
    let pool = pool_on(&[&failing, &healthy], options).build();
    token(&pool, (0, 1000)).await.unwrap();
    pool.remove(&(0, 1000));

    failing.state().outage = Some(Answer::Silence);
    (0..200).for_each(|user| spawn_call(&pool, (0, user), 600));
    sleep(secs(1)).await;
    assert_eq!(failing.token_requests(), 1 + 64);
    let start = Instant::now();
    token(&pool, (1, 0)).await.unwrap();
    assert_eq!(token(&pool, (0, 1000)).await.unwrap().secret(), "at-1");
    assert_eq!(start.elapsed(), secs(0));
}

#[tokio::test(start_paused = true)]
async fn a_silent_store_and_a_pause_between_attempts_use_up_no_turn() {
    let (provider, store, start) = (Provider::new(), Memory::default(), Instant::now());
    (store.contents().health, provider.state().latency) = (Health::Silent, millis(50));
    let pool = pool_on(&[&provider], Options { store: Some(store), ..Options::default() }).build();
    let tokens = join_all((0..1000).map(|user| token(&pool, (0, user)))).await;
    assert!(tokens.iter().all(Result::is_ok) && start.elapsed() < secs(3));

    let (provider, start) = (in_outage(Answer::new(503, "")), Instant::now());
    let pool = pool_on(&[&provider], Options::default()).concurrent_fetches(1).build();
    join_all((0..20).map(|user| token(&pool, (0, user)))).await;
    assert!(provider.token_requests() == 60 && start.elapsed() < secs(1));
}

#[tokio::test(start_paused = true)]
async fn a_limit_on_the_whole_client_causes_a_trickle_until_it_is_lifted() {
    let provider = in_outage(Answer::new(429, "").header("retry-after", "60"));
    provider.state().latency = millis(5);
    let pool = pool_on(&[&provider], Options::default()).build();
    let lift = async {
        sleep(secs(5)).await;
        provider.state().outage = None;
        (provider.token_requests(), Instant::now())
    };
    let calls = join_all((0..1000).map(|user| token(&pool, (0, user))));
    let (results, (limited, lifted_at)) = tokio::join!(calls, lift);
    assert!((64..=64 + 51).contains(&limited), "{limited}");
    // Only a key that was itself told to wait has failed.
    assert_eq!(results.iter().filter(|result| result.is_err()).count(), limited);
    assert!(lifted_at.elapsed() < millis(300));
}

#[tokio::test(start_paused = true)]
async fn a_limit_on_one_user_costs_the_others_no_call_and_no_pause() {
    let provider = Provider::new();
    provider.state().latency = millis(100);
    let pool = pool_on(&[&provider], Options::default()).build();
    provider.answer_next(Answer::new(429, "").header("retry-after", "60"));
    assert_eq!(token(&pool, (0, 0)).await.unwrap_err().kind(), ErrorKind::RateLimited);
    let start = Instant::now();
    let others = join_all((1..50).map(|user| token(&pool, (0, user)))).await;
    assert!(others.iter().all(Result::is_ok));
    assert_eq!(start.elapsed(), millis(200));
}

#[tokio::test(start_paused = true)]
async fn flush_starts_no_queued_fetch_and_reads_those_that_have_begun() {
    for has_tokens in [false, true] {
        let (provider, store) = (Provider::new(), Memory::default());
        let pool =
            pool_on(&[&provider], Options { store: Some(store), is_signed_in: true }).build();
        if has_tokens {
            join_all((0..300).map(|user| token(&pool, (0, user)))).await;
            sleep(secs(80_000)).await;
        }
        let before = provider.token_requests();
        provider.state().latency = secs(2);
        (0..300).for_each(|user| spawn_call(&pool, (0, user), 1));
        sleep(millis(1500)).await;
        pool.flush().await;
        let stats = pool.stats();
        assert_eq!((provider.token_requests() - before, stats.pinned, stats.unsaved), (64, 0, 0));
        assert!(
            join_all((0..300).map(|user| token(&pool, (0, user)))).await.iter().all(Result::is_ok)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn after_remove_the_key_fails_until_its_last_refresh_token_is_saved() {
    for store in [None, Some(Memory::default())] {
        let (provider, clock) = (Provider::new(), TestClock::new());
        provider.state().refresh_tokens.insert("first".into());
        let (saved, is_down) =
            (Arc::new(Mutex::new("first".to_owned())), Arc::new(AtomicBool::new(true)));
        let (server, outage) = (provider.clone(), is_down.clone());
        let pool = TokenPool::builder(move |_: Key| {
            let oauth = oauth(&server).refresh_token(saved.lock().unwrap().clone());
            let (saved, outage) = (saved.clone(), outage.clone());
            let mut manager = TokenManager::builder(oauth.build().unwrap()).clock(clock.clone());
            if let Some(store) = &store {
                manager = manager.store(store.clone());
            }
            let save = move |token| {
                if outage.load(SeqCst) {
                    return ready(Err(BoxError::from("the database is down")));
                }
                *saved.lock().unwrap() = token;
                ready(Ok(()))
            };
            ready(Ok::<_, Error>(manager.on_refresh_token(save).build()))
        });
        let pool = pool.factory_timeout(secs(15)).build();
        token(&pool, (0, 0)).await.unwrap();
        let removed = pool.remove(&(0, 0)).unwrap();
        let start = Instant::now();
        while start.elapsed() < secs(60) {
            token(&pool, (0, 0)).await.unwrap_err();
            sleep(secs(1)).await;
        }
        is_down.store(false, SeqCst);
        token(&pool, (0, 0)).await.unwrap();
        removed.invalidate();
        removed.token().await.unwrap_err();
        assert_eq!(provider.grants(), ["first", "rt-1"]);
    }
}

#[tokio::test(start_paused = true)]
async fn keys_that_are_being_made_count_toward_the_capacity() {
    let pool = TokenPool::builder(|_: u8| std::future::pending::<Result<TokenManager, Error>>());
    let pool = pool.capacity(3).build();
    let results = join_all((0..4).map(|key| pool.get(key))).await;
    let kinds: Vec<_> = results.into_iter().map(|result| result.unwrap_err().kind()).collect();
    assert_eq!(kinds[2..], [ErrorKind::Timeout, ErrorKind::PoolFull]);
}

#[tokio::test(start_paused = true)]
async fn a_removed_sign_in_is_still_saved_when_its_store_is_back() {
    let (provider, store) = (Provider::new(), Memory::default());
    provider.state().latency = secs(1);
    let options = Options { store: Some(store.clone()), is_signed_in: true };
    let pool = pool_on(&[&provider], options).idle_timeout(secs(4)).build();
    let fail_in_mid_fetch = async {
        sleep(millis(500)).await;
        store.contents().health = Health::Down;
    };
    tokio::join!(token(&pool, (0, 0)), fail_in_mid_fetch).0.unwrap();
    pool.remove(&(0, 0));
    // The sweep tells removed managers to stop saving what can be replaced.
    sleep(secs(10)).await;
    pool.stats();
    store.contents().health = Health::Well;
    sleep(secs(10)).await;
    assert_says(&store.record(), &["rt-1"]);
}

#[test]
fn a_callers_token_of_over_64_kib_is_refused_at_once() {
    let gateway = oauth(&Provider::new()).build().unwrap();
    let for_token = |bytes| gateway.with_grant(TokenExchange::new("x".repeat(bytes)));
    for_token(64 << 10).unwrap();
    assert_says(&for_token((64 << 10) + 1).unwrap_err(), &["subject token is longer than 64 KiB"]);
}
