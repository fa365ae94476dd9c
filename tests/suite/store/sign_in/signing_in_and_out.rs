//! `signed_in_as` and `TokenManager::sign_in`.

use std::{
    future::ready,
    sync::{Arc, Mutex},
};

use tokio::time::sleep;
use tower::BoxError;
use tower_oauth::{ErrorKind, Token, TokenManager, TokenSource};

use crate::fixture::{
    memory_store::*,
    users::{process, token_of},
    *,
};

async fn kind_of_failure(process: &Rig) -> ErrorKind {
    process.call("/").await.unwrap_err().kind()
}

#[tokio::test(start_paused = true)]
async fn a_command_signs_in_once_and_later_ones_resume_until_it_signs_out() {
    let fleet = Fleet::new();
    let first = process(&fleet);
    assert_eq!(kind_of_failure(&first).await, ErrorKind::SignInRequired);
    assert!(fleet.provider.token_requests() == 0 && fleet.store.contents().records.is_empty());

    first.tokens.sign_in(token_of(&fleet.provider, "alice")).await.unwrap();
    assert_eq!(first.tokens.token().await.unwrap().refresh_token(), None);
    assert_eq!(process(&fleet).accepted_token().await, "alice");
    assert_eq!(fleet.store.contents().keep_for, None);
    for expected in ["at-1", "at-2"] {
        sleep(secs(90_000)).await;
        assert_eq!(process(&fleet).accepted_token().await, expected);
    }
    assert_eq!(fleet.provider.grants(), ["rt-alice", "rt-1"]);

    let other_name = fleet.process_with(|oauth| oauth.signed_in_as("work"));
    assert_eq!(kind_of_failure(&other_name).await, ErrorKind::SignInRequired);
    process(&fleet).tokens.revoke().await.unwrap();
    assert!(!fleet.store.record().contains("_token"));
    assert_eq!(kind_of_failure(&process(&fleet)).await, ErrorKind::SignInRequired);
}

#[tokio::test(start_paused = true)]
async fn a_store_that_is_down_is_not_taken_for_a_sign_out() {
    let fleet = Fleet::new();
    fleet.store.contents().health = Health::Down;
    assert_eq!(kind_of_failure(&process(&fleet)).await, ErrorKind::Store);
}

#[tokio::test(start_paused = true)]
async fn a_starting_value_is_used_only_for_an_empty_record() {
    let fleet = Fleet::new();
    fleet.provider.state().refresh_tokens.insert("first".into());
    let start = |token| fleet.process_with(|it| it.signed_in_as("default").refresh_token(token));
    // Replicas that were given tokens of different ages by their database.
    for (token, expected) in [("first", "at-1"), ("rt-1", "at-2"), ("first", "at-3")] {
        assert_eq!(start(token).accepted_token().await, expected);
        sleep(secs(90_000)).await;
    }
    assert_eq!(fleet.provider.grants(), ["first", "rt-1", "rt-2"]);

    let brief = Token::new("bob").unwrap().with_lifetime(secs(60));
    process(&fleet).tokens.sign_in(brief).await.unwrap();
    sleep(secs(61)).await;
    assert_eq!(kind_of_failure(&start("rt-3")).await, ErrorKind::SignInRequired);
    assert_eq!(fleet.provider.token_requests(), 3);
}

#[tokio::test(start_paused = true)]
async fn other_processes_follow_each_new_sign_in_even_back_to_a_token_that_they_have_had() {
    let fleet = Fleet::new();
    // This server does not rotate.
    fleet.provider.state().outage =
        Some(Answer::new(200, r#"{"access_token":"a","expires_in":60}"#));
    let running = process(&fleet);
    for person in ["alice", "bob", "alice"] {
        process(&fleet).tokens.sign_in(token_of(&fleet.provider, person)).await.unwrap();
        sleep(secs(4000)).await;
        running.tokens.token().await.unwrap();
    }
    assert_eq!(fleet.provider.grants(), ["rt-alice", "rt-bob", "rt-alice"]);

    process(&fleet)
        .tokens
        .sign_in(Token::new("carol").unwrap().with_lifetime(secs(60)))
        .await
        .unwrap();
    sleep(secs(4000)).await;
    assert_eq!(kind_of_failure(&running).await, ErrorKind::SignInRequired);
    assert_eq!(fleet.provider.token_requests(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_is_under_way_does_not_undo_a_new_sign_in() {
    for (is_same_process, loses_lease) in [(true, false), (false, false), (false, true)] {
        let fleet = Fleet::new();
        let running = process(&fleet);
        running.tokens.sign_in(token_of(&fleet.provider, "alice")).await.unwrap();
        running.tokens.invalidate();
        fleet.provider.state().latency = millis(900);
        let sign_in = async {
            sleep(millis(100)).await;
            fleet.store.contents().leases.retain(|_, _| !loses_lease);
            let signing = if is_same_process { running.clone() } else { process(&fleet) };
            signing.tokens.sign_in(token_of(&fleet.provider, "bob")).await.unwrap();
        };
        let _ = tokio::join!(running.tokens.token(), sign_in);
        running.tokens.flush().await;
        assert_eq!(process(&fleet).accepted_token().await, "bob");
        sleep(secs(90_000)).await;
        running.accepted_token().await;
        assert_eq!(fleet.provider.grants(), ["rt-alice", "rt-bob"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_sign_in_that_cannot_be_saved_is_an_error_and_is_saved_later() {
    for health in [Health::Down, Health::Silent, Health::ReadOnly] {
        let fleet = Fleet::new();
        process(&fleet).tokens.sign_in(token_of(&fleet.provider, "alice")).await.unwrap();
        fleet.store.contents().health = health;
        let signing = process(&fleet);
        let error = signing.tokens.sign_in(token_of(&fleet.provider, "bob")).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Store && signing.tokens.stats().unsaved);
        assert_eq!(signing.accepted_token().await, "bob");
        signing.tokens.invalidate();
        assert_eq!(signing.accepted_token().await, "at-1");

        fleet.store.contents().health = Health::Well;
        signing.tokens.flush().await;
        assert_eq!(process(&fleet).accepted_token().await, "at-1");
        assert_eq!(fleet.provider.grants(), ["rt-bob"]);
    }
}

#[tokio::test(start_paused = true)]
async fn the_callback_has_the_token_when_sign_in_returns_or_that_is_an_error() {
    let (provider, saved) = (Provider::new(), Arc::new(Mutex::new(Vec::new())));
    let database = saved.clone();
    let tokens = TokenManager::builder(oauth(&provider).signed_in_as("default").build().unwrap())
        .on_refresh_token(move |token| {
            if token == "rt-bob" {
                return ready(Err(BoxError::from("the database is down")));
            }
            database.lock().unwrap().push(token);
            ready(Ok(()))
        })
        .build();
    for (person, is_saved) in [("alice", true), ("bob", false), ("carol", true)] {
        assert_eq!(tokens.sign_in(token_of(&provider, person)).await.is_ok(), is_saved);
    }
    assert_eq!(*saved.lock().unwrap(), ["rt-alice", "rt-carol"]);
}

#[tokio::test(start_paused = true)]
async fn a_sign_in_with_no_refresh_token_is_kept_until_it_expires() {
    for (stated, lasts) in [(1000, 1000), (0, 365 * 86_400)] {
        let fleet = Fleet::new();
        let signing = process(&fleet);
        signing.tokens.sign_in(Token::new("a").unwrap().with_lifetime(secs(stated))).await.unwrap();
        sleep(secs(lasts - 2)).await;
        let later = process(&fleet);
        for tokens in [&signing.tokens, &later.tokens, &later.tokens] {
            assert_eq!(tokens.token().await.unwrap().secret(), "a");
        }
        sleep(secs(3)).await;
        assert_eq!(kind_of_failure(&signing).await, ErrorKind::SignInRequired);
        assert_eq!(fleet.provider.token_requests(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn revoke_signs_every_process_out_even_if_the_server_cannot_revoke() {
    let fleet = Fleet::new();
    let running = process(&fleet);
    running.tokens.sign_in(token_of(&fleet.provider, "alice")).await.unwrap();
    fleet.provider.state().outage = Some(Answer::new(501, ""));
    process(&fleet).tokens.revoke().await.unwrap_err();
    fleet.provider.state().outage = None;
    assert!(!fleet.store.record().contains("alice"));

    sleep(secs(4000)).await;
    for process in [&running, &process(&fleet)] {
        assert_eq!(kind_of_failure(process).await, ErrorKind::SignInRequired);
    }
    let restarted = fleet.process_with(|it| it.signed_in_as("default").refresh_token("rt-alice"));
    assert_eq!(restarted.accepted_token().await, "at-1");
    sleep(secs(60)).await;
    assert_eq!(running.accepted_token().await, "at-1");
}

#[tokio::test(start_paused = true)]
async fn a_store_that_has_lost_its_record_gets_the_sign_in_back() {
    let fleet = Fleet::new();
    let running = process(&fleet);
    running.tokens.sign_in(token_of(&fleet.provider, "alice")).await.unwrap();
    fleet.store.contents().records.clear();
    running.tokens.invalidate();
    assert_eq!(running.accepted_token().await, "at-1");
    assert_eq!(process(&fleet).accepted_token().await, "at-1");
}

#[tokio::test(start_paused = true)]
async fn revoke_covers_a_sign_in_that_is_still_being_saved() {
    for delay in [0, 150] {
        let fleet = Fleet::new();
        fleet.store.contents().latency = millis(100);
        let tokens = process(&fleet).tokens;
        let revoke = async {
            if delay > 0 {
                sleep(millis(delay)).await;
            }
            tokens.revoke().await
        };
        let (signed_in, revoked) =
            tokio::join!(biased; tokens.sign_in(token_of(&fleet.provider, "alice")), revoke);
        assert!(signed_in.is_err() && revoked.is_ok());
        assert_eq!(tokens.token().await.unwrap_err().kind(), ErrorKind::SignInRequired);
        let state = fleet.provider.state();
        assert!(state.refresh_tokens.is_empty() && state.access_tokens.is_empty());
        let has_token = |record: &Vec<u8>| str::from_utf8(record).unwrap().contains("_token");
        assert!(!fleet.store.contents().records.values().any(has_token));
    }
}

#[tokio::test]
async fn settings_that_do_not_fit_a_sign_in_are_named() {
    let provider = Provider::new();
    let error = manager(oauth(&provider)).sign_in(Token::new("a").unwrap()).await.unwrap_err();
    assert_says(&error, &["`signed_in_as`"]);
    assert_says(&oauth(&provider).signed_in_as(" ").build().unwrap_err(), &["sign-in is empty"]);
    let with_grant = oauth(&provider).signed_in_as("a").grant(tower_oauth::grant::Named::new("b"));
    assert_says(&with_grant.build().unwrap_err(), &["not both"]);

    let named = oauth(&provider).signed_in_as("a").build().unwrap();
    assert_ne!(named.store_key(), oauth(&provider).refresh_token("a").build().unwrap().store_key());
}
