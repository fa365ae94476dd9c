//! How long a process keeps the lease, and how long it waits for another's.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
    time::{Duration, UNIX_EPOCH},
};

use serde_json::json;
use tokio::time::{Instant, sleep, timeout};
use tower_oauth::{Clock, ErrorKind, TokenManager, TokenSource, TokenStore, store::StoreKey};

use crate::fixture::{
    memory_store::*,
    users::{process, token_of},
    *,
};

fn key(fleet: &Fleet) -> StoreKey {
    oauth(&fleet.provider).signed_in_as("default").build().unwrap().store_key().unwrap()
}

fn is_leased(fleet: &Fleet, key: &StoreKey) -> bool {
    fleet.store.contents().leases.get(key).is_some_and(|&(_, end)| Instant::now() < end)
}

async fn assert_stays_leased(fleet: &Fleet, seconds: u64) {
    let key = key(fleet);
    for tenths in 1..=seconds * 10 {
        sleep(millis(100)).await;
        assert!(is_leased(fleet, &key), "the lease is free after {} ms", tenths * 100);
    }
}

/// Makes a refresh whose successor, `rt-1`, cannot be saved.
async fn rotate_unsaved(fleet: &Fleet, tokens: &TokenManager) {
    tokens.sign_in(token_of(&fleet.provider, "ann")).await.unwrap();
    tokens.invalidate();
    fleet.provider.state().latency = millis(200);
    timeout(millis(100), tokens.token()).await.unwrap_err();
    fleet.store.contents().health = Health::ReadOnly;
    assert_eq!(tokens.token().await.unwrap().secret(), "at-1");
}

#[tokio::test(start_paused = true)]
async fn the_lease_is_kept_while_the_only_refresh_token_is_unsaved() {
    for source in ["refresh", "second refresh", "failed refresh", "sign-in"] {
        let fleet = Fleet::new();
        let tokens = process(&fleet).tokens;
        if source == "sign-in" {
            fleet.store.contents().health = Health::ReadOnly;
            tokens.sign_in(token_of(&fleet.provider, "ann")).await.unwrap_err();
        } else {
            rotate_unsaved(&fleet, &tokens).await;
        }
        if source == "failed refresh" {
            fleet.provider.answer_next(Answer::new(429, ""));
        }
        if source.ends_with(" refresh") {
            tokens.invalidate();
            assert_eq!(tokens.token().await.is_ok(), source == "second refresh");
        }
        assert!(is_leased(&fleet, &key(&fleet)), "{source}");
        assert_stays_leased(&fleet, 30).await;

        fleet.store.contents().health = Health::Well;
        sleep(secs(2)).await;
        assert!(!tokens.stats().unsaved && !is_leased(&fleet, &key(&fleet)), "{source}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_lease_of_an_unsaved_refresh_token_is_kept_while_a_slow_secret_is_read() {
    for is_sign_in in [false, true] {
        let (fleet, delay) = (Fleet::new(), Arc::new(Mutex::new(Duration::ZERO)));
        let vault_delay = delay.clone();
        let read_secret = move || {
            let delay = *vault_delay.lock().unwrap();
            async move {
                sleep(delay).await;
                Ok::<_, Infallible>(SECRET.to_owned())
            }
        };
        let Rig { tokens, .. } = fleet
            .process_with(|oauth| oauth.credentials_with(ID, read_secret).signed_in_as("default"));
        rotate_unsaved(&fleet, &tokens).await;
        *delay.lock().unwrap() = secs(8);
        let read = async {
            if is_sign_in {
                tokens.sign_in(token_of(&fleet.provider, "bob")).await.unwrap_err();
            } else {
                tokens.invalidate();
                tokens.token().await.unwrap();
            }
        };
        tokio::join!(read, assert_stays_leased(&fleet, 10));
    }
}

#[cfg(feature = "pool")]
#[tokio::test(start_paused = true)]
async fn the_lease_of_an_unsaved_refresh_token_is_kept_in_a_pools_queue() {
    let fleet = Arc::new(Fleet::new());
    let shared = fleet.clone();
    let pool = tower_oauth::TokenPool::builder(move |key: u32| {
        let rig = match key {
            0 => process(&shared),
            _ => shared.process_with(|oauth| oauth.param("customer", key.to_string())),
        };
        std::future::ready(Ok::<_, Infallible>(rig.tokens))
    });
    let pool = pool.concurrent_fetches(1).build();
    let tokens = pool.get(0).await.unwrap();
    rotate_unsaved(&fleet, &tokens).await;

    // Four other keys take every place at the front of the queue.
    fleet.provider.state().latency = secs(8);
    let others = futures_util::future::join_all((1..=4).map(|key| token(&pool, key)));
    let renew = async {
        sleep(millis(100)).await;
        tokens.invalidate();
        tokens.token().await.unwrap();
    };
    tokio::join!(others, renew, assert_stays_leased(&fleet, 10));
}

#[tokio::test(start_paused = true)]
async fn the_lease_is_kept_during_a_slow_revocation() {
    for secret in [SECRET, "newer-secret"] {
        let fleet = Fleet::new();
        process(&fleet).tokens.sign_in(token_of(&fleet.provider, "ann")).await.unwrap();
        fleet.provider.state().secret = Some(secret.into());
        fleet.provider.state().latency = secs(4);
        let rig = fleet.process_with(|oauth| oauth.credentials(ID, secret).signed_in_as("default"));
        tokio::join!(rig.tokens.revoke(), assert_stays_leased(&fleet, 7)).0.unwrap();
        assert!(!fleet.store.record().contains("ann") && !is_leased(&fleet, &key(&fleet)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_holder_whose_claim_never_ends_is_not_waited_for_without_end() {
    for is_sign_in in [false, true] {
        let fleet = Fleet::new();
        let end = fleet.clock.wall().duration_since(UNIX_EPOCH).unwrap() + secs(86_400);
        let record = json!({
            "version": 1,
            "refresh_token": "rt-ann",
            "claimed_by": 7,
            "claimed_until_ms": end.as_secs() * 1000,
        });
        let lease = fleet.store.try_lease(&key(&fleet), secs(86_400)).await.unwrap().unwrap();
        fleet.store.save(&lease, Some(record.to_string().as_bytes())).await.unwrap();
        let tokens = process(&fleet).tokens;
        let call = async {
            match is_sign_in {
                true => tokens.sign_in(token_of(&fleet.provider, "bob")).await,
                false => tokens.revoke().await,
            }
        };
        let error = timeout(secs(115), call).await.expect("it is still waiting").unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Store);
        assert_says(&error, &["lease was not free"]);
    }
}
