//! A store that can be made to fail, and managers around it that stand for processes.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use tokio::time::Instant;
use tower::BoxError;
use tower_oauth::{OAuthClientBuilder, OAuthLayer, TokenManager, TokenStore, store::StoreKey};

use crate::fixture::*;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Health {
    #[default]
    Well,
    Down,
    Silent,
    ReadOnly,
}

#[derive(Default)]
pub struct Contents {
    pub health: Health,
    pub records: HashMap<StoreKey, Vec<u8>>,
    pub leases: HashMap<StoreKey, (u64, Instant)>,
    pub calls: usize,
    /// How long each call takes.
    pub latency: Duration,
    /// What the last save said of its record.
    pub keep_for: Option<Duration>,
    /// Of a hundred calls, so many fail. As many writes fail after they were made.
    pub failure_percent: u8,
}

#[derive(Clone, Default)]
pub struct Memory(Arc<Mutex<Contents>>);

impl Memory {
    pub fn contents(&self) -> MutexGuard<'_, Contents> {
        self.0.lock().unwrap()
    }

    async fn reach(&self) -> Result<MutexGuard<'_, Contents>, BoxError> {
        self.contents().calls += 1;
        let latency = self.contents().latency;
        if !latency.is_zero() {
            tokio::time::sleep(latency).await;
        }
        let health = self.contents().health;
        match health {
            _ if self.fails_by_chance() => Err("a glitch".into()),
            Health::Down => Err("down".into()),
            Health::Silent => std::future::pending().await,
            Health::Well | Health::ReadOnly => Ok(self.contents()),
        }
    }

    fn fails_by_chance(&self) -> bool {
        fastrand::u8(..100) < self.contents().failure_percent
    }

    async fn held(
        &self,
        (key, holder): &(StoreKey, u64),
    ) -> Result<MutexGuard<'_, Contents>, BoxError> {
        let contents = self.reach().await?;
        let is_held =
            contents.leases.get(key).is_some_and(|(by, end)| by == holder && Instant::now() < *end);
        is_held.then_some(contents).ok_or("the lease is lost".into())
    }

    pub fn replace_record(&self, record: &str) {
        *self.contents().records.values_mut().next().unwrap() = record.into();
    }

    pub fn record(&self) -> String {
        String::from_utf8(self.contents().records.values().next().unwrap().clone()).unwrap()
    }
}

impl TokenStore for Memory {
    type Lease = (StoreKey, u64);

    async fn load(&self, key: &StoreKey) -> Result<Option<Vec<u8>>, BoxError> {
        Ok(self.reach().await?.records.get(key).cloned())
    }

    async fn try_lease(
        &self,
        key: &StoreKey,
        term: Duration,
    ) -> Result<Option<Self::Lease>, BoxError> {
        let (leases, holder) = (&mut self.reach().await?.leases, fastrand::u64(..));
        leases.retain(|_, (_, end)| Instant::now() < *end);
        let lease = leases.entry(key.clone()).or_insert((holder, Instant::now() + term));
        Ok((lease.0 == holder).then(|| (key.clone(), holder)))
    }

    async fn save(&self, lease: &Self::Lease, record: Option<&[u8]>) -> Result<(), BoxError> {
        let mut contents = self.held(lease).await?;
        match record {
            _ if contents.health == Health::ReadOnly => return Err("read-only".into()),
            Some(record) => contents.records.insert(lease.0.clone(), record.into()),
            None => contents.records.remove(&lease.0),
        };
        contents.keep_for = None;
        drop(contents);
        if self.fails_by_chance() { Err("no answer".into()) } else { Ok(()) }
    }

    async fn save_expiring(
        &self,
        lease: &Self::Lease,
        record: &[u8],
        keep_for: Duration,
    ) -> Result<(), BoxError> {
        self.save(lease, Some(record)).await.map(|()| self.contents().keep_for = Some(keep_for))
    }

    async fn extend(&self, lease: &Self::Lease, term: Duration) -> Result<(), BoxError> {
        self.held(lease).await?.leases.insert(lease.0.clone(), (lease.1, Instant::now() + term));
        Ok(())
    }

    async fn release(&self, lease: Self::Lease) -> Result<(), BoxError> {
        self.held(&lease).await?.leases.remove(&lease.0);
        Ok(())
    }
}

pub struct Fleet {
    pub provider: Provider,
    pub store: Memory,
    pub clock: TestClock,
}

impl Fleet {
    pub fn new() -> Self {
        Self { provider: Provider::new(), store: Memory::default(), clock: TestClock::new() }
    }

    pub fn process(&self) -> Rig {
        self.process_with(|oauth| oauth)
    }

    pub fn process_with(
        &self,
        configure: impl FnOnce(OAuthClientBuilder) -> OAuthClientBuilder,
    ) -> Rig {
        let (provider, clock) = (self.provider.clone(), self.clock.clone());
        let builder = TokenManager::builder(configure(oauth(&provider)).build().unwrap());
        let tokens = builder.store(self.store.clone()).clock(clock.clone()).build();
        Rig { layer: OAuthLayer::new(tokens.clone()), provider, clock, tokens }
    }

    /// A process that has only the refresh token `first`, which the provider knows until it is spent.
    pub fn signed_in(&self) -> Rig {
        let mut state = self.provider.state();
        if !std::mem::replace(&mut state.reuse_ends_sign_in, true) {
            state.refresh_tokens.insert("first".into());
        }
        drop(state);
        self.process_with(|oauth| oauth.refresh_token("first"))
    }

    /// A process that has shared `at-1` and `rt-1`, and now needs another token.
    pub async fn process_due_to_renew(&self) -> Rig {
        let process = self.process();
        process.tokens.token().await.unwrap();
        process.tokens.invalidate();
        process
    }
}
