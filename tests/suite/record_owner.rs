//! A stored token goes only to a client that holds the credential it was fetched with.

use std::io;

use serde_json::Value;
use tokio::time::sleep;
use tower_oauth::{ErrorKind, OAuthClientBuilder};

use crate::{fixture::*, memory_store::*};

type Configure = Box<dyn Fn(OAuthClientBuilder) -> OAuthClientBuilder>;

fn from_callback(secret: Option<&'static str>) -> Configure {
    let read = move || async move { secret.map(String::from).ok_or(io::Error::other("sealed")) };
    Box::new(move |oauth| oauth.credentials_with(ID, read))
}

fn from_file(secret: &str) -> Configure {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("{secret}\n")).unwrap();
    Box::new(move |oauth| oauth.credentials_file(ID, &file))
}

#[tokio::test(start_paused = true)]
async fn a_wrong_secret_gets_nothing_from_the_record_and_leaves_it_as_it_was() {
    let others: [(Configure, _); 6] = [
        (Box::new(|oauth| oauth.credentials(ID, "wrong")), ErrorKind::Rejected),
        (from_file("wrong"), ErrorKind::Rejected),
        (from_callback(Some("wrong")), ErrorKind::Rejected),
        (from_callback(None), ErrorKind::SecretUnavailable),
        (Box::new(|oauth| oauth.mtls(ID)), ErrorKind::Rejected),
        (
            Box::new(|oauth| oauth.assertion_with(ID, || async { io::Result::Ok("a.b.c".into()) })),
            ErrorKind::Rejected,
        ),
    ];
    for (configure, kind) in others {
        let fleet = Fleet::new();
        let owner = fleet.process();
        owner.accepted_token().await;
        let record = fleet.store.record();
        assert!(!record.contains(SECRET));

        let other = fleet.process_with(&configure).tokens;
        assert_eq!(other.token().await.unwrap_err().kind(), kind);
        assert_eq!(other.revoke().await.unwrap_err().kind(), ErrorKind::Store);
        assert!(fleet.provider.state().revocations.is_empty());
        assert!(!fleet.provider.grants().contains(&"rt-1".into()));
        assert_eq!(fleet.store.record(), record);

        assert_eq!(fleet.process().accepted_token().await, "at-1");
        owner.tokens.invalidate();
        assert_eq!(owner.accepted_token().await, "at-2");
        assert_eq!(fleet.provider.grants().last().unwrap(), "rt-1");
    }
}

#[tokio::test(start_paused = true)]
async fn the_same_secret_shares_the_record_wherever_it_is_read_from() {
    let fleet = Fleet::new();
    fleet.process().accepted_token().await;
    for configure in [from_file(SECRET), from_callback(Some(SECRET))] {
        assert_eq!(fleet.process_with(&configure).accepted_token().await, "at-1");
    }
}

#[tokio::test(start_paused = true)]
async fn a_wait_that_a_wrong_secret_was_told_does_not_hold_the_owner_off() {
    for has_token in [false, true] {
        let fleet = Fleet::new();
        let owner = if has_token { fleet.process_due_to_renew().await } else { fleet.process() };
        fleet.provider.answer_next(Answer::new(429, "").header("retry-after", "600"));
        let other = fleet.process_with(|oauth| oauth.credentials(ID, "wrong"));
        assert_eq!(other.call("/").await.unwrap_err().kind(), ErrorKind::RateLimited);
        owner.accepted_token().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_token_is_not_open_to_all_because_its_secret_was_unreadable_for_a_moment() {
    let fleet = Fleet::new();
    let reads = std::sync::atomic::AtomicU8::new(0);
    let flaky = move || {
        let is_first = reads.fetch_add(1, std::sync::atomic::Ordering::SeqCst) == 0;
        async move { if is_first { Err(io::Error::other("busy")) } else { Ok(SECRET.into()) } }
    };
    let _ = fleet.process_with(|oauth| oauth.credentials_with(ID, flaky)).call("/").await;
    for configure in [from_callback(Some("wrong")), from_callback(None)] {
        fleet.process_with(&configure).call("/").await.unwrap_err();
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_secret_keeps_the_record_and_costs_a_fleet_one_request() {
    let (fleet, file) = (Fleet::new(), tempfile::NamedTempFile::new().unwrap());
    let start = || fleet.process_with(|oauth| oauth.credentials_file(ID, &file));
    std::fs::write(&file, SECRET).unwrap();
    let running: Vec<_> = (0..5).map(|_| start()).collect();
    for process in &running {
        process.accepted_token().await;
    }

    std::fs::write(&file, "rotated").unwrap();
    fleet.provider.state().secret = Some("rotated".into());
    assert_eq!(start().accepted_token().await, "at-2");
    for process in running.iter().chain([&start()]) {
        process.tokens.invalidate();
        assert_eq!(process.accepted_token().await, "at-2");
    }
    assert_eq!((fleet.provider.token_requests(), fleet.store.contents().records.len()), (2, 1));
}

#[tokio::test(start_paused = true)]
async fn a_process_that_has_the_stored_token_revokes_it_with_its_new_secret() {
    let (fleet, file) = (Fleet::new(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, SECRET).unwrap();
    let process = fleet.process_with(|oauth| oauth.credentials_file(ID, &file));
    process.accepted_token().await;
    std::fs::write(&file, "rotated").unwrap();
    fleet.provider.state().secret = Some("rotated".into());
    process.tokens.revoke().await.unwrap();
    assert!(fleet.store.contents().records.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_sign_in_outlives_a_wrong_secret_and_a_new_one() {
    let fleet = Fleet::new();
    fleet.signed_in().accepted_token().await;
    let with = |secret| fleet.process_with(|it| it.credentials(ID, secret).refresh_token("first"));
    assert_eq!(with("wrong").call("/").await.unwrap_err().kind(), ErrorKind::Rejected);
    assert_eq!(with(SECRET).accepted_token().await, "at-1");

    fleet.provider.state().secret = Some("rotated".into());
    for _ in 0..2 {
        assert_eq!(with("rotated").accepted_token().await, "at-2");
    }
    sleep(secs(90_000)).await;
    assert_eq!(with("rotated").accepted_token().await, "at-3");
    assert_eq!(fleet.provider.state().invalid_grants, 0);
}

#[tokio::test(start_paused = true)]
async fn a_record_with_no_check_is_used() {
    let fleet = Fleet::new();
    fleet.process().accepted_token().await;
    let mut record: Value = serde_json::from_str(&fleet.store.record()).unwrap();
    record.as_object_mut().unwrap().remove("credential_check").unwrap();
    fleet.store.replace_record(&record.to_string());
    assert_eq!(fleet.process().accepted_token().await, "at-1");
}

#[cfg(feature = "jwt")]
#[tokio::test(start_paused = true)]
async fn another_private_key_gets_nothing_from_the_record() {
    use tower_oauth::{SigningKey, TokenManager, google};
    let as_client = |provider: &Provider, pem: &str| {
        oauth(provider).private_key_jwt(ID, SigningKey::from_pem(pem).unwrap())
    };
    let as_google = |provider: &Provider, pem: &str| {
        let mut file = crate::jwt_bearer::key_file();
        file["private_key"] = pem.into();
        google::service_account(file.to_string()).unwrap().transport(provider.in_process())
    };
    let [own, unrelated] = [(); 2].map(|()| crate::jwt::p256_key().serialize_pem());
    for client in [as_client, as_google] {
        let (provider, store) = (lenient(), Memory::default());
        let token = async |pem| {
            let oauth = client(&provider, pem).build().unwrap();
            TokenManager::builder(oauth).store(store.clone()).build().token().await
        };
        token(&own).await.unwrap();
        provider.answer_next(Answer::new(400, r#"{"error":"invalid_grant"}"#));
        assert_eq!(token(&unrelated).await.unwrap_err().kind(), ErrorKind::Rejected);
        assert_eq!(token(&own).await.unwrap().secret(), "at-1");
    }
}
