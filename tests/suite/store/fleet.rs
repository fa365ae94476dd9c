//! Processes that share a token through a store.

use std::{collections::HashSet, time::UNIX_EPOCH};

use futures_util::future::join_all;
use serde_json::Value;
use tokio::time::{Instant, sleep};
use tower_oauth::{ErrorKind, OAuthClient, OAuthClientBuilder, TokenSource, TokenStore};

use crate::fixture::{logs::Log, memory_store::*, users::secret, *};

const RECORD_V1: &str = include_str!("../../fixtures/record-v1.json");

#[tokio::test]
async fn a_store_of_ones_own_passes_the_shared_suite() {
    let store = Memory::default();
    store_suite::run(|| store.clone()).await;
}

#[tokio::test(start_paused = true)]
async fn a_fleet_renews_once_per_lifetime_and_once_for_a_revocation() {
    let fleet = Fleet::new();
    fleet.provider.state().lifetime = secs(100);
    // Longer than the lease's term, so the holder must extend it.
    fleet.provider.state().latency = secs(6);
    let processes: Vec<_> = (0..20).map(|_| fleet.process()).collect();
    let all_call = async || {
        let statuses = join_all(processes.iter().map(|process| process.call("/"))).await;
        assert!(statuses.iter().all(|status| matches!(status, Ok(200))));
    };
    for _ in 0..1000 {
        all_call().await;
        sleep(secs(1)).await;
    }
    let renewals = fleet.provider.token_requests();
    assert!((13..=15).contains(&renewals), "{renewals}");

    sleep(secs(200)).await;
    all_call().await;
    fleet.provider.revoke_access_tokens();
    all_call().await;
    assert_eq!(
        (fleet.provider.token_requests(), fleet.provider.state().invalid_grants),
        (renewals + 2, 0)
    );

    let calls = fleet.store.contents().calls;
    all_call().await;
    assert_eq!(fleet.store.contents().calls, calls, "the hot path used the store");
}

#[tokio::test(start_paused = true)]
async fn a_command_that_starts_every_minute_leaves_no_renewal_half_done() {
    let fleet = Fleet::new();
    fleet.provider.state().lifetime = secs(3600);
    fleet.provider.state().latency = millis(200);
    for _ in 0..600 {
        fleet.process().accepted_token().await;
        assert!(fleet.store.contents().leases.is_empty());
        sleep(secs(60)).await;
    }
    assert!((12..=15).contains(&fleet.provider.token_requests()));
}

#[tokio::test(start_paused = true)]
async fn flush_waits_until_a_background_renewal_is_saved() {
    let fleet = Fleet::new();
    let process = fleet.process();
    process.tokens.flush().await;
    process.accepted_token().await;
    sleep(secs(80_000)).await;
    fleet.provider.state().latency = secs(1);
    assert_eq!(process.accepted_token().await, "at-1");
    process.tokens.flush().await;
    assert_says(&fleet.store.record(), &["at-2", "rt-2"]);
}

#[tokio::test(start_paused = true)]
async fn a_failing_store_is_a_warning_and_no_shared_refresh_token_is_spent() {
    for health in [Health::Down, Health::Silent, Health::ReadOnly] {
        let (fleet, log) = (Fleet::new(), Log::capture());
        let process = fleet.process_due_to_renew().await;
        fleet.store.contents().health = health;
        assert_eq!(process.accepted_token().await, "at-2", "{health:?}");
        assert_says(&log.text(), &["WARN", "without the token store"]);

        fleet.store.contents().health = Health::Well;
        process.tokens.invalidate();
        assert_eq!(process.accepted_token().await, "at-3", "the store's at-1 came back");
        assert_eq!(fleet.provider.grants(), [CLIENT_CREDENTIALS, CLIENT_CREDENTIALS, "rt-1"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_lease_that_is_never_freed_costs_part_of_the_deadline() {
    let fleet = Fleet::new();
    let process = fleet.process_due_to_renew().await;
    let key = oauth(&fleet.provider).build().unwrap().store_key().unwrap();
    fleet.store.try_lease(&key, secs(9999)).await.unwrap().unwrap();
    let start = Instant::now();
    assert_eq!(process.accepted_token().await, "at-2");
    assert_eq!(
        (start.elapsed(), fleet.provider.grants()),
        (secs(9), vec![CLIENT_CREDENTIALS.into(); 2])
    );
}

#[tokio::test(start_paused = true)]
async fn a_refresh_token_whose_successor_was_not_saved_is_not_sent_again() {
    let fleet = Fleet::new();
    let process = fleet.process_due_to_renew().await;
    fleet.provider.state().latency = secs(1);
    let fail_in_mid_fetch = async {
        sleep(millis(500)).await;
        fleet.store.contents().health = Health::Down;
    };
    assert_eq!(tokio::join!(process.accepted_token(), fail_in_mid_fetch).0, "at-2");

    fleet.store.contents().health = Health::Well;
    fleet.provider.revoke_access_tokens();
    assert_eq!(fleet.process().accepted_token().await, "at-3");
    assert_eq!(fleet.provider.state().invalid_grants, 0);
}

#[tokio::test(start_paused = true)]
async fn a_damaged_record_is_replaced_and_a_newer_one_is_left() {
    let damaged =
        ["", "\0\0", "[]", r#"{"version":1,"access_"#, r#"{"version":1,"access_token":7}"#];
    for record in damaged.into_iter().chain([r#"{"version":2,"refresh_token":"rt-1"}"#]) {
        let (fleet, log) = (Fleet::new(), Log::capture());
        let process = fleet.process_due_to_renew().await;
        fleet.store.replace_record(record);
        assert_eq!(process.accepted_token().await, "at-2");
        assert_eq!(fleet.provider.grants(), [CLIENT_CREDENTIALS; 2]);
        assert_says(&log.text(), &["WARN"]);

        let is_newer = record.contains(":2");
        assert_eq!(fleet.store.record().contains("at-2"), !is_newer);
        assert_eq!(process.tokens.revoke().await.is_err(), is_newer);
        assert!(!is_newer || fleet.store.record() == record);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stated_wait_holds_the_whole_fleet_off_unless_it_is_absurd() {
    let fleet = Fleet::new();
    fleet.provider.answer_next(Answer::new(429, "").header("retry-after", "120"));
    for _ in 0..12 {
        assert_eq!(fleet.process().call("/").await.unwrap_err().kind(), ErrorKind::RateLimited);
        sleep(millis(10_001)).await;
    }
    assert_eq!(fleet.process().accepted_token().await, "at-1");
    assert_eq!(fleet.provider.token_requests(), 2);

    fleet.store.replace_record(r#"{"version":1,"hold_off_until_ms":18446744073709551615}"#);
    assert_eq!(fleet.process().accepted_token().await, "at-2");
}

#[tokio::test(start_paused = true)]
async fn revoking_with_the_store_down_says_so_and_the_token_does_not_come_back() {
    let fleet = Fleet::new();
    let process = fleet.process_due_to_renew().await;
    fleet.store.contents().health = Health::Down;
    assert_eq!(process.tokens.revoke().await.unwrap_err().kind(), ErrorKind::Store);
    assert!(fleet.provider.state().access_tokens.is_empty());

    fleet.store.contents().health = Health::Well;
    assert_eq!(process.tokens.token().await.unwrap().secret(), "at-2");
    assert_eq!(fleet.provider.state().invalid_grants, 0);
}

#[tokio::test(start_paused = true)]
async fn a_rotated_refresh_token_survives_restarts_and_users_stay_apart() {
    let fleet = Fleet::new();
    fleet.provider.state().refresh_tokens.extend(["user-a".into(), "user-b".into()]);
    let start = |user| fleet.process_with(|oauth| oauth.refresh_token(user));
    for _ in 0..2 {
        for user in ["user-a", "user-b", "user-a"] {
            start(user).accepted_token().await;
        }
        sleep(secs(90_000)).await;
    }
    assert_eq!(fleet.provider.grants(), ["user-a", "user-b", "rt-1", "rt-2"]);

    for health in [Health::Down, Health::ReadOnly] {
        fleet.store.contents().health = health;
        assert_eq!(start("user-a").call("/").await.unwrap_err().kind(), ErrorKind::Store);
    }
    fleet.store.contents().health = Health::Well;
    assert_eq!(start("user-a").accepted_token().await, "at-5");
}

#[test]
fn the_key_follows_the_settings_and_not_the_secret() {
    let provider = Provider::new();
    let key = |builder: OAuthClientBuilder| {
        builder.transport(provider.in_process()).build().unwrap().store_key().unwrap()
    };
    let base = || oauth(&provider);
    let different = [
        base(),
        OAuthClient::builder(format!("{TOKEN_URL}?tenant=2")).credentials(ID, SECRET),
        OAuthClient::discover(TOKEN_URL).credentials(ID, SECRET),
        base().credentials("other", SECRET),
        base().scope("ab"),
        base().scope("a b"),
        base().param("a", "bc"),
        base().param("ab", "c"),
        base().header("a", "bc"),
        base().refresh_token("a"),
    ];
    assert_eq!(different.len(), HashSet::from(different.map(key)).len());
    assert_eq!(
        key(base().scope("a b")),
        key(base().credentials(ID, "rotated").scope("b").scope("a"))
    );
}

#[tokio::test(start_paused = true)]
async fn version_1_of_the_record_and_its_key_are_pinned() {
    let fleet = Fleet::new();
    fleet.clock.jump_wall(|_| UNIX_EPOCH + secs(1_800_000_000));
    let start = || fleet.process_with(|oauth| oauth.scope("read").param("audience", "api"));
    let pinned: Value = serde_json::from_str(RECORD_V1).unwrap();
    let mut reply = pinned["extra"].clone();
    (reply["access_token"], reply["refresh_token"]) = ("at-1".into(), "rt-1".into());
    fleet.provider.answer_next(Answer::new(200, reply.to_string()));

    start().tokens.token().await.unwrap();
    let mut saved: Value = serde_json::from_str(&fleet.store.record()).unwrap();
    let check = saved.as_object_mut().unwrap().remove("credential_check").unwrap();
    assert_eq!(
        (saved, check),
        (pinned, "d35dc81c8644a430654990252a777afcf4d345a12a1439ff18d158e773863f0a".into())
    );
    let key = fleet.store.contents().records.keys().next().unwrap().to_string();
    assert_eq!(key, "21aebf1409800464f00eed906ede08a6e821bb82971244341006049f8d071a61");

    fleet.store.replace_record(RECORD_V1);
    sleep(secs(400)).await;
    let tokens = start().tokens;
    let token = tokens.token().await.unwrap();
    assert_eq!((token.secret(), token.scope()), ("at-1", Some("read")));
    assert_eq!(token.extra("token_type").unwrap(), "Bearer");
    assert_eq!(tokens.stats().expires_in, Some(secs(86_000)));
    tokens.invalidate();
    tokens.token().await.unwrap();
    assert_eq!(fleet.provider.grants()[1], "rt-1");
}

#[tokio::test(start_paused = true)]
async fn a_holder_that_is_working_is_waited_for_however_slow_the_server_is() {
    for (latency, is_signed_in) in [(8000, false), (8000, true), (9700, false), (9700, true)] {
        let fleet = Fleet::new();
        fleet.provider.state().latency = millis(latency);
        let start = |_| if is_signed_in { fleet.signed_in() } else { fleet.process() };
        let processes: Vec<_> = (0..50).map(start).collect();
        let tokens = join_all(processes.iter().map(Rig::accepted_token)).await;
        assert!(tokens.iter().all(|token| token == "at-1"));
        assert_eq!(fleet.provider.token_requests(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn on_a_silent_server_no_caller_waits_past_the_fetch_timeout() {
    for is_signed_in in [false, true] {
        let (fleet, start) = (Fleet::new(), Instant::now());
        fleet.provider.state().outage = Some(Answer::Silence);
        let process = |_| if is_signed_in { fleet.signed_in() } else { fleet.process() };
        let processes: Vec<_> = (0..5).map(process).collect();
        for result in join_all(processes.iter().map(|process| process.call("/"))).await {
            assert_eq!(result.unwrap_err().kind(), ErrorKind::Timeout);
        }
        assert_eq!(start.elapsed(), secs(10));
    }
}

#[tokio::test(start_paused = true)]
async fn a_stored_refresh_token_that_always_gets_a_500_locks_no_cron_job_out() {
    let fleet = Fleet::new();
    fleet.provider.state().lifetime = secs(1800);
    fleet.process().accepted_token().await;
    for _ in 0..48 {
        sleep(secs(3600)).await;
        fleet.provider.answer_next(Answer::new(500, ""));
        fleet.process().accepted_token().await;
    }
    assert_eq!(fleet.provider.token_requests(), 1 + 48 * 2);
}

#[tokio::test(start_paused = true)]
async fn an_expired_stored_token_is_not_taken() {
    let fleet = Fleet::new();
    fleet.process().accepted_token().await;
    sleep(secs(86_401)).await;
    let log = Log::capture();
    assert_eq!(fleet.process().tokens.token().await.unwrap().secret(), "at-2");
    assert!(!log.text().contains("from_store=true"));
}

#[tokio::test(start_paused = true)]
async fn a_token_that_was_got_without_the_store_is_saved_when_that_is_back() {
    let fleet = Fleet::new();
    let process = fleet.process();
    fleet.store.contents().health = Health::Down;
    process.accepted_token().await;
    let start = Instant::now();
    process.tokens.flush().await;
    assert!(process.tokens.stats().unsaved && start.elapsed().is_zero());

    fleet.store.contents().health = Health::Well;
    sleep(secs(5)).await;
    assert!(!process.tokens.stats().unsaved);
    assert_eq!(fleet.process().accepted_token().await, "at-1");
}

#[tokio::test(start_paused = true)]
async fn a_record_expires_unless_it_holds_a_sign_in() {
    let kept_for = async |fleet: &Fleet, process: Rig| {
        let _ = process.tokens.token().await;
        fleet.store.contents().keep_for.map(|time| time.as_secs())
    };
    let [signed_in, with_refresh_token, without, limited] = [(); 4].map(|()| Fleet::new());
    without.provider.answer_next(Answer::new(200, r#"{"access_token":"a","expires_in":60}"#));
    limited.provider.answer_next(Answer::new(429, "").header("retry-after", "600"));
    assert_eq!(kept_for(&signed_in, signed_in.signed_in()).await, None);
    for (fleet, seconds) in [(with_refresh_token, 2 * 86_400), (without, 60), (limited, 600)] {
        assert_eq!(kept_for(&fleet, fleet.process()).await, Some(seconds));
    }
}

#[tokio::test(start_paused = true)]
async fn no_reply_that_is_accepted_makes_the_record_unreadable() {
    for depth in 124..=127 {
        let fleet = Fleet::new();
        let process = fleet.signed_in();
        fleet.provider.state().refresh_tokens = ["next".into()].into();
        let nested = "[".repeat(depth) + &"]".repeat(depth);
        let reply = format!(r#"{{"access_token":"a","refresh_token":"next","x":{nested}}}"#);
        fleet.provider.answer_next(Answer::new(200, reply));
        process.tokens.token().await.unwrap();
        sleep(secs(90_000)).await;
        let _ = fleet.signed_in().tokens.token().await;
        assert_eq!(fleet.provider.grants(), ["first", "next"], "depth {depth}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_503_with_the_usual_rate_limit_headers_is_no_stated_wait() {
    let fleet = Fleet::new();
    let process = fleet.process_due_to_renew().await;
    let busy = Answer::new(503, "").header("ratelimit-remaining", "99");
    fleet.provider.answer_next(busy.header("ratelimit-reset", "300"));
    assert_eq!(secret(&process.tokens).await, Ok("at-2".into()));
}

#[tokio::test(start_paused = true)]
async fn a_first_token_that_was_revoked_is_not_taken_back_from_the_record() {
    let fleet = Fleet::new();
    fleet.provider.answer_next(Answer::new(200, r#"{"access_token":"a","expires_in":60}"#));
    fleet.signed_in().tokens.token().await.unwrap();
    sleep(secs(100)).await;
    let tokens = fleet.signed_in().tokens;
    fleet.store.contents().health = Health::Down;
    tokens.revoke().await.unwrap_err();
    fleet.store.contents().health = Health::Well;
    tokens.token().await.unwrap_err();
    assert_eq!(fleet.provider.grants(), ["first"]);
}

#[tokio::test(start_paused = true)]
async fn a_running_process_keeps_the_new_token_of_a_host_whose_clock_is_ahead() {
    let fleet = Fleet::new();
    let running = fleet.process_due_to_renew().await;
    let ahead =
        Fleet { provider: fleet.provider.clone(), store: fleet.store.clone(), ..Fleet::new() };
    ahead.clock.jump_wall(|now| now + secs(90_000));
    ahead.process().accepted_token().await;
    assert_eq!(running.accepted_token().await, "at-2");
}

#[tokio::test(start_paused = true)]
async fn the_warning_about_a_damaged_record_has_the_reason_and_never_the_text() {
    let cases = [
        (r#"{"version":1,"refresh_token":"MARKER"#, "EOF while parsing a string at line 1"),
        (r#"{"refresh_token":MARKER}"#, "expected value at line 1 column 18"),
        (r#""{\"refresh_token\":\"MARKER\"}""#, "not a JSON object"),
        (r#"{"version":"MARKER"}"#, "`version`"),
        (r#"{"version":1,"access_token":"MARKER"}"#, "no usable token"),
    ];
    for (record, reason) in cases {
        let fleet = Fleet::new();
        fleet.process().tokens.token().await.unwrap();
        fleet.store.replace_record(record);
        let log = crate::fixture::logs::Log::capture();
        fleet.process().tokens.token().await.unwrap();
        assert_says(&log.text(), &["damaged", reason]);
        assert!(!log.text().contains("MARKER"), "{}", log.text());
    }
}
