//! Signing a person in by the browser flow. The tests play the browser.

use std::net::SocketAddr;

use serde_json::json;
use tokio::net::{TcpListener, TcpStream};
use tower_oauth::{BrowserSignIn, ErrorKind, OAuthClient, OAuthClientBuilder};

use crate::fixture::{
    browser::{challenge_of, params},
    logs::Log,
    *,
};

const ISSUER: &str = "https://auth.test/oauth";

fn client(provider: &Provider) -> OAuthClientBuilder {
    let oauth = oauth(provider).public_client(ID).signed_in_as("default");
    oauth.authorization_url("https://auth.test/authorize?tenant=1")
}

/// The URL that the server would send the browser to, up to its answer.
fn callback(pending: &BrowserSignIn) -> String {
    let params = params(pending);
    format!("{}?state={}", params["redirect_uri"], params["state"])
}

fn address(url: &str) -> String {
    url.parse::<http::Uri>().unwrap().authority().unwrap().to_string()
}

async fn visit(url: String) -> (u16, String) {
    let response = http_client().request(get(url)).await.unwrap();
    (response.status().as_u16(), String::from_utf8(body_of(response).await.into()).unwrap())
}

#[tokio::test]
async fn it_outlives_stray_requests_and_trades_the_code_with_its_verifier() {
    if child::has_run_alone().await {
        return;
    }
    let (provider, log) = (lenient(), Log::capture());
    let oauth = client(&provider).scope("read write").param("audience", "api").param("key", "k");
    let oauth = oauth.authorization_param("prompt", "consent").build().unwrap();
    let pending = oauth.browser_sign_in().await.unwrap();
    let (sent, callback) = (params(&pending), callback(&pending));
    let names = [
        "tenant",
        "response_type",
        "client_id",
        "scope",
        "prompt",
        "audience",
        "code_challenge_method",
    ];
    assert_eq!(
        names.map(|name| &sent[name]),
        ["1", "code", ID, "read write", "consent", "api", "S256"]
    );
    assert!(!sent.contains_key("key") && !format!("{pending:?}").contains(&sent["state"]));
    assert!(callback.starts_with("http://127.0.0.1:") && callback.contains("/callback?"));
    let other = params(&oauth.browser_sign_in().await.unwrap());
    assert!(other["state"] != sent["state"] && other["code_challenge"] != sent["code_challenge"]);

    let finished = tokio::spawn(pending.finish());
    let _idle = TcpStream::connect(address(&callback)).await.unwrap();
    assert_eq!(visit(format!("http://{}/favicon.ico", address(&callback))).await.0, 404);
    for query in ["", "?code=x", "?state=wrong&code=x", "?state=&error=access_denied"] {
        assert_eq!(visit(format!("{}{query}", sent["redirect_uri"])).await.0, 400);
    }
    let (status, page) = visit(format!("{callback}&code=MARKER%2Bcode")).await;
    assert!(status == 200 && page.contains("signed in") && !page.contains("MARKER"));
    assert_eq!(finishes(finished).await.unwrap().unwrap().refresh_token(), Some("rt-1"));
    TcpStream::connect(address(&callback)).await.unwrap_err();

    let field = |name| provider.last_token_request().field(name).unwrap();
    assert_eq!([field("code"), field("redirect_uri")], ["MARKER+code", &sent["redirect_uri"]]);
    assert_eq!(challenge_of(&field("code_verifier")), sent["code_challenge"]);
    assert!(provider.token_requests() == 1 && !log.text().contains("MARKER"));
}

#[tokio::test]
async fn a_failure_is_named_and_its_page_repeats_nothing() {
    let cases = [
        ("error=access_denied&error_description=%3Cb%3Eno", ErrorKind::Rejected, "was denied"),
        ("error=unauthorized_client", ErrorKind::Rejected, "`authorization_code`"),
        ("error=invalid_scope", ErrorKind::Rejected, "no `scope`"),
        ("error=server_error", ErrorKind::Unavailable, "server_error"),
        ("other=%3Cb%3E", ErrorKind::InvalidReply, "neither"),
        ("code=MARKERMARKER", ErrorKind::Rejected, "invalid_grant"),
    ];
    for (query, kind, says) in cases {
        let provider = lenient();
        provider.answer_next(Answer::new(
            400,
            r#"{"error":"invalid_grant","error_description":"MARKERMARKER"}"#,
        ));
        let pending = client(&provider).build().unwrap().browser_sign_in().await.unwrap();
        let ((status, page), result) =
            tokio::join!(visit(format!("{}&{query}", callback(&pending))), pending.finish());
        let error = result.unwrap_err();
        assert!(error.kind() == kind && error.to_string().contains(says), "{error}");
        assert!(status == 400 && page.contains("failed") && !page.contains("<b>"));
        assert!(!error.to_string().contains("MARKER"));
    }
}

#[tokio::test]
async fn the_issuer_is_compared_before_a_code_is_used_or_an_error_believed() {
    let cases = [
        (true, format!("code=a&iss={ISSUER}"), None),
        (false, "code=a".into(), None),
        (true, "code=a".into(), Some("names no issuer")),
        (true, "error=access_denied".into(), Some("was denied")),
        (true, "error=access_denied&code=MARKER".into(), Some("was denied")),
        (false, "code=a&iss=https://other.test".into(), Some("another issuer")),
        (true, "error=access_denied&iss=https://other.test".into(), Some("another issuer")),
    ];
    for (is_promised, query, says) in cases {
        let provider = lenient();
        let metadata = json!({
            "issuer": ISSUER, "token_endpoint": TOKEN_URL, "authorization_endpoint": "https://auth.test/a",
            "authorization_response_iss_parameter_supported": is_promised,
        });
        provider.answer_next(Answer::new(200, metadata.to_string()));
        let oauth = OAuthClient::discover(ISSUER).public_client(ID).signed_in_as("default");
        let oauth = oauth.transport(provider.in_process()).build().unwrap();
        let pending = oauth.browser_sign_in().await.unwrap();
        let (_, result) =
            tokio::join!(visit(format!("{}&{query}", callback(&pending))), pending.finish());
        match says {
            Some(says) => assert_says(&result.unwrap_err(), &[says]),
            None => assert_eq!(result.unwrap().secret(), "at-1"),
        }
        assert_eq!(provider.token_requests(), 1 + usize::from(says.is_none()));
        assert_says(&oauth.device_sign_in().await.unwrap_err(), &["device_authorization_endpoint"]);
    }
}

#[tokio::test]
async fn a_fixed_port_on_localhost_is_taken_for_each_address_family_until_it_is_dropped() {
    if child::has_run_alone().await {
        return;
    }
    // The system hands out no port this low, so no other test gets it while it is free.
    let ports = (0..100).map(|_| ([127, 0, 0, 1], fastrand::u16(20_000..30_000)).into());
    let free = TcpListener::bind(&*ports.collect::<Vec<SocketAddr>>()).await.unwrap();
    let port = free.local_addr().unwrap().port();
    let uri = format!("http://localhost:{port}/done");
    let oauth = client(&lenient()).redirect_uri(&uri).build().unwrap();
    assert_says(&oauth.browser_sign_in().await.unwrap_err(), &[&uri, "is in use"]);
    drop(free);

    let has_ipv6 = TcpListener::bind("[::1]:0").await.is_ok();
    for is_finishing in [false, true] {
        let pending = oauth.browser_sign_in().await.unwrap();
        assert_eq!(params(&pending)["redirect_uri"], uri);
        TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        assert_eq!(TcpStream::connect(("::1", port)).await.is_ok(), has_ipv6);
        if is_finishing {
            tokio::time::timeout(millis(10), pending.finish()).await.unwrap_err();
        } else {
            drop(pending);
        }
        TcpStream::connect(("127.0.0.1", port)).await.unwrap_err();
    }
}

#[tokio::test(start_paused = true)]
async fn it_waits_ten_minutes() {
    let pending = client(&lenient()).build().unwrap().browser_sign_in().await.unwrap();
    let start = tokio::time::Instant::now();
    assert_eq!(pending.finish().await.unwrap_err().kind(), ErrorKind::Timeout);
    assert_eq!(start.elapsed(), secs(600));
}

#[tokio::test]
async fn bad_settings_are_named() {
    let provider = lenient();
    for uri in
        ["http://0.0.0.0:8000/", "https://localhost/", "http://app.test/", "http://localhost/#a"]
    {
        assert_says(
            &client(&provider).redirect_uri(uri).build().unwrap_err(),
            &["redirect URI must be"],
        );
    }
    let own = client(&provider).authorization_param("state", "a").build();
    assert_says(&own.unwrap_err(), &["`state` cannot be"]);
    let cleartext = client(&provider).authorization_url("http://auth.test/a").build();
    assert_eq!(cleartext.unwrap_err().kind(), ErrorKind::Cleartext);
    let error = oauth(&provider).build().unwrap().browser_sign_in().await.unwrap_err();
    assert_says(&error, &["`authorization_url`"]);
}

#[tokio::test]
async fn an_error_with_no_state_is_logged_at_once_and_named_when_the_time_is_up() {
    let log = Log::capture();
    let pending = client(&lenient()).build().unwrap().browser_sign_in().await.unwrap();
    let redirect_uri = params(&pending)["redirect_uri"].clone();
    let finished = tokio::spawn(pending.finish());
    for _ in 0..3 {
        let query = "error=invalid_request&error_description=no%1B%5B2J+PKCE";
        let (status, page) = visit(format!("{redirect_uri}?{query}")).await;
        assert!(status == 400 && page.contains("not signed in") && !page.contains("PKCE"));
    }
    assert_eq!(log.text().matches("WARN").count(), 1);
    assert_says(&log.text(), &["invalid_request"]);

    tokio::time::pause();
    let error = finished.await.unwrap().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Timeout);
    assert_says(&error, &["invalid_request: no[2J PKCE", &redirect_uri]);
}

#[tokio::test]
async fn a_response_mode_that_the_listener_cannot_read_is_refused() {
    let provider = lenient();
    let with = |mode| client(&provider).authorization_param("response_mode", mode);
    let in_url = client(&provider).authorization_url("https://auth.test/a?response_mode=fragment");
    for oauth in [with("form_post"), with("fragment"), in_url] {
        let error = oauth.build().unwrap().browser_sign_in().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Config);
        assert_says(&error, &["`response_mode`", "`query`"]);
    }
    let pending = with("query").build().unwrap().browser_sign_in().await.unwrap();
    assert_eq!(params(&pending)["response_mode"], "query");
}

#[tokio::test]
async fn a_discovered_url_is_handed_over_with_nothing_that_a_terminal_or_a_shell_would_obey() {
    let provider = lenient();
    let endpoint = "https://auth.test/a\"|\u{9b}\u{202e}";
    let metadata = json!({ "issuer": ISSUER, "token_endpoint": TOKEN_URL, "authorization_endpoint": endpoint });
    provider.answer_next(ok_json(metadata));
    let oauth = OAuthClient::discover(ISSUER).public_client(ID).signed_in_as("default");
    let pending = oauth.transport(provider.in_process()).build().unwrap().browser_sign_in().await;
    assert_says(
        &pending.unwrap().url(),
        &["https://auth.test/a%22%7C%C2%9B%E2%80%AE?response_type"],
    );
}

#[tokio::test]
async fn the_pages_stand_alone_or_are_the_programs_own() {
    for (query, title, own) in [("code=a", "Signed in", "yes"), ("error=a", "Sign-in failed", "no")]
    {
        let oauth = client(&lenient()).build().unwrap();
        let page = async |pending: BrowserSignIn| {
            tokio::join!(visit(format!("{}&{query}", callback(&pending))), pending.finish()).0.1
        };
        let built_in = page(oauth.browser_sign_in().await.unwrap()).await;
        assert_says(&built_in, &[&format!("<title>{title}</title>")]);
        assert!(["$", "//", "src=", "url(", "<script"].iter().all(|it| !built_in.contains(it)));
        let pending = oauth.browser_sign_in().await.unwrap().pages("yes", String::from("no"));
        assert_eq!(page(pending).await, own);
    }
}
