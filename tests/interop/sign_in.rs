//! A real sign-in at an oidc-provider that ends it when a refresh token is used twice.

use std::time::Duration;

use serde_json::Value;
use tower::{Layer, ServiceExt};
use tower_oauth::{
    ErrorKind, OAuthClient, OAuthLayer, TokenManager,
    store::{FileStore, RedisStore},
};

use crate::{
    peer::{self, Peer, Version::Current},
    redis_server::{Redis, free_port},
    setting, status_for,
    support::*,
    tap::Tap,
    user::{APP, APP_SECRET, post_form, sign_in},
};

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn it_survives_a_wrong_secret_a_redis_restart_and_a_process_restart() {
    if peer::serve().await {
        return;
    }
    let (issuer, port) = (setting("OIDC_ROTATING"), free_port());
    let (first, tap) = (sign_in(&issuer).await, Tap::before(&issuer).await);
    let redis = Redis::start(&format!("--port {port} --appendonly yes --appendfsync always")).await;
    let (server, store) = (&tap.server.url(""), &format!("redis://127.0.0.1:{port}"));
    let process = Peer { server, id: APP, secret: APP_SECRET, refresh_token: &first, store };
    let oauth = OAuthClient::builder(tap.server.url("/oauth/token"));
    let oauth = oauth.credentials(APP, APP_SECRET).refresh_token(&first).build().unwrap();
    let tokens =
        TokenManager::builder(oauth.clone()).store(RedisStore::open(store).unwrap()).build();
    let renew = async || {
        tokens.invalidate();
        let token = tokens.token().await.unwrap();
        tokens.flush().await;
        assert_eq!(status_for(&issuer, token.secret()).await, 200);
    };
    renew().await;

    assert_eq!(Peer { secret: "wrong", ..process }.run(Current, 1).await, "Rejected");
    // A new process has only the spent first token, so the live one must come from the record.
    assert_eq!(status_for(&issuer, &process.run(Current, 1).await).await, 200);
    renew().await;

    let _redis = redis.restart().await;
    assert_eq!(status_for(&issuer, &process.run(Current, 1).await).await, 200);
    // It takes that process's token, and then renews, though its own connection was cut.
    renew().await;
    renew().await;

    drop(tokens);
    let last = process.run(Current, 1).await;
    assert_eq!(status_for(&issuer, &last).await, 200);
    assert_eq!(tap.statuses(), [200, 401, 200, 200, 200, 200]);
    assert_eq!(tap.repeated_refresh_tokens(), 1, "only the one sent with the wrong secret");

    // The server would have noticed: one reuse ends the sign-in.
    let error = TokenManager::new(oauth).token().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::SignInRequired);
    assert_eq!(process.run(Current, 1).await, "SignInRequired");
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn each_refresh_gives_an_id_token_that_ends_at_its_own_exp() {
    use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
    let issuer = setting("OIDC_ROTATING");
    let oauth = || OAuthClient::discover(&issuer).use_id_token();
    let signed_in = oauth().credentials(APP, APP_SECRET).refresh_token(sign_in(&issuer).await);
    let tokens = TokenManager::new(signed_in.build().unwrap());
    for _ in 0..3 {
        let token = tokens.token().await.unwrap();
        let claims = URL_SAFE_NO_PAD.decode(token.secret().split('.').nth(1).unwrap()).unwrap();
        let claims: Value = serde_json::from_slice(&claims).unwrap();
        assert_eq!([&claims["iss"], &claims["sub"], &claims["aud"]], [&issuer, "alice", APP]);
        // The server's access tokens live an hour, and its ID tokens a day.
        assert!(token.lifetime().unwrap().as_secs().abs_diff(86_400) < 5);
        tokens.invalidate();
    }
    let machine = TokenManager::new(oauth().credentials(ID, SECRET).build().unwrap());
    assert!(machine.token().await.unwrap_err().to_string().contains("no `id_token`"));
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn one_sign_in_serves_two_resources_through_several_expiries() {
    let (issuer, dir) = (setting("OIDC_SIGN_IN"), tempfile::tempdir().unwrap());
    let tap = Tap::before(&issuer).await;
    let oauth = |api: &str| {
        OAuthClient::builder(tap.server.url("/oauth/token"))
            .device_authorization_url(format!("{issuer}/device/auth"))
            .public_client("cli")
            .scope("openid offline_access payroll:read partner:read")
            .authorization_param("resource", "https://payroll.test")
            .authorization_param("resource", "https://partner.test")
            .param("resource", format!("https://{api}.test"))
            .signed_in_as("default")
            .by_name_alone()
            .build()
            .unwrap()
    };
    let manager = |api| TokenManager::builder(oauth(api)).store(FileStore::new(&dir)).build();
    let pending = oauth("payroll").device_sign_in().await.unwrap();
    let approval = format!("answer=approve&user_code={}", pending.user_code());
    post_form(format!("{issuer}/person"), approval).await;
    manager("payroll").sign_in(pending.finish().await.unwrap()).await.unwrap();

    // The API answers a token for the other resource with a 403. Tokens live 3 s.
    let call = async |tokens: &TokenManager, api: &str| {
        let client = OAuthLayer::new(tokens.clone()).layer(http_client());
        let response = client.oneshot(get(format!("{issuer}/apis/{api}"))).await.unwrap();
        assert_eq!(response.status(), 200, "{api}: {:?}", body_of(response).await);
    };
    let keep_calling = async |api| {
        let tokens = manager(api);
        for _ in 0..100 {
            call(&tokens, api).await;
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        tokens.flush().await;
        assert!(tokens.stats().fetches >= 3, "{api}: {:?}", tokens.stats());
    };
    tokio::join!(keep_calling("partner"), keep_calling("payroll"));

    // Short commands start from the record alone.
    for api in ["partner", "payroll", "payroll", "partner"] {
        let tokens = manager(api);
        call(&tokens, api).await;
        tokens.flush().await;
    }
    println!("{} token requests", tap.grants().len());
    assert_eq!(tap.repeated_refresh_tokens(), 0);
}
