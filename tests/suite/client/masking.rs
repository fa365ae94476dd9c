//! Every kind of secret, in every request that has it, stays out of errors and logs.

use std::{
    fmt,
    sync::{Arc, Mutex},
};

use serde_json::json;
use tower::BoxError;
use tower_oauth::{
    AuthMethod, OAuthClientBuilder, SigningKey,
    grant::{Assertion, JwtBearer, OnBehalfOf, TokenExchange},
};

use crate::fixture::{
    logs::{Log, everything_about},
    steps::{Asked, Outcome, STEPS, Step, USER_CODE, answer, discovering},
    *,
};

const SECRET_FIELDS: [&str; 11] = [
    "client_secret",
    "client_assertion",
    "assertion",
    "subject_token",
    "actor_token",
    "refresh_token",
    "token",
    "code",
    "code_verifier",
    "device_code",
    "api_key",
];

/// An error that has its text only in its `Debug`.
#[derive(Debug)]
struct Discreet(#[expect(dead_code, reason = "`Debug` reads it")] String);

impl fmt::Display for Discreet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("it broke")
    }
}

impl std::error::Error for Discreet {}

const QUOTES: [fn(String) -> Outcome; 6] = [
    |text| answer(400, json!({ "error": "x", "error_description": text })),
    |text| answer(400, json!({ "error": text })),
    |text| answer(500, format!("<p>{text}</p>")),
    |text| {
        let redirect = http::Response::builder().status(302).header("location", format!("/{text}"));
        Some(Ok(redirect.body(Default::default()).unwrap()))
    },
    |text| Some(Err(text.into())),
    |text| Some(Err(Discreet(text).into())),
];

fn client() -> OAuthClientBuilder {
    let oauth = discovering().credentials(ID, "Hn4-for-our-client");
    oauth.header("x-api-key", "Ty6-within-a-header").param("api_key", "Lc8-as-a-parameter")
}

fn key() -> SigningKey {
    SigningKey::generate().unwrap()
}

/// The end of each secret. All of them together fit in what an error shows of a reply.
fn ends_of_secrets(asked: &Asked) -> Vec<String> {
    let headers = ["authorization", "x-api-key"].map(|name| asked.head.headers.get(name));
    let fields = asked.fields.iter().filter(|(name, _)| SECRET_FIELDS.contains(&name.as_str()));
    (headers.into_iter().flatten().map(|value| value.to_str().unwrap()))
        .chain(fields.map(|(_, value)| value.as_str()))
        .chain(asked.head.uri.query())
        .chain((asked.step == Step::DevicePoll).then_some(USER_CODE))
        .map(|secret| secret[secret.len() - 12..].to_owned())
        .collect()
}

async fn assert_masked(step: Step, oauth: impl Fn() -> OAuthClientBuilder) {
    for quote in QUOTES {
        let (log, quoted) = (Log::capture(), Arc::new(Mutex::new(Vec::new())));
        let noted = quoted.clone();
        let server = move |asked| {
            let secrets = ends_of_secrets(&asked);
            noted.lock().unwrap().clone_from(&secrets);
            quote(secrets.join("/"))
        };
        let error = step.meets(oauth(), server).await.unwrap_err();
        let shown = everything_about(&error) + &log.text();
        assert!(shown.contains("[masked]") || shown.contains("it broke"), "{step:?}: {shown}");
        for secret in &*quoted.lock().unwrap() {
            assert!(!shown.contains(secret), "{step:?} shows {secret}: {shown}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn no_request_of_a_client_shows_a_secret_that_is_quoted_back() {
    for step in STEPS {
        assert_masked(step, client).await;
    }
}

#[tokio::test(start_paused = true)]
async fn no_way_to_authenticate_shows_a_credential_that_is_quoted_back() {
    let assertion = || async { Ok::<_, BoxError>("Gf1-which-asserts".to_owned()) };
    for step in [Step::Grant, Step::Revocation, Step::DeviceCodes] {
        assert_masked(step, || client().auth_method(AuthMethod::Post)).await;
        assert_masked(step, || client().assertion_with(ID, assertion)).await;
        assert_masked(step, || client().private_key_jwt(ID, key()).dpop(key())).await;
    }
}

#[tokio::test(start_paused = true)]
async fn no_grant_shows_a_token_that_is_quoted_back() {
    let exchange =
        || TokenExchange::new("Rs0-about-a-subject").actor_token("Mu2-whoever-acts", "a");
    assert_masked(Step::Grant, || client().grant(exchange())).await;
    assert_masked(Step::Grant, || client().grant(Assertion::new("Gf1-which-asserts"))).await;
    assert_masked(Step::Grant, || client().grant(OnBehalfOf::new("Ew3-on-their-behalf"))).await;
    assert_masked(Step::Grant, || client().grant(JwtBearer::new(key(), "issuer"))).await;
}

#[tokio::test(start_paused = true)]
async fn every_header_with_a_secret_reaches_the_transport_marked_as_sensitive() {
    for step in STEPS {
        let names: &[_] = match step {
            Step::Metadata => &["x-api-key"],
            Step::DeviceCodes => &["x-api-key", "authorization"],
            _ => &["x-api-key", "authorization", "dpop"],
        };
        let server = move |asked: Asked| {
            for &name in names {
                assert!(asked.head.headers[name].is_sensitive(), "{name} in {step:?}");
            }
            answer(200, step.document())
        };
        step.meets(client().dpop(key()), server).await.unwrap();
    }
}
