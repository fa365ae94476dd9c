//! A store whose leases expire, and that has only the three methods that `TokenStore` requires.

use std::time::Duration;

use tokio::time::sleep;
use tower::BoxError;
use tower_oauth::{TokenManager, TokenSource, TokenStore, store::StoreKey};

use crate::fixture::{memory_store::*, *};

struct ThreeMethods(Memory);

impl TokenStore for ThreeMethods {
    type Lease = <Memory as TokenStore>::Lease;

    async fn load(&self, key: &StoreKey) -> Result<Option<Vec<u8>>, BoxError> {
        self.0.load(key).await
    }

    async fn try_lease(
        &self,
        key: &StoreKey,
        term: Duration,
    ) -> Result<Option<Self::Lease>, BoxError> {
        self.0.try_lease(key, term).await
    }

    async fn save(&self, lease: &Self::Lease, record: Option<&[u8]>) -> Result<(), BoxError> {
        self.0.save(lease, record).await
    }
}

/// A signed-in process whose refresh outlasts the lease's term of 4 s.
fn slow_process(fleet: &Fleet) -> TokenManager {
    fleet.provider.state().refresh_tokens.insert("first".into());
    fleet.provider.state().latency = secs(5);
    let oauth = oauth(&fleet.provider).refresh_token("first").build().unwrap();
    let builder = TokenManager::builder(oauth).clock(fleet.clock.clone());
    builder.store(ThreeMethods(fleet.store.clone())).build()
}

#[tokio::test(start_paused = true)]
async fn a_refresh_token_is_saved_although_the_lease_ran_out_during_the_refresh() {
    let fleet = Fleet::new();
    let tokens = slow_process(&fleet);
    tokens.token().await.unwrap();
    tokens.flush().await;
    assert!(!tokens.stats().unsaved);
    assert_says(&fleet.store.record(), &["rt-1"]);
}

#[tokio::test(start_paused = true)]
async fn it_is_saved_after_an_outage_that_outlasts_several_leases() {
    for health in [Health::ReadOnly, Health::Down] {
        let fleet = Fleet::new();
        let tokens = slow_process(&fleet);
        let outage = async {
            sleep(secs(1)).await;
            fleet.store.contents().health = health;
            sleep(secs(30)).await;
            fleet.store.contents().health = Health::Well;
        };
        tokio::join!(tokens.token(), outage).0.unwrap();
        tokens.flush().await;
        assert_says(&fleet.store.record(), &["rt-1"]);
    }
}

#[tokio::test(start_paused = true)]
async fn the_record_is_read_again_under_the_new_lease() {
    let fleet = Fleet::new();
    let tokens = slow_process(&fleet);
    let key = oauth(&fleet.provider).refresh_token("first").build().unwrap().store_key().unwrap();
    // Another process takes the lease that has run out, and writes after our first save has failed.
    let overtake = async {
        sleep(millis(4500)).await;
        let lease = fleet.store.try_lease(&key, secs(4)).await.unwrap().unwrap();
        sleep(secs(2)).await;
        fleet.store.save(&lease, Some(br#"{"version":1,"refresh_token":"newer"}"#)).await.unwrap();
        fleet.store.release(lease).await.unwrap();
    };
    tokio::join!(tokens.token(), overtake).0.unwrap();
    tokens.flush().await;
    assert!(!tokens.stats().unsaved);
    assert_says(&fleet.store.record(), &["newer"]);
}

#[tokio::test(start_paused = true)]
async fn a_lease_that_is_still_held_is_kept_through_a_failed_save() {
    let fleet = Fleet::new();
    let tokens = slow_process(&fleet);
    fleet.provider.state().latency = secs(1);
    let glitch = async {
        sleep(millis(500)).await;
        fleet.store.contents().health = Health::ReadOnly;
        sleep(millis(600)).await;
        fleet.store.contents().health = Health::Well;
    };
    tokio::join!(tokens.token(), glitch).0.unwrap();
    // Well before that lease has run out, and another could be taken.
    sleep(secs(1)).await;
    assert_says(&fleet.store.record(), &["rt-1"]);
}

#[tokio::test(start_paused = true)]
async fn it_is_saved_although_a_read_and_a_write_take_most_of_a_lease() {
    let fleet = Fleet::new();
    let tokens = slow_process(&fleet);
    let slow_down = async {
        sleep(secs(1)).await;
        fleet.store.contents().latency = millis(1900);
    };
    tokio::join!(tokens.token(), slow_down).0.unwrap();
    sleep(secs(60)).await;
    assert_says(&fleet.store.record(), &["rt-1"]);
}
