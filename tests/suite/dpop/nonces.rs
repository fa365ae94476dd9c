//! DPoP nonces, together with refusals, refreshes and concurrent calls.

use std::sync::{
    Mutex,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use http::{HeaderMap, Request, Response, StatusCode};
use http_body_util::BodyExt;
use serde_json::{Value, json};
use tokio::time::sleep;
use tower::{BoxError, Layer, ServiceExt, service_fn};
use tower_oauth::{OAuthLayer, SigningKey, TokenKind, TokenSource};

use crate::fixture::{
    proofs::{bound, challenge, claims},
    *,
};

/// How many of 20 calls, a minute apart and each sent once, are lost to one revocation.
async fn calls_lost_to_a_revocation(next_nonce: bool) -> usize {
    let (layer, nonce) = (OAuthLayer::new(manager(bound(&lenient()))), AtomicU64::new(0));
    let api = service_fn(|request: Request<()>| {
        let is_revoked = request.headers()["authorization"] == "DPoP at-1";
        let response = Response::builder()
            .status(if is_revoked { 401 } else { 200 })
            .header("dpop-nonce", nonce.fetch_add(next_nonce.into(), SeqCst));
        async { response.body(()) }
    });
    let mut lost = 0;
    for _ in 0..20 {
        let call = layer.clone().without_retry().layer(api).oneshot(post(API, ()));
        lost += usize::from(call.await.unwrap().status() == 401);
        sleep(secs(60)).await;
    }
    lost
}

#[tokio::test(start_paused = true)]
async fn a_dead_token_is_replaced_though_every_refusal_has_a_new_nonce() {
    for next_nonce in [false, true] {
        let lost = calls_lost_to_a_revocation(next_nonce).await;
        assert!(lost <= 5, "{lost} calls lost; a new nonce each time: {next_nonce}");
    }
}

#[cfg(feature = "tonic")]
#[tokio::test(start_paused = true)]
async fn a_token_refused_in_trailers_is_replaced_though_they_have_a_new_nonce() {
    let (provider, nonce) = (lenient(), AtomicU64::new(0));
    let layer = OAuthLayer::new(manager(bound(&provider)));
    let api = service_fn(|_: Request<tonic::body::Body>| {
        let mut trailers = HeaderMap::new();
        trailers.insert("grpc-status", 16.into());
        trailers.insert("dpop-nonce", nonce.fetch_add(1, SeqCst).into());
        async {
            Response::builder().body(stream::<BoxError>([Ok(http_body::Frame::trailers(trailers))]))
        }
    });
    for _ in 0..20 {
        let call = layer.layer(api).oneshot(post(API, tonic::body::Body::empty()));
        call.await.unwrap().into_body().collect().await.unwrap();
        sleep(secs(60)).await;
    }
    assert!(provider.token_requests() > 1, "the first token was refused 20 times and kept");
}

#[tokio::test(start_paused = true)]
async fn a_late_response_does_not_bring_back_an_old_nonce() {
    let (layer, wanted) = (OAuthLayer::new(manager(bound(&lenient()))), &Mutex::new("a"));
    let api = service_fn(|request: Request<()>| async move {
        let nonce = *wanted.lock().unwrap();
        let is_slow = request.uri().path() == "/slow";
        // The slow call comes just as its nonce is replaced, and is let through.
        let response = match is_slow || claims(request.headers())["nonce"] == nonce {
            true => Response::builder(),
            false => challenge(401, "use_dpop_nonce"),
        };
        sleep(secs(if is_slow { 600 } else { 0 })).await;
        response.header("dpop-nonce", nonce).body(())
    });
    let once = async |path: &str| {
        let client = layer.clone().without_retry().layer(api);
        client.oneshot(post(format!("{API}{path}"), ())).await.unwrap().status()
    };
    once("/").await;
    *wanted.lock().unwrap() = "b";
    tokio::join!(once("/slow"), async {
        sleep(secs(300)).await;
        *wanted.lock().unwrap() = "c";
        assert_eq!([once("/").await, once("/").await], [401, 200]);
    });
    assert_eq!(once("/").await, 200);
}

#[tokio::test]
async fn each_caller_without_the_layer_is_told_to_answer_the_same_challenge() {
    let token = manager(bound(&lenient())).token().await.unwrap();
    let (binding, uri) = (token.dpop().unwrap(), API.parse().unwrap());
    let proofs = [(); 2].map(|()| binding.proof(&http::Method::GET, &uri).unwrap());
    let response = challenge(401, "use_dpop_nonce").header("dpop-nonce", "a").body(()).unwrap();
    let is_worth_resending =
        proofs.map(|_| binding.note_response(&uri, StatusCode::UNAUTHORIZED, response.headers()));
    assert_eq!(is_worth_resending, [true, true]);
}

#[tokio::test]
async fn a_token_requests_proof_names_the_endpoint_and_no_token() {
    let provider = lenient();
    bound(&provider).build().unwrap().fetch().await.unwrap();
    let claims = claims(&provider.last_token_request().headers);
    assert_eq!([&claims["htu"], &claims["ath"]], [&json!(TOKEN_URL), &Value::Null]);
}

#[tokio::test]
async fn a_stale_nonce_that_is_called_an_invalid_proof_gets_one_resend() {
    let stale =
        |nonce| Answer::new(400, r#"{"error":"invalid_dpop_proof"}"#).header("dpop-nonce", nonce);
    for (nonces, is_ok) in [(&["a"][..], true), (&["a", "b", "c"], false)] {
        let provider = lenient();
        nonces.iter().for_each(|nonce| provider.answer_next(stale(nonce)));
        let oauth = oauth(&provider).dpop(SigningKey::generate().unwrap()).build().unwrap();
        assert_eq!((oauth.fetch().await.is_ok(), provider.token_requests()), (is_ok, 2));
        assert_eq!(claims(&provider.last_token_request().headers)["nonce"], "a");
    }
}

#[tokio::test]
async fn a_revocation_carries_a_proof_and_answers_a_challenge() {
    let provider = lenient();
    provider
        .answer_next(Answer::new(400, r#"{"error":"use_dpop_nonce"}"#).header("dpop-nonce", "a"));
    let oauth = oauth(&provider).dpop(SigningKey::generate().unwrap()).build().unwrap();
    oauth.revoke_token("at-1", TokenKind::Access).await.unwrap();
    let claims = claims(&provider.state().revocations[1].headers);
    assert_eq!([&claims["htu"], &claims["nonce"]], ["https://auth.test/oauth/revoke", "a"]);
}

#[tokio::test(start_paused = true)]
async fn a_challenge_to_a_request_that_cannot_be_sent_again_costs_no_token() {
    let provider = lenient();
    let layer = OAuthLayer::new(manager(bound(&provider))).without_retry();
    let api = service_fn(|request: Request<()>| async move {
        if claims(request.headers())["nonce"] == "n" {
            return Ok(Response::new(()));
        }
        challenge(401, "use_dpop_nonce").header("dpop-nonce", "n").body(())
    });
    for status in [401, 200] {
        assert_eq!(layer.layer(api).oneshot(post(API, ())).await.unwrap().status(), status);
    }
    assert_eq!(provider.token_requests(), 1);
}

#[tokio::test(start_paused = true)]
async fn the_second_attempt_after_a_refusal_can_still_answer_a_challenge() {
    let layer = OAuthLayer::new(manager(bound(&lenient())));
    let api = service_fn(|request: Request<()>| async move {
        if request.headers()["authorization"] == "DPoP at-1" {
            challenge(401, "invalid_token").body(())
        } else if claims(request.headers())["nonce"] != "n" {
            challenge(401, "use_dpop_nonce").header("dpop-nonce", "n").body(())
        } else {
            Ok(Response::new(()))
        }
    });
    assert_eq!(layer.layer(api).oneshot(post(API, ())).await.unwrap().status(), 200);
}
