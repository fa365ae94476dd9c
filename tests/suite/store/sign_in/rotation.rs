//! A sign-in is never lost by our doing. The provider here ends it when a refresh token is reused.

use std::sync::{Arc, Mutex};

use tokio::time::{Instant, sleep, timeout};
use tower_oauth::{ErrorKind, TokenManager, TokenSource, TokenStore};

use crate::fixture::{
    logs::Log,
    memory_store::*,
    users::{secret, signed_in_builder},
    *,
};

/// A process that has saved `at-1` and `rt-1`, and now needs another token.
async fn due_to_renew(fleet: &Fleet) -> Rig {
    let process = fleet.signed_in();
    process.accepted_token().await;
    process.tokens.invalidate();
    process
}

/// Gets `at-2` and `rt-2`, with the store going bad after the server has rotated.
async fn rotate_unsaved(fleet: &Fleet, health: Health) -> Rig {
    let process = due_to_renew(fleet).await;
    fleet.provider.state().latency = secs(1);
    let fail = async {
        sleep(millis(500)).await;
        fleet.store.contents().health = health;
    };
    assert_eq!(tokio::join!(process.accepted_token(), fail).0, "at-2");
    assert!(process.tokens.stats().unsaved);
    process
}

async fn assert_a_restart_is_signed_in(fleet: &Fleet) {
    sleep(secs(90_000)).await;
    fleet.signed_in().accepted_token().await;
    assert_eq!(fleet.provider.state().invalid_grants, 0);
}

#[tokio::test(start_paused = true)]
async fn an_error_has_its_own_kind_and_erases_nothing() {
    let cases = [
        (401, "access_denied", ErrorKind::Rejected),
        (403, "rate_limit_exceeded", ErrorKind::RateLimited),
        (200, "internal_error", ErrorKind::Unavailable),
        (400, "invalid_request", ErrorKind::Rejected),
        (400, "some_vendors_code", ErrorKind::Rejected),
    ];
    for (status, code, kind) in cases {
        let fleet = Fleet::new();
        let process = due_to_renew(&fleet).await;
        fleet.provider.answer_next(Answer::new(status, format!(r#"{{"error":"{code}"}}"#)));
        assert_eq!(process.call("/").await.unwrap_err().kind(), kind);
        assert_says(&fleet.store.record(), &["rt-1"]);
        sleep(secs(2)).await;
        assert_eq!(process.accepted_token().await, "at-2");
        assert_a_restart_is_signed_in(&fleet).await;
    }
}

#[tokio::test(start_paused = true)]
async fn after_invalid_grant_the_record_keeps_the_token_and_this_manager_waits_for_another() {
    let fleet = Fleet::new();
    let process = due_to_renew(&fleet).await;
    fleet.provider.answer_next(Answer::new(400, r#"{"error":"invalid_grant"}"#));
    for _ in 0..3 {
        assert_eq!(process.call("/").await.unwrap_err().kind(), ErrorKind::SignInRequired);
        sleep(secs(60)).await;
    }
    assert_eq!(fleet.provider.grants(), ["first", "rt-1"]);

    assert_a_restart_is_signed_in(&fleet).await;
    sleep(secs(90_000)).await;
    assert_eq!(process.accepted_token().await, "at-3");
}

#[tokio::test(start_paused = true)]
async fn a_successor_is_kept_from_a_reply_that_is_otherwise_of_no_use() {
    let fleet = Fleet::new();
    let process = due_to_renew(&fleet).await;
    fleet.provider.state().refresh_tokens = ["odd".into()].into();
    fleet.provider.answer_next(Answer::new(200, r#"{"access_token":"","refresh_token":"odd"}"#));
    assert_eq!(process.call("/").await.unwrap_err().kind(), ErrorKind::InvalidReply);
    assert_a_restart_is_signed_in(&fleet).await;
}

#[tokio::test(start_paused = true)]
async fn a_failed_save_is_made_soon_after_and_by_flush() {
    for health in [Health::Down, Health::Silent, Health::ReadOnly] {
        for flushes in [false, true] {
            let fleet = Fleet::new();
            let process = rotate_unsaved(&fleet, health).await;
            sleep(secs(600)).await;
            fleet.store.contents().health = Health::Well;
            if flushes {
                process.tokens.flush().await
            } else {
                sleep(secs(5)).await
            }
            assert_says(&fleet.store.record(), &["at-2", "rt-2"]);
            assert!(!process.tokens.stats().unsaved && !fleet.store.record().contains("claimed"));
            assert_a_restart_is_signed_in(&fleet).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn flush_gives_up_on_a_dead_store_and_the_manager_does_not() {
    let fleet = Fleet::new();
    let (process, start) = (rotate_unsaved(&fleet, Health::Down).await, Instant::now());
    process.tokens.flush().await;
    assert!(process.tokens.stats().unsaved && start.elapsed() == secs(20));
    for _ in 0..100 {
        sleep(secs(100)).await;
        process.tokens.invalidate();
        process.accepted_token().await;
    }
    drop(process);
    fleet.store.contents().health = Health::Well;
    assert_a_restart_is_signed_in(&fleet).await;
}

#[tokio::test(start_paused = true)]
async fn nobody_spends_the_predecessor_of_an_unsaved_token() {
    for health in [Health::Down, Health::ReadOnly] {
        let fleet = Fleet::new();
        // The holder tries to save for the token's whole lifetime, and an hour more.
        let lifetime = secs(few_or_all(600, 86_400));
        fleet.provider.state().lifetime = lifetime;
        let _holder = rotate_unsaved(&fleet, health).await;
        sleep(lifetime + millis(3_600_010)).await;
        fleet.store.contents().health = Health::Well;
        fleet.store.contents().leases.clear();
        assert_eq!(fleet.signed_in().accepted_token().await, "at-3");
        assert_eq!(fleet.provider.grants(), ["first", "rt-1", "rt-2"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_dead_holders_claim_is_honoured_until_the_token_is_needed() {
    let fleet = Fleet::new();
    let process = fleet.signed_in();
    process.accepted_token().await;
    let claim = r#"{"claimed_by":7,"claimed_until_ms":1,"#;
    fleet.store.replace_record(&fleet.store.record().replacen('{', claim, 1));
    sleep(secs(80_000)).await;
    for _ in 0..630 {
        assert_eq!(process.accepted_token().await, "at-1");
        sleep(secs(10)).await;
    }
    for _ in 0..200 {
        process.accepted_token().await;
        sleep(secs(1)).await;
    }
    assert_eq!(fleet.provider.grants(), ["first", "rt-1"]);
}

#[tokio::test(start_paused = true)]
async fn a_late_reply_is_read_and_kept_after_its_waiters_have_timed_out() {
    for (lease_taken_for, latency) in [(0, 10_300), (6, 5000), (0, 99_000)] {
        let fleet = Fleet::new();
        let (process, start) = (due_to_renew(&fleet).await, Instant::now());
        let key = oauth(&fleet.provider).refresh_token("first").build().unwrap().store_key();
        fleet.store.try_lease(&key.unwrap(), secs(lease_taken_for)).await.unwrap().unwrap();
        fleet.provider.state().latency = millis(latency);
        assert_eq!(process.call("/").await.unwrap_err().kind(), ErrorKind::Timeout);
        assert_eq!(start.elapsed(), secs(10));
        process.tokens.flush().await;
        assert_says(&fleet.store.record(), &["rt-2"]);
        assert_eq!(process.accepted_token().await, "at-2");
    }
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_never_comes_is_not_waited_for_without_end() {
    let fleet = Fleet::new();
    let process = due_to_renew(&fleet).await;
    fleet.provider.answer_next(Answer::Silence);
    process.call("/").await.unwrap_err();
    sleep(secs(92)).await;
    assert_eq!(process.accepted_token().await, "at-2");
}

#[tokio::test(start_paused = true)]
async fn the_callback_gets_each_new_token_once_and_in_order_however_it_fails() {
    let (provider, log) = (Provider::new(), Log::capture());
    provider.state().refresh_tokens.insert("first".into());
    let (saved, calls) = (Arc::new(Mutex::new(Vec::new())), Mutex::new(0..));
    let database = saved.clone();
    let save = move |token: String| {
        let (database, call) = (database.clone(), calls.lock().unwrap().next());
        async move {
            sleep(secs(1)).await;
            match call {
                Some(0 | 3) => return Err(format!("could not write {token}")),
                Some(1) => std::panic::resume_unwind(Box::new("a panic that prints nothing")),
                _ => database.lock().unwrap().push(token),
            }
            Ok(())
        }
    };
    let oauth = oauth(&provider).refresh_token("first").build().unwrap();
    let tokens = TokenManager::builder(oauth).on_refresh_token(save).build();
    for round in 0..4 {
        if round == 3 {
            provider
                .answer_next(Answer::new(200, r#"{"access_token":"x","refresh_token":"rt-3"}"#));
        }
        tokens.invalidate();
        timeout(millis(1), tokens.token()).await.expect("it waits for the callback").unwrap();
    }
    assert!(tokens.stats().unsaved);
    tokens.flush().await;
    assert_eq!(*saved.lock().unwrap(), ["rt-1", "rt-2", "rt-3"]);
    assert!(!tokens.stats().unsaved);
    assert_says(&log.text(), &["could not write [masked]", "it panicked"]);
}

#[tokio::test(start_paused = true)]
async fn a_holder_with_a_longer_fetch_timeout_keeps_the_sign_in_when_its_lease_is_lost() {
    let fleet = Fleet::new();
    let builder = signed_in_builder(&fleet.provider).fetch_timeout(secs(60));
    let holder = builder.store(fleet.store.clone()).clock(fleet.clock.clone()).build();
    fleet.provider.state().latency = secs(8);
    let other = async {
        sleep(millis(100)).await;
        fleet.store.contents().leases.clear();
        secret(&fleet.signed_in().tokens).await
    };
    let _ = tokio::join!(holder.token(), other);
    assert_eq!(fleet.provider.grants(), ["first"]);
}
