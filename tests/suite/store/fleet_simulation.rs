//! Signed-in processes on one store under seeded faults, against a server that ends the sign-in when
//! a refresh token is reused. No process dies between a rotation and its save, so it must survive.

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use crate::fixture::{memory_store::*, *};

async fn run_process(fleet: &Fleet) {
    let mut process = fleet.signed_in();
    for _ in 0..20 {
        sleep(millis(fastrand::u64(..20_000))).await;
        match fastrand::u8(..8) {
            0 | 1 => process.tokens.invalidate(),
            2 => {
                process.tokens.flush().await;
                if !process.tokens.stats().unsaved {
                    process = fleet.signed_in();
                }
            }
            3 => drop(timeout(millis(fastrand::u64(..500)), process.call("/")).await),
            _ => drop(process.call("/").await),
        }
    }
}

async fn cause_faults(fleet: &Fleet) {
    let error = |status, code| Answer::new(status, format!(r#"{{"error":"{code}"}}"#));
    let odd_replies = [
        error(401, "access_denied"),
        error(200, "internal_error"),
        error(429, "slow_down").header("retry-after", "3"),
        Answer::new(502, "<html>"),
        Answer::Reset,
    ];
    let healths = [Health::Down, Health::Silent, Health::ReadOnly];
    for _ in 0..40 {
        sleep(millis(fastrand::u64(..5000))).await;
        match fastrand::u8(..7) {
            0 => fleet.provider.answer_next(fastrand::choice(&odd_replies).unwrap().clone()),
            1 | 2 => {
                fleet.provider.state().latency =
                    millis(fastrand::choice([0, 300, 3000, 12_000]).unwrap())
            }
            3 => fleet.provider.revoke_access_tokens(),
            4 => {
                fleet.store.contents().leases.clear();
                // A holder that loses its lease twice within a term looks dead.
                sleep(secs(5)).await;
            }
            5 => fleet.store.contents().failure_percent = fastrand::choice([0, 5]).unwrap(),
            _ => {
                fleet.store.contents().health = fastrand::choice(healths).unwrap();
                sleep(millis(fastrand::u64(..15_000))).await;
                fleet.store.contents().health = Health::Well;
            }
        }
    }
}

#[test]
fn the_sign_in_survives_every_seed() {
    let mut rotations = 0;
    let seeds = few_or_all(25, 250);
    for seed in 0..seeds {
        fastrand::seed(seed);
        paused_runtime().block_on(async {
            let fleet = Fleet::new();
            fleet.provider.state().lifetime = secs(fastrand::u64(20..200));
            fleet.store.contents().latency = millis(fastrand::choice([0, 0, 20, 100]).unwrap());
            let processes = join_all((0..4).map(|_| run_process(&fleet)));
            let all = async { tokio::join!(processes, cause_faults(&fleet)) };
            timeout(secs(36_000), all).await.unwrap_or_else(|_| panic!("seed {seed} hangs"));

            fleet.store.contents().failure_percent = 0;
            fleet.provider.state().latency = secs(0);
            sleep(secs(600)).await;
            fleet.provider.state().script.clear();
            let status = fleet.signed_in().call("/").await;
            let state = fleet.provider.state();
            assert!(
                matches!(status, Ok(200)) && state.invalid_grants == 0,
                "seed {seed}: {status:?}"
            );
            rotations += state.issued as u64;
        });
    }
    assert!(rotations > seeds * 4, "only {rotations} rotations");
}

/// The store goes away for all 50 processes while one of them refreshes, for longer than a lease
/// lasts. When it is back, the others must let that one save the successor.
#[test]
fn the_sign_in_survives_an_outage_for_all_processes_on_a_slow_store() {
    let mut ended = Vec::new();
    for seed in 0..few_or_all(6, 24) {
        fastrand::seed(seed);
        paused_runtime().block_on(async {
            let fleet = Fleet::new();
            fleet.provider.state().lifetime = secs(60);
            let processes: Vec<_> = (0..50).map(|_| fleet.signed_in()).collect();
            join_all(processes.iter().map(Rig::accepted_token)).await;
            fleet.store.contents().latency = millis(100);
            fleet.provider.state().latency = secs(1);
            sleep(secs(60)).await;

            let keep_calling = async |process: &Rig| {
                for _ in 0..40 {
                    sleep(millis(fastrand::u64(..1000))).await;
                    let _ = process.call("/").await;
                }
            };
            let outage = async {
                while fleet.provider.token_requests() < 2 {
                    sleep(millis(50)).await;
                }
                match seed % 3 {
                    0 => fleet.store.contents().health = Health::Down,
                    1 => fleet.store.contents().health = Health::Silent,
                    _ => fleet.store.contents().leases.clear(),
                }
                sleep(secs(7)).await;
                fleet.store.contents().health = Health::Well;
            };
            tokio::join!(join_all(processes.iter().map(keep_calling)), outage);
            sleep(secs(120)).await;
            if fleet.signed_in().call("/").await.is_err()
                || fleet.provider.state().invalid_grants > 0
            {
                ended.push(seed);
            }
        });
    }
    assert!(ended.is_empty(), "the sign-in ended under the seeds {ended:?}");
}
