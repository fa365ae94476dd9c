//! Token exchange against idpyoidc, and the JWT bearer grant against Authlib.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use http::Request;
use http_body_util::{BodyExt, Full};
use serde_json::{Value, json};
use tower::{BoxError, Layer, ServiceExt, service_fn};
use tower_oauth::{
    ErrorKind, OAuthClient, OAuthClientBuilder, OAuthLayer, SigningKey, TokenManager, TokenSource,
    google,
    grant::{Assertion, JwtBearer, TokenExchange},
};

use crate::{setting, support::*};

async fn whoami(tokens: &TokenManager, base: &str) -> Value {
    let client = OAuthLayer::new(tokens.clone()).layer(http_client());
    let response = client.oneshot(get(format!("{base}/whoami"))).await.unwrap();
    assert_eq!(response.status(), 200);
    serde_json::from_slice(&body_of(response).await).unwrap()
}

/// Four callers for 8.5 s, none of whose calls may fail. Returns the number of token requests.
///
/// That outlasts two tokens of 3 s even at idpyoidc, which counts in whole seconds and so accepts
/// each for up to 4 s.
async fn stay_alice(oauth: OAuthClientBuilder, base: &str) -> u64 {
    let (tokens, start) = (TokenManager::new(oauth.build().unwrap()), Instant::now());
    let caller = async |_| {
        while start.elapsed() < Duration::from_millis(8500) {
            assert_eq!(whoami(&tokens, base).await["sub"], "alice");
        }
    };
    join_all((0..4).map(caller)).await;
    println!("{base}: {:?}", tokens.stats());
    tokens.stats().fetches
}

async fn assert_rejected(oauth: OAuthClientBuilder, code: &str) {
    let error = oauth.build().unwrap().fetch().await.unwrap_err();
    assert_eq!((error.kind(), error.oauth_code()), (ErrorKind::Rejected, Some(code)), "{error}");
}

async fn subject_token(user: &str, seconds: u64) -> Result<String, BoxError> {
    let request = Request::post(format!("{}/person", setting("EXCHANGE")))
        .header("content-type", "application/x-www-form-urlencoded")
        .body(format!("user={user}&ttl={seconds}"))?;
    let reply: Value =
        serde_json::from_slice(&body_of(http_client().request(request).await?).await)?;
    Ok(reply["access_token"].as_str().ok_or("no token")?.into())
}

fn gateway() -> OAuthClientBuilder {
    OAuthClient::discover(setting("EXCHANGE")).credentials("gateway", "gatewaysecret").scope("read")
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn idpyoidc_exchanges_each_users_token_and_refuses_a_bad_subject_or_audience() {
    let oauth = gateway().build().unwrap();
    for user in ["alice", "bob"] {
        let grant = TokenExchange::new(subject_token(user, 60).await.unwrap());
        let tokens = TokenManager::new(oauth.with_grant(grant.clone().audience("orders")).unwrap());
        let expected =
            json!({"sub": user, "client_id": "gateway", "aud": ["orders"], "scope": "read"});
        assert_eq!(whoami(&tokens, &setting("EXCHANGE")).await, expected);
        assert_rejected(gateway().grant(grant.audience("nobody")), "invalid_target").await;
    }
    assert_rejected(gateway().grant(TokenExchange::new("made-up")), "invalid_request").await;
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn exchanged_tokens_expire_under_load_with_a_lifetime_and_without() {
    let brief = || gateway().grant(TokenExchange::from_callback(|| subject_token("alice", 3)));
    assert!((3..=9).contains(&stay_alice(brief(), &setting("EXCHANGE")).await));

    // idpyoidc always states a lifetime, so the transport takes it out.
    let without_lifetime = service_fn(|request| async {
        let (head, body) = http_client().request(request).await?.into_parts();
        let body = String::from_utf8(body.collect().await?.to_bytes().into())?
            .replace("expires_in", "xxxxxxxxxx");
        Ok::<_, BoxError>(http::Response::from_parts(head, Full::<bytes::Bytes>::from(body)))
    });
    assert!(
        (3..=9)
            .contains(&stay_alice(brief().transport(without_lifetime), &setting("EXCHANGE")).await)
    );
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn the_gateway_example_calls_on_behalf_of_each_caller() {
    let call = async |token: &str| {
        let request = Request::get(format!("{}/whoami", setting("GATEWAY")))
            .header("authorization", format!("Bearer {token}"));
        http_client().request(request.body(String::new()).unwrap()).await.unwrap()
    };
    let users = ["alice", "bob", "carol"].map(|user| async move {
        let token = subject_token(user, 60).await.unwrap();
        for response in join_all((0..5).map(|_| call(&token))).await {
            let seen: Value = serde_json::from_slice(&body_of(response).await).unwrap();
            assert_eq!((&seen["sub"], &seen["aud"]), (&json!(user), &json!(["orders"])));
        }
    });
    join_all(users).await;
    assert_eq!(call("made-up").await.status(), 401);
}

fn robot(server: &str, configure: impl FnOnce(JwtBearer) -> JwtBearer) -> OAuthClientBuilder {
    let key = SigningKey::from_pem(
        std::fs::read(format!("{}/key.pem", setting("AUTHLIB_KEYS"))).unwrap(),
    );
    let grant = configure(JwtBearer::new(key.unwrap(), "robot@demo.example").subject("alice"));
    OAuthClient::builder(format!("{}/oauth/token", setting(server))).grant(grant).scope("read")
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn authlibs_tokens_expire_under_load_with_a_lifetime_and_without() {
    for server in ["AUTHLIB_BRIEF", "AUTHLIB_NO_LIFETIME"] {
        assert!(
            (3..=5).contains(&stay_alice(robot(server, |grant| grant), &setting(server)).await)
        );
    }
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn authlib_takes_a_google_key_file_and_refuses_a_bad_subject_or_audience() {
    let file = std::fs::read(format!("{}/service-account.json", setting("AUTHLIB_KEYS"))).unwrap();
    for (oauth, user) in [
        (google::service_account(&file), "robot@demo.example"),
        (google::delegated(&file, "bob"), "bob"),
    ] {
        let tokens = TokenManager::new(oauth.unwrap().scope("write").build().unwrap());
        assert_eq!(
            whoami(&tokens, &setting("AUTHLIB_GOOGLE")).await,
            json!({"sub": user, "scope": "write"})
        );
    }
    assert_rejected(robot("AUTHLIB_BRIEF", |grant| grant.subject("nobody")), "invalid_grant").await;
    assert_rejected(robot("AUTHLIB_BRIEF", |grant| grant.audience("elsewhere")), "invalid_grant")
        .await;
}

/// Stands for a platform, which signs a JWT for its workload.
async fn platforms_jwt(subject: &str) -> String {
    let hand_back = service_fn(|request: Request<Full<bytes::Bytes>>| async {
        let body = request.into_body().collect().await?.to_bytes();
        let (_, jwt) = form_urlencoded::parse(&body).find(|(name, _)| name == "assertion").unwrap();
        Ok::<_, BoxError>(reply(200, json!({ "access_token": jwt }).to_string()))
    });
    let signer = robot("AUTHLIB_BRIEF", |grant| grant.subject(subject)).transport(hand_back);
    signer.build().unwrap().fetch().await.unwrap().secret().to_owned()
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn authlib_takes_an_assertion_from_a_file_that_changes() {
    let (server, file) = (setting("AUTHLIB_BRIEF"), tempfile::NamedTempFile::new().unwrap());
    let client =
        |grant| OAuthClient::builder(format!("{server}/oauth/token")).grant(grant).scope("read");
    let tokens = TokenManager::new(client(Assertion::from_file(&file)).build().unwrap());
    for user in ["alice", "bob"] {
        std::fs::write(&file, platforms_jwt(user).await + "\n").unwrap();
        assert_eq!(whoami(&tokens, &server).await, json!({"sub": user, "scope": "read"}));
        tokio::time::sleep(Duration::from_millis(3100)).await;
    }
    assert_rejected(client(Assertion::new(platforms_jwt("nobody").await)), "invalid_grant").await;
}
