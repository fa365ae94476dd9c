//! A token for each key behind one layer.

use std::{
    future::ready,
    sync::{Arc, Mutex},
};

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};
use tower::{BoxError, Layer, ServiceExt};
use tower_oauth::{
    Error, ErrorKind, OAuthLayer, TokenManager, TokenManagerBuilder, TokenPool, TokenPoolBuilder,
};

use crate::fixture::{logs::Log, memory_store::*, *};

#[derive(Clone, PartialEq, Eq, Hash)]
struct Customer(&'static str, u32);

fn customer(number: u32) -> Customer {
    Customer("MARKER", number)
}

/// A pool on one provider, and the keys that its factory was called for.
struct Pooled {
    provider: Provider,
    pool: TokenPool<Customer>,
    made: Arc<Mutex<Vec<u32>>>,
}

impl Pooled {
    fn new(
        configure: impl FnOnce(TokenPoolBuilder<Customer>) -> TokenPoolBuilder<Customer>,
    ) -> Self {
        Self::with(false, |manager| manager, configure)
    }

    fn with(
        is_signed_in: bool,
        manager: impl Fn(TokenManagerBuilder) -> TokenManagerBuilder + Send + Sync + 'static,
        configure: impl FnOnce(TokenPoolBuilder<Customer>) -> TokenPoolBuilder<Customer>,
    ) -> Self {
        let (provider, made, clock) =
            (Provider::new(), Arc::<Mutex<Vec<_>>>::default(), TestClock::new());
        provider.state().refresh_tokens.extend((0..10).map(|number| format!("first-{number}")));
        let (server, calls) = (provider.clone(), made.clone());
        let builder = TokenPool::builder(move |Customer(_, number)| {
            calls.lock().unwrap().push(number);
            let oauth = oauth(&server).param("customer", number.to_string());
            let oauth =
                if is_signed_in { oauth.refresh_token(format!("first-{number}")) } else { oauth };
            ready(
                oauth.build().map(|oauth| {
                    manager(TokenManager::builder(oauth).clock(clock.clone())).build()
                }),
            )
        });
        Self { provider, pool: configure(builder).build(), made }
    }

    /// The token that the API accepted, or `refused`.
    async fn call(&self, number: u32, path: &str) -> Result<bytes::Bytes, Error> {
        let mut request = get(format!("{API}{path}"));
        request.extensions_mut().insert(customer(number));
        let client = OAuthLayer::pooled(self.pool.clone()).layer(self.provider.in_process());
        Ok(body_of(client.oneshot(request).await.map_err(ours)?).await)
    }

    async fn call_each(&self, numbers: impl IntoIterator<Item = u32>) {
        for number in numbers {
            assert_ne!(self.call(number, "/").await.unwrap(), "refused");
        }
    }

    fn made(&self) -> Vec<u32> {
        self.made.lock().unwrap().clone()
    }
}

#[tokio::test(start_paused = true)]
async fn each_key_has_one_factory_call_one_fetch_and_its_own_retry() {
    let pooled = Pooled::new(|pool| pool);
    pooled.provider.state().latency = secs(1);
    for expected in [["at-1", "at-2"], ["at-3", "at-4"]] {
        let tokens = join_all((0..100).map(|n| pooled.call(n % 2, "/"))).await;
        assert!(
            tokens
                .into_iter()
                .zip(expected.iter().cycle())
                .all(|(token, expected)| token.unwrap() == expected)
        );
        pooled.provider.revoke_access_tokens();
    }
    assert_eq!((pooled.made(), pooled.provider.token_requests()), (vec![0, 1], 4));
    assert_eq!(tokio::runtime::Handle::current().metrics().num_alive_tasks(), 0);
}

#[tokio::test]
async fn a_request_without_a_key_fails_unless_it_gets_no_token_and_no_key_is_printed() {
    let (pooled, log) = (Pooled::new(|pool| pool), Log::capture());
    let layer = OAuthLayer::pooled(pooled.pool.clone()).only_for(API).unwrap();
    let client = layer.layer(pooled.provider.in_process());
    assert_says(
        &client.clone().oneshot(get(API)).await.unwrap_err(),
        &["keys::Customer", "extensions"],
    );
    assert_eq!(client.oneshot(get("https://other.test")).await.unwrap().status(), 401);
    assert_eq!((pooled.made().len(), pooled.provider.state().api_calls), (0, 1));

    pooled.call_each([1]).await;
    assert!(!format!("{layer:#?} {:?} {}", pooled.pool.stats(), log.text()).contains("MARKER"));
}

#[cfg(all(feature = "tonic", feature = "reqwest-middleware"))]
#[tokio::test]
async fn tonic_and_reqwest_middleware_pass_the_key() {
    use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
    let pooled = Pooled::new(|pool| pool);
    let (layer, grpc) =
        (OAuthLayer::pooled(pooled.pool.clone()), grpc::GrpcServer::start(&pooled.provider));
    let mut health = HealthClient::new(layer.layer(grpc.channel()));
    let mut request = tonic::Request::new(HealthCheckRequest::default());
    request.extensions_mut().insert(customer(1));
    tokio::spawn(async move { health.check(request).await }).await.unwrap().unwrap();

    let server = pooled.provider.serve().await;
    let reqwest = reqwest::Client::builder().no_proxy().build().unwrap();
    let client =
        reqwest_middleware::ClientBuilder::new(reqwest.clone()).with(layer.clone()).build();
    for (number, token) in [(2, "at-2"), (1, "at-1")] {
        let response = client.get(server.url("/")).with_extension(customer(number)).send().await;
        assert_eq!(response.unwrap().text().await.unwrap(), token);
    }
    let request = reqwest.get(server.url("/")).build().unwrap();
    assert_says(&layer.layer(reqwest).oneshot(request).await.unwrap_err(), &["`with_extension`"]);
}

#[tokio::test(start_paused = true)]
async fn a_failing_factory_is_shared_held_briefly_and_outlives_its_caller() {
    let calls = Arc::new(Mutex::new(0));
    let counted = calls.clone();
    let pool = TokenPool::builder(move |kind: ErrorKind| {
        *counted.lock().unwrap() += 1;
        async move {
            sleep(secs(if kind == ErrorKind::Timeout { 11 } else { 1 })).await;
            match kind {
                ErrorKind::Interrupted => {
                    std::panic::resume_unwind(Box::new("a panic that prints nothing"))
                }
                ErrorKind::Config => {
                    Err::<TokenManager, BoxError>(Error::new(kind, "no secret").into())
                }
                _ => Err("the database is down".into()),
            }
        }
    });
    let pool = pool.build();
    for kind in
        [ErrorKind::Unavailable, ErrorKind::Config, ErrorKind::Timeout, ErrorKind::Interrupted]
    {
        timeout(millis(1), pool.get(kind)).await.unwrap_err();
        for (pause, expected_calls) in [(0, 1), (999, 1), (1, 2)] {
            sleep(millis(pause)).await;
            let results = join_all((0..5).map(|_| pool.get(kind))).await;
            assert!(results.into_iter().all(|result| result.unwrap_err().kind() == kind));
            assert_eq!(*calls.lock().unwrap(), expected_calls);
        }
        *calls.lock().unwrap() = 0;
    }
}

#[tokio::test(start_paused = true)]
async fn one_tenants_backoff_and_budget_touch_no_other() {
    let pooled = Pooled::new(|pool| pool);
    pooled.provider.answer_next(Answer::new(429, "").header("retry-after", "600"));
    pooled.call(0, "/").await.unwrap_err();
    for _ in 0..20 {
        assert_eq!(pooled.call(1, "/broken").await.unwrap(), "refused");
    }
    for _ in 0..5 {
        pooled.call_each([2]).await;
        pooled.provider.revoke_access_tokens();
    }
}

#[tokio::test(start_paused = true)]
async fn the_key_that_was_used_longest_ago_is_evicted_unless_it_is_held() {
    let pooled = Pooled::new(|pool| pool.capacity(3));
    pooled.call_each([0, 1, 2, 0, 3, 0, 2, 1]).await;
    assert_eq!(pooled.made(), [0, 1, 2, 3, 1]);

    let held = join_all((0..3).map(|number| pooled.pool.get(customer(number)))).await;
    // Some of them may have been evicted, and have no token yet.
    pooled.call_each(0..3).await;
    pooled.call_each(10..30).await;
    let made = pooled.made();
    pooled.call_each(0..3).await;
    assert_eq!((pooled.made(), pooled.pool.stats().managers), (made, 4));
    drop(held);
    pooled.call_each([30]).await;
    assert_eq!(pooled.pool.stats().managers, 3);
}

#[tokio::test(start_paused = true)]
async fn idle_keys_are_dropped_by_the_calls_for_a_busy_one() {
    let pooled = Pooled::new(|pool| pool.idle_timeout(secs(100)));
    pooled.call_each(0..5).await;
    for (seconds, evictions) in [(95, 0), (300, 4)] {
        for _ in 0..seconds {
            sleep(secs(1)).await;
            pooled.call_each([0]).await;
        }
        assert_eq!(pooled.pool.stats().evictions, evictions);
    }
    sleep(secs(107)).await;
    pooled.call_each([0]).await;
    assert_eq!(pooled.made(), [0, 1, 2, 3, 4, 0]);
}

#[tokio::test(start_paused = true)]
async fn the_only_copy_of_a_sign_in_is_never_evicted() {
    let pooled = Pooled::with(true, |manager| manager, |pool| pool.capacity(2));
    pooled.call_each(0..2).await;
    sleep(secs(90_000)).await;
    let error = pooled.call(2, "/").await.unwrap_err();
    assert_eq!((error.kind(), pooled.pool.stats().pinned), (ErrorKind::PoolFull, 2));
    pooled.call_each(0..2).await;
    assert_eq!(pooled.provider.grants(), ["first-0", "first-1", "rt-1", "rt-2"]);

    pooled.pool.remove(&customer(0)).unwrap();
    pooled.call_each([2]).await;
}

#[tokio::test(start_paused = true)]
async fn a_sign_in_can_be_evicted_once_its_flight_has_ended_and_it_is_saved() {
    let store = Memory::default();
    let shared = store.clone();
    let pooled =
        Pooled::with(true, move |manager| manager.store(shared.clone()), |pool| pool.capacity(1));
    pooled.provider.state().latency = secs(1);
    timeout(millis(10), pooled.call(0, "/")).await.unwrap_err();
    store.contents().health = Health::Down;
    for unsaved in [0, 1] {
        assert_eq!(pooled.call(1, "/").await.unwrap_err().kind(), ErrorKind::PoolFull);
        assert_eq!(pooled.pool.stats().unsaved, unsaved);
        sleep(secs(60)).await;
    }
    store.contents().health = Health::Well;
    pooled.pool.flush().await;
    pooled.call_each([1, 0]).await;
    assert_eq!((pooled.made(), pooled.provider.token_requests()), (vec![0, 1, 0], 2));
}

#[tokio::test(start_paused = true)]
async fn a_store_that_is_down_does_not_fill_the_pool_with_tokens_that_can_be_replaced() {
    let store = Memory::default();
    store.contents().health = Health::Down;
    let pooled =
        Pooled::with(false, move |manager| manager.store(store.clone()), |pool| pool.capacity(4));
    pooled.call_each(0..100).await;
    assert!(pooled.pool.stats().managers <= 8);
}

#[tokio::test(start_paused = true)]
async fn after_remove_the_next_manager_waits_for_the_flight_of_the_last() {
    let saved = Arc::new(Mutex::new(0));
    let counted = saved.clone();
    let save = move |manager: TokenManagerBuilder| {
        let saved = counted.clone();
        manager.on_refresh_token(move |_| {
            *saved.lock().unwrap() += 1;
            ready(Ok::<_, BoxError>(()))
        })
    };
    let pooled = Pooled::with(true, save, |pool| pool);
    pooled.provider.state().latency = secs(1);
    timeout(millis(10), pooled.call(0, "/")).await.unwrap_err();
    pooled.pool.remove(&customer(0));
    pooled.pool.get(customer(0)).await.unwrap();
    assert_eq!((pooled.made(), *saved.lock().unwrap()), (vec![0, 0], 1));
}

#[tokio::test(start_paused = true)]
async fn cold_tenants_take_turns_and_the_wait_is_not_the_servers() {
    for (pooled, at_once) in
        [(Pooled::new(|pool| pool), 64), (Pooled::new(|pool| pool.concurrent_fetches(5)), 5)]
    {
        let start = Instant::now();
        pooled.provider.state().latency = secs(9);
        join_all((0..at_once * 4).map(|number| pooled.call_each([number]))).await;
        let sent: Vec<_> =
            pooled.provider.state().token_requests.iter().map(|seen| seen.at - start).collect();
        assert!(
            sent.chunks(at_once as usize)
                .zip(0..)
                .all(|(turn, n)| turn.iter().all(|&at| at == secs(9 * n)))
        );

        pooled.provider.state().outage = Some(Answer::Silence);
        let start = Instant::now();
        let results = join_all((1000..1001 + at_once).map(|number| pooled.call(number, "/"))).await;
        assert!(results.into_iter().all(|result| result.unwrap_err().kind() == ErrorKind::Timeout));
        assert_eq!(start.elapsed(), secs(20));
    }
}

#[tokio::test(start_paused = true)]
async fn a_sign_in_that_the_callback_has_not_taken_is_not_evicted() {
    let failing = |manager: TokenManagerBuilder| {
        manager.on_refresh_token(|_| ready(Err("the database is down")))
    };
    let pooled = Pooled::with(true, failing, |pool| pool.capacity(1));
    pooled.call_each([0]).await;
    sleep(secs(7200)).await;
    assert_eq!(pooled.call(1, "/").await.unwrap_err().kind(), ErrorKind::PoolFull);
}
