//! A store of one's own, in which one call fails, panics or never returns.

use std::{future::pending, panic::resume_unwind, time::Duration};

use tokio::time::sleep;
use tower::BoxError;
use tower_oauth::{ErrorKind, OAuthClientBuilder, TokenManager, TokenStore, store::StoreKey};

use crate::fixture::{memory_store::*, users::who, *};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Call {
    Load,
    Lease,
    Save,
    Extend,
    Release,
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    Fails,
    Panics,
    Hangs,
}

type Case = (Call, Fault);

fn cases() -> impl Iterator<Item = Case> {
    let calls = [Call::Load, Call::Lease, Call::Save, Call::Extend, Call::Release];
    calls
        .into_iter()
        .flat_map(|call| [Fault::Fails, Fault::Panics, Fault::Hangs].map(|it| (call, it)))
}

struct Faulty(Memory, Case);

impl Faulty {
    async fn enter(&self, call: Call) -> Result<&Memory, BoxError> {
        match self.1 {
            (faulty, _) if faulty != call => Ok(&self.0),
            (_, Fault::Fails) => Err("a fault".into()),
            (_, Fault::Panics) => resume_unwind(Box::new(())),
            (_, Fault::Hangs) => pending().await,
        }
    }
}

impl TokenStore for Faulty {
    type Lease = <Memory as TokenStore>::Lease;

    async fn load(&self, key: &StoreKey) -> Result<Option<Vec<u8>>, BoxError> {
        self.enter(Call::Load).await?.load(key).await
    }

    async fn try_lease(
        &self,
        key: &StoreKey,
        term: Duration,
    ) -> Result<Option<Self::Lease>, BoxError> {
        self.enter(Call::Lease).await?.try_lease(key, term).await
    }

    async fn save(&self, lease: &Self::Lease, record: Option<&[u8]>) -> Result<(), BoxError> {
        self.enter(Call::Save).await?.save(lease, record).await
    }

    async fn extend(&self, lease: &Self::Lease, term: Duration) -> Result<(), BoxError> {
        self.enter(Call::Extend).await?.extend(lease, term).await
    }

    async fn release(&self, lease: Self::Lease) -> Result<(), BoxError> {
        self.enter(Call::Release).await?.release(lease).await
    }
}

fn process(fleet: &Fleet, oauth: OAuthClientBuilder, case: Case) -> TokenManager {
    // Long enough for the lease to be extended during a request.
    fleet.provider.state().latency = millis(1500);
    let builder = TokenManager::builder(oauth.build().unwrap()).clock(fleet.clock.clone());
    builder.store(Faulty(fleet.store.clone(), case)).build()
}

#[tokio::test(start_paused = true)]
async fn no_fault_keeps_a_client_with_a_grant_from_fetching_or_revoking() {
    for case in cases() {
        let fleet = Fleet::new();
        let tokens = process(&fleet, oauth(&fleet.provider), case);
        for expected in ["at-1", "at-2"] {
            tokens.invalidate();
            assert_eq!(who(&tokens).await.as_deref(), Ok(expected), "{case:?}");
            sleep(secs(20)).await;
        }
        let revoked = finishes(tokens.revoke()).await.map_err(|error| error.kind());
        let is_cleared = matches!(case.0, Call::Extend | Call::Release);
        assert_eq!(revoked, if is_cleared { Ok(()) } else { Err(ErrorKind::Store) }, "{case:?}");
        assert!(fleet.provider.state().refresh_tokens.is_empty(), "{case:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn no_fault_costs_a_sign_in_its_refresh_token() {
    for case in cases() {
        let fleet = Fleet::new();
        let healthy = fleet.signed_in().tokens;
        let tokens = process(&fleet, oauth(&fleet.provider).refresh_token("first"), case);
        let can_claim = matches!(case.0, Call::Extend | Call::Release);
        let expected = if can_claim { Ok("at-1".into()) } else { Err(ErrorKind::Store) };
        assert_eq!(who(&tokens).await, expected, "{case:?}");
        sleep(secs(20)).await;
        assert_eq!(who(&healthy).await.as_deref(), Ok("at-1"), "{case:?}");
        assert_eq!(fleet.provider.grants(), ["first"], "{case:?}");
    }
}
