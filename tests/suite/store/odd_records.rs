//! Records that can be read, and whose values are not to be taken as they stand.

use std::time::UNIX_EPOCH;

use serde_json::{Value, json};
use tokio::time::sleep;
use tower_oauth::{Clock, ErrorKind};

use crate::fixture::{
    memory_store::*,
    users::{process, token_of, who},
    *,
};

const YEAR: u64 = 365 * 86_400;

fn set_field(fleet: &Fleet, name: &str, value: Value) {
    let mut record: Value = serde_json::from_str(&fleet.store.record()).unwrap();
    record[name] = value;
    fleet.store.replace_record(&record.to_string());
}

#[tokio::test(start_paused = true)]
async fn a_stored_token_lives_for_a_year_at_most() {
    let fleet = Fleet::new();
    fleet.process().tokens.token().await.unwrap();
    let end = fleet.clock.wall().duration_since(UNIX_EPOCH).unwrap() + secs(100 * YEAR);
    set_field(&fleet, "expires_at_ms", json!(end.as_secs() * 1000));
    let tokens = fleet.process().tokens;
    assert_eq!(who(&tokens).await.unwrap(), "at-1");
    assert!(tokens.stats().expires_in.unwrap() <= secs(YEAR));
}

#[tokio::test(start_paused = true)]
async fn a_stored_refresh_token_that_is_empty_or_no_string_is_not_sent() {
    for value in [json!(""), json!(7), json!(null)] {
        let fleet = Fleet::new();
        fleet.process().tokens.token().await.unwrap();
        set_field(&fleet, "refresh_token", value.clone());
        sleep(secs(90_000)).await;
        fleet.process().tokens.token().await.unwrap();
        assert_eq!(fleet.provider.grants(), [CLIENT_CREDENTIALS; 2], "{value}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_damaged_access_token_does_not_cost_the_refresh_token_beside_it() {
    let damage = [
        ("access_token", json!("line\nbreak")),
        ("access_token", json!("")),
        ("issued_at_ms", json!(u64::MAX)),
        ("expires_at_ms", json!(0)),
        ("expires_at_ms", json!("soon")),
    ];
    for (name, value) in damage {
        let fleet = Fleet::new();
        process(&fleet).tokens.sign_in(token_of(&fleet.provider, "ann")).await.unwrap();
        set_field(&fleet, name, value.clone());
        assert_eq!(who(&process(&fleet).tokens).await.as_deref(), Ok("at-1"), "{name}: {value}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_sign_in_that_is_dated_in_the_future_does_not_beat_a_newer_one_that_is_unsaved() {
    let fleet = Fleet::new();
    fleet.clock.jump_wall(|wall| wall + secs(86_400));
    process(&fleet).tokens.sign_in(token_of(&fleet.provider, "ann")).await.unwrap();
    fleet.clock.jump_wall(|wall| wall - secs(86_400));

    let tokens = process(&fleet).tokens;
    fleet.store.contents().health = Health::Down;
    let error = tokens.sign_in(token_of(&fleet.provider, "bob")).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Store);
    fleet.store.contents().health = Health::Well;
    tokens.flush().await;
    assert_eq!(who(&process(&fleet).tokens).await.unwrap(), "bob");
}

#[cfg(feature = "file-store")]
#[tokio::test]
async fn no_more_than_8_mib_of_a_file_are_read() {
    use tower_oauth::{
        TokenStore,
        store::{FileStore, StoreKey},
    };

    let (dir, key) = (tempfile::tempdir().unwrap(), StoreKey::new(["long"]));
    let file = std::fs::File::create(dir.path().join(format!("{key}.json"))).unwrap();
    file.set_len(9 << 20).unwrap();
    assert_eq!(FileStore::new(&dir).load(&key).await.unwrap().unwrap().len(), 8 << 20);
}
