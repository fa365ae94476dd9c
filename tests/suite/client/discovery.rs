use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::Full;
use serde_json::{Value, json};
use tower::{BoxError, service_fn};
use tower_oauth::{ErrorKind, OAuthClient, OAuthClientBuilder, TokenKind, TokenSource};

use crate::fixture::*;

/// A provider that serves one document at one path, and notes every URL asked for.
#[derive(Clone)]
struct Site {
    provider: Provider,
    path: &'static str,
    document: Arc<Mutex<(u16, String)>>,
    visits: Arc<Mutex<Vec<String>>>,
}

const OPENID: &str = "/.well-known/openid-configuration";

fn metadata(issuer: &str) -> Value {
    json!({
        "issuer": issuer,
        "token_endpoint": TOKEN_URL,
        "revocation_endpoint": "https://auth.test/oauth/revoke",
        "mtls_endpoint_aliases": { "token_endpoint": "https://mtls.test/oauth/token" },
    })
}

impl Site {
    fn new(path: &'static str, document: impl ToString) -> Self {
        let document = Arc::new(Mutex::new((200, document.to_string())));
        Self { provider: Provider::new(), path, document, visits: Arc::default() }
    }

    fn client(&self, issuer: &str) -> OAuthClientBuilder {
        let site = self.clone();
        let transport = service_fn(move |request| site.clone().handle(request));
        OAuthClient::discover(issuer).credentials(ID, SECRET).transport(transport)
    }

    async fn handle(
        self,
        request: Request<Full<Bytes>>,
    ) -> Result<Response<Full<Bytes>>, BoxError> {
        self.visits.lock().unwrap().push(request.uri().to_string());
        if request.method() == "POST" {
            return self.provider.handle(request).await;
        }
        assert!(!request.headers().contains_key("authorization"));
        let (status, document) = self.document.lock().unwrap().clone();
        Ok(if request.uri().path() == self.path { reply(status, document) } else { reply(404, "") })
    }
}

#[tokio::test]
async fn the_endpoints_are_found_on_first_use_and_kept() {
    let cases = [
        ("https://auth.test", "https://auth.test/", OPENID),
        ("https://AUTH.test/", "https://auth.test", "/.well-known/oauth-authorization-server"),
        (
            "https://auth.test/t/1/",
            "https://auth.test/t/1",
            "/t/1/.well-known/openid-configuration",
        ),
        (
            "https://auth.test/t/1",
            "https://auth.test/t/1",
            "/.well-known/oauth-authorization-server/t/1",
        ),
    ];
    for (configured, named, path) in cases {
        let site = Site::new(path, metadata(named));
        let tokens = manager(site.client(configured));
        assert!(site.visits.lock().unwrap().is_empty());
        tokens.token().await.unwrap();
        site.visits.lock().unwrap().clear();
        tokens.revoke().await.unwrap();
        assert_eq!(tokens.token().await.unwrap().secret(), "at-2");
        assert_eq!(site.visits.lock().unwrap().len(), 3, "two revocations and one token request");
    }
}

#[tokio::test]
async fn clients_with_another_grant_repeat_no_discovery() {
    let site = Site::new(OPENID, metadata("https://auth.test"));
    let oauth = site.client("https://auth.test").build().unwrap();
    for user in ["alice", "bob"] {
        oauth
            .with_grant(tower_oauth::grant::TokenExchange::new(user))
            .unwrap()
            .fetch()
            .await
            .unwrap();
    }
    assert_eq!(site.visits.lock().unwrap()[1..], [TOKEN_URL; 2]);
}

#[tokio::test]
async fn unfit_metadata_gets_no_credentials() {
    let with = |name: &str, value: Value| {
        let mut document = metadata("https://auth.test");
        document[name] = value;
        document.to_string()
    };
    let cases = [
        (with("issuer", "https://evil.test".into()), "for the issuer `https://evil.test`"),
        (
            with("issuer", "https://auth.test/other".into()),
            "`OAuthClient::builder` with the token URL",
        ),
        (with("issuer", Value::Null), "no `issuer`"),
        (with("token_endpoint", 7.into()), "no `token_endpoint`"),
        (with("token_endpoint", "http://auth.test/oauth/token".into()), "allow_cleartext"),
        (with("padding", "x".repeat(1 << 20).into()), "larger than the limit"),
        ("<html>".into(), "neither a JSON object"),
    ];
    for (document, problem) in cases {
        let site = Site::new(OPENID, document);
        let error = manager(site.client("https://auth.test")).token().await.unwrap_err();
        assert_says(&error, &["discovery failed", OPENID, problem]);
        assert_eq!(site.provider.token_requests(), 0);
    }
    let error = Site::new(OPENID, "").client("http://auth.test").build().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Cleartext);
}

#[tokio::test(start_paused = true)]
async fn it_is_tried_again_after_a_failure_and_keeps_the_deadline() {
    let site = Site::new(OPENID, metadata("https://auth.test"));
    let tokens = manager(site.client("https://auth.test"));
    site.document.lock().unwrap().0 = 503;
    assert_eq!(tokens.token().await.unwrap_err().kind(), ErrorKind::Unavailable);
    site.document.lock().unwrap().0 = 200;
    tokio::time::sleep(secs(2)).await;
    assert_eq!(tokens.token().await.unwrap().secret(), "at-1");

    let silent =
        service_fn(|_| std::future::pending::<Result<http::Response<String>, tower::BoxError>>());
    let error =
        manager(site.client("https://auth.test").transport(silent)).token().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Timeout);
}

#[tokio::test]
async fn a_missing_revocation_endpoint_matters_only_for_revoking_and_can_be_set() {
    let site =
        Site::new(OPENID, json!({ "issuer": "https://auth.test", "token_endpoint": TOKEN_URL }));
    let oauth = site.client("https://auth.test").build().unwrap();
    oauth.fetch().await.unwrap();
    assert_says(
        &oauth.revoke_token("at-1", TokenKind::Access).await.unwrap_err(),
        &["revocation_url"],
    );

    let oauth = site.client("https://auth.test").revocation_url("https://auth.test/oauth/revoke");
    oauth.build().unwrap().revoke_token("at-1", TokenKind::Access).await.unwrap();
    assert!(site.provider.state().access_tokens.is_empty());
}

#[tokio::test]
async fn an_mtls_client_prefers_the_aliases() {
    let site = Site::new(OPENID, metadata("https://auth.test"));
    site.provider.state().secret = None;
    manager(site.client("https://auth.test").mtls(ID)).token().await.unwrap();
    assert_eq!(site.visits.lock().unwrap()[1], "https://mtls.test/oauth/token");
}

#[cfg(feature = "jwt")]
#[tokio::test]
async fn an_assertion_for_an_endpoint_on_another_origin_names_the_issuer() {
    let key = tower_oauth::SigningKey::from_pem(crate::fixture::keys::p256_key().serialize_pem())
        .unwrap();
    let revocation_url = "https://auth.test/oauth/revoke";
    let cases = [
        ("https://auth.test/", [TOKEN_URL, revocation_url]),
        ("https://rogue.test/", ["https://rogue.test/"; 2]),
        ("https://auth.test:8443/", ["https://auth.test:8443/"; 2]),
    ];
    for (issuer, audiences) in cases {
        let site = Site::new(OPENID, metadata(issuer));
        site.provider.state().secret = None;
        let oauth = site.client(issuer.trim_end_matches('/')).private_key_jwt(ID, key.clone());
        let tokens = manager(oauth.assertion_type("client-authentication+jwt"));
        tokens.token().await.unwrap();
        tokens.revoke().await.unwrap();
        let state = site.provider.state();
        for (seen, audience) in
            [&state.token_requests[0], &state.revocations[0]].into_iter().zip(audiences)
        {
            let [header, claims] =
                crate::fixture::keys::parts(&seen.field("client_assertion").unwrap());
            assert_eq!([&header["typ"], &claims["aud"]], ["client-authentication+jwt", audience]);
        }
    }
}

#[tokio::test]
async fn a_revocation_endpoint_that_only_the_rfc_8414_document_names_is_found_when_it_is_needed() {
    let site = Site::new("/.well-known/oauth-authorization-server", metadata("https://auth.test"));
    let (openid, others) =
        (json!({ "issuer": "https://auth.test", "token_endpoint": TOKEN_URL }), site.clone());
    let transport = service_fn(move |request: Request<_>| {
        let (is_openid, openid) = (request.uri().path() == OPENID, openid.to_string());
        let answer = others.clone().handle(request);
        async move { if is_openid { Ok(reply(200, openid)) } else { answer.await } }
    });
    let tokens = manager(site.client("https://auth.test").transport(transport));
    tokens.token().await.unwrap();
    assert_eq!(*site.visits.lock().unwrap(), [TOKEN_URL]);

    site.document.lock().unwrap().0 = 503;
    assert_eq!(tokens.revoke().await.unwrap_err().kind(), ErrorKind::Unavailable);
    site.document.lock().unwrap().0 = 200;
    site.visits.lock().unwrap().clear();
    tokens.revoke().await.unwrap();
    assert_eq!(site.visits.lock().unwrap().len(), 3, "one document and two revocations");
    let state = site.provider.state();
    assert!(state.access_tokens.is_empty() && state.refresh_tokens.is_empty());
}
