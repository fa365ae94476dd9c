//! `RedisStore` against Redis itself.

use std::time::Duration;

use ::redis::{Client, aio::ConnectionManager, cluster::ClusterClient};
use futures_util::future::try_join_all;
use tempfile::TempDir;
use tokio::{
    runtime,
    time::{sleep, timeout},
};
use tower_oauth::{
    ErrorKind, TokenManager, TokenStore,
    store::{RedisStore, StoreKey},
};

use crate::{
    proxy::{Fate, Proxy},
    redis_server::{Redis, command, free_port, shared_redis},
    support::{authority::Authority, *},
};

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn it_passes_the_shared_suite_by_url_and_on_a_connection_of_the_users() {
    let url = shared_redis().await;
    store_suite::run(|| RedisStore::open(&url).unwrap()).await;

    let connection =
        ConnectionManager::new(Client::open(shared_redis().await).unwrap()).await.unwrap();
    store_suite::run(|| RedisStore::new(connection.clone())).await;
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn it_passes_the_shared_suite_on_a_cluster() {
    let (mut nodes, mut urls, mut first) = (Vec::new(), Vec::new(), None);
    for slots in ["0 5000", "5001 11000", "11001 16383"] {
        let (port, bus) = (free_port(), free_port());
        nodes.push(
            Redis::start(&format!("--port {port} --cluster-port {bus} --cluster-enabled yes"))
                .await,
        );
        let url = format!("redis://127.0.0.1:{port}");
        command(&url, &format!("CLUSTER ADDSLOTSRANGE {slots}")).await;
        let (port, bus) = first.get_or_insert((port, bus));
        command(&url, &format!("CLUSTER MEET 127.0.0.1 {port} {bus}")).await;
        urls.push(url);
    }
    let formed = async {
        for url in &urls {
            while !command(url, "CLUSTER INFO").await.contains("cluster_state:ok") {
                sleep(Duration::from_millis(100)).await;
            }
        }
    };
    timeout(Duration::from_secs(60), formed).await.expect("no cluster formed");
    let connection = ClusterClient::new(urls).unwrap().get_async_connection().await.unwrap();
    store_suite::run(|| RedisStore::new(connection.clone())).await;
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn it_passes_the_shared_suite_over_tls_with_a_password() {
    if let Some(url) = child::orders() {
        store_suite::run(|| RedisStore::open(&url).unwrap()).await;
        return child::report("passed");
    }
    let (authority, dir, port) = (Authority::new(), TempDir::new().unwrap(), free_port());
    let ((certificate, key), pem) = (authority.issue(), dir.path().join("server.pem"));
    std::fs::write(&pem, certificate.pem() + &key.serialize_pem()).unwrap();
    let tls =
        format!("--tls-cert-file {0} --tls-key-file {0} --tls-auth-clients no", pem.display());
    let _redis =
        Redis::start(&format!("--port 0 --tls-port {port} --requirepass hunter2 {tls}")).await;

    let url = format!("rediss://:hunter2@127.0.0.1:{port}/3");
    let mut trusting = child::this_test(&url);
    trusting.env("SSL_CERT_FILE", authority.file.path());
    assert_eq!(child::report_of(trusting.spawn().unwrap()).await, "passed");

    let error =
        RedisStore::open(&url).unwrap().load(&StoreKey::new(["k"])).await.unwrap_err().to_string();
    assert!(error.contains("certificate") && !error.contains("hunter2"), "{error}");
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn a_holder_that_lost_the_lease_can_change_nothing() {
    let (store, key) = (RedisStore::open(shared_redis().await).unwrap(), StoreKey::new(["k"]));
    let term = Duration::from_secs(30);
    let lost = store.try_lease(&key, Duration::from_millis(20)).await.unwrap().unwrap();
    sleep(Duration::from_millis(50)).await;
    let held = store.try_lease(&key, term).await.unwrap().unwrap();
    store.save(&held, Some(b"newer")).await.unwrap();

    store.save(&lost, Some(b"older")).await.unwrap_err();
    store.save_expiring(&lost, b"older", term).await.unwrap_err();
    store.save(&lost, None).await.unwrap_err();
    store.extend(&lost, term).await.unwrap_err();
    store.release(lost).await.unwrap();
    assert_eq!(store.load(&key).await.unwrap().unwrap(), b"newer");
    assert!(store.try_lease(&key, term).await.unwrap().is_none());
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn a_redis_that_refuses_writes_or_hangs_is_no_outage() {
    for fault in ["CONFIG SET min-replicas-to-write 1", "CLIENT PAUSE 60000"] {
        let (provider, port) = (Provider::new(), free_port());
        let (_redis, url) =
            (Redis::start(&format!("--port {port}")).await, format!("redis://127.0.0.1:{port}"));
        let oauth = oauth(&provider).build().unwrap();
        let tokens = TokenManager::builder(oauth).store(RedisStore::open(&url).unwrap()).build();
        tokens.token().await.unwrap();
        command(&url, fault).await;
        tokens.invalidate();
        assert_eq!(tokens.token().await.unwrap().secret(), "at-2");
        assert_eq!(provider.grants(), ["client_credentials"; 2]);
    }
}

#[test]
fn a_url_that_turns_off_certificate_checks_is_refused() {
    let error = RedisStore::open("rediss://user:hunter2@127.0.0.1:1/0#insecure").unwrap_err();
    let shown = format!("{error} {error:?}");
    assert_eq!(error.kind(), ErrorKind::Config);
    assert!(shown.contains("#insecure") && shown.contains("SSL_CERT_FILE"), "{shown}");
    assert!(!shown.contains("hunter2"), "{shown}");
}

async fn store_behind_a_proxy() -> (RedisStore, Proxy) {
    let proxy = Proxy::before(&shared_redis().await).await;
    (RedisStore::open(proxy.url()).unwrap(), proxy)
}

/// Two managers of one client, so that the second shows whether the first used the store.
fn two_managers(
    store: &RedisStore,
    signed_in: bool,
    fetch_timeout: Duration,
) -> (Provider, [TokenManager; 2]) {
    let provider = Provider::new();
    provider.state().refresh_tokens.insert("rt-0".into());
    let oauth = if signed_in { oauth(&provider).refresh_token("rt-0") } else { oauth(&provider) };
    let oauth = oauth.build().unwrap();
    let builder = || TokenManager::builder(oauth.clone()).fetch_timeout(fetch_timeout);
    (provider, [(); 2].map(|()| builder().store(store.clone()).build()))
}

/// Both get the token numbered `round`, for one request that spends the last refresh token.
async fn renew_both(provider: &Provider, managers: &[TokenManager; 2], round: usize) {
    for tokens in managers {
        tokens.invalidate();
        assert_eq!(tokens.token().await.unwrap().secret(), format!("at-{round}"));
        tokens.flush().await;
    }
    let spent: Vec<_> = (1..round).map(|number| format!("rt-{number}")).collect();
    assert_eq!(provider.grants()[1..], spent);
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn three_hundred_managers_that_start_together_share_one_connection() {
    let ((store, proxy), provider) = (store_behind_a_proxy().await, Provider::new());
    let manager = |number| {
        let oauth = oauth(&provider).scope(format!("scope-{number}")).build().unwrap();
        TokenManager::builder(oauth).store(store.clone()).build()
    };
    for _ in 0..2 {
        let managers: Vec<_> = (0..300).map(manager).collect();
        try_join_all(managers.iter().map(TokenManager::token)).await.unwrap();
        assert_eq!(provider.token_requests(), 300);
    }
    assert_eq!(proxy.accepted(), 1);

    proxy.set_fate(Fate::Closed);
    let key = StoreKey::new(["k"]);
    try_join_all((0..300).map(|_| store.load(&key))).await.unwrap();
    assert_eq!(proxy.accepted(), 2);

    proxy.set_fate(Fate::Silent);
    let loads = try_join_all((0..300).map(|_| store.load(&key)));
    timeout(Duration::from_secs(2), loads).await.unwrap().unwrap();
    assert_eq!(proxy.accepted(), 3);

    proxy.set_fate(Fate::Carried);
    drop(store);
    proxy.settles_at(0).await;
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn a_connection_that_died_while_idle_costs_no_call_and_no_token() {
    for fate in [Fate::Closed, Fate::Silent] {
        for (signed_in, seconds) in [(false, 10), (true, 10), (false, 1), (true, 1)] {
            let (store, proxy) = store_behind_a_proxy().await;
            let (provider, managers) =
                two_managers(&store, signed_in, Duration::from_secs(seconds));
            for round in 1..=3 {
                renew_both(&provider, &managers, round).await;
                proxy.set_fate(fate);
            }
        }
    }
}

#[test]
#[ignore = "needs the servers of tests/interop/run"]
fn a_connection_on_a_runtime_that_is_gone_or_idle_costs_no_call_and_no_token() {
    let new_runtime = || runtime::Builder::new_current_thread().enable_all().build().unwrap();
    for (signed_in, keep) in [(false, false), (true, false), (false, true), (true, true)] {
        let store = RedisStore::open(new_runtime().block_on(shared_redis())).unwrap();
        let (provider, managers) = two_managers(&store, signed_in, Duration::from_secs(1));
        let mut idle = Vec::new();
        for round in 1..=3 {
            let runtime = new_runtime();
            runtime.block_on(renew_both(&provider, &managers, round));
            idle.extend(keep.then_some(runtime));
        }
    }
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn a_slow_redis_works_and_is_left_with_one_connection() {
    for (signed_in, slow_from) in [(false, 1), (true, 2)] {
        let (store, proxy) = store_behind_a_proxy().await;
        let (provider, managers) = two_managers(&store, signed_in, Duration::from_secs(10));
        for round in 1..=2 {
            if round == slow_from {
                proxy.delay_answers(Duration::from_millis(300));
            }
            renew_both(&provider, &managers, round).await;
        }
        // A sudden slowness looks like a dead connection, once.
        assert!(proxy.accepted() <= slow_from, "{} connections", proxy.accepted());
        proxy.settles_at(1).await;

        proxy.set_fate(Fate::Silent);
        renew_both(&provider, &managers, 3).await;
    }
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn a_slow_connection_is_kept_when_no_other_can_be_made() {
    let ((store, proxy), key) = (store_behind_a_proxy().await, StoreKey::new(["k"]));
    store.load(&key).await.unwrap();
    let stopped = Proxy::before(&shared_redis().await).await;
    proxy.lead_to(&stopped.url());
    drop(stopped);
    proxy.delay_answers(Duration::from_millis(300));
    for _ in 0..3 {
        assert_eq!(store.load(&key).await.unwrap(), None);
    }
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn a_cancelled_command_breaks_no_other() {
    let (store, proxy) = store_behind_a_proxy().await;
    let (direct, term) = (RedisStore::open(shared_redis().await).unwrap(), Duration::from_secs(30));
    let [one, two] = ["one", "two"].map(|name| StoreKey::new([name]));
    for (key, record) in [(&one, b"one"), (&two, b"two")] {
        let lease = direct.try_lease(key, term).await.unwrap().unwrap();
        direct.save(&lease, Some(record)).await.unwrap();
    }
    proxy.delay_answers(Duration::from_millis(200));
    // The first to be cancelled is the one that opens the connection.
    for wait in [0, 20] {
        let cancelled = timeout(Duration::from_millis(wait), store.load(&one));
        let (cancelled, other) = tokio::join!(cancelled, store.load(&two));
        cancelled.unwrap_err();
        assert_eq!(other.unwrap().unwrap(), b"two");
    }
    assert_eq!(proxy.accepted(), 1);
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn callers_that_all_give_up_early_still_get_a_dead_connection_replaced() {
    let ((store, proxy), key) = (store_behind_a_proxy().await, StoreKey::new(["k"]));
    store.load(&key).await.unwrap();
    proxy.set_fate(Fate::Silent);
    for _ in 0..50 {
        if let Ok(record) = timeout(Duration::from_millis(30), store.load(&key)).await {
            return assert_eq!(record.unwrap(), None);
        }
    }
    panic!("the dead connection is still in use");
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn a_save_that_arrives_late_does_not_undo_a_newer_one() {
    let ((store, proxy), key) = (store_behind_a_proxy().await, StoreKey::new(["k"]));
    let lease = store.try_lease(&key, Duration::from_secs(30)).await.unwrap().unwrap();
    proxy.set_fate(Fate::Silent);
    let save = timeout(Duration::from_secs(2), store.save(&lease, Some(b"spent")));
    save.await.unwrap().unwrap();
    store.save(&lease, Some(b"successor")).await.unwrap();

    proxy.set_fate(Fate::Carried);
    proxy.settles_at(1).await;
    assert_eq!(store.load(&key).await.unwrap().unwrap(), b"successor");
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn a_refused_command_keeps_the_connection_unless_it_leads_to_a_replica() {
    let (port, key, term) = (free_port(), StoreKey::new(["k"]), Duration::from_secs(30));
    let (_redis, url) =
        (Redis::start(&format!("--port {port}")).await, format!("redis://127.0.0.1:{port}"));
    let proxy = Proxy::before(&url).await;
    let store = RedisStore::open(proxy.url()).unwrap();

    command(&url, "CONFIG SET min-replicas-to-write 1").await;
    for _ in 0..3 {
        store.try_lease(&key, term).await.unwrap_err();
    }
    assert_eq!(proxy.accepted(), 1);

    let primary = shared_redis().await;
    command(&url, &format!("REPLICAOF 127.0.0.1 {}", primary.rsplit(':').next().unwrap())).await;
    proxy.lead_to(&primary);
    assert!(store.try_lease(&key, term).await.unwrap().is_some());
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn a_record_expires_unless_it_holds_a_sign_in() {
    let (provider, url) = (Provider::new(), shared_redis().await);
    provider.state().refresh_tokens.insert("first".into());
    let mut redis = Client::open(&*url).unwrap().get_multiplexed_async_connection().await.unwrap();
    for (oauth, ttl) in
        [(oauth(&provider), 172_700..=172_800), (oauth(&provider).refresh_token("first"), -1..=-1)]
    {
        let oauth = oauth.build().unwrap();
        let name = format!(
            "tower-oauth:{{{}}}:record",
            tower_oauth::TokenSource::store_key(&oauth).unwrap()
        );
        TokenManager::builder(oauth)
            .store(RedisStore::open(&url).unwrap())
            .build()
            .token()
            .await
            .unwrap();
        let left: i64 = ::redis::cmd("TTL").arg(name).query_async(&mut redis).await.unwrap();
        assert!(ttl.contains(&left), "{left}");
    }
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn a_connection_of_the_users_that_redis_closed_for_being_idle_costs_no_call_and_no_token() {
    let port = free_port();
    let _redis = Redis::start(&format!("--port {port} --timeout 1")).await;
    let url = format!("redis://127.0.0.1:{port}");
    for signed_in in [false, true] {
        let connection = ConnectionManager::new(Client::open(&*url).unwrap()).await.unwrap();
        let store = RedisStore::new(connection);
        let (provider, managers) = two_managers(&store, signed_in, Duration::from_secs(10));
        for round in 1..=2 {
            // The one connection that is left is the one that asks.
            while command(&url, "CLIENT LIST").await.lines().count() > 1 {
                sleep(Duration::from_millis(100)).await;
            }
            renew_both(&provider, &managers, round).await;
        }
    }
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn a_lease_lasts_for_the_term_of_its_latest_extension_after_a_save_too() {
    let (url, key) = (shared_redis().await, StoreKey::new(["k"]));
    let store = RedisStore::open(&url).unwrap();
    let mut redis = Client::open(&*url).unwrap().get_multiplexed_async_connection().await.unwrap();
    let mut seconds_left = async || -> i64 {
        let mut ttl = ::redis::cmd("TTL");
        ttl.arg(format!("tower-oauth:{{{key}}}:lease")).query_async(&mut redis).await.unwrap()
    };
    let lease = store.try_lease(&key, Duration::from_secs(30)).await.unwrap().unwrap();
    store.extend(&lease, Duration::from_secs(600)).await.unwrap();
    assert!((500..=600).contains(&seconds_left().await));
    store.save(&lease, Some(b"record")).await.unwrap();
    assert!((500..=600).contains(&seconds_left().await));
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn a_deletion_or_an_expiring_save_that_arrives_late_does_not_undo_a_newer_save() {
    let (key, term) = (StoreKey::new(["k"]), Duration::from_secs(30));
    for is_deletion in [true, false] {
        let (store, proxy) = store_behind_a_proxy().await;
        let lease = store.try_lease(&key, term).await.unwrap().unwrap();
        proxy.set_fate(Fate::Silent);
        if is_deletion {
            store.save(&lease, None).await.unwrap();
        } else {
            store.save_expiring(&lease, b"spent", term).await.unwrap();
        }
        store.save(&lease, Some(b"successor")).await.unwrap();

        proxy.set_fate(Fate::Carried);
        proxy.settles_at(1).await;
        assert_eq!(store.load(&key).await.unwrap().unwrap(), b"successor");
    }
}
