//! DPoP where nonces, clocks, refusals and concurrent calls meet.

use std::{
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;
use http::{HeaderMap, Request, Response, StatusCode, response::Builder};
use http_body_util::{BodyExt, Full};
use serde_json::{Value, json};
use tokio::time::sleep;
use tower::{BoxError, Layer, ServiceExt, service_fn};
use tower_oauth::{
    OAuthClientBuilder, OAuthLayer, SigningKey, TokenKind, TokenManager, TokenSource,
};

use crate::{
    fixture::*,
    jwt::{p256_key, parts},
    memory_store::Memory,
};

pub fn claims(headers: &HeaderMap) -> Value {
    let [_, claims] = parts(headers["dpop"].to_str().unwrap());
    claims
}

fn is_dated(claims: &Value, now: SystemTime) -> bool {
    let now = now.duration_since(UNIX_EPOCH).unwrap().as_secs();
    claims["iat"].as_u64().unwrap().abs_diff(now) < 30
}

fn challenge(status: u16, error: &str) -> Builder {
    Response::builder().status(status).header("www-authenticate", format!("DPoP error={error}"))
}

/// A client of `provider` whose tokens are bound.
fn bound(provider: &Provider) -> OAuthClientBuilder {
    let server = provider.clone();
    let transport = service_fn(move |request| {
        let server = server.clone();
        async move {
            let body = body_of(server.handle(request).await?).await;
            Ok::<_, BoxError>(reply(200, str::from_utf8(&body)?.replace("Bearer", "DPoP")))
        }
    });
    oauth(provider).transport(transport).dpop(SigningKey::generate().unwrap())
}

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
async fn a_token_requests_proof_names_the_endpoint_and_no_token() {
    let provider = lenient();
    bound(&provider).build().unwrap().fetch().await.unwrap();
    let claims = claims(&provider.last_token_request().headers);
    assert_eq!([&claims["htu"], &claims["ath"]], [&json!(TOKEN_URL), &Value::Null]);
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

#[tokio::test]
async fn a_proxy_that_stamps_a_wrong_date_does_not_lock_the_client_out() {
    for (wants_nonce, stamps_refusals) in [(false, false), (false, true), (true, true)] {
        let (provider, nonce) = (lenient(), std::sync::Arc::new(AtomicU64::new(0)));
        let wanted = nonce.clone();
        let server = service_fn(move |request: Request<Full<Bytes>>| {
            let (provider, nonce) = (provider.clone(), wanted.load(SeqCst).to_string());
            async move {
                let (claims, is_api) = (claims(request.headers()), request.uri().path() == "/");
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
