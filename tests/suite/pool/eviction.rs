//! Which keys a pool drops, and which it keeps.

use std::{
    collections::HashMap,
    future::ready,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, SystemTime},
};

use tokio::time::sleep;
use tower::BoxError;
use tower_oauth::{Clock, Error, ErrorKind, Token, TokenManager, TokenPool};

use crate::fixture::{
    memory_store::*,
    pools::{SignedIn, pool_on},
    users::{token_of, who},
    *,
};

#[tokio::test(start_paused = true)]
async fn a_sign_in_that_the_callback_has_saved_is_evicted_and_goes_on() {
    let user = SignedIn::new();
    for evictions in [1, 2] {
        token(&user.pool, 0).await.unwrap();
        sleep(secs(7200)).await;
        assert_eq!(user.pool.stats().evictions, evictions);
    }
    assert_eq!(user.provider.grants(), ["first", "rt-1"]);
}

#[tokio::test(start_paused = true)]
async fn a_sign_in_that_the_server_has_ended_is_evicted() {
    let provider = Provider::new();
    provider.state().refresh_tokens.insert("first".into());
    let server = provider.clone();
    let factory = move |_| ready(Ok::<_, BoxError>(manager(oauth(&server).refresh_token("first"))));
    let pool = TokenPool::builder(factory).capacity(1).build();
    token(&pool, 0).await.unwrap();
    provider.state().refresh_tokens.clear();
    pool.get(0).await.unwrap().invalidate();
    assert_eq!(token(&pool, 0).await.unwrap_err().kind(), ErrorKind::SignInRequired);
    pool.get(1).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn eviction_does_not_cut_a_stated_wait_short() {
    let provider = Provider::new();
    let pool = pool_on(&provider, |it| it).idle_timeout(secs(60)).build();
    provider.state().outage = Some(Answer::new(429, "").header("retry-after", "600"));
    for _ in 0..8 {
        token(&pool, 0).await.unwrap_err();
        sleep(secs(70)).await;
    }
    assert_eq!(provider.token_requests(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_key_that_was_just_used_outlasts_those_used_half_an_hour_ago() {
    let mut evicted = 0;
    for _ in 0..50 {
        let provider = Provider::new();
        let pool = pool_on(&provider, |it| it).capacity(4).build();
        for key in (0..4).chain(0..4) {
            token(&pool, key).await.unwrap();
        }
        sleep(secs(1800)).await;
        for key in [0, 1, 2, 4, 0, 1, 2] {
            token(&pool, key).await.unwrap();
        }
        evicted += usize::from(provider.token_requests() > 5);
    }
    assert_eq!(evicted, 0);
}

#[tokio::test(start_paused = true)]
async fn a_key_is_kept_for_the_whole_idle_timeout() {
    let pool = pool_on(&Provider::new(), |it| it).build();
    for pause in [220, 3390] {
        token(&pool, 0).await.unwrap();
        sleep(secs(pause)).await;
    }
    assert_eq!(pool.stats().evictions, 0);
}

#[tokio::test(start_paused = true)]
async fn a_full_pool_holds_a_failure_of_the_factory_too() {
    let (provider, calls) = (Provider::new(), Arc::<Mutex<HashMap<u32, usize>>>::default());
    let counted = calls.clone();
    let pool = TokenPool::builder(move |key: u32| {
        *counted.lock().unwrap().entry(key).or_default() += 1;
        ready(if key < 100 { Ok(manager(oauth(&provider))) } else { Err("no such customer") })
    });
    let pool = pool.capacity(16).build();
    for key in (0..16).chain([100, 101].repeat(50)) {
        let _ = pool.get(key).await;
    }
    assert_eq!(calls.lock().unwrap()[&100], 1);
}

#[derive(Clone)]
struct CountingClock(TestClock, Arc<AtomicUsize>);

impl Clock for CountingClock {
    fn monotonic(&self) -> Duration {
        self.1.fetch_add(1, Relaxed);
        self.0.monotonic()
    }

    fn wall(&self) -> SystemTime {
        self.0.wall()
    }
}

#[tokio::test(start_paused = true)]
async fn a_full_pool_does_not_look_at_every_manager_for_each_key_that_it_turns_away() {
    let (provider, readings) = (Provider::new(), Arc::<AtomicUsize>::default());
    provider.state().refresh_tokens.extend((0..500).map(|key| format!("first-{key}")));
    let clock = CountingClock(TestClock::new(), readings.clone());
    let pool = TokenPool::builder(move |key: u32| {
        let oauth = oauth(&provider).refresh_token(format!("first-{key}")).build();
        ready(oauth.map(|oauth| TokenManager::builder(oauth).clock(clock.clone()).build()))
    });
    let pool = pool.capacity(500).build();
    for key in 0..500 {
        token(&pool, key).await.unwrap();
    }
    readings.store(0, Relaxed);
    for _ in 0..100 {
        assert_eq!(pool.get(500).await.unwrap_err().kind(), ErrorKind::PoolFull);
    }
    assert!(readings.load(Relaxed) <= 5_000, "{readings:?} readings of the managers' clocks");
}

#[cfg(feature = "file-store")]
mod folder {
    use std::{fs, path::Path};

    use tower_oauth::{
        TokenSource, TokenStore,
        store::{FileStore, StoreKey},
    };

    use super::*;

    /// Starts a sweep, waits until it has deleted a record that is long over, and lists the other files.
    async fn sweep(dir: &Path) -> Vec<String> {
        static SWEEPS: AtomicUsize = AtomicUsize::new(0);
        let [busy, over] = ["busy", "over"].map(|name| StoreKey::new([name]));
        let marker = dir.join(format!("{over}.lock"));
        fs::write(&marker, format!("{:020}", 1)).unwrap();

        // The pause between sweeps grows with the load on the machine, but the first save under a
        // path starts one at once. So this is a new path to the same folder.
        let detour = dir.join(SWEEPS.fetch_add(1, Relaxed).to_string());
        fs::create_dir(&detour).unwrap();
        let store = FileStore::new(detour.join(".."));
        let lease = store.try_lease(&busy, secs(60)).await.unwrap().unwrap();
        store.save(&lease, Some(b"record")).await.unwrap();
        until(|| !marker.exists()).await;

        let files = fs::read_dir(dir).unwrap().flatten().filter(|file| file.path().is_file());
        let names = files.map(|file| file.file_name().into_string().unwrap());
        names.filter(|name| !name.starts_with(&busy.to_string())).collect()
    }

    /// Sweeps until no more than `most` files are left, and once more, and returns their names.
    async fn left_after_sweeps(dir: &Path, most: usize) -> Vec<String> {
        finishes(async {
            while sweep(dir).await.len() > most {
                sleep(millis(250)).await;
            }
        })
        .await;
        sweep(dir).await
    }

    #[tokio::test]
    async fn a_record_still_expires_after_a_save_that_failed() {
        let (dir, key) = (tempfile::tempdir().unwrap(), StoreKey::new(["departed"]));
        let (store, in_the_way) = (FileStore::new(&dir), dir.path().join(format!("{key}.tmp")));
        let lease = store.try_lease(&key, secs(60)).await.unwrap().unwrap();
        store.save_expiring(&lease, b"record", secs(0)).await.unwrap();
        fs::create_dir(&in_the_way).unwrap();
        store.save_expiring(&lease, b"record", secs(0)).await.unwrap_err();
        fs::remove_dir(&in_the_way).unwrap();
        drop(lease);
        assert_eq!(left_after_sweeps(dir.path(), 0).await, [""; 0]);
    }

    #[tokio::test]
    async fn a_sign_in_stays_where_an_expired_record_of_the_same_age_goes() {
        let (dir, provider) = (tempfile::tempdir().unwrap(), Provider::new());
        provider.state().refresh_tokens.insert("first".into());
        provider.answer_next(Answer::new(200, r#"{"access_token":"brief","expires_in":1}"#));
        provider.answer_next(Answer::new(200, r#"{"access_token":"too","expires_in":1}"#));
        let mut files = Vec::new();
        for oauth in [oauth(&provider), oauth(&provider).refresh_token("first")] {
            let oauth = oauth.build().unwrap();
            let key = oauth.store_key().unwrap();
            files = vec![format!("{key}.json"), format!("{key}.lock")];
            let tokens = TokenManager::builder(oauth).store(FileStore::new(&dir));
            // On this clock a token does not expire while a slow disk saves it.
            tokio::time::pause();
            tokens.clock(TestClock::new()).build().token().await.unwrap();
            tokio::time::resume();
        }
        let mut left = left_after_sweeps(dir.path(), 2).await;
        left.sort();
        assert_eq!(left, files);
        assert_eq!(fs::read(dir.path().join(&files[1])).unwrap(), b"", "it has no end");
    }
}

async fn pool_keeps(has_store: bool, has_refresh_token: bool) -> Result<String, ErrorKind> {
    let fleet = Fleet::new();
    let (provider, store, clock) =
        (fleet.provider.clone(), fleet.store.clone(), fleet.clock.clone());
    let pool = TokenPool::builder(move |name: &'static str| {
        let oauth = oauth(&provider).signed_in_as(name).build().unwrap();
        let mut builder = TokenManager::builder(oauth).clock(clock.clone());
        if has_store {
            builder = builder.store(store.clone());
        }
        ready(Ok::<_, Error>(builder.build()))
    });
    let pool = pool.capacity(1).build();
    fleet.store.contents().health = Health::Down;
    let token = if has_refresh_token {
        token_of(&fleet.provider, "alice")
    } else {
        Token::new("alice").unwrap()
    };
    let _ = pool.get("alice").await.unwrap().sign_in(token).await;
    sleep(secs(5)).await;
    if let Ok(other) = pool.get("bob").await {
        let _ = other.sign_in(Token::new("bob").unwrap()).await;
    }
    sleep(secs(5)).await;
    fleet.store.contents().health = Health::Well;
    sleep(secs(60)).await;
    who(&pool.get("alice").await.map_err(|error| error.kind())?).await
}

#[tokio::test(start_paused = true)]
async fn a_pool_keeps_the_only_copy_of_a_sign_in() {
    let mut results = Vec::new();
    for case in [(true, true), (false, true), (true, false), (false, false)] {
        results.push((case, pool_keeps(case.0, case.1).await));
    }
    assert!(results.iter().all(|(_, who)| who.is_ok()), "(store, refresh token): {results:?}");
}
