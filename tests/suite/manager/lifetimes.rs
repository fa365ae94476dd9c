//! Renewal, expiry and rotation.

use serde_json::json;
use tokio::time::{Instant, sleep};
use tower_oauth::Clock;

use crate::fixture::{
    memory_store::Fleet,
    replies::{EPOCH_2031, jwt},
    *,
};

#[tokio::test(start_paused = true)]
async fn renewal_starts_at_70_to_80_percent_and_nobody_waits_for_it() {
    let rig = Rig::with_lifetime(1000);
    rig.call("/").await.unwrap();
    rig.provider.state().latency = secs(5);
    for _ in 0..8000 {
        sleep(secs(1)).await;
        let before = Instant::now();
        assert_eq!(rig.call_once("/").await, 200);
        assert!(before.elapsed().is_zero());
    }
    let requests = rig.provider.state().token_requests.clone();
    let gaps: Vec<_> =
        requests.windows(2).map(|pair| (pair[1].at - pair[0].at).as_secs()).collect();
    assert!(gaps.len() >= 9 && gaps.iter().all(|gap| (700..=801).contains(gap)), "{gaps:?}");
    assert!(gaps.iter().any(|gap| *gap != gaps[0]), "no jitter in {gaps:?}");
}

#[tokio::test(start_paused = true)]
async fn an_idle_manager_does_nothing() {
    let rig = Rig::with_lifetime(100);
    rig.call("/").await.unwrap();
    sleep(secs(10_000)).await;
    assert_eq!(rig.provider.token_requests(), 1);
    assert_eq!(tokio::runtime::Handle::current().metrics().num_alive_tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn only_in_the_last_stretch_does_a_request_wait_for_the_new_token() {
    let cases = [(100, 89, "at-1"), (100, 91, "at-2"), (1000, 969, "at-1"), (1000, 971, "at-2")];
    for (lifetime, age, expected) in cases {
        let rig = Rig::with_lifetime(lifetime);
        rig.call("/").await.unwrap();
        sleep(secs(age)).await;
        rig.provider.state().latency = secs(1);
        assert_eq!(rig.accepted_token().await, expected, "at {age} of {lifetime} s");
    }
}

#[tokio::test(start_paused = true)]
async fn in_the_last_stretch_a_failed_or_silent_fetch_leaves_the_old_token() {
    for fault in [Answer::new(503, ""), Answer::Silence] {
        let rig = Rig::in_outage(100, fault).await;
        sleep(secs(95)).await;
        assert_eq!(rig.accepted_token().await, "at-1");
        sleep(secs(5)).await;
        rig.call("/").await.unwrap_err();
        assert_eq!(rig.provider.state().api_calls, 2, "an expired token went out");
    }
}

#[tokio::test(start_paused = true)]
async fn the_lifetime_counts_from_the_request() {
    let rig = Rig::with_lifetime(100);
    rig.provider.state().latency = secs(8);
    let asked_at = rig.clock.wall();
    assert_eq!(rig.tokens.token().await.unwrap().expires_at(), Some(asked_at + secs(100)));
    assert_eq!(rig.tokens.stats().expires_in, Some(secs(92)));
}

#[tokio::test(start_paused = true)]
async fn a_token_that_arrives_expired_starts_no_loop() {
    let rig = Rig::with_lifetime(1);
    rig.provider.state().latency = secs(2);
    assert_eq!(rig.tokens.token().await.unwrap().secret(), "at-1");
}

#[tokio::test(start_paused = true)]
async fn either_clock_ends_the_lifetime() {
    let rig = Rig::with_lifetime(3600);
    rig.call("/").await.unwrap();
    sleep(secs(1)).await;
    rig.clock.jump_wall(|wall| wall + secs(7200));
    assert_eq!(rig.accepted_token().await, "at-2");

    rig.clock.jump_wall(|wall| wall - secs(86_400));
    sleep(secs(3600)).await;
    assert_eq!(rig.call_once("/").await, 200);
}

#[tokio::test(start_paused = true)]
async fn two_second_tokens_cost_about_one_request_per_lifetime() {
    let rig = Rig::with_lifetime(2);
    for _ in 0..2000 {
        assert_eq!(rig.call_once("/").await, 200);
        sleep(millis(10)).await;
    }
    assert!((10..=15).contains(&rig.provider.token_requests()));
}

#[tokio::test(start_paused = true)]
async fn an_unknown_lifetime_is_an_hour_or_what_was_set() {
    let set = Rig::with(|builder| builder.default_lifetime(secs(60)).renew_at_percent(50..=50));
    for (rig, lifetime, renewal) in [(Rig::new(), 3600, 2881), (set, 60, 30)] {
        rig.provider.state().outage = Some(Answer::new(200, r#"{"access_token":"at"}"#));
        for _ in 0..50 {
            assert_eq!(rig.tokens.token().await.unwrap().lifetime(), Some(secs(lifetime)));
        }
        assert_eq!(rig.provider.token_requests(), 1);
        sleep(secs(renewal)).await;
        rig.tokens.token().await.unwrap();
        sleep(millis(1)).await;
        assert_eq!(rig.provider.token_requests(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn the_same_token_with_less_time_left_is_used_and_fetches_keep_a_gap() {
    let rig = Rig::new();
    for tick in 0..4900 {
        let left = 50 - tick / 100;
        let body = format!(r#"{{"access_token":"same","expires_in":{left}}}"#);
        rig.provider.state().outage = Some(Answer::new(200, body));
        assert_eq!(rig.tokens.token().await.unwrap().secret(), "same");
        sleep(millis(10)).await;
    }
    let requests = rig.provider.state().token_requests.clone();
    assert!((2..=5).contains(&requests.len()));
    assert!(requests.windows(2).all(|pair| pair[1].at - pair[0].at >= secs(1)));
}

#[tokio::test(start_paused = true)]
async fn a_refused_refresh_token_falls_back_within_the_flight() {
    let rig = Rig::stale().await;
    rig.provider.state().refresh_tokens.clear();
    assert_eq!(rig.accepted_token().await, "at-2");
    rig.tokens.invalidate();
    assert_eq!(rig.accepted_token().await, "at-3");
    assert_eq!(rig.provider.grants(), [CLIENT_CREDENTIALS, "rt-1", CLIENT_CREDENTIALS, "rt-2"]);
}

#[tokio::test(start_paused = true)]
async fn the_refresh_token_stays_if_the_reply_has_no_successor() {
    for successor in ["", r#","refresh_token":null"#, r#","refresh_token":"""#] {
        let rig = Rig::stale().await;
        rig.provider.answer_next(Answer::new(200, format!(r#"{{"access_token":"x"{successor}}}"#)));
        for _ in 0..2 {
            rig.tokens.invalidate();
            rig.tokens.token().await.unwrap();
        }
        assert_eq!(rig.provider.grants(), [CLIENT_CREDENTIALS, "rt-1", "rt-1"], "{successor}");
    }
}

#[tokio::test(start_paused = true)]
async fn however_the_refresh_fails_the_same_fetch_goes_on_with_client_credentials() {
    let failures = [
        Answer::new(400, r#"{"status":"BAD_REFRESH_TOKEN"}"#),
        Answer::new(401, r#"{"error":"invalid_client"}"#),
        Answer::new(403, "<html>busy</html>"),
        Answer::new(429, r#"{"error":"slow_down"}"#),
        Answer::new(500, ""),
        Answer::new(200, "{}"),
        Answer::Reset,
        Answer::Silence,
    ];
    for failure in failures {
        let rig = Rig::with(|builder| builder.fetch_attempts(1));
        rig.accepted_token().await;
        rig.tokens.invalidate();
        rig.provider.answer_next(failure);
        assert_eq!(rig.accepted_token().await, "at-2");
        assert_eq!(rig.provider.grants(), [CLIENT_CREDENTIALS, "rt-1", CLIENT_CREDENTIALS]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stated_wait_stops_the_fallback_too() {
    let rig = Rig::stale().await;
    rig.provider.answer_next(Answer::new(503, "").header("retry-after", "5"));
    rig.call("/").await.unwrap_err();
    sleep(secs(5)).await;
    assert_eq!(rig.accepted_token().await, "at-2");
    assert_eq!(rig.provider.grants(), [CLIENT_CREDENTIALS, "rt-1", "rt-1"]);
}

#[tokio::test(start_paused = true)]
async fn a_guess_never_lengthens_the_life_of_the_token_that_is_held() {
    for (first, lifetime) in [(r#","expires_in":300"#, 300), ("", 3600)] {
        let (rig, start) = (Rig::new(), Instant::now());
        rig.provider.answer_next(Answer::new(200, format!(r#"{{"access_token":"same"{first}}}"#)));
        rig.provider.state().outage =
            Some(Answer::new(200, r#"{"access_token":"same","expires_in":0}"#));
        while start.elapsed() < secs(lifetime) {
            rig.tokens.token().await.unwrap();
            assert_eq!(rig.tokens.stats().expires_in, Some(secs(lifetime) - start.elapsed()));
            sleep(secs(1)).await;
        }
        assert!((2..=5).contains(&rig.provider.token_requests()));

        rig.tokens.token().await.unwrap();
        assert_eq!(
            rig.tokens.stats().expires_in,
            Some(secs(if first.is_empty() { 3600 } else { 1 }))
        );
        for _ in 0..3600 {
            rig.tokens.token().await.unwrap();
            sleep(secs(1)).await;
        }
        assert!(rig.provider.token_requests() < 45, "{}", rig.provider.token_requests());
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_asks_for_no_more_than_was_granted_even_after_a_restart() {
    for (granted, asked) in
        [("read", "read"), ("write admin", "write admin"), ("all", "all"), ("", "read write")]
    {
        let fleet = crate::fixture::memory_store::Fleet::new();
        let reply = format!(r#"{{"access_token":"x","refresh_token":"r","scope":"{granted}"}}"#);
        fleet.provider.answer_next(Answer::new(200, reply));
        fleet.provider.state().refresh_tokens.insert("r".into());
        let start = || fleet.process_with(|oauth| oauth.scope("read write")).tokens;
        let first = start();
        for tokens in [&first, &first, &start(), &start()] {
            tokens.token().await.unwrap();
            sleep(secs(90_000)).await;
        }
        let scopes: Vec<_> = fleet
            .provider
            .state()
            .token_requests
            .iter()
            .map(|seen| seen.field("scope").unwrap())
            .collect();
        assert_eq!(scopes, ["read write", asked, asked, asked]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_never_mixes_default_with_another_scope_of_its_api() {
    let cases = [
        (
            "api/.default offline_access",
            "api/User.Read api/.default",
            "api/.default offline_access",
        ),
        ("api/.default offline_access", "api/User.Read", "api/.default offline_access"),
        ("openid email api/.default", "openid api/User.Read api/.default", "openid api/.default"),
        (".default email", "User.Read .default", ".default"),
        ("api/User.Read api/Mail.Read", "api/User.Read api/.default", "api/User.Read"),
    ];
    for (wanted, granted, asked) in cases {
        let provider = Provider::new();
        let reply = format!(r#"{{"access_token":"x","refresh_token":"r","scope":"{granted}"}}"#);
        provider.state().outage = Some(Answer::new(200, reply));
        let tokens = manager(oauth(&provider).scope(wanted).refresh_token("first"));
        for _ in 0..2 {
            tokens.invalidate();
            tokens.token().await.unwrap();
        }
        assert_eq!(provider.last_token_request().field("scope").unwrap(), asked);
    }
}

#[tokio::test(start_paused = true)]
async fn a_held_jwt_that_comes_back_at_its_end_does_not_get_its_whole_life_again() {
    let rig = Rig::new();
    let secret = jwt(json!({"iat": EPOCH_2031 - 3600, "exp": EPOCH_2031}).to_string());
    for (expires_in, date) in [(3600, "06:00:00"), (0, "07:00:00")] {
        let reply = ok_json(json!({"access_token": secret, "expires_in": expires_in}));
        rig.provider.answer_next(reply.header("date", format!("Tue, 06 May 2031 {date} GMT")));
        rig.tokens.token().await.unwrap();
        sleep(secs(expires_in)).await;
    }
    let left = rig.tokens.stats().expires_in;
    assert!(left <= Some(secs(1)), "{left:?}");
}

#[tokio::test(start_paused = true)]
async fn a_jwts_exp_does_not_lengthen_the_stated_life_of_the_held_token() {
    let rig = Rig::new();
    let secret = jwt(json!({"exp": EPOCH_2031 + 86_400}).to_string());
    for (expires_in, pause) in [(300, 290), (0, 0)] {
        let reply = ok_json(json!({"access_token": secret, "expires_in": expires_in}));
        rig.provider.answer_next(reply.header("date", "Tue, 06 May 2031 07:00:00 GMT"));
        rig.tokens.token().await.unwrap();
        sleep(secs(pause)).await;
    }
    let left = rig.tokens.stats().expires_in;
    assert!(left <= Some(secs(10)), "{left:?}");
}

#[tokio::test(start_paused = true)]
async fn a_guess_does_not_lengthen_the_life_of_a_stored_token() {
    let mut lengthened = Vec::new();
    for age in [250, 295, 300] {
        let fleet = Fleet::new();
        fleet.provider.answer_next(ok_json(json!({"access_token": "same", "expires_in": 300})));
        fleet.provider.state().outage =
            Some(ok_json(json!({"access_token": "same", "expires_in": 0})));
        fleet.process().tokens.token().await.unwrap();
        sleep(secs(age)).await;
        let tokens = fleet.process().tokens;
        tokens.token().await.unwrap();
        sleep(millis(10)).await;
        let left = tokens.stats().expires_in;
        lengthened.extend((left > Some(secs(301 - age))).then_some((age, left)));
    }
    assert_eq!(lengthened, []);
}

#[tokio::test(start_paused = true)]
async fn an_end_that_is_now_by_the_servers_own_clock_is_not_an_hour_away() {
    let mut lengthened = Vec::new();
    for (name, end) in
        [("expires_at", json!("2031-05-06T07:00:00.9Z")), ("exp", json!(EPOCH_2031 as f64 + 0.9))]
    {
        let rig = Rig::new();
        let reply = ok_json(json!({"access_token": "a", name: end}));
        rig.provider.answer_next(reply.header("date", "Tue, 06 May 2031 07:00:00 GMT"));
        let lifetime = rig.tokens.token().await.unwrap().lifetime();
        lengthened.extend((lifetime > Some(secs(1))).then_some((name, lifetime)));
    }
    assert_eq!(lengthened, []);
}
