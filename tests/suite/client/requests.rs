//! What goes to the token endpoint, and the checks on the settings.

use serde_json::{Value, json};
use tower_oauth::{
    AuthMethod, ErrorKind, OAuthClient, OAuthClientBuilder, TokenSource, grant::OnBehalfOf, knowde,
};

use crate::fixture::*;

const ODD: &str = "p@ss+w/rd=:% &x~é";

#[tokio::test]
async fn each_auth_method_puts_the_credentials_in_its_place_only() {
    let (raw, encoded) = (format!("o d:{ODD}"), "o%20d:p%40ss%2Bw%2Frd%3D%3A%25%20%26x~%C3%A9");
    let cases = [
        (AuthMethod::Basic, Some(encoded), None),
        (AuthMethod::BasicRaw, Some(&raw), None),
        (AuthMethod::Post, None, Some(ODD)),
        (AuthMethod::BasicAndPost, Some(&raw), Some(ODD)),
    ];
    for (method, basic, posted) in cases {
        let provider = lenient();
        let tokens = manager(oauth(&provider).credentials("o d", ODD).auth_method(method));
        tokens.token().await.unwrap();
        tokens.revoke().await.unwrap();
        let state = provider.state();
        for seen in [&state.token_requests[0], &state.revocations[0]] {
            assert_eq!(seen.basic().as_deref(), basic);
            assert_eq!(seen.field("client_secret").as_deref(), posted);
            assert_eq!(seen.field("client_id").as_deref(), posted.and(Some("o d")));
        }
    }
}

#[tokio::test]
async fn a_secret_that_encoding_changed_gets_a_hint_and_no_probing() {
    let provider = Provider::new();
    provider.state().secret = Some(ODD.into());
    let error = manager(oauth(&provider).credentials(ID, ODD)).token().await.unwrap_err();
    assert_says(&error, &["AuthMethod::BasicRaw", "AuthMethod::Post"]);
    assert_eq!(provider.token_requests(), 1);
}

#[tokio::test]
async fn the_knowde_preset_sends_what_knowdes_pages_ask_for() {
    let provider = Provider::new();
    provider.state().secret = Some(ODD.into());
    let server = provider.serve().await;
    let tokens = manager(knowde::client(server.url("/\r\n"), ID, ODD));
    let token = tokens.token().await.unwrap();
    assert_eq!((token.lifetime(), token.refresh_token()), (Some(secs(86_400)), None));
    tokens.revoke().await.unwrap();

    let seen = provider.last_token_request();
    assert_eq!((seen.basic(), seen.field("client_secret")), (None, Some(ODD.into())));
    assert_eq!(seen.headers["content-type"], "application/x-www-form-urlencoded");
    assert_eq!(seen.headers["content-length"], seen.body.len().to_string());
    assert_eq!(seen.headers["accept"], "application/json");
    assert!(seen.headers["user-agent"].as_bytes().starts_with(b"tower-oauth/"));
    let revocation = provider.state().revocations[0].clone();
    assert_eq!(
        (revocation.basic(), revocation.field("client_secret")),
        (Some(format!("{ID}:{ODD}")), None)
    );
}

fn with_extras(provider: &Provider) -> OAuthClientBuilder {
    let builder = oauth(provider).scope("read").scope("write admin").param("audience", "api");
    builder.param("resource", "a").param("resource", "b").header("User-Agent", "mine")
}

#[tokio::test]
async fn scopes_parameters_and_headers_go_with_both_grants() {
    let provider = Provider::new();
    let oauth = with_extras(&provider).build().unwrap();
    oauth.fetch().await.unwrap();
    oauth.refresh("rt-1").await.unwrap();
    assert_eq!(provider.grants(), [CLIENT_CREDENTIALS, "rt-1"]);
    for seen in &provider.state().token_requests {
        assert!(seen.body.ends_with(b"&scope=read+write+admin&audience=api&resource=a&resource=b"));
        assert_eq!(seen.headers.get_all("user-agent").iter().collect::<Vec<_>>(), ["mine"]);
    }
}

#[tokio::test]
async fn the_body_can_be_json() {
    let provider = lenient();
    with_extras(&provider).json_body().build().unwrap().refresh("rt").await.unwrap();
    let seen = provider.last_token_request();
    assert_eq!(seen.headers["content-type"], "application/json");
    let expected = json!({
        "grant_type": "refresh_token",
        "refresh_token": "rt",
        "scope": "read write admin",
        "audience": "api",
        "resource": ["a", "b"],
    });
    assert_eq!(serde_json::from_slice::<Value>(&seen.body).unwrap(), expected);
}

#[tokio::test]
async fn pasted_line_ends_and_marks_are_stripped_and_spaces_in_a_secret_are_not() {
    let provider = lenient();
    let builder =
        OAuthClient::builder(format!("\u{feff}{TOKEN_URL}\r\n")).transport(provider.in_process());
    let builder = builder.credentials("\u{feff}id\n", "\u{feff} se cret \r\n");
    manager(builder.auth_method(AuthMethod::BasicRaw)).token().await.unwrap();
    assert_eq!(provider.last_token_request().basic().unwrap(), "id: se cret ");
}

#[test]
fn bad_settings_are_named_at_build() {
    let provider = Provider::new();
    let url =
        |url| OAuthClient::builder(url).credentials(ID, SECRET).transport(provider.in_process());
    let good = || url(TOKEN_URL);
    let cases = [
        (url("\n"), "token URL is empty"),
        (url("auth.test/token"), "start it with `https://`"),
        (url("ftp://auth.test/"), "start it with `https://`"),
        (url("https://auth test/"), "not a valid URL"),
        (url("https://:443/"), "no host"),
        (url("https://auth.test:99999/"), "port"),
        (url("https://me:pw@auth.test/"), "user name or password"),
        (good().revocation_url("revoke"), "revocation URL"),
        (good().credentials("\r\n", SECRET), "client id is empty"),
        (good().credentials(ID, "\u{feff}"), "client secret is empty"),
        (good().credentials("a:b", SECRET).auth_method(AuthMethod::BasicRaw), "colon"),
        (good().refresh_token(""), "refresh token is empty"),
        (good().public_client(ID), "needs a `refresh_token`"),
        (good().param("grant_type", "password"), "`grant_type` cannot be a `param`"),
        (good().header("x y", "z"), "name"),
        (good().header("x-key", "a\nb"), "`x-key`"),
        (OAuthClient::builder("http://localhost/"), "call `credentials`"),
        (OAuthClient::builder("http://localhost/").mtls(ID), "needs a `transport`"),
        (OAuthClient::discover("http://localhost/.well-known/openid-configuration"), "pass only"),
    ];
    for (builder, problem) in cases {
        let error = builder.build().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Config);
        assert_says(&error, &[problem]);
    }

    for builder in [url("http://auth.test/"), good().revocation_url("HTTP://localhost.test/")] {
        let error = builder.build().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Cleartext);
        assert_says(&error, &["OAuthClientBuilder::allow_cleartext"]);
    }
    url("http://auth.test/").allow_cleartext().build().unwrap();
}

#[tokio::test]
async fn a_refused_secret_with_a_space_at_its_end_gets_a_hint() {
    for secret in ["demo-secret \r\n", " demo-secret"] {
        let error =
            manager(oauth(&Provider::new()).credentials(ID, secret)).token().await.unwrap_err();
        assert_says(&error, &["starts or ends with a space"]);
        assert!(!error.to_string().contains(SECRET));
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_keeps_a_scope_that_was_granted_under_another_spelling() {
    let mut narrowed = Vec::new();
    for (wanted, granted) in [
        ("openid email", "openid https://www.googleapis.com/auth/userinfo.email"),
        ("openid user.read", "openid User.Read"),
        ("openid api://orders/.default", "openid api://orders/Orders.Read"),
    ] {
        let provider = Provider::new();
        provider.answer_next(ok_json(
            json!({"access_token": "a", "refresh_token": "r", "scope": granted}),
        ));
        provider.state().refresh_tokens.insert("r".into());
        let tokens = manager(oauth(&provider).refresh_token("first").scope(wanted));
        tokens.token().await.unwrap();
        tokens.invalidate();
        tokens.token().await.unwrap();
        if provider.last_token_request().field("scope").as_deref() == Some("openid") {
            narrowed.push(wanted);
        }
    }
    assert!(narrowed.is_empty(), "only `openid` is left of {narrowed:?}");
}

/// Entra ID leaves `offline_access` out of `scope`, and gives a refresh token only if it is asked for.
#[tokio::test(start_paused = true)]
async fn a_refresh_still_asks_for_offline_access() {
    let provider = Provider::new();
    provider.answer_next(ok_json(
        json!({"access_token": "a", "refresh_token": "r", "scope": "user.read"}),
    ));
    provider.state().refresh_tokens.insert("r".into());
    let tokens =
        manager(oauth(&provider).grant(OnBehalfOf::new("user")).scope("user.read offline_access"));
    tokens.token().await.unwrap();
    tokens.invalidate();
    tokens.token().await.unwrap();
    assert_eq!(provider.last_token_request().field("scope").unwrap(), "user.read offline_access");
}
