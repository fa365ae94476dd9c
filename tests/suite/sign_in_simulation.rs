//! Three processes on one store, in which people sign in and out under seeded schedules.

use std::{
    collections::{BTreeMap, HashSet},
    sync::{Arc, Mutex},
};

use bytes::Bytes;
use http_body_util::Full;
use serde_json::json;
use tokio::time::{sleep, timeout};
use tower::{BoxError, service_fn};
use tower_oauth::Token;

use crate::{changing_sign_in::who, fixture::*, memory_store::*};

/// A server whose tokens name their person, by the order in which the people signed in.
#[derive(Default)]
struct World {
    issued: u32,
    spent: HashSet<String>,
    revoked: HashSet<String>,
    /// Everybody below this number has been replaced or signed out by a call that returned `Ok`.
    first_current: u32,
    /// The people whose `sign_in` returned an error.
    failed: HashSet<u32>,
    breaches: Vec<&'static str>,
}

fn person(token: &str) -> u32 {
    token.split('-').nth(1).unwrap().parse().unwrap()
}

async fn simulate(seed: u64, signs_out: bool, has_faults: bool) -> Vec<&'static str> {
    fastrand::seed(seed);
    let (mut rng, fleet) = (fastrand::Rng::with_seed(seed), Fleet::new());
    let world = Arc::new(Mutex::new(World::default()));
    let start = || {
        let world = world.clone();
        let server = service_fn(move |request: http::Request<Full<Bytes>>| {
            let world = world.clone();
            async move {
                let body = http_body_util::BodyExt::collect(request.into_body()).await?.to_bytes();
                let form: BTreeMap<_, _> = form_urlencoded::parse(&body).into_owned().collect();
                let answer = {
                    let mut world = world.lock().unwrap();
                    if let Some(token) = form.get("token") {
                        world.revoked.insert(token.clone());
                        reply(200, "{}")
                    } else {
                        let token = &form["refresh_token"];
                        if person(token) < world.first_current {
                            let breach = if world.failed.contains(&person(token)) {
                                "the token of an earlier, failed sign-in was sent"
                            } else {
                                "an earlier person's token was sent"
                            };
                            world.breaches.push(breach);
                        }
                        if world.revoked.contains(token) {
                            reply(400, r#"{"error":"invalid_grant"}"#)
                        } else if !world.spent.insert(token.clone()) {
                            world.breaches.push("a token was spent twice");
                            reply(400, r#"{"error":"invalid_grant"}"#)
                        } else {
                            world.issued += 1;
                            let [at, rt] = ["at", "rt"]
                                .map(|kind| format!("{kind}-{}-{}", person(token), world.issued));
                            reply(
                                200,
                                json!({"access_token": at, "refresh_token": rt, "expires_in": 60})
                                    .to_string(),
                            )
                        }
                    }
                };
                sleep(millis(fastrand::u64(..800))).await;
                Ok::<_, BoxError>(answer)
            }
        });
        fleet.process_with(|oauth| oauth.signed_in_as("default").transport(server)).tokens
    };
    let processes = [start(), start(), start()];
    fleet.store.contents().latency = millis(5);
    let mut people = 0;
    for _ in 0..60 {
        let tokens = processes[rng.usize(..3)].clone();
        match rng.u8(..12) {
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
            _ => {
                tokens.invalidate();
                tokio::spawn(async move { timeout(millis(300), tokens.token()).await.is_ok() });
            }
        }
        sleep(millis([0, 50, 400, 5000, 40_000][rng.usize(..5)])).await;
    }
    fleet.store.contents().failure_percent = 0;
    sleep(secs(200)).await;
    let last = who(&start()).await;
    let mut world = world.lock().unwrap();
    match last {
        Ok(token) if person(&token) < world.first_current => {
            world.breaches.push("an earlier person is signed in")
        }
        Err(_) if !signs_out && people > 0 => world.breaches.push("the sign-in was lost"),
        _ => {}
    }
    world.breaches.clone()
}

fn simulate_many(signs_out: bool, has_faults: bool) {
    let mut seeds = BTreeMap::<_, Vec<u64>>::new();
    for seed in 0..200 {
        let breaches = paused_runtime().block_on(simulate(seed, signs_out, has_faults));
        for breach in breaches.into_iter().collect::<HashSet<_>>() {
            seeds.entry(breach).or_default().push(seed);
        }
    }
    let summary: Vec<_> =
        seeds.iter().map(|(breach, seeds)| (breach, seeds.len(), seeds[0])).collect();
    assert!(summary.is_empty(), "(breach, seeds of 200, first seed): {summary:?}");
}

#[test]
fn simulated_sign_ins() {
    simulate_many(false, false);
}

#[test]
fn simulated_sign_ins_with_store_faults() {
    simulate_many(false, true);
}

#[test]
fn simulated_sign_ins_and_sign_outs() {
    simulate_many(true, false);
}

#[test]
fn simulated_sign_ins_and_sign_outs_with_store_faults() {
    simulate_many(true, true);
}
