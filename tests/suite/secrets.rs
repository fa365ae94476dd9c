//! No secret in any `Debug`, error or log, even when the server quotes them all back.

use base64::{Engine, engine::general_purpose::STANDARD};
use http::Request;
use tower::{BoxError, Layer, Service, service_fn};
use tower_oauth::{
    AuthMethod, OAuthClient, OAuthClientBuilder, OAuthLayer, TokenKind, TokenSource,
};

use crate::fixture::{
    logs::{Log, everything_about},
    *,
};

const MARKER: &str = "MARKER";
const MARKED_SECRET: &str = "MARKERMARKER/client secret+\"&MARKERMARKER";

#[track_caller]
fn assert_clean(text: &str) {
    let basic = STANDARD.encode(format!("{ID}:{MARKER}MARKER"));
    assert!(!text.contains(MARKER) && !text.contains(&basic[..20]), "{text}");
}

fn marked(url: &str) -> OAuthClientBuilder {
    OAuthClient::builder(format!("{url}/oauth/token?key=MARKER-in-the-query"))
        .revocation_url(format!("{url}/oauth/revoke"))
        .credentials(ID, MARKED_SECRET)
        .header("x-api-key", "MARKER-in-a-header")
        .param("api_key", "MARKER-in-a-parameter")
}

#[tokio::test]
async fn no_public_type_and_no_event_shows_one() {
    let log = Log::capture();
    let provider = Provider::new();
    let server = provider.serve().await;
    let body = r#"{"access_token":"MARKER-a","refresh_token":"MARKER-r","id_token":"MARKER-i"}"#;
    provider.state().outage = Some(Answer::new(200, body));

    let builder = marked(&server.url(""));
    let mut shown = format!("{builder:#?} {:?}", marked(MARKED_SECRET).refresh_token(MARKER));
    let oauth = builder.build().unwrap();
    let token = oauth.fetch().await.unwrap();
    let builder = tower_oauth::TokenManager::builder(oauth.clone());
    shown += &format!("{oauth:#?} {token:#?} {builder:#?}");
    let layer = OAuthLayer::new(builder.build());
    let mut service = layer.layer(http_client());
    for _ in 0..3 {
        let call = service.call(get(server.url("/")));
        shown += &format!("{call:#?}");
        call.await.unwrap();
    }
    shown += &format!("{layer:#?} {service:#?} {:#?} {:?}", layer.tokens(), layer.tokens().stats());
    layer.tokens().revoke().await.unwrap();
    provider.state().outage = Some(Answer::new(400, MARKED_SECRET));
    layer.tokens().token().await.unwrap_err();

    #[cfg(feature = "redis")]
    for url in ["redis://user:MARKER@localhost/0", "redis://user:MARKER@localhost/x", "MARKER"] {
        shown += &format!("{:?}", tower_oauth::store::RedisStore::open(url));
    }
    for url in [MARKED_SECRET, "https://id:MARKER@auth.test/", "https://MARKER secret"] {
        shown += &everything_about(&OAuthLayer::client_credentials(url, ID, SECRET).unwrap_err());
    }
    assert_clean(&shown);
    assert_clean(&log.text());
    let events = [
        "oauth.fetch",
        "got a token",
        "was refused",
        "keeping this one",
        "holding off",
        "oauth.revoke",
    ];
    assert_says(&log.text(), &events);
}

#[tokio::test]
async fn a_server_or_transport_that_quotes_the_request_leaks_nothing() {
    type Quote = fn(String) -> Result<http::Response<http_body_util::Full<bytes::Bytes>>, BoxError>;
    let quotes: [Quote; 7] = [
        |text| {
            Ok(reply(400, serde_json::json!({"error": "x", "error_description": text}).to_string()))
        },
        |text| Ok(reply(400, serde_json::json!({"error": text.replace(' ', "_")}).to_string())),
        |text| Ok(reply(500, format!("<p>{}</p>", text.replace('"', "&quot;")))),
        |text| Ok(reply(200, text)),
        |_| Ok(reply(500, r#"{"access_token":"MARKER-cut-short"#)),
        |_| Ok(reply(500, "token: access_token MARKER")),
        |text| Err(text.into()),
    ];
    for method in [AuthMethod::Basic, AuthMethod::BasicAndPost] {
        for (quote, part) in
            quotes.into_iter().flat_map(|quote| (0..4).map(move |part| (quote, part)))
        {
            let transport = service_fn(move |request: Request<_>| async move {
                let (head, body) = request.into_parts();
                let headers = head.headers.values().map(|value| value.to_str().unwrap());
                let body = String::from_utf8(body_of(http::Response::new(body)).await.into())?;
                let parts = [
                    format!("{} {}", head.uri, headers.collect::<Vec<_>>().join(" ")),
                    body.replace("refresh_token", "rt"),
                    format!("wrong secret {MARKED_SECRET}"),
                    format!("wrong secret {}...", &MARKED_SECRET[..10]),
                ];
                quote(parts[part].clone())
            });
            let oauth = marked("https://auth.test")
                .auth_method(method)
                .transport(transport)
                .build()
                .unwrap();
            assert_clean(&everything_about(&oauth.refresh("MARKER-refresh").await.unwrap_err()));
            if let Err(error) = oauth.revoke_token("MARKER-revoked", TokenKind::Access).await {
                assert_clean(&everything_about(&error));
            }
        }
    }
}

#[tokio::test]
async fn the_hot_path_traces_nothing() {
    let rig = Rig::new();
    rig.call("/").await.unwrap();
    let log = Log::capture();
    assert_eq!(rig.call("/").await.unwrap(), 200);
    assert_eq!(log.text(), "");
}
