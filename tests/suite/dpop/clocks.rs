//! Dating proofs and assertions by the server's clock.

use std::time::SystemTime;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use serde_json::json;
use tower::{BoxError, Layer, ServiceExt, service_fn};
use tower_oauth::{OAuthLayer, SigningKey, TokenKind, TokenManager, TokenSource};

use crate::fixture::{
    keys::{p256_key, parts},
    memory_store::Memory,
    proofs::{bound, challenge, claims, is_dated},
    *,
};

/// Three calls of a process that took its token from a store, to an API that is ten minutes ahead
/// and checks the time before any nonce. Returns their statuses, and the number of token requests.
async fn calls_with_a_slow_clock(
    status: u16,
    error: &str,
    nonce: Option<&str>,
) -> (Vec<u16>, usize) {
    let (provider, store, pem) = (lenient(), Memory::default(), p256_key().serialize_pem());
    let process = || {
        let oauth = bound(&provider).dpop(SigningKey::from_pem(&pem).unwrap()).build().unwrap();
        TokenManager::builder(oauth).store(store.clone()).build()
    };
    let first = process();
    first.token().await.unwrap();
    let layer = OAuthLayer::new(process());
    let api = service_fn(|request: Request<()>| async move {
        let (claims, now) = (claims(request.headers()), SystemTime::now() + secs(600));
        let response = match nonce {
            _ if !is_dated(&claims, now) => challenge(status, error),
            Some(nonce) if claims["nonce"] != nonce => {
                challenge(401, "use_dpop_nonce").header("dpop-nonce", nonce)
            }
            _ => Response::builder(),
        };
        response.header("date", httpdate::fmt_http_date(now)).body(())
    });
    let mut statuses = Vec::new();
    for _ in 0..3 {
        statuses.push(layer.layer(api).oneshot(post(API, ())).await.unwrap().status().as_u16());
    }
    (statuses, provider.token_requests())
}

#[tokio::test]
async fn a_clock_is_corrected_by_an_api_that_turns_a_proof_down_with_400() {
    for status in [401, 400] {
        let (statuses, _) = calls_with_a_slow_clock(status, "invalid_dpop_proof", None).await;
        assert_eq!(statuses[1..], [200, 200], "{status}");
    }
}

#[tokio::test]
async fn a_revocation_corrects_the_clock_of_its_assertion() {
    let transport = service_fn(|request: Request<Full<Bytes>>| async {
        let body = request.into_body().collect().await?.to_bytes();
        let mut fields = form_urlencoded::parse(&body);
        let (_, assertion) = fields.find(|(name, _)| name == "client_assertion").unwrap();
        let ([_, claims], now) = (parts(&assertion), SystemTime::now() + secs(600));
        let mut response = match is_dated(&claims, now) {
            true => reply(200, "{}"),
            false => reply(401, json!({ "error": "invalid_client" }).to_string()),
        };
        response.headers_mut().insert("date", httpdate::fmt_http_date(now).parse()?);
        Ok::<_, BoxError>(response)
    });
    let oauth = bound(&lenient()).private_key_jwt(ID, SigningKey::generate().unwrap());
    let oauth = oauth.transport(transport).build().unwrap();
    let revoke = || oauth.revoke_token("at-1", TokenKind::Access);
    let results = [revoke().await, revoke().await];
    assert!(results.iter().all(Result::is_ok), "{results:?}");
}

#[tokio::test]
async fn the_date_of_a_cached_response_does_not_set_the_clock() {
    let layer = OAuthLayer::new(manager(bound(&lenient())));
    let api = service_fn(|request: Request<()>| async move {
        assert!(is_dated(&claims(request.headers()), SystemTime::now()));
        let yesterday = httpdate::fmt_http_date(SystemTime::now() - secs(86_400));
        Response::builder().header("date", yesterday).body(())
    });
    for _ in 0..2 {
        layer.layer(api).oneshot(post(API, ())).await.unwrap();
    }
}

#[tokio::test]
async fn a_refresh_is_sent_again_once_for_the_clock_and_never_if_called_invalid() {
    for (error, sends) in [("invalid_dpop_proof", 2), ("invalid_grant", 1)] {
        let provider = lenient();
        for ahead in [600, 1200, 1800] {
            let date = httpdate::fmt_http_date(SystemTime::now() + secs(ahead));
            let answer = Answer::new(400, json!({ "error": error }).to_string());
            provider.answer_next(answer.header("date", date));
        }
        let oauth = oauth(&provider).dpop(SigningKey::generate().unwrap()).build().unwrap();
        oauth.refresh("rt-0").await.unwrap_err();
        assert_eq!(provider.token_requests(), sends, "{error}");
    }
}
