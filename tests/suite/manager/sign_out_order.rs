//! Calls of `sign_in` and `revoke` that overlap take effect in the order in which they were made.

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};
use tower_oauth::ErrorKind;

use crate::fixture::{
    memory_store::*,
    users::{process, token_of, who},
    *,
};

const REVOKE: &str = "revoke";

/// Each call is `REVOKE`, or the name of a person who signs in.
async fn assert_the_last_call_wins(calls: &[&str]) {
    // With a gap, the first call is running when the others are made. Without one, all are queued.
    for (has_store, gap) in [(false, 0), (false, 10), (true, 0), (true, 10)] {
        let case = format!("{calls:?}, store: {has_store}, gap: {gap} ms");
        let fleet = Fleet::new();
        let tokens = match has_store {
            true => process(&fleet).tokens,
            false => manager(oauth(&fleet.provider).signed_in_as("default")),
        };
        tokens.sign_in(token_of(&fleet.provider, "first")).await.unwrap();
        fleet.provider.state().latency = millis(100);
        fleet.store.contents().latency = millis(100);

        let make_call = async |(position, &call): (u64, &&str)| {
            if gap > 0 {
                sleep(millis(gap * position)).await;
            }
            match call {
                REVOKE => tokens.revoke().await,
                person => tokens.sign_in(token_of(&fleet.provider, person)).await,
            }
        };
        let results = finishes(join_all((0..).zip(calls).map(make_call))).await;

        let (&last, earlier) = calls.split_last().unwrap();
        let expected = match last {
            REVOKE => Err(ErrorKind::SignInRequired),
            person => Ok(person.to_owned()),
        };
        assert_eq!(who(&tokens).await, expected, "{case}");
        if has_store {
            assert_eq!(who(&process(&fleet).tokens).await, expected, "{case}");
        }
        assert!(results.last().unwrap().is_ok(), "{case}: {results:?}");
        for (&person, result) in earlier.iter().zip(&results).filter(|(call, _)| **call != REVOKE) {
            let state = fleet.provider.state();
            assert!(!state.access_tokens.contains_key(person), "{case}");
            assert!(!state.refresh_tokens.contains(&format!("rt-{person}")), "{case}");
            // Without a store, a sign-in that has begun ends at once.
            if has_store || gap == 0 {
                assert_eq!(result.as_ref().unwrap_err().kind(), ErrorKind::Interrupted, "{case}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_queued_revoke_sign_in_and_revoke_end_signed_out() {
    assert_the_last_call_wins(&[REVOKE, "ann", REVOKE]).await;
    assert_the_last_call_wins(&[REVOKE, REVOKE, "ann", "bob", REVOKE]).await;
}

#[tokio::test(start_paused = true)]
async fn revoke_covers_the_sign_ins_before_it_and_none_after_it() {
    assert_the_last_call_wins(&["ann", REVOKE]).await;
    assert_the_last_call_wins(&[REVOKE, "ann"]).await;
    assert_the_last_call_wins(&["ann", REVOKE, "bob"]).await;
    assert_the_last_call_wins(&[REVOKE, "ann", REVOKE, "bob"]).await;
}

#[test]
fn a_revoke_whose_runtime_stops_still_covers_the_refresh_that_it_waited_for() {
    let runtime = paused_runtime();
    let (fleet, tokens) = runtime.block_on(async {
        let fleet = Fleet::new();
        let tokens = process(&fleet).tokens;
        tokens.sign_in(token_of(&fleet.provider, "ann")).await.unwrap();
        tokens.invalidate();
        fleet.provider.state().latency = secs(1);
        timeout(millis(500), tokens.token()).await.unwrap_err();
        // The reply comes after `revoke` is called, and its save hangs until the runtime stops.
        fleet.store.contents().health = Health::Silent;
        timeout(secs(1), tokens.revoke()).await.unwrap_err();
        (fleet, tokens)
    });
    drop(runtime);
    fleet.store.contents().health = Health::Well;
    fleet.store.contents().leases.clear();
    paused_runtime().block_on(async {
        assert_eq!(who(&tokens).await, Err(ErrorKind::SignInRequired));
        tokens.revoke().await.unwrap();
    });
    assert_eq!(fleet.provider.grants(), ["rt-ann"]);
    assert!(fleet.provider.state().refresh_tokens.is_empty());
}
