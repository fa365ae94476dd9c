//! Signing a person in by the device flow.

use serde_json::{Value, json};
use tokio::time::{Instant, sleep, timeout};
use tower_oauth::{DeviceSignIn, Error, ErrorKind, OAuthClientBuilder};

use crate::{fixture::*, grants::form, secrets::Log};

fn client(provider: &Provider) -> OAuthClientBuilder {
    oauth(provider)
        .public_client(ID)
        .signed_in_as("default")
        .device_authorization_url("https://auth.test/oauth/device")
}

async fn start(provider: &Provider, changes: Value) -> Result<DeviceSignIn, Error> {
    let mut reply = json!({
        "device_code": "MARKER-device", "user_code": "MARKER-user", "expires_in": 600,
        "verification_uri": "https://auth.test/device",
    });
    reply.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    provider.answer_next(Answer::new(200, reply.to_string()));
    client(provider).build()?.device_sign_in().await
}

fn error(status: u16, code: &str) -> Answer {
    let description = "about MARKER-device and MARKER-user";
    Answer::new(status, json!({ "error": code, "error_description": description }).to_string())
}

#[tokio::test(start_paused = true)]
async fn it_polls_through_every_kind_of_wait_and_fault_until_the_person_approves() {
    let (provider, log, began) = (lenient(), Log::capture(), Instant::now());
    let pending = start(&provider, json!({})).await.unwrap();
    assert_eq!(
        [pending.user_code(), pending.verification_uri()],
        ["MARKER-user", "https://auth.test/device"]
    );
    assert_eq!((pending.verification_uri_complete(), pending.expires_in()), (None, secs(600)));
    assert!(!format!("{pending:?}").contains("MARKER"));
    let answers = [
        error(200, "authorization_pending"),
        error(428, "authorization_pending"),
        Answer::Reset,
        Answer::new(502, "<html>"),
        error(403, "slow_down"),
        error(400, "authorization_pending"),
        Answer::new(429, "").header("retry-after", "40"),
        Answer::Silence,
    ];
    provider.state().script.extend(answers);
    let token = tokio::spawn(pending.finish()).await.unwrap().unwrap();
    assert_eq!((token.secret(), token.refresh_token()), ("at-1", Some("rt-1")));
    let times: Vec<_> =
        provider.state().token_requests.iter().map(|it| (it.at - began).as_secs()).collect();
    assert_eq!(times, [0, 5, 10, 15, 20, 25, 35, 45, 85, 135]);
    let sent = ["grant_type=grant-type:device_code", "device_code=MARKER-device", "client_id=demo"];
    assert_eq!(form(&provider), sent);
    assert!(!log.text().contains("MARKER") && !log.text().contains("WARN"));
}

#[tokio::test(start_paused = true)]
async fn the_first_request_has_the_scopes_the_targets_and_the_clients_credentials() {
    let provider = Provider::new();
    let reply = "device_code=a&user_code=123&verification_url=https%3A%2F%2Fauth.test%2Fdevice\
                 &verification_uri_complete=https%3A%2F%2Fauth.test%2Fd%3Fc%3D123&interval=2&expires_in=90";
    provider.answer_next(Answer::new(200, reply));
    let oauth = client(&provider).credentials(ID, SECRET).scope("read").param("audience", "api");
    let oauth = oauth.param("key", "k").authorization_param("prompt", "consent").build().unwrap();
    let (pending, began) = (oauth.device_sign_in().await.unwrap(), Instant::now());
    assert_eq!(form(&provider), ["scope=read", "prompt=consent", "audience=api", "client_id=demo"]);
    assert_eq!(pending.verification_uri_complete(), Some("https://auth.test/d?c=123"));
    assert_eq!((pending.user_code(), pending.expires_in()), ("123", secs(90)));
    pending.finish().await.unwrap();
    assert_eq!(began.elapsed(), secs(2));
}

#[tokio::test(start_paused = true)]
async fn a_denial_and_an_expired_code_say_so_and_show_no_code() {
    let cases = [
        (error(400, "access_denied"), ErrorKind::Rejected, "was denied"),
        (error(200, "authorization_declined"), ErrorKind::Rejected, "was denied"),
        (error(400, "expired_token"), ErrorKind::Timeout, "code expired"),
        (error(400, "authorization_pending"), ErrorKind::Timeout, "code expired"),
        (Answer::Reset, ErrorKind::Timeout, "connection reset"),
        (Answer::Silence, ErrorKind::Timeout, "code expired"),
        (error(400, "invalid_client"), ErrorKind::Rejected, "invalid_client"),
    ];
    for (answer, kind, says) in cases {
        let provider = lenient();
        let pending = start(&provider, json!({})).await.unwrap();
        provider.state().outage = Some(answer);
        let error = timeout(secs(631), pending.finish()).await.unwrap().unwrap_err();
        assert_eq!(error.kind(), kind);
        assert!(
            error.to_string().contains(says) && !format!("{error:?}").contains("MARKER"),
            "{error}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn no_number_makes_it_spin_or_panic_and_dropping_it_stops_the_polling() {
    for number in [json!(0), json!(-1), json!(0.001), json!("NaN"), json!(1e300), json!([])] {
        let provider = lenient();
        let pending = start(&provider, json!({ "interval": number, "expires_in": number })).await;
        provider.state().outage = Some(error(400, "authorization_pending"));
        let _ = timeout(secs(20), pending.unwrap().finish()).await;
        let polls = provider.token_requests();
        sleep(secs(600)).await;
        assert!(polls <= 21 && provider.token_requests() == polls);
    }
}

#[tokio::test(start_paused = true)]
async fn an_unusable_reply_or_a_missing_endpoint_is_named() {
    let unusable = [
        ("device_code", Value::Null),
        ("user_code", "\u{1b}[2J".into()),
        ("verification_uri", "javascript:alert(1)".into()),
    ];
    for (name, value) in unusable {
        assert_says(&start(&lenient(), json!({ name: value })).await.unwrap_err(), &[name]);
    }
    let error = oauth(&lenient()).build().unwrap().device_sign_in().await.unwrap_err();
    assert_says(&error, &["`device_authorization_url`"]);
}

#[tokio::test(start_paused = true)]
async fn a_sign_in_with_no_refresh_token_gets_a_warning() {
    let (provider, log) = (lenient(), Log::capture());
    let pending = start(&provider, json!({})).await.unwrap();
    provider.answer_next(Answer::new(200, r#"{"access_token":"a"}"#));
    pending.finish().await.unwrap();
    assert_says(&log.text(), &["WARN", "no refresh token"]);
}
