//! Three processes on one store, in which people sign in and out under seeded schedules.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use http_body_util::Full;
use serde_json::json;
use tokio::time::{sleep, timeout};
use tower::{BoxError, service_fn};
use tower_oauth::{Token, TokenManager, TokenStore, store::StoreKey};

use crate::fixture::{memory_store::*, users::who, *};

/// Whether processes are killed, and what those that start in their place may differ in.
#[derive(Clone, Copy, PartialEq)]
enum Restarts {
    Never,
    WithAnotherSecret,
    /// All the processes use `by_name_alone`.
    WithAnotherSecretOrScopes,
}

/// A server whose tokens name their person, by the order in which the people signed in.
#[derive(Default)]
struct World {
    issued: u32,
    /// For each spent refresh token, the process that sent it and the successor that it was given.
    spent: HashMap<String, (Life, String)>,
    revoked: HashSet<String>,
    /// The refresh tokens that have been in the record.
    saved: HashSet<String>,
    /// Everybody below this number has been replaced or signed out by a call that returned `Ok`.
    first_current: u32,
    /// The people whose `sign_in` returned an error.
    failed: HashSet<u32>,
    /// The people whose successor died with the only process that had it. Nothing can prevent that.
    orphaned: HashSet<u32>,
    breaches: Vec<&'static str>,
}

impl World {
    fn answer(&mut self, form: &BTreeMap<String, String>, life: &Life) -> (u16, String) {
        let invalid_grant = (400, json!({"error": "invalid_grant"}).to_string());
        if let Some(token) = form.get("token") {
            self.revoked.insert(token.clone());
            return (200, "{}".into());
        }
        let token = &form["refresh_token"];
        if person(token) < self.first_current {
            self.breaches.push(if self.failed.contains(&person(token)) {
                "the token of an earlier, failed sign-in was sent"
            } else {
                "an earlier person's token was sent"
            });
        }
        if form.get("scope").is_some_and(|scope| scope != "read") {
            self.breaches.push("a refresh asked for a scope that was not granted");
        }
        if self.revoked.contains(token) {
            return invalid_grant;
        }
        if let Some((spender, successor)) = self.spent.get(token) {
            if spender.is_over() && !self.saved.contains(successor) {
                self.orphaned.insert(person(token));
            } else {
                self.breaches.push("a token was spent twice");
            }
            return invalid_grant;
        }
        self.issued += 1;
        let [at, rt] = ["at", "rt"].map(|kind| format!("{kind}-{}-{}", person(token), self.issued));
        self.spent.insert(token.clone(), (life.clone(), rt.clone()));
        (200, json!({"access_token": at, "refresh_token": rt, "expires_in": 60}).to_string())
    }
}

fn person(token: &str) -> u32 {
    token.split('-').nth(1).unwrap().parse().unwrap()
}

/// How many more awaits a process lives for, if it is to be killed. Only its calls to the store and
/// the server can be seen, so it is dead once those stand still for good.
#[derive(Clone, Default)]
struct Life(Arc<Mutex<Option<u32>>>);

impl Life {
    fn end_after(&self, awaits: u32) {
        self.0.lock().unwrap().get_or_insert(awaits);
    }

    fn is_over(&self) -> bool {
        *self.0.lock().unwrap() == Some(0)
    }

    async fn step(&self) {
        if let Some(left) = &mut *self.0.lock().unwrap() {
            *left = left.saturating_sub(1);
        }
        if self.is_over() {
            std::future::pending().await
        }
    }

    /// The process may die before the call has its effect, or before it sees the result.
    async fn during<T>(&self, call: impl Future<Output = T>) -> T {
        self.step().await;
        let result = call.await;
        self.step().await;
        result
    }
}

/// One process's way to the store.
struct Connection {
    store: Memory,
    life: Life,
    world: Arc<Mutex<World>>,
}

impl TokenStore for Connection {
    type Lease = <Memory as TokenStore>::Lease;

    async fn load(&self, key: &StoreKey) -> Result<Option<Vec<u8>>, BoxError> {
        self.life.during(self.store.load(key)).await
    }

    async fn try_lease(
        &self,
        key: &StoreKey,
        term: Duration,
    ) -> Result<Option<Self::Lease>, BoxError> {
        self.life.during(self.store.try_lease(key, term)).await
    }

    async fn save(&self, lease: &Self::Lease, record: Option<&[u8]>) -> Result<(), BoxError> {
        let save = async {
            let result = self.store.save(lease, record).await;
            if let Some(stored) = self.store.contents().records.get(&lease.0) {
                let stored: serde_json::Value = serde_json::from_slice(stored).unwrap();
                let token = stored["refresh_token"].as_str().map(String::from);
                self.world.lock().unwrap().saved.extend(token);
            }
            result
        };
        self.life.during(save).await
    }

    async fn extend(&self, lease: &Self::Lease, term: Duration) -> Result<(), BoxError> {
        self.life.during(self.store.extend(lease, term)).await
    }

    async fn release(&self, lease: Self::Lease) -> Result<(), BoxError> {
        self.life.during(self.store.release(lease)).await
    }
}

fn start(fleet: &Fleet, world: &Arc<Mutex<World>>, restarts: Restarts) -> (TokenManager, Life) {
    let life = Life::default();
    let (servers_world, callers_life) = (world.clone(), life.clone());
    let server = service_fn(move |request: http::Request<Full<Bytes>>| {
        let (world, life) = (servers_world.clone(), callers_life.clone());
        async move {
            let body = http_body_util::BodyExt::collect(request.into_body()).await?.to_bytes();
            let form = form_urlencoded::parse(&body).into_owned().collect();
            let exchange = async {
                let (status, body) = world.lock().unwrap().answer(&form, &life);
                sleep(millis(fastrand::u64(..800))).await;
                Ok::<_, BoxError>(reply(status, body))
            };
            life.during(exchange).await
        }
    });
    let mut oauth = oauth(&fleet.provider).signed_in_as("default").transport(server).scope("read");
    if restarts != Restarts::Never && fastrand::bool() {
        oauth = oauth.credentials(ID, "rotated");
    }
    if restarts == Restarts::WithAnotherSecretOrScopes {
        oauth = oauth.by_name_alone().scope(if fastrand::bool() { "write" } else { "" });
    }
    let store = Connection { store: fleet.store.clone(), life: life.clone(), world: world.clone() };
    let tokens = TokenManager::builder(oauth.build().unwrap()).clock(fleet.clock.clone());
    (tokens.store(store).build(), life)
}

async fn simulate(
    seed: u64,
    signs_out: bool,
    has_faults: bool,
    restarts: Restarts,
) -> Vec<&'static str> {
    fastrand::seed(seed);
    let (mut rng, fleet) = (fastrand::Rng::with_seed(seed), Fleet::new());
    let world = Arc::new(Mutex::new(World::default()));
    let start = || start(&fleet, &world, restarts);
    let mut processes = [start(), start(), start()];
    fleet.store.contents().latency = millis(5);
    let mut people = 0;
    for _ in 0..60 {
        let process = &mut processes[rng.usize(..3)];
        if process.1.is_over() {
            *process = start();
        }
        let (tokens, life) = process.clone();
        match rng.u8(..if restarts == Restarts::Never { 12 } else { 15 }) {
            0 | 1 => {
                people += 1;
                let token = Token::new(format!("at-{people}-0")).unwrap().with_lifetime(secs(60));
                if tokens.sign_in(token.with_refresh_token(format!("rt-{people}-0"))).await.is_ok()
                {
                    world.lock().unwrap().first_current = people;
                } else {
                    world.lock().unwrap().failed.insert(people);
                }
            }
            2 if signs_out => {
                if tokens.revoke().await.is_ok() {
                    world.lock().unwrap().first_current = people + 1;
                }
            }
            3 if has_faults => fleet.store.contents().leases.clear(),
            4 if has_faults => fleet.store.contents().failure_percent = [0, 0, 20][rng.usize(..3)],
            5 => drop(tokio::spawn(async move { tokens.flush().await })),
            12 => *process = start(),
            13 | 14 => life.end_after(rng.u32(..24)),
            _ => {
                tokens.invalidate();
                tokio::spawn(async move { timeout(millis(300), tokens.token()).await.is_ok() });
            }
        }
        sleep(millis([0, 50, 400, 5000, 40_000][rng.usize(..5)])).await;
    }
    fleet.store.contents().failure_percent = 0;
    sleep(secs(200)).await;
    let last = who(&start().0).await;
    let mut world = world.lock().unwrap();
    // A `sign_in` that has failed is saved later, unless its process is killed first.
    let is_owed = if restarts == Restarts::Never { people > 0 } else { world.first_current > 0 };
    let is_orphaned = world.orphaned.iter().any(|&person| person >= world.first_current);
    match last {
        Ok(token) if person(&token) < world.first_current => {
            world.breaches.push("an earlier person is signed in")
        }
        Err(_) if !signs_out && is_owed && !is_orphaned => {
            world.breaches.push("the sign-in was lost")
        }
        _ => {}
    }
    world.breaches.clone()
}

fn simulate_many(signs_out: bool, has_faults: bool, restarts: Restarts) {
    let mut seeds = BTreeMap::<_, Vec<u64>>::new();
    for seed in 0..few_or_all(15, 200) {
        let breaches = paused_runtime().block_on(simulate(seed, signs_out, has_faults, restarts));
        for breach in breaches.into_iter().collect::<HashSet<_>>() {
            seeds.entry(breach).or_default().push(seed);
        }
    }
    let summary: Vec<_> =
        seeds.iter().map(|(breach, seeds)| (breach, seeds.len(), seeds[0])).collect();
    assert!(summary.is_empty(), "(breach, number of seeds, first seed): {summary:?}");
}

#[test]
fn simulated_sign_ins() {
    simulate_many(false, false, Restarts::Never);
}

#[test]
fn simulated_sign_ins_with_store_faults() {
    simulate_many(false, true, Restarts::Never);
}

#[test]
fn simulated_sign_ins_and_sign_outs() {
    simulate_many(true, false, Restarts::Never);
}

#[test]
fn simulated_sign_ins_and_sign_outs_with_store_faults() {
    simulate_many(true, true, Restarts::Never);
}

#[test]
fn simulated_kills_and_new_secrets() {
    simulate_many(false, true, Restarts::WithAnotherSecret);
    simulate_many(true, false, Restarts::WithAnotherSecret);
}

#[test]
fn simulated_kills_and_upgrades_by_name_alone() {
    simulate_many(false, false, Restarts::WithAnotherSecretOrScopes);
    simulate_many(true, true, Restarts::WithAnotherSecretOrScopes);
}
