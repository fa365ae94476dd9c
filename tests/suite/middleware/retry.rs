//! Attaching the token, and the one retry.

use std::{
    io,
    sync::{Arc, Mutex},
};

use bytes::Bytes;
use http::{HeaderValue, Method, Request, Version};
use http_body_util::Full;
use tokio::sync::Notify;
use tower::{BoxError, Layer, Service, ServiceExt, service_fn};
use tower_oauth::{ErrorKind, OAuthLayer, knowde};

use crate::fixture::*;

#[tokio::test]
async fn a_hyper_client_calls_the_api_through_a_revocation() {
    let provider = Provider::new();
    let server = provider.serve().await;
    let client = knowde::client(server.url("/"), ID, SECRET).layer().unwrap().layer(http_client());
    for round in 1..=3 {
        let call = client.clone().oneshot(post(server.url("/echo"), "hello".to_owned()));
        let response = tokio::spawn(call).await.unwrap().unwrap();
        assert_eq!(body_of(response).await, "hello");
        assert_eq!(provider.token_requests(), round);
        provider.revoke_access_tokens();
    }
    assert_eq!(provider.grants(), [CLIENT_CREDENTIALS, "rt-1", "rt-2"]);
}

#[tokio::test]
async fn with_a_valid_token_the_inner_service_is_called_at_once() {
    let rig = Rig::new();
    rig.tokens.token().await.unwrap();
    let sent = Mutex::new(None);
    let mut client = rig.layer.layer(service_fn(|request: Request<()>| {
        *sent.lock().unwrap() = request.headers().get("authorization").cloned();
        async { Ok::<_, BoxError>(reply(200, "")) }
    }));
    let _never_polled = client.ready().await.unwrap().call(post(API, ()));
    let header = sent.lock().unwrap().take().unwrap();
    assert_eq!(header, "Bearer at-1");
    assert!(header.is_sensitive());
}

#[tokio::test]
async fn both_attempts_are_the_same_request_and_a_second_401_comes_back() {
    let uris =
        ["https://api.test:8443/a%20b?c=d&e", "https://api.test", "/path?q", "localhost:443", "*"];
    for (method, uri) in ["GET", "POST", "PATCH", "CONNECT", "PURGE"].into_iter().zip(uris) {
        let attempts = Mutex::new(Vec::new());
        let client = Rig::new().layer.layer(service_fn(|request: Request<Full<Bytes>>| {
            attempts.lock().unwrap().push(request);
            async { Ok::<_, BoxError>(reply(401, "still refused")) }
        }));
        let mut cookie = HeaderValue::from_bytes(b"caf\xe9").unwrap();
        cookie.set_sensitive(true);
        let request = Request::builder()
            .method(Method::from_bytes(method.as_bytes()).unwrap())
            .uri(uri)
            .version(Version::HTTP_2)
            .header("x-tag", "one")
            .header("cookie", cookie)
            .header("x-tag", "")
            .extension(7u32)
            .body(Full::from("payload"))
            .unwrap();

        let response = client.oneshot(request.clone()).await.unwrap();
        assert_eq!(body_of(response).await, "still refused");
        let attempts = attempts.into_inner().unwrap();
        assert_eq!(attempts.len(), 2);
        for (mut attempt, token) in attempts.into_iter().zip(["Bearer at-1", "Bearer at-2"]) {
            assert_eq!(attempt.headers_mut().remove("authorization").unwrap(), token);
            assert_eq!(format!("{attempt:?}"), format!("{request:?}"));
            assert_eq!(attempt.headers(), request.headers());
            assert_eq!(attempt.extensions().get(), Some(&7u32));
        }
    }
}

#[tokio::test]
async fn a_late_401_is_retried_with_the_newer_token() {
    let rig = Rig::stale().await;
    let gate = Arc::new(Notify::new());
    let slow_once = service_fn(|request: Request<Full<Bytes>>| async {
        if bearer(request.headers()) == Some("at-1") {
            gate.notified().await;
        }
        rig.provider.clone().handle(request).await
    });
    let late = rig.layer.layer(slow_once).ready().await.unwrap().call(get(API));
    assert_eq!(rig.accepted_token().await, "at-2");
    gate.notify_one();
    assert_eq!(body_of(late.await.unwrap()).await, "at-2");
    assert_eq!(rig.provider.token_requests(), 2);
}

#[tokio::test]
async fn without_a_token_no_request_goes_out() {
    let rig = Rig::new();
    rig.provider.state().secret = Some("another".into());
    let error = rig.call("/").await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Rejected);
    assert_eq!(
        (error.status().unwrap().as_u16(), error.oauth_code()),
        (401, Some("invalid_client"))
    );
    assert_says(&error, &[TOKEN_URL, "401", "invalid_client", "check the client id and secret"]);
    assert_eq!(rig.provider.state().api_calls, 0);
}

#[tokio::test]
async fn a_request_with_its_own_authorization_is_left_alone() {
    let rig = Rig::new();
    let mut request = get("http://elsewhere.test/");
    request.headers_mut().insert("authorization", HeaderValue::from_static("Bearer mine"));
    assert_eq!(rig.client().oneshot(request).await.unwrap().status(), 401);
    assert_eq!((rig.provider.token_requests(), rig.provider.state().api_calls), (0, 1));
}

#[tokio::test]
async fn the_inner_error_still_downcasts() {
    let failing = service_fn(|_: Request<()>| async {
        Err::<http::Response<()>, _>(io::Error::from(io::ErrorKind::BrokenPipe))
    });
    let error = Rig::new().layer.layer(failing).oneshot(post(API, ())).await.unwrap_err();
    assert_eq!(error.downcast_ref::<io::Error>().unwrap().kind(), io::ErrorKind::BrokenPipe);
}

#[tokio::test]
async fn a_full_header_map_is_an_error_and_no_panic() {
    let mut request = get(API);
    let name = |n| http::HeaderName::try_from(format!("x-{n}")).unwrap();
    let _ = (0..).try_for_each(|n| request.headers_mut().try_insert(name(n), n.into()).map(drop));
    let error = Rig::new().client().oneshot(request).await.unwrap_err();
    assert_says(&error, &["too many headers"]);
}

#[test]
fn building_needs_no_runtime_and_a_call_without_one_says_so() {
    let layer = OAuthLayer::client_credentials("http://127.0.0.1:9/token", ID, SECRET).unwrap();
    let call = layer.layer(Provider::new().in_process()).oneshot(get(API));
    let error = ours(futures_util::FutureExt::now_or_never(call).unwrap().unwrap_err());
    assert_eq!(error.kind(), ErrorKind::Config);
    assert_says(&error, &["needs a tokio runtime"]);
}

#[tokio::test]
async fn the_layer_retries_just_what_is_refusal_matches_among_few_headers_or_many() {
    let cases = [
        (401, None, true),
        (401, Some(("www-authenticate", r#"Bearer error="invalid_token""#)), true),
        (401, Some(("www-authenticate", r#"Bearer error="insufficient_scope""#)), false),
        (403, None, false),
        (407, None, false),
        (200, Some(("grpc-status", "16")), true),
        (200, Some(("grpc-status", "160")), false),
        (200, Some(("grpc-status", "1")), false),
        (200, Some(("x-grpc-status", "16")), false),
    ];
    for (status, header, is_refusal) in cases {
        for other_headers in [0, 5, 6, 20] {
            let mut response = reply(status, "");
            let others = (0..other_headers).map(|n| (format!("x-{n}"), ""));
            for (name, value) in others.chain(header.map(|(name, it)| (name.to_owned(), it))) {
                let name = http::HeaderName::try_from(name).unwrap();
                response.headers_mut().insert(name, value.parse().unwrap());
            }
            let case = format!("{status} {header:?} beside {other_headers}");
            let matches = tower_oauth::is_refusal(response.status(), response.headers());
            assert_eq!(matches, is_refusal, "{case}");

            let rig = Rig::new();
            let api = service_fn(|_| std::future::ready(Ok::<_, BoxError>(response.clone())));
            rig.layer.layer(api).oneshot(get(API)).await.unwrap();
            assert_eq!(rig.provider.token_requests(), 1 + usize::from(is_refusal), "{case}");
        }
    }
}
