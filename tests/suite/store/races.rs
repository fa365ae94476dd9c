//! The races that comments in `src/store` spell out, each followed step by step.

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use tokio::time::sleep;
use tower::BoxError;
use tower_oauth::{TokenManager, TokenStore, store::StoreKey};

use crate::fixture::{memory_store::*, users::*, *};

/// One process's way to the store. It breaks for good once a write of `rt-1` has been applied, and
/// before that write is answered.
struct BreakingLink {
    store: Memory,
    is_broken: AtomicBool,
}

impl BreakingLink {
    fn reach(&self) -> Result<&Memory, BoxError> {
        if self.is_broken.load(SeqCst) { Err("no answer".into()) } else { Ok(&self.store) }
    }
}

impl TokenStore for BreakingLink {
    type Lease = <Memory as TokenStore>::Lease;

    async fn load(&self, key: &StoreKey) -> Result<Option<Vec<u8>>, BoxError> {
        self.reach()?.load(key).await
    }

    async fn try_lease(
        &self,
        key: &StoreKey,
        term: Duration,
    ) -> Result<Option<Self::Lease>, BoxError> {
        self.reach()?.try_lease(key, term).await
    }

    async fn save(&self, lease: &Self::Lease, record: Option<&[u8]>) -> Result<(), BoxError> {
        self.reach()?.save(lease, record).await?;
        self.is_broken.store(self.store.record().contains("rt-1"), SeqCst);
        self.reach().map(drop)
    }
}

/// The steps of the comment in `SharedRecord::write`.
#[tokio::test(start_paused = true)]
async fn a_refresh_token_whose_write_was_applied_and_not_answered_is_not_sent_by_two_processes() {
    let fleet = Fleet::new();
    fleet.provider.state().lifetime = secs(1000);
    let other = fleet.signed_in().tokens;
    let link = BreakingLink { store: fleet.store.clone(), is_broken: false.into() };
    let oauth = oauth(&fleet.provider).refresh_token("first").build().unwrap();
    let writer = TokenManager::builder(oauth).store(link).clock(fleet.clock.clone()).build();

    // 1. The store applies the write, but the call fails.
    assert_eq!(who(&writer).await.unwrap(), "at-1");
    assert_says(&fleet.store.record(), &["rt-1"]);
    assert_eq!(who(&other).await.unwrap(), "at-1");

    // 2. The writer believes that it has the only copy, and sends it without the lease.
    writer.invalidate();
    assert_eq!(who(&writer).await.unwrap(), "at-2");

    // 3. The other process renews, and finds that token in the record.
    sleep(secs(850)).await;
    assert_eq!(who(&other).await.unwrap(), "at-1");
    sleep(secs(30)).await;
    assert_eq!(fleet.provider.grants(), ["first", "rt-1"]);
}

/// The second read in `BoundedStore::wait_for_lease`.
#[tokio::test(start_paused = true)]
async fn a_token_that_is_saved_between_a_waiters_read_and_its_lease_is_taken() {
    let fleet = Fleet::new();
    fleet.process().tokens.token().await.unwrap();
    let saved = std::mem::take(&mut fleet.store.contents().records);

    // The waiter reads no record after 100 ms, and gets the lease after 200.
    fleet.store.contents().latency = millis(100);
    let save_and_release = async {
        sleep(millis(150)).await;
        fleet.store.contents().records = saved;
    };
    let waiter = fleet.process().tokens;
    assert_eq!(tokio::join!(who(&waiter), save_and_release).0.unwrap(), "at-1");
}
