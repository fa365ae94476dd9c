//! Signing a person in by the device flow.

use serde_json::{Value, json};
use tokio::time::{Instant, sleep, timeout};
use tower_oauth::{DeviceSignIn, Error, ErrorKind, OAuthClientBuilder};

use crate::fixture::{logs::Log, *};

/// The last request's fields, without those of PKCE, which are random.
fn form(provider: &Provider) -> Vec<String> {
    crate::fixture::forms::form(provider)
        .into_iter()
        .filter(|field| !field.starts_with("code_"))
        .collect()
}

fn client(provider: &Provider) -> OAuthClientBuilder {
    oauth(provider)
        .public_client(ID)
        .signed_in_as("default")
        .device_authorization_url("https://auth.test/oauth/device")
}

fn codes(changes: Value) -> Answer {
    let mut reply = json!({
        "device_code": "MARKER-device", "user_code": "MARKER-user", "expires_in": 600,
        "verification_uri": "https://auth.test/device",
    });
    reply.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    ok_json(reply)
}

async fn start(provider: &Provider, changes: Value) -> Result<DeviceSignIn, Error> {
    provider.answer_next(codes(changes));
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

#[tokio::test(start_paused = true)]
async fn it_sends_pkce() {
    let provider = lenient();
    start(&provider, json!({})).await.unwrap().finish().await.unwrap();
    let [first, poll] = &provider.state().token_requests[..] else { panic!() };
    assert_eq!(first.field("code_challenge_method").unwrap(), "S256");
    let challenge = crate::fixture::browser::challenge_of(&poll.field("code_verifier").unwrap());
    assert_eq!(first.field("code_challenge").unwrap(), challenge);
}

#[tokio::test(start_paused = true)]
async fn it_ends_although_our_clock_runs_fast_and_each_early_poll_lengthens_the_interval() {
    for percent_fast in [1, 10, 20] {
        let provider = lenient();
        let server = provider.clone();
        let last_poll = std::sync::Arc::new(std::sync::Mutex::new(None));
        let github = tower::service_fn(move |request| {
            let mut last_poll = last_poll.lock().unwrap();
            let mut interval = secs(5);
            if let Some((at, demanded)) = *last_poll {
                interval = demanded;
                if (Instant::now() - at) * 100 / (100 + percent_fast) < demanded {
                    interval += secs(5);
                    server.answer_next(error(200, "slow_down"));
                }
            }
            *last_poll = Some((Instant::now(), interval));
            server.clone().handle(request)
        });
        provider.answer_next(codes(json!({})));
        let pending = client(&provider).transport(github).build().unwrap().device_sign_in().await;
        timeout(secs(60), pending.unwrap().finish()).await.unwrap().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_poll_whose_code_is_in_a_message_goes_on_or_is_denied() {
    let twitch = |code| Answer::new(400, json!({ "status": 400, "message": code }).to_string());
    let provider = lenient();
    let pending = start(&provider, json!({})).await.unwrap();
    provider.state().script.extend(["authorization_pending", "slow_down"].map(twitch));
    assert_eq!(pending.finish().await.unwrap().secret(), "at-1");

    let pending = start(&provider, json!({})).await.unwrap();
    provider.answer_next(twitch("authorization_declined"));
    assert_says(&pending.finish().await.unwrap_err(), &["was denied"]);
}

#[tokio::test(start_paused = true)]
async fn nothing_is_handed_over_that_a_terminal_or_a_shell_would_obey() {
    for (bad, encoded) in [
        ('"', Some("%22")),
        ('\'', Some("%27")),
        ('|', Some("%7C")),
        ('\u{202e}', Some("%E2%80%AE")),
        ('\u{9b}', None),
    ] {
        let error = start(&lenient(), json!({ "user_code": format!("AB{bad}CD") })).await;
        assert_says(&error.unwrap_err(), &["user_code"]);

        let url = |text: &str| format!("https://auth.test/a{text}?b=%41{text}#c{text}d");
        let sent = url(&bad.to_string());
        let urls = json!({ "verification_uri": sent, "verification_uri_complete": sent });
        let shown = start(&lenient(), urls).await.ok().map(|pending| {
            assert_eq!(pending.verification_uri_complete(), Some(pending.verification_uri()));
            pending.verification_uri().to_owned()
        });
        assert_eq!(shown, encoded.map(url));
    }
    start(&lenient(), json!({ "user_code": "ÄB 12-x_y" })).await.map(drop).unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_denial_or_a_flow_that_is_not_allowed_does_not_blame_the_secret() {
    let provider = lenient();
    let oauth = client(&provider).credentials(ID, SECRET).scope("wrote").build().unwrap();
    for (code, says) in [("unauthorized_client", "device_code`"), ("invalid_scope", "`wrote`")] {
        provider.answer_next(error(400, code));
        let message = oauth.device_sign_in().await.unwrap_err().to_string();
        assert!(message.contains(says) && !message.contains("secret"), "{message}");
    }
    provider.state().script.extend([codes(json!({})), error(400, "invalid_scope")]);
    assert_says(&oauth.device_sign_in().await.unwrap().finish().await.unwrap_err(), &["`wrote`"]);
    assert_eq!(provider.last_token_request().field("scope"), None);
    for status in [400, 401] {
        provider.state().script.extend([codes(json!({})), error(status, "access_denied")]);
        let message = oauth.device_sign_in().await.unwrap().finish().await.unwrap_err().to_string();
        assert!(message.contains("was denied") && !message.contains("secret"), "{message}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_names_no_scopes_has_granted_those_that_were_asked_for() {
    let provider = lenient();
    provider.answer_next(codes(json!({})));
    let pending = client(&provider).scope("read").build().unwrap().device_sign_in().await.unwrap();
    assert_eq!(pending.finish().await.unwrap().scope(), Some("read"));
}

#[tokio::test(start_paused = true)]
async fn a_firewalls_answer_to_a_poll_is_borne_three_times_in_a_row_and_then_reported() {
    for blocked in [Answer::new(403, ""), Answer::new(403, "<p>Blocked"), Answer::new(302, "")] {
        let provider = lenient();
        let pending = start(&provider, json!({})).await.unwrap();
        let mut answers = vec![blocked.clone(); 7];
        answers[3] = error(400, "authorization_pending");
        provider.state().script.extend(answers);
        assert_eq!(pending.finish().await.unwrap().secret(), "at-1");

        let (pending, began) = (start(&provider, json!({})).await.unwrap(), Instant::now());
        provider.state().outage = Some(blocked);
        let error = pending.finish().await.unwrap_err();
        assert!(matches!(error.status().unwrap().as_u16(), 302 | 403), "{error}");
        assert_eq!(began.elapsed(), secs(5 + 10 + 15 + 20));
    }
}

#[tokio::test(start_paused = true)]
async fn a_wrong_secret_or_an_unusable_token_ends_the_polling_at_once() {
    for answer in [Answer::new(401, ""), Answer::new(400, ""), ok_json(json!({ "token": "a" }))] {
        let provider = lenient();
        let pending = start(&provider, json!({})).await.unwrap();
        provider.answer_next(answer);
        pending.finish().await.unwrap_err();
    }
}

#[tokio::test(start_paused = true)]
async fn blocked_polls_with_an_answer_of_the_server_between_them_do_not_add_up() {
    let provider = lenient();
    let pending = start(&provider, json!({})).await.unwrap();
    for _ in 0..3 {
        provider.state().script.extend([(); 3].map(|()| Answer::new(403, "<p>Blocked")));
        provider.answer_next(error(400, "authorization_pending"));
    }
    assert_eq!(pending.finish().await.unwrap().secret(), "at-1");
}
