//! Our clock is right, and a proxy stamps every response with a `Date` that is five minutes off.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst},
    },
    time::{SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::Full;
use serde_json::{Value, json};
use tokio::time::sleep;
use tower::{BoxError, Layer, ServiceExt, service_fn};
use tower_oauth::{OAuthLayer, SigningKey};

use crate::fixture::{
    proofs::{self, bound, challenge, is_dated},
    *,
};

type Sent = Request<Full<Bytes>>;

fn claims(request: &Sent) -> Value {
    proofs::claims(request.headers())
}

fn is_timely(request: &Sent) -> bool {
    claims(request)["iat"].as_u64().unwrap().abs_diff(UNIX_EPOCH.elapsed().unwrap().as_secs()) < 60
}

fn stamped(status: u16, body: &'static str) -> Response<Full<Bytes>> {
    let mut response = reply(status, body);
    let date = httpdate::fmt_http_date(SystemTime::now() + secs(300));
    response.headers_mut().insert("date", date.parse().unwrap());
    response
}

const TOKEN: &str = r#"{"access_token":"a","token_type":"DPoP","expires_in":86400}"#;

/// The API refuses the first request for its token, and after that only untimely proofs.
async fn statuses(challenge: Option<&'static str>) -> Vec<u16> {
    let provider = Provider::new();
    provider.state().outage = Some(Answer::new(200, TOKEN));
    let layer = OAuthLayer::new(manager(oauth(&provider).dpop(SigningKey::generate().unwrap())));
    let count = Arc::new(AtomicUsize::new(0));
    let api = service_fn(move |request: Sent| {
        let is_first = count.fetch_add(1, SeqCst) == 0;
        let is_good = !is_first && is_timely(&request);
        let mut response = stamped(if is_good { 200 } else { 401 }, "");
        if let Some(challenge) = challenge.filter(|_| !is_good) {
            let challenge = if is_first { r#"DPoP error="invalid_token""# } else { challenge };
            response.headers_mut().insert("www-authenticate", challenge.parse().unwrap());
        }
        async { Ok::<_, BoxError>(response) }
    });
    let mut statuses = Vec::new();
    for _ in 0..8 {
        let response = layer.layer(api.clone()).oneshot(get(format!("{API}/"))).await;
        statuses.push(response.unwrap().status().as_u16());
        sleep(secs(600)).await;
    }
    statuses
}

#[tokio::test(start_paused = true)]
async fn the_client_recovers_at_an_api_that_names_the_proof() {
    assert_eq!(statuses(Some(r#"DPoP error="invalid_dpop_proof""#)).await[2..], [200; 6]);
}

#[tokio::test(start_paused = true)]
async fn the_client_recovers_at_an_api_with_bare_refusals() {
    assert_eq!(statuses(None).await[2..], [200; 6]);
}

#[tokio::test(start_paused = true)]
async fn the_client_recovers_at_an_api_that_says_invalid_token() {
    assert_eq!(statuses(Some(r#"DPoP error="invalid_token""#)).await[2..], [200; 6]);
}

async fn fetches(has_fresh_nonces: bool) -> Vec<bool> {
    let count = Arc::new(AtomicUsize::new(0));
    let server = service_fn(move |request: Sent| {
        let mut response = if claims(&request)["nonce"].is_null() {
            stamped(400, r#"{"error":"use_dpop_nonce"}"#)
        } else if is_timely(&request) {
            stamped(200, TOKEN)
        } else {
            stamped(400, r#"{"error":"invalid_dpop_proof"}"#)
        };
        let nonce = count.fetch_add(has_fresh_nonces.into(), SeqCst);
        response.headers_mut().insert("dpop-nonce", nonce.into());
        async { Ok::<_, BoxError>(response) }
    });
    let oauth = oauth(&Provider::new()).transport(server);
    let tokens = manager(oauth.dpop(SigningKey::generate().unwrap()));
    let mut results = Vec::new();
    for _ in 0..6 {
        results.push(tokens.token().await.is_ok());
        sleep(secs(600)).await;
    }
    results
}

#[tokio::test(start_paused = true)]
async fn the_client_recovers_at_a_token_endpoint_with_one_nonce() {
    assert_eq!(fetches(false).await, [true; 6]);
}

#[tokio::test(start_paused = true)]
async fn the_client_recovers_at_a_token_endpoint_with_a_new_nonce_in_every_reply() {
    assert_eq!(fetches(true).await[2..], [true; 4]);
}

#[tokio::test]
async fn a_proxy_that_stamps_a_wrong_date_does_not_lock_the_client_out() {
    for (wants_nonce, stamps_refusals) in [(false, false), (false, true), (true, true)] {
        let (provider, nonce) = (lenient(), std::sync::Arc::new(AtomicU64::new(0)));
        let wanted = nonce.clone();
        let server = service_fn(move |request: Request<Full<Bytes>>| {
            let (provider, nonce) = (provider.clone(), wanted.load(SeqCst).to_string());
            async move {
                let (claims, is_api) = (claims(&request), request.uri().path() == "/");
                let error = if wants_nonce && claims["nonce"] != nonce {
                    Some("use_dpop_nonce")
                } else {
                    (!is_dated(&claims, SystemTime::now())).then_some("invalid_dpop_proof")
                };
                let mut response = match error {
                    Some(error) => challenge(if is_api { 401 } else { 400 }, error)
                        .body(json!({ "error": error }).to_string().into())?,
                    None if is_api => reply(200, ""),
                    None => {
                        let body = body_of(provider.handle(request).await?).await;
                        reply(200, str::from_utf8(&body)?.replace("Bearer", "DPoP"))
                    }
                };
                if error.is_none() || stamps_refusals {
                    let date = httpdate::fmt_http_date(SystemTime::now() + secs(300));
                    response.headers_mut().insert("date", date.parse()?);
                }
                if wants_nonce {
                    response.headers_mut().insert("dpop-nonce", nonce.parse()?);
                }
                Ok::<_, BoxError>(response)
            }
        });
        let layer = OAuthLayer::new(manager(bound(&lenient()).transport(server.clone())));
        for _ in 0..3 {
            let response = layer.layer(server.clone()).oneshot(get(API)).await.unwrap();
            assert_eq!(response.status(), 200);
            layer.tokens().invalidate();
            nonce.fetch_add(1, SeqCst);
        }
    }
}
