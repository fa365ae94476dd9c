//! Saves that hang, or that reach the store after another process has written to it.

use tokio::time::sleep;
use tower_oauth::{TokenSource, TokenStore};

use crate::fixture::{memory_store::*, users::secret, *};

#[tokio::test(start_paused = true)]
async fn a_token_that_came_in_time_is_handed_out_although_its_save_hangs() {
    let mut results = Vec::new();
    for (is_signed_in, latency) in [(true, 6500), (false, 4500)] {
        let fleet = Fleet::new();
        let process = if is_signed_in { fleet.signed_in() } else { fleet.process() };
        fleet.provider.state().latency = millis(latency);
        let hang = async {
            sleep(millis(500)).await;
            fleet.store.contents().health = Health::Silent;
        };
        results.push(tokio::join!(secret(&process.tokens), hang).0);
    }
    assert_eq!(results, [Ok("at-1".into()), Ok("at-1".into())]);
}

/// A process that got `at-1` while the store was down, and is in a long pause between two saves.
async fn with_a_late_save(fleet: &Fleet) -> Rig {
    let process = fleet.process();
    fleet.store.contents().health = Health::Down;
    process.accepted_token().await;
    sleep(secs(65)).await;
    fleet.store.contents().health = Health::Well;
    process
}

#[tokio::test(start_paused = true)]
async fn a_late_save_does_not_put_a_refused_token_over_a_newer_one() {
    let fleet = Fleet::new();
    let process = with_a_late_save(&fleet).await;
    fleet.provider.revoke_access_tokens();
    assert_eq!(fleet.process().accepted_token().await, "at-2");
    assert_eq!(process.accepted_token().await, "at-2");
    sleep(secs(60)).await;
    assert_eq!(secret(&fleet.process().tokens).await, Ok("at-2".into()));
}

#[tokio::test(start_paused = true)]
async fn a_late_save_keeps_a_wait_that_another_process_was_told() {
    let fleet = Fleet::new();
    let _process = with_a_late_save(&fleet).await;
    fleet.provider.answer_next(Answer::new(429, "").header("retry-after", "600"));
    fleet.process().call("/").await.unwrap_err();
    sleep(secs(60)).await;
    fleet.provider.revoke_access_tokens();
    let _ = fleet.process().call("/").await;
    assert_eq!(fleet.provider.token_requests(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_late_save_leaves_the_successor_that_another_process_has_saved() {
    let fleet = Fleet::new();
    let process = fleet.signed_in();
    let key = oauth(&fleet.provider).refresh_token("first").build().unwrap().store_key().unwrap();
    fleet.provider.state().latency = secs(1);
    let overtake = async {
        sleep(millis(500)).await;
        fleet.provider.state().refresh_tokens = ["newer".into()].into();
        let record = br#"{"version":1,"refresh_token":"newer"}"#;
        fleet.store.contents().leases.clear();
        let lease = fleet.store.try_lease(&key, millis(1)).await.unwrap().unwrap();
        fleet.store.save(&lease, Some(record)).await.unwrap();
    };
    tokio::join!(process.accepted_token(), overtake);
    process.tokens.flush().await;
    assert_says(&fleet.store.record(), &["newer"]);
}

#[tokio::test(start_paused = true)]
async fn a_late_save_leaves_the_access_token_that_another_process_has_saved() {
    let fleet = Fleet::new();
    let process = with_a_late_save(&fleet).await;
    assert_eq!(fleet.process().accepted_token().await, "at-2");
    sleep(secs(60)).await;
    assert!(!process.tokens.stats().unsaved);
    assert_says(&fleet.store.record(), &["at-2", "rt-2"]);
}
