//! A pool's queues, together with limits, stores, secrets, `revoke` and `remove`.

use std::{future::ready, sync::Arc};

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};
use tower::{BoxError, Layer, ServiceExt, limit::ConcurrencyLimit};
use tower_oauth::{
    Error, OAuthClient, OAuthClientBuilder, OAuthLayer, TokenManager, TokenManagerBuilder,
    TokenPool, TokenPoolBuilder,
};

use crate::fixture::{memory_store::*, *};

fn pool_of(
    make: impl Fn(u32) -> TokenManagerBuilder + Send + Sync + 'static,
) -> TokenPoolBuilder<u32> {
    let clock = TestClock::new();
    TokenPool::builder(move |user| ready(Ok::<_, Error>(make(user).clock(clock.clone()).build())))
}

fn tenant(oauth: OAuthClientBuilder, user: u32) -> TokenManagerBuilder {
    TokenManager::builder(oauth.header("x-tenant", user.to_string()).build().unwrap())
}

fn plain_pool(provider: &Provider) -> TokenPoolBuilder<u32> {
    let provider = provider.clone();
    pool_of(move |user| tenant(oauth(&provider), user))
}

fn spawn_tokens(pool: &TokenPool<u32>, users: std::ops::Range<u32>) {
    for user in users {
        let pool = pool.clone();
        tokio::spawn(async move { token(&pool, user).await });
    }
}

fn call_for(user: u32) -> http::Request<http_body_util::Full<bytes::Bytes>> {
    let mut request = get(API);
    request.extensions_mut().insert(user);
    request
}

#[tokio::test(start_paused = true)]
async fn a_pools_token_transport_may_share_the_apis_limit() {
    let provider = Provider::new();
    let limited = ConcurrencyLimit::new(provider.in_process(), 4);
    let transport = limited.clone();
    let pool = pool_of(move |user| tenant(oauth(&provider).transport(transport.clone()), user));
    let client = OAuthLayer::pooled(pool.build()).layer(limited);
    let start = Instant::now();
    let calls = (0..100).map(|user| tokio::spawn(client.clone().oneshot(call_for(user))));
    let lost = join_all(calls).await.into_iter().filter(|it| it.as_ref().unwrap().is_err()).count();
    assert_eq!(lost, 0, "of 100 calls, in {:?}", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_pooled_request_keeps_its_permit_for_three_seconds_at_most() {
    let (provider, clock) = (Provider::new(), TestClock::new());
    let server = provider.clone();
    let pool = TokenPool::builder(move |user: u32| {
        let manager = tenant(oauth(&server), user).clock(clock.clone()).build();
        async move {
            sleep(millis(2900)).await;
            Ok::<_, Error>(manager)
        }
    });
    let pool = pool.build();
    token(&pool, 0).await.unwrap();
    provider.state().outage = Some(Answer::Silence);
    let client = OAuthLayer::pooled(pool).layer(ConcurrencyLimit::new(provider.in_process(), 1));
    tokio::spawn(client.clone().oneshot(call_for(1)));
    sleep(millis(1)).await;
    let start = Instant::now();
    client.oneshot(call_for(0)).await.unwrap();
    assert!(start.elapsed() <= millis(3100), "{:?}", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn keys_whose_factory_fails_stay_within_the_capacity() {
    let pool =
        TokenPool::builder(|_: (u32, Arc<()>)| ready(Err::<TokenManager, _>("no such user")));
    let (pool, alive) = (pool.capacity(100).build(), Arc::new(()));
    for user in 0..5000 {
        pool.get((user, alive.clone())).await.unwrap_err();
    }
    let kept = Arc::strong_count(&alive) - 1;
    assert!(kept <= 500, "a pool of 100 keeps {kept} keys");
}

#[tokio::test(start_paused = true)]
async fn a_nearly_full_pool_returns_to_its_bound_after_a_burst() {
    let provider = Provider::new();
    let pool = plain_pool(&provider).capacity(160).build();
    for user in 0..159 {
        token(&pool, user).await.unwrap();
    }
    provider.state().latency = millis(100);
    join_all((1000..1150).map(|user| token(&pool, user))).await;
    sleep(secs(900)).await;
    let stats = pool.stats();
    assert!(stats.managers <= 160, "{stats:?}");
}

#[tokio::test(start_paused = true)]
async fn a_silent_server_does_not_lock_out_new_keys_of_a_healthy_one() {
    let (silent, healthy) = (Provider::new(), Provider::new());
    silent.state().outage = Some(Answer::Silence);
    let pool = pool_of(move |user| {
        let (name, server) = if user == 0 { ("healthy", &healthy) } else { ("silent", &silent) };
        let oauth = OAuthClient::builder(format!("https://{name}.test/oauth/token"));
        tenant(oauth.credentials(ID, SECRET).transport(server.in_process()), user)
    });
    let pool = pool.capacity(200).build();
    spawn_tokens(&pool, 1..201);
    sleep(secs(1)).await;
    token(&pool, 0).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn revoke_does_not_wait_for_a_queued_renewal() {
    let provider = Provider::new();
    provider.state().lifetime = secs(1000);
    let pool = plain_pool(&provider).concurrent_fetches(4).build();
    token(&pool, 0).await.unwrap();
    sleep(secs(810)).await;
    provider.state().latency = secs(2);
    spawn_tokens(&pool, 1..201);
    sleep(millis(1)).await;
    // The key is in steady use, so the request that starts its renewal does not wait for anything.
    pool.get(0).await.unwrap();
    let client = OAuthLayer::pooled(pool.clone()).layer(provider.in_process());
    client.oneshot(call_for(0)).await.unwrap();
    sleep(millis(1)).await;
    let start = Instant::now();
    pool.get(0).await.unwrap().revoke().await.unwrap();
    let is_own = |seen: &&provider::Seen| seen.headers["x-tenant"] == "0";
    let fetches = provider.state().token_requests.iter().filter(is_own).count();
    assert!(start.elapsed() < secs(11) && fetches == 1, "{:?}, {fetches} fetches", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_slow_secret_callback_uses_up_no_turn() {
    let provider = Provider::new();
    let pool = pool_of(move |user| {
        let secret = move || async move {
            if user != 0 {
                std::future::pending::<()>().await;
            }
            Ok::<_, BoxError>(SECRET.to_owned())
        };
        tenant(oauth(&provider).credentials_with(ID, secret), user)
    });
    let pool = pool.build();
    spawn_tokens(&pool, 1..641);
    sleep(millis(1)).await;
    let start = Instant::now();
    token(&pool, 0).await.unwrap();
    assert!(start.elapsed() < secs(1), "{:?}", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_429_for_one_user_and_silence_for_another_cost_the_rest_nothing() {
    let provider = Provider::new();
    let server = provider.clone();
    let pool = pool_of(move |user| {
        server.state().refresh_tokens.insert(format!("first-{user}"));
        tenant(oauth(&server).refresh_token(format!("first-{user}")), user)
    });
    let pool = pool.build();
    provider.answer_next(Answer::new(429, "").header("retry-after", "60"));
    token(&pool, 0).await.unwrap_err();
    sleep(secs(600)).await;
    provider.answer_next(Answer::Silence);
    spawn_tokens(&pool, 1..2);
    sleep(millis(1)).await;
    let start = Instant::now();
    token(&pool, 2).await.unwrap();
    assert!(start.elapsed() <= secs(3), "{:?}", start.elapsed());
}

#[cfg(all(target_os = "linux", feature = "file-store"))]
#[tokio::test(start_paused = true)]
async fn only_fetches_near_the_front_of_the_queue_hold_an_open_file() {
    let (provider, dir) = (Provider::new(), tempfile::tempdir().unwrap());
    provider.state().outage = Some(Answer::Silence);
    let store = tower_oauth::store::FileStore::new(dir.path());
    let pool = pool_of(move |user| tenant(oauth(&provider), user).store(store.clone()));
    let pool = pool.concurrent_fetches(4).build();
    spawn_tokens(&pool, 0..200);
    sleep(secs(1)).await;
    let files = std::fs::read_dir("/proc/self/fd").unwrap().flatten();
    let targets = files.filter_map(|file| std::fs::read_link(file.path()).ok());
    let open = targets.filter(|target| target.starts_with(dir.path())).count();
    assert!((4..=16).contains(&open), "{open} files are open for 4 turns");
}

#[tokio::test(start_paused = true)]
async fn a_key_that_is_queued_in_one_replica_is_served_by_another() {
    let (provider, store) = (Provider::new(), Memory::default());
    provider.state().latency = secs(1);
    let [busy, idle] = [(); 2].map(|()| {
        let (provider, store) = (provider.clone(), store.clone());
        let pool = pool_of(move |user| tenant(oauth(&provider), user).store(store.clone()));
        pool.concurrent_fetches(4).build()
    });
    spawn_tokens(&busy, 0..200);
    sleep(millis(10)).await;
    let start = Instant::now();
    token(&idle, 199).await.unwrap();
    assert_eq!(start.elapsed(), secs(1), "it waited for more than its own token request");
}

#[tokio::test(start_paused = true)]
async fn a_successor_sends_no_spent_token_after_a_store_outage() {
    for outage in [3, 25, 60] {
        let (provider, store) = (Provider::new(), Memory::default());
        provider.state().refresh_tokens.insert("first".into());
        provider.state().latency = secs(1);
        let (server, records) = (provider.clone(), store.clone());
        let pool = pool_of(move |user| {
            tenant(oauth(&server).refresh_token("first"), user).store(records.clone())
        });
        let pool = pool.build();
        spawn_tokens(&pool, 0..1);
        sleep(millis(500)).await;
        store.contents().health = Health::Down;
        sleep(secs(1)).await;
        pool.remove(&0);
        for _ in 0..outage {
            let _ = timeout(millis(500), token(&pool, 0)).await;
            sleep(millis(500)).await;
        }
        store.contents().health = Health::Well;
        for _ in 0..40 {
            let _ = token(&pool, 0).await;
            sleep(secs(1)).await;
        }
        token(&pool, 0).await.unwrap();
        assert_eq!(provider.state().invalid_grants, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_removed_key_does_not_wait_for_its_predecessors_place_in_the_queue() {
    let provider = Provider::new();
    provider.state().latency = secs(2);
    let pool = plain_pool(&provider).concurrent_fetches(4).build();
    spawn_tokens(&pool, 0..200);
    sleep(millis(1)).await;
    let (start, predecessor) = (Instant::now(), pool.remove(&199));
    assert!(predecessor.is_some());
    let successor = pool.get(199).await.unwrap();
    assert_eq!(start.elapsed(), secs(0), "the factory waited for the predecessor");
    successor.token().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_caller_whose_fetch_was_queued_times_out_counting_from_its_turn() {
    let provider = Provider::new();
    provider.state().outage = Some(Answer::Silence);
    let pool = TokenPool::builder(move |is_signed_in: bool| {
        let oauth = oauth(&provider);
        let oauth = if is_signed_in { oauth.refresh_token("first") } else { oauth };
        std::future::ready(Ok::<_, BoxError>(manager(oauth)))
    });
    let pool = pool.concurrent_fetches(1).build();
    let first = pool.get(false).await.unwrap();
    let second = pool.get(true).await.unwrap();
    let start = tokio::time::Instant::now();
    assert!(first.current().is_none());
    assert_eq!(second.token().await.unwrap_err().kind(), tower_oauth::ErrorKind::Timeout);
    assert_eq!(start.elapsed().as_secs(), 20);
}

/// Of hundreds of new users, how many are refused by a server that takes ten token requests a second.
async fn rate_limited_users(is_paced: bool) -> usize {
    let (provider, start) = (Provider::new(), Instant::now());
    let per_second = Arc::new(std::sync::Mutex::new(std::collections::HashMap::new()));
    let server = tower::service_fn(move |request| {
        let mut per_second = per_second.lock().unwrap();
        let requests = per_second.entry(start.elapsed().as_secs()).or_insert(0);
        *requests += 1;
        if *requests > 10 {
            provider.answer_next(Answer::new(429, "").header("retry-after", "1"));
        }
        provider.clone().handle(request)
    });
    let paced = tower::ServiceBuilder::new().buffer(64).rate_limit(1, millis(105));
    let transport = match is_paced {
        true => InProcess::new(paced.service(server)),
        false => InProcess::new(server),
    };
    let pool = pool_of(move |user| tenant(oauth(&lenient()).transport(transport.clone()), user));
    let pool = if is_paced { pool.concurrent_fetches(8) } else { pool }.build();
    let users = (0..few_or_all(400, 2000) as u32).map(|user| {
        let pool = pool.clone();
        tokio::spawn(async move { token(&pool, user).await })
    });
    join_all(users).await.into_iter().filter(|token| token.as_ref().unwrap().is_err()).count()
}

#[tokio::test(start_paused = true)]
async fn a_rate_limit_on_the_transport_keeps_a_pool_within_its_servers_limit() {
    assert!(rate_limited_users(false).await > 0);
    assert_eq!(rate_limited_users(true).await, 0);
}

/// The second look in `take_turn`.
#[tokio::test(start_paused = true)]
async fn a_fetch_whose_last_caller_leaves_just_as_its_turn_arrives_is_not_sent() {
    let caller = Arc::new(std::sync::Mutex::new(None));
    let (fetched, leaving) = (Arc::new(std::sync::Mutex::new(Vec::new())), caller.clone());
    let noted = fetched.clone();
    let pool = pool_of(move |user| {
        let (noted, leaving) = (noted.clone(), leaving.clone());
        TokenManager::builder(tower_oauth::source_fn(move || {
            noted.lock().unwrap().push(user);
            let leaving = leaving.clone();
            async move {
                sleep(secs(1)).await;
                // No other task runs between this and the end of this fetch's turn.
                drop(leaving.lock().unwrap().take());
                tower_oauth::Token::new("token")
            }
        }))
    });
    let pool = pool.concurrent_fetches(1).build();
    spawn_tokens(&pool, 0..1);
    sleep(millis(10)).await;
    let queued = pool.get(1).await.unwrap();
    let mut call = Box::pin(async move { queued.token().await });
    timeout(millis(10), &mut call).await.unwrap_err();
    *caller.lock().unwrap() = Some(call);
    sleep(secs(5)).await;
    assert_eq!(*fetched.lock().unwrap(), [0]);
}
