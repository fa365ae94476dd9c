//! The log says why an API refused a token, and shows nothing else of its answer.

use std::convert::Infallible;

use http::{HeaderMap, HeaderValue, Request};
use serde_json::json;
use tower::{Layer, ServiceExt, service_fn};

use crate::fixture::{logs::Log, *};

const TOKEN: &str = "MARKER/of+the\"token=MARKER";

fn rig() -> Rig {
    let rig = Rig::new();
    rig.provider.answer_next(ok_json(json!({ "access_token": TOKEN })));
    rig
}

fn headers(name: &'static str, value: &str) -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers.insert(name, HeaderValue::from_bytes(value.as_bytes()).unwrap());
    headers
}

/// The log of `calls` calls to an API that always answers 401 with these headers.
async fn log_of(rig: &Rig, calls: usize, headers: HeaderMap) -> String {
    let api = service_fn(|_: Request<_>| {
        let mut response = reply(401, "");
        *response.headers_mut() = headers.clone();
        async { Ok::<_, Infallible>(response) }
    });
    let log = Log::capture();
    for _ in 0..calls {
        assert_eq!(rig.layer.layer(api).oneshot(get(API)).await.unwrap().status(), 401);
    }
    log.text()
}

#[tokio::test(start_paused = true)]
async fn each_event_about_a_refused_token_has_the_reason() {
    let challenge =
        r#"Bearer realm="private", error="invalid_token", error_description="Wrong aud""#;
    let low_ceiling = Rig::with(|tokens| tokens.renewal_ceiling(1, secs(60)));
    for (rig, warning) in [(Rig::new(), "not been curing"), (low_ceiling, "their ceiling")] {
        let log = log_of(&rig, 5, headers("www-authenticate", challenge)).await;
        for event in ["replacing it", warning] {
            let line = log.lines().find(|line| line.contains(event)).unwrap();
            assert_says(&line, &[r#"error="invalid_token" error_description="Wrong aud""#]);
        }
        assert!(!log.contains("private"), "{log}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_challenge_is_read_as_servers_write_it() {
    let cases = [
        (
            r#"Bearer error_description="a, \"b\"=c", error=x"#,
            r#"error="x" error_description="a, \"b\"=c""#,
        ),
        (r#"Bearer error="x" error_description="No comma""#, r#"error_description="No comma""#),
        (r#"Negotiate YQ==, Bearer ERROR = "X""#, r#"error="X""#),
        (r#"Bearer realm="error=no", error=yes"#, r#"error="yes""#),
        (r#"Bearer error_description="Cut shört\"#, r#"error_description="Cut shört""#),
    ];
    for (challenge, expected) in cases {
        assert_says(
            &log_of(&Rig::new(), 1, headers("www-authenticate", challenge)).await,
            &[expected],
        );
    }
    assert!(!log_of(&Rig::new(), 1, HeaderMap::new()).await.contains("error"));
}

#[tokio::test(start_paused = true)]
async fn a_reason_is_masked_bounded_and_on_one_line() {
    let quoted = TOKEN.replace('"', "\\\"");
    let rest = format!("\t\u{202e}{}", "x".repeat(5000));
    let encoded: String = TOKEN.bytes().map(|byte| format!("%{byte:02X}")).collect();
    let cases = [
        ("www-authenticate", format!("Bearer error=\"bad {quoted}{rest}\"")),
        ("www-authenticate", format!("Bearer error_description=\"bad {quoted}{rest}\"")),
        ("grpc-message", format!("bad%20{encoded}%1B%0D%0A{rest}")),
    ];
    for (name, value) in cases {
        let log = log_of(&rig(), 1, headers(name, &value)).await;
        assert_says(&log, &["=\"bad [masked] xxx", "x…\""]);
        assert!(!log.contains("MARKER") && log.len() < 2000, "{log}");
    }
}

#[cfg(feature = "tonic")]
#[tokio::test(start_paused = true)]
async fn a_refusal_in_grpc_trailers_has_its_message() {
    let api = service_fn(|_| async {
        let mut trailers = headers("grpc-message", &format!("{TOKEN} has expired"));
        trailers.insert("grpc-status", 16.into());
        let frames = [data::<Infallible>("message"), Ok(http_body::Frame::trailers(trailers))];
        Ok::<_, Infallible>(http::Response::new(stream(frames)))
    });
    let log = Log::capture();
    let call = rig().layer.layer(api).oneshot(post(API, tonic::body::Body::empty()));
    body_of(call.await.unwrap()).await;
    assert_says(&log.text(), &[r#"grpc_message="[masked] has expired""#]);
}
