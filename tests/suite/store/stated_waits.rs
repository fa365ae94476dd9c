//! A wait that the server has stated, as other processes find it in the record.

use tokio::time::sleep;
use tower_oauth::ErrorKind;

use crate::fixture::{memory_store::*, users::who, *};

async fn told_to_wait(fleet: &Fleet, seconds: &str) -> Rig {
    let process = fleet.process_due_to_renew().await;
    fleet.provider.answer_next(Answer::new(429, "").header("retry-after", seconds));
    process.tokens.token().await.unwrap_err();
    process
}

#[tokio::test(start_paused = true)]
async fn a_stated_wait_outlasts_a_revocation() {
    let fleet = Fleet::new();
    told_to_wait(&fleet, "600").await.tokens.revoke().await.unwrap();
    assert_eq!(who(&fleet.process().tokens).await, Err(ErrorKind::RateLimited));
    assert_eq!(fleet.provider.token_requests(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_wait_that_is_too_long_holds_other_processes_off_for_fifteen_minutes() {
    let fleet = Fleet::new();
    fleet.provider.state().lifetime = secs(60);
    told_to_wait(&fleet, "86400").await;
    sleep(secs(890)).await;
    assert_eq!(who(&fleet.process().tokens).await, Err(ErrorKind::RateLimited));
    sleep(secs(20)).await;
    assert_eq!(who(&fleet.process().tokens).await.unwrap(), "at-2");
}
