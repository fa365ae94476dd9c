//! DPoP against oidc-provider, with no nonces and with each kind.

use bytes::Bytes;
use futures_util::future::join_all;
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use serde_json::Value;
use tower::{BoxError, Layer, Service, ServiceExt};
use tower_oauth::{
    ErrorKind, OAuthClient, OAuthClientBuilder, OAuthLayer, SigningKey, TokenKind, TokenManager,
    TokenSource, grant::Named, store::FileStore,
};

use crate::{
    setting, status_for,
    support::*,
    user::{DEVICE_GRANT, approved_device_code},
};

const SERVERS: [&str; 4] =
    ["OIDC", "OIDC_TOKEN_NONCE", "OIDC_RESOURCE_NONCE", "OIDC_CHANGING_NONCE"];

fn key(name: &str) -> SigningKey {
    SigningKey::from_pem(std::fs::read(format!("{}/{name}.pem", setting("JWT_KEYS"))).unwrap())
        .unwrap()
}

fn bound(issuer: &str) -> OAuthClientBuilder {
    OAuthClient::discover(issuer).credentials("bound", "bound-secret")
}

/// Uploads a stream, and checks that the API takes the token only with our key.
async fn assert_works(tokens: &TokenManager, issuer: &str) {
    let layer = OAuthLayer::new(tokens.clone());
    let frames = (0..100u8).map(|n| Ok::<_, BoxError>(Frame::data(Bytes::from(vec![n; 1000]))));
    let upload = post(
        format!("{issuer}/echo?q=1"),
        StreamBody::new(futures_util::stream::iter(frames)).boxed(),
    );
    let response = layer.layer(http_client()).ready().await.unwrap().call(upload).await.unwrap();
    assert_eq!(body_of(response).await, (0..100).flat_map(|n| [n; 1000]).collect::<Vec<u8>>());

    let response =
        layer.layer(http_client()).oneshot(get(format!("{issuer}/lead_groups"))).await.unwrap();
    let seen: Value = serde_json::from_slice(&body_of(response).await).unwrap();
    let token = tokens.token().await.unwrap();
    assert_eq!(seen["jkt"], token.dpop().unwrap().thumbprint());
    assert_eq!(status_for(issuer, token.secret()).await, 401, "it works as a bearer token");
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn a_secret_and_a_private_key_get_bound_tokens_and_revoke_them() {
    for issuer in SERVERS.map(setting) {
        let with_secret = bound(&issuer).dpop(SigningKey::generate().unwrap());
        let with_key = OAuthClient::discover(&issuer)
            .private_key_jwt("rs256", key("rs256"))
            .dpop(key("eddsa"));
        for oauth in [with_secret, with_key].map(|builder| builder.build().unwrap()) {
            let tokens = TokenManager::new(oauth.clone());
            assert_works(&tokens, &issuer).await;
            oauth
                .revoke_token(tokens.token().await.unwrap().secret(), TokenKind::Access)
                .await
                .unwrap();
            assert_works(&tokens, &issuer).await;
            tokens.revoke().await.unwrap();
            assert_works(&tokens, &issuer).await;
            assert_eq!((tokens.stats().fetches, tokens.stats().refused_tokens), (3, 1));
        }
    }
    let error = bound(&setting("OIDC")).build().unwrap().fetch().await.unwrap_err();
    assert!(error.to_string().contains("feature `dpop`"), "{error}");
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn a_public_clients_sign_in_survives_a_restart_with_its_key() {
    let start = |issuer: &str, first: &str, dir: &str, key| {
        let oauth =
            OAuthClient::discover(issuer).public_client("cli").refresh_token(first).dpop(key);
        TokenManager::builder(oauth.build().unwrap()).store(FileStore::new(dir)).build()
    };
    if let Some(orders) = child::orders() {
        let [issuer, first, dir] = orders.splitn(3, ' ').collect::<Vec<_>>()[..] else { panic!() };
        let tokens = start(issuer, first, dir, key("es256"));
        for _ in 0..2 {
            assert_works(&tokens, issuer).await;
            tokens.invalidate();
        }
        return child::report(tokens.stats().fetches);
    }
    for issuer in SERVERS.map(setting) {
        // A sign-in's last step is a named grant. It wants an id, which a certificate's client sends alone.
        let code = approved_device_code(&issuer, "client_id=cli").await;
        let signing_in = OAuthClient::discover(&issuer).mtls("cli").transport(http_client());
        let signing_in = signing_in
            .grant(Named::new(DEVICE_GRANT))
            .param("device_code", code)
            .dpop(key("es256"));
        let token = signing_in.build().unwrap().fetch().await.unwrap();
        let (first, dir) = (token.refresh_token().unwrap(), tempfile::tempdir().unwrap());
        let dir = dir.path().to_str().unwrap();

        let error = start(&issuer, first, dir, key("eddsa")).token().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::SignInRequired, "another key was taken");
        for fetches in ["2", "1"] {
            let process = child::this_test(&format!("{issuer} {first} {dir}")).spawn().unwrap();
            assert_eq!(child::report_of(process).await, fetches);
        }
    }
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn a_nonce_that_changes_under_32_callers_costs_no_token() {
    for (name, is_resent_in_time) in [("OIDC_CHANGING_NONCE", true), ("OIDC_RACING_NONCE", false)] {
        let issuer = setting(name);
        let tokens = TokenManager::new(
            bound(&issuer).dpop(SigningKey::generate().unwrap()).build().unwrap(),
        );
        let client = OAuthLayer::new(tokens.clone()).layer(http_client());
        let is_challenged = async |_| {
            let response =
                client.clone().oneshot(get(format!("{issuer}/lead_groups"))).await.unwrap();
            let (status, body) = (response.status(), body_of(response).await);
            assert!(status == 200 || body.starts_with(br#"{"error":"use_dpop_nonce""#), "{body:?}");
            usize::from(status != 200)
        };
        // In rounds, so that a nonce of 200 uses changes at most once during a call. Callers that ran
        // freely could use up the next nonce too while one retry is slow.
        let mut challenged = 0;
        for _ in 0..50 {
            challenged += join_all((0..32).map(is_challenged)).await.into_iter().sum::<usize>();
        }
        println!("{name}: {challenged} of 1,600 calls saw the 401");
        assert_eq!((challenged == 0, tokens.stats().fetches), (is_resent_in_time, 1));
    }
}
