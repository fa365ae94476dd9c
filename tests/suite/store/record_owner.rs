//! A stored token goes only to a client that holds the credential it was fetched with.

use std::{
    io,
    sync::{Arc, Mutex},
};

use serde_json::Value;
use tokio::time::sleep;
use tower_oauth::{ErrorKind, OAuthClientBuilder, grant::TokenExchange};

use crate::fixture::{memory_store::*, *};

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
        other.revoke().await.unwrap_err();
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

    fleet.provider.state().secret = Some("third".into());
    with("third").tokens.revoke().await.unwrap();
    assert!(fleet.store.contents().records.is_empty());
    assert!(fleet.provider.state().refresh_tokens.is_empty());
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
        let mut file = crate::fixture::keys::key_file();
        file["private_key"] = pem.into();
        google::service_account(file.to_string()).unwrap().transport(provider.in_process())
    };
    let [own, unrelated] = [(); 2].map(|()| crate::fixture::keys::p256_key().serialize_pem());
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

/// A secret manager. `None` stands for an outage.
#[derive(Clone)]
struct Vault(Arc<Mutex<Option<&'static str>>>);

impl Vault {
    fn new(secret: &'static str) -> Self {
        Self(Arc::new(Mutex::new(Some(secret))))
    }

    fn set(&self, secret: Option<&'static str>) {
        *self.0.lock().unwrap() = secret;
    }

    fn serve(&self, oauth: OAuthClientBuilder) -> OAuthClientBuilder {
        let vault = self.clone();
        oauth.credentials_with(ID, move || {
            let secret = *vault.0.lock().unwrap();
            async move { secret.map(String::from).ok_or(io::Error::other("sealed")) }
        })
    }
}

fn too_many() -> Answer {
    Answer::new(429, "").header("retry-after", "600")
}

#[tokio::test(start_paused = true)]
async fn a_token_fetched_with_the_new_secret_does_not_go_to_the_old_one() {
    let (fleet, vault) = (Fleet::new(), Vault::new("old"));
    fleet.store.contents().latency = millis(100);
    let tokens = fleet.process_with(|it| vault.serve(it)).tokens;
    let rotate = async {
        sleep(millis(150)).await;
        vault.set(Some(SECRET));
    };
    let _ = tokio::join!(tokens.token(), rotate);
    sleep(secs(2)).await;
    tokens.token().await.unwrap();
    let old = fleet.process_with(|it| it.credentials(ID, "old")).tokens.token().await;
    assert_eq!(
        old.map(|it| it.secret().to_owned()).map_err(|it| it.kind()),
        Err(ErrorKind::Rejected)
    );
}

#[tokio::test(start_paused = true)]
async fn a_stated_wait_is_shared_after_a_change_of_secret() {
    let fleet = Fleet::new();
    fleet.process().accepted_token().await;
    sleep(secs(90_000)).await;
    fleet.provider.state().secret = Some("rotated".into());
    fleet.provider.state().outage = Some(too_many());
    for _ in 0..20 {
        fleet.process_with(|it| it.credentials(ID, "rotated")).call("/").await.unwrap_err();
    }
    assert_eq!(fleet.provider.token_requests(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_wrong_secret_does_not_erase_the_owners_wait() {
    let fleet = Fleet::new();
    fleet.provider.answer_next(too_many());
    fleet.process().call("/").await.unwrap_err();
    fleet.process_with(|it| it.credentials(ID, "wrong")).call("/").await.unwrap_err();
    assert_eq!(
        fleet.process().call("/").await.map_err(|it| it.kind()),
        Err(ErrorKind::RateLimited)
    );
}

#[tokio::test(start_paused = true)]
async fn a_slow_secret_callback_still_fits_into_the_fetch_timeout() {
    let slow = || async {
        sleep(secs(6)).await;
        io::Result::Ok(SECRET.to_owned())
    };
    Fleet::new().process_with(|it| it.credentials_with(ID, slow)).tokens.token().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_long_job_keeps_its_stored_refresh_token_through_an_outage_of_the_vault() {
    let (fleet, vault) = (Fleet::new(), Vault::new(SECRET));
    let start = || {
        fleet.process_with(|it| {
            vault.serve(it).grant(TokenExchange::new("user")).scope("offline_access")
        })
    };
    let first = start();
    first.accepted_token().await;
    sleep(secs(86_500)).await;
    vault.set(None);
    first.call("/").await.unwrap_err();
    first.tokens.flush().await;
    drop(first);
    vault.set(Some(SECRET));
    start().accepted_token().await;
    assert_eq!(fleet.provider.grants().last().unwrap(), "rt-1");
}

#[tokio::test(start_paused = true)]
async fn a_sign_in_survives_two_valid_secrets_and_outages() {
    for seed in 0..few_or_all(5, 20) {
        let (fleet, mut random) = (Fleet::new(), fastrand::Rng::with_seed(seed));
        fleet.signed_in().accepted_token().await;
        fleet.provider.state().secret = None;
        let vaults = [Vault::new(SECRET), Vault::new("rotated"), Vault::new("rotated")];
        let processes =
            vaults.each_ref().map(|it| fleet.process_with(|o| it.serve(o).refresh_token("first")));
        for _ in 0..60 {
            vaults[random.usize(..3)].set([None, Some(SECRET), Some("rotated")][random.usize(..3)]);
            fleet.store.contents().health =
                if random.u8(..5) == 0 { Health::Down } else { Health::Well };
            let process = &processes[random.usize(..3)];
            process.tokens.invalidate();
            let _ = process.call("/").await;
            sleep(secs(random.u64(..100))).await;
        }
        fleet.store.contents().health = Health::Well;
        sleep(secs(90_000)).await;
        fleet.signed_in().accepted_token().await;
        assert_eq!(fleet.provider.state().invalid_grants, 0, "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_revocation_that_the_server_refuses_for_a_wrong_secret_leaves_the_sign_in() {
    let fleet = Fleet::new();
    fleet.signed_in().accepted_token().await;
    let other = fleet.process_with(|it| it.credentials(ID, "wrong").refresh_token("first"));
    other.tokens.revoke().await.unwrap_err();
    drop(other);
    let sent: Vec<_> =
        fleet.provider.state().revocations.iter().filter_map(|it| it.field("token")).collect();
    let status = fleet.signed_in().call("/").await.map_err(|it| it.kind());
    assert_eq!(status, Ok(200), "it sent {sent:?}");
}

#[tokio::test(start_paused = true)]
async fn a_sign_out_after_a_change_of_secret_revokes_the_access_token_too() {
    for is_lasting in [false, true] {
        let fleet = Fleet::new();
        let with = |secret| fleet.process_with(|it| it.credentials(ID, secret).signed_in_as("ann"));
        let token = crate::fixture::users::token_of(&fleet.provider, "ann");
        let token = if is_lasting { token.with_refresh_token("") } else { token };
        with(SECRET).tokens.sign_in(token).await.unwrap();
        fleet.provider.state().secret = Some("rotated".into());

        let (wrong, record) = (with("wrong"), fleet.store.record());
        for _ in 0..2 {
            assert_eq!(wrong.tokens.revoke().await.unwrap_err().kind(), ErrorKind::Rejected);
            assert_eq!(fleet.store.record(), record);
        }
        with("rotated").tokens.revoke().await.unwrap();
        assert!(fleet.provider.state().access_tokens.is_empty());
        assert!(!fleet.store.record().contains("_token"));
    }
}
