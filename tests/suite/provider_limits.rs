//! Replies and grants just past the usual cases.

use serde_json::{Value, json};
use tokio::time::sleep;
use tower_oauth::{
    ErrorKind, TokenSource,
    grant::{OnBehalfOf, TokenExchange},
};

use crate::{
    fixture::*,
    memory_store::Fleet,
    replies::{EPOCH_2031, jwt, read_in_2031},
};

fn ok(body: Value) -> Answer {
    Answer::new(200, body.to_string())
}

/// Those of `fields` that are not read as 489 seconds.
async fn misread(fields: &[(&str, Value)]) -> Vec<String> {
    let mut misread = Vec::new();
    for (name, value) in fields {
        let body = json!({"access_token": "a", *name: value}).to_string();
        let lifetime = read_in_2031(200, body, ("x", "")).await.unwrap().lifetime();
        if lifetime != Some(secs(489)) {
            misread.push(format!("{name}: {value} gives {lifetime:?}"));
        }
    }
    misread
}

#[tokio::test(start_paused = true)]
async fn a_refresh_keeps_a_scope_that_was_granted_under_another_spelling() {
    let mut narrowed = Vec::new();
    for (wanted, granted) in [
        ("openid email", "openid https://www.googleapis.com/auth/userinfo.email"),
        ("openid user.read", "openid User.Read"),
        ("openid api://orders/.default", "openid api://orders/Orders.Read"),
    ] {
        let provider = Provider::new();
        provider
            .answer_next(ok(json!({"access_token": "a", "refresh_token": "r", "scope": granted})));
        provider.state().refresh_tokens.insert("r".into());
        let tokens = manager(oauth(&provider).refresh_token("first").scope(wanted));
        tokens.token().await.unwrap();
        tokens.invalidate();
        tokens.token().await.unwrap();
        if provider.last_token_request().field("scope").as_deref() == Some("openid") {
            narrowed.push(wanted);
        }
    }
    assert!(narrowed.is_empty(), "only `openid` is left of {narrowed:?}");
}

#[tokio::test(start_paused = true)]
async fn a_held_jwt_that_comes_back_at_its_end_does_not_get_its_whole_life_again() {
    let rig = Rig::new();
    let secret = jwt(json!({"iat": EPOCH_2031 - 3600, "exp": EPOCH_2031}).to_string());
    for (expires_in, date) in [(3600, "06:00:00"), (0, "07:00:00")] {
        let reply = ok(json!({"access_token": secret, "expires_in": expires_in}));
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
        let reply = ok(json!({"access_token": secret, "expires_in": expires_in}));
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
        fleet.provider.answer_next(ok(json!({"access_token": "same", "expires_in": 300})));
        fleet.provider.state().outage = Some(ok(json!({"access_token": "same", "expires_in": 0})));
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
        let reply = ok(json!({"access_token": "a", name: end}));
        rig.provider.answer_next(reply.header("date", "Tue, 06 May 2031 07:00:00 GMT"));
        let lifetime = rig.tokens.token().await.unwrap().lifetime();
        lengthened.extend((lifetime > Some(secs(1))).then_some((name, lifetime)));
    }
    assert_eq!(lengthened, []);
}

#[tokio::test]
async fn long_numbers_are_read_as_dates() {
    let end = EPOCH_2031 + 489;
    let ends = [json!(end * 1_000_000), json!(end * 1_000_000_000), json!("20310506070809")];
    let misread = misread(&ends.map(|end| ("expires_at", end))).await;
    assert!(misread.is_empty(), "{misread:#?}");
}

#[tokio::test]
async fn the_dates_that_common_languages_print_are_read() {
    let dates = [
        "Tue, 06 May 2031 07:08:09 UTC",
        "2031-05-06T07:08:09.000+0000",
        "2031-05-06T09:08:09+02:00[Europe/Paris]",
        "Tue May 06 07:08:09 UTC 2031",
        "Tue May 06 2031 07:08:09 GMT+0000 (Coordinated Universal Time)",
        "2031/05/06 07:08:09 +0000",
    ];
    let misread = misread(&dates.map(|date| ("expires_at", date.into()))).await;
    assert!(misread.is_empty(), "{misread:#?}");
}

#[tokio::test]
async fn other_usual_names_of_the_lifetime_are_read() {
    let names = ["expires_in_seconds", "expiresInSec", "expire_in", "expire", "expire_at"];
    let misread = misread(&names.map(|name| (name, 489.into()))).await;
    assert!(misread.is_empty(), "{misread:#?}");
}

#[tokio::test]
async fn a_refusal_to_revoke_another_clients_token_is_no_success() {
    let rig = Rig::stale().await;
    let body = r#"{"error":"invalid_grant","error_description":"issued to another client"}"#;
    rig.provider.state().outage = Some(Answer::new(400, body));
    rig.tokens.revoke().await.unwrap_err();
}

#[tokio::test(start_paused = true)]
async fn an_earlier_refresh_tokens_revocation_does_not_cover_a_later_access_token() {
    let rig = Rig::stale().await;
    let never = Answer::new(400, r#"{"error":"unsupported_token_type"}"#);
    let (done, alone) = (Answer::new(200, ""), ok(json!({"access_token": "alone"})));
    rig.provider.state().script = [done, Answer::new(503, ""), alone, never.clone(), never].into();
    rig.tokens.revoke().await.unwrap_err();
    assert_eq!(rig.tokens.token().await.unwrap().secret(), "alone");
    assert_eq!(
        rig.tokens.revoke().await.map_err(|error| error.kind()),
        Err(ErrorKind::Unsupported)
    );
}

#[tokio::test(start_paused = true)]
async fn the_renewal_of_an_exchanged_token_names_its_targets() {
    let provider = Provider::new();
    let grant = TokenExchange::new("user").audience("orders").resource("https://orders.test");
    let tokens = manager(oauth(&provider).grant(grant).scope("offline_access"));
    tokens.token().await.unwrap();
    tokens.invalidate();
    tokens.token().await.unwrap();
    let targets = ["audience", "resource"].map(|name| provider.last_token_request().field(name));
    assert_eq!(targets, [Some("orders".into()), Some("https://orders.test".into())]);
}

#[tokio::test]
async fn a_new_subject_in_the_file_is_not_hidden_by_the_old_ones_refresh_token() {
    let (provider, file) = (Provider::new(), tempfile::NamedTempFile::new().unwrap());
    let tokens = manager(oauth(&provider).grant(TokenExchange::from_file(&file)));
    for subject in ["alice", "bob"] {
        std::fs::write(&file, subject).unwrap();
        tokens.invalidate();
        tokens.token().await.unwrap();
        assert_eq!(provider.last_token_request().field("subject_token").as_deref(), Some(subject));
    }
}

#[test]
fn an_empty_target_of_an_exchange_is_refused() {
    let oauth = oauth(&Provider::new()).build().unwrap();
    for grant in [TokenExchange::new("a").audience(""), TokenExchange::new("a").resource("")] {
        assert_says(&oauth.with_grant(grant).unwrap_err(), &["is empty"]);
    }
}

#[tokio::test]
async fn a_space_in_the_secret_is_named_however_the_refusal_is_worded() {
    let mut unhelped = Vec::new();
    for (status, body) in [
        (400, r#"{"error":"invalid_request","error_description":"bad client secret"}"#),
        (400, r#"{"error":"invalid_grant","error_description":"bad client credentials"}"#),
        (401, r#"{"error":"unauthorized"}"#),
        (200, r#"{"error":"incorrect_client_credentials"}"#),
    ] {
        let provider = Provider::new();
        provider.answer_next(Answer::new(status, body));
        let oauth = oauth(&provider).credentials(ID, "hunter2 ").build().unwrap();
        let text = oauth.fetch().await.unwrap_err().to_string();
        unhelped.extend((!text.contains("a space")).then_some(text));
    }
    assert!(unhelped.is_empty(), "{unhelped:#?}");
}

#[cfg(feature = "jwt")]
#[tokio::test]
async fn the_hint_at_the_clock_does_not_hide_a_space_in_the_secret() {
    use tower_oauth::{SigningKey, grant::JwtBearer};

    let provider = Provider::new();
    let refusal = Answer::new(401, r#"{"error":"invalid_client"}"#);
    provider.answer_next(refusal.header("date", "Tue, 06 May 2031 07:00:00 GMT"));
    let key = SigningKey::from_pem(crate::jwt::p256_key().serialize_pem()).unwrap();
    let oauth = oauth(&provider).credentials(ID, "hunter2 ").grant(JwtBearer::new(key, "robot"));
    assert_says(&oauth.build().unwrap().fetch().await.unwrap_err(), &["a space"]);
}

/// Entra ID leaves `offline_access` out of `scope`, and gives a refresh token only if it is asked for.
#[tokio::test(start_paused = true)]
async fn a_refresh_still_asks_for_offline_access() {
    let provider = Provider::new();
    provider
        .answer_next(ok(json!({"access_token": "a", "refresh_token": "r", "scope": "user.read"})));
    provider.state().refresh_tokens.insert("r".into());
    let tokens =
        manager(oauth(&provider).grant(OnBehalfOf::new("user")).scope("user.read offline_access"));
    tokens.token().await.unwrap();
    tokens.invalidate();
    tokens.token().await.unwrap();
    assert_eq!(provider.last_token_request().field("scope").unwrap(), "user.read offline_access");
}

#[tokio::test]
async fn keycloaks_refusal_of_an_audience_gets_no_hint_at_something_else() {
    let mut misleading = Vec::new();
    for (code, description) in [
        ("invalid_client", "Audience not found"),
        ("invalid_request", "Requested audience not available: orders"),
    ] {
        let provider = Provider::new();
        provider.answer_next(Answer::new(
            400,
            json!({"error": code, "error_description": description}).to_string(),
        ));
        let oauth =
            oauth(&provider).grant(TokenExchange::new("user").audience("orders")).build().unwrap();
        let text = oauth.fetch().await.unwrap_err().to_string();
        let (_, hint) = text.split_once(description).unwrap();
        if !hint.is_empty() && !hint.contains("audience") {
            misleading.push(text);
        }
    }
    assert!(misleading.is_empty(), "{misleading:#?}");
}
