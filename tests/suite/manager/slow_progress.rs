//! Each timeout holds its fire for work that is slow, and ends in time.

use std::sync::{Arc, Mutex};

use tokio::time::sleep;
use tower::BoxError;

use crate::fixture::{memory_store::Fleet, users::*, *};

#[tokio::test(start_paused = true)]
async fn a_token_that_takes_nearly_the_whole_fetch_timeout_is_asked_for_once() {
    let rig = Rig::new();
    rig.provider.state().latency = millis(9990);
    assert_eq!(rig.accepted_token().await, "at-1");
}

#[tokio::test(start_paused = true)]
async fn a_quick_revocation_leaves_the_rest_of_the_timeout_to_a_slow_one() {
    let rig = Rig::new();
    rig.tokens.token().await.unwrap();
    rig.provider.state().latency = millis(50);
    let slow_down = async {
        sleep(millis(10)).await;
        rig.provider.state().latency = millis(9900);
    };
    tokio::join!(rig.tokens.revoke(), slow_down).0.unwrap();
    assert_eq!(rig.provider.state().revocations.len(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_callback_that_takes_nearly_its_whole_timeout_is_called_once() {
    let calls = Arc::new(Mutex::new(0));
    let count = calls.clone();
    let save = move |_| {
        *count.lock().unwrap() += 1;
        async {
            sleep(secs(99)).await;
            Ok::<_, BoxError>(())
        }
    };
    let tokens = signed_in_builder(&Provider::new()).on_refresh_token(save).build();
    tokens.token().await.unwrap();
    sleep(secs(100)).await;
    assert_eq!((*calls.lock().unwrap(), tokens.stats().unsaved), (1, false));
}

#[tokio::test(start_paused = true)]
async fn a_store_whose_calls_take_nearly_their_whole_timeout_is_still_shared() {
    let fleet = Fleet::new();
    fleet.store.contents().latency = millis(1900);
    let first = fleet.process();
    assert_eq!(first.accepted_token().await, "at-1");
    sleep(secs(30)).await;
    assert_eq!(fleet.process().accepted_token().await, "at-1");
}

#[cfg(feature = "pool")]
#[tokio::test(start_paused = true)]
async fn a_slow_factory_and_a_slow_fetch_each_have_a_timeout_of_their_own() {
    let rig = Rig::new();
    rig.provider.state().latency = millis(9900);
    let pool = tower_oauth::TokenPool::builder(move |()| {
        let tokens = rig.tokens.clone();
        async {
            sleep(millis(9900)).await;
            Ok::<_, BoxError>(tokens)
        }
    });
    assert_eq!(token(&pool.build(), ()).await.unwrap().secret(), "at-1");
}
