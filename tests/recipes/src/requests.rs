//! kube, octocrab and reqwest 0.12, each with a request that has a body.

use hyper_rustls::HttpsConnectorBuilder;
use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::{Api, PostParams};
use octocrab::Octocrab;
use serde_json::{Value, json};
use tower_oauth::{OAuthLayer, TokenManager};

use crate::{
    page,
    support::{Provider, check_expiry_and_refusal},
};

fn assert_every_body_was(provider: &Provider, expected: &Value) {
    let bodies = provider.take_bodies();
    assert!(!bodies.is_empty());
    for body in bodies {
        assert_eq!(&serde_json::from_slice::<Value>(&body).unwrap(), expected);
    }
}

async fn octocrab(provider: &Provider, tokens: TokenManager) -> Octocrab {
    #[expect(deprecated, reason = "ring is the only provider here, and it builds quickly")]
    let ring = rustls::crypto::ring::default_provider();
    let https = HttpsConnectorBuilder::new().with_provider_and_native_roots(ring).unwrap();
    let https = https.https_or_http().enable_http1();
    page::octocrab::client(OAuthLayer::new(tokens), https.build(), &provider.api().await).unwrap()
}

#[tokio::test]
async fn kube_sends_a_body_again_after_a_refusal() {
    let (provider, tokens) = Provider::start().await;
    let config = kube::Config::new(provider.api().await.parse().unwrap());
    let client = page::kube::client(OAuthLayer::new(tokens), config).unwrap();
    let maps = Api::<ConfigMap>::default_namespaced(client);
    let body = json!({ "apiVersion": "v1", "kind": "ConfigMap", "metadata": { "name": "limits" } });
    let map = serde_json::from_value(body.clone()).unwrap();

    let create = async || maps.create(&PostParams::default(), &map).await.is_ok();
    check_expiry_and_refusal(&provider, create).await;
    assert_every_body_was(&provider, &body);
}

#[tokio::test]
async fn octocrab_sends_a_body_again_after_a_refusal() {
    let (provider, tokens) = Provider::start().await;
    let client = octocrab(&provider, tokens).await;
    let body = json!({ "title": "A bug" });

    let post = async || client.post::<_, Value>("/repos/a/b/issues", Some(&body)).await.is_ok();
    check_expiry_and_refusal(&provider, post).await;
    assert_every_body_was(&provider, &body);
}

#[tokio::test]
async fn octocrab_gives_no_token_to_another_origin() {
    let (provider, tokens) = Provider::start().await;
    let client = octocrab(&provider, tokens).await;

    client._get(format!("{}/archive", provider.api().await)).await.unwrap();
    assert_eq!(provider.take_attempts(), ["no token refused"]);
}

#[tokio::test]
async fn reqwest_sends_a_body_again_after_a_refusal() {
    let (provider, tokens) = Provider::start().await;
    let url = provider.api().await;
    let client = page::reqwest_0_12::client(tokens).unwrap();
    let body = json!({ "item": 7 });

    let post = async || client.post(&url).body(body.to_string()).send().await.unwrap();
    check_expiry_and_refusal(&provider, async || post().await.status() == 200).await;
    assert_every_body_was(&provider, &body);
}

#[tokio::test]
async fn reqwest_gets_a_new_token_after_a_stream_is_refused() {
    let (provider, tokens) = Provider::start().await;
    let url = provider.api().await;
    tokens.token().await.unwrap();
    let client = page::reqwest_0_12::client(tokens).unwrap();

    provider.revoke_tokens();
    for status in [401, 200] {
        let stream = reqwest_0_12::Body::wrap("cannot be copied".to_owned());
        assert_eq!(client.post(&url).body(stream).send().await.unwrap().status(), status);
    }
    assert_eq!(provider.take_attempts(), ["token-1 refused", "token-2 accepted"]);
}
