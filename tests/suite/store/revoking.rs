//! `revoke` on a store or a record that is not in order.

use tower_oauth::ErrorKind;

use crate::fixture::{
    memory_store::*,
    users::{process, token_of, who},
    *,
};

#[tokio::test(start_paused = true)]
async fn revoked_tokens_stay_out_of_use_although_the_store_cannot_be_written() {
    for knows_an_earlier_sign_in in [false, true] {
        let fleet = Fleet::new();
        let tokens = process(&fleet).tokens;
        if knows_an_earlier_sign_in {
            tokens.sign_in(token_of(&fleet.provider, "ann")).await.unwrap();
        }
        process(&fleet).tokens.sign_in(token_of(&fleet.provider, "bob")).await.unwrap();
        fleet.store.contents().health = Health::ReadOnly;
        assert_eq!(tokens.revoke().await.unwrap_err().kind(), ErrorKind::Store);
        assert_eq!(who(&tokens).await, Err(ErrorKind::SignInRequired));

        fleet.store.contents().health = Health::Well;
        process(&fleet).tokens.sign_in(token_of(&fleet.provider, "eve")).await.unwrap();
        tokio::time::sleep(secs(2)).await;
        assert_eq!(who(&tokens).await.unwrap(), "eve");
        assert_eq!(fleet.provider.token_requests(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_damaged_record_is_deleted_and_its_tokens_are_reported_as_not_revoked() {
    let fleet = Fleet::new();
    fleet.process().tokens.token().await.unwrap();
    fleet.store.replace_record(&fleet.store.record()[..30]);
    let tokens = fleet.process().tokens;
    let error = tokens.revoke().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Store);
    assert_says(&error, &["damaged", "could not be revoked"]);
    assert!(fleet.store.contents().records.is_empty());
    tokens.revoke().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_sign_out_reaches_other_processes_although_the_record_is_damaged() {
    let fleet = Fleet::new();
    let running = process(&fleet).tokens;
    running.sign_in(token_of(&fleet.provider, "ann")).await.unwrap();
    fleet.store.replace_record(&fleet.store.record()[..30]);
    assert_says(&process(&fleet).tokens.revoke().await.unwrap_err(), &["could not be revoked"]);
    assert!(!fleet.store.record().contains("ann"));
    running.invalidate();
    assert_eq!(who(&running).await, Err(ErrorKind::SignInRequired));
}

#[tokio::test(start_paused = true)]
async fn a_damaged_record_that_cannot_be_deleted_gives_the_stores_error() {
    let fleet = Fleet::new();
    process(&fleet).tokens.sign_in(token_of(&fleet.provider, "ann")).await.unwrap();
    fleet.store.replace_record(&format!("{}x", fleet.store.record()));
    fleet.store.contents().health = Health::ReadOnly;
    assert_says(&process(&fleet).tokens.revoke().await.unwrap_err(), &["read-only"]);
}
