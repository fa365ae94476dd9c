//! No URL of the server may be cleartext, whether it is set or discovered. No request opens a socket.

use std::sync::{Arc, Mutex};

use serde_json::json;
use tower_oauth::{ErrorKind, OAuthClient, OAuthClientBuilder};

use crate::fixture::{
    steps::{Step, answer, discovering, served_by},
    *,
};

#[test]
fn every_url_that_is_set_in_cleartext_is_refused_unless_allowed() {
    let builders: [fn(&str) -> OAuthClientBuilder; 7] = [
        |url| OAuthClient::builder(url).credentials(ID, SECRET),
        |url| OAuthClient::discover(url).credentials(ID, SECRET),
        |url| oauth(&lenient()).revocation_url(url),
        |url| discovering().revocation_url(url),
        |url| oauth(&lenient()).device_authorization_url(url),
        |url| oauth(&lenient()).authorization_url(url),
        |url| tower_oauth::knowde::client(url, ID, SECRET),
    ];
    for (index, builder) in builders.into_iter().enumerate() {
        let builder = |url| builder(url).transport(lenient().in_process());
        for url in ["http://auth.test/a", "HTTP://localhost.test/", "http://127.0.0.1.test/"] {
            let kind = builder(url).build().map(drop).map_err(|error| error.kind());
            assert_eq!(kind, Err(ErrorKind::Cleartext), "builder {index} with {url}");
            builder(url).allow_cleartext().build().unwrap();
        }
        builder("http://[::1]:1/a").build().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn every_discovered_url_in_cleartext_is_refused_unless_allowed() {
    let endpoints = [
        (Step::Grant, "token_endpoint", "token"),
        (Step::Revocation, "revocation_endpoint", "revoke"),
        (Step::DeviceCodes, "device_authorization_endpoint", "device"),
        (Step::BrowserCode, "authorization_endpoint", "authorize"),
    ];
    for (step, name, path) in endpoints {
        for is_alias in [false, true] {
            let (mut metadata, url) =
                (Step::Metadata.document(), format!("http://auth.test/{path}"));
            if is_alias {
                metadata["mtls_endpoint_aliases"] = json!({ name: url });
            } else {
                metadata[name] = url.into();
            }
            let oauth = || if is_alias { discovering().mtls(ID) } else { discovering() };
            let posts = Arc::new(Mutex::new(0));
            let client = |oauth| {
                let (metadata, posts) = (metadata.clone(), posts.clone());
                served_by(oauth, move |asked| {
                    if asked.step == Step::Metadata {
                        return answer(200, &metadata);
                    }
                    *posts.lock().unwrap() += 1;
                    answer(200, asked.step.document())
                })
            };
            let kind = step.take(&client(oauth())).await.map_err(|error| error.kind());
            assert_eq!((kind, *posts.lock().unwrap()), (Err(ErrorKind::Cleartext), 0), "{name}");
            step.take(&client(oauth().allow_cleartext())).await.unwrap();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_cleartext_revocation_url_in_the_second_document_gets_no_token() {
    let oauth = served_by(discovering(), |asked| {
        assert_eq!(asked.step, Step::Metadata);
        let is_second = !asked.head.uri.path().contains("openid");
        let mut metadata = Step::Metadata.document();
        metadata["revocation_endpoint"] = json!(is_second.then_some("http://auth.test/revoke"));
        answer(200, metadata)
    });
    Step::Revocation.take(&oauth).await.unwrap_err();
}
