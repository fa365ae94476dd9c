//! Which nonces are kept, and who gets them back.

use http::{HeaderMap, Method, StatusCode};
use serde_json::Value;
use tower_oauth::TokenSource;

use crate::fixture::{keys::parts, proofs::bound, *};

/// The nonce in a proof for `url`, after the API has handed out `nonce`.
async fn nonce_after(nonce: &str, url: &str) -> Value {
    let token = bound(&lenient()).build().unwrap().fetch().await.unwrap();
    let (binding, mut headers) = (token.dpop().unwrap(), HeaderMap::new());
    headers.insert("dpop-nonce", nonce.parse().unwrap());
    binding.note_response(&API.parse().unwrap(), StatusCode::OK, &headers);
    let proof = binding.proof(&Method::GET, &url.parse().unwrap()).unwrap();
    parts(proof.to_str().unwrap())[1]["nonce"].clone()
}

#[tokio::test]
async fn a_nonce_that_is_empty_or_over_4096_bytes_is_not_kept() {
    for (length, is_kept) in [(0, false), (4096, true), (4097, false)] {
        assert_eq!(nonce_after(&"n".repeat(length), API).await.is_string(), is_kept, "{length}");
    }
}

#[tokio::test]
async fn a_nonce_goes_back_only_to_its_own_origin() {
    assert_eq!(nonce_after("n", "https://API.test:443/a").await, "n");
    for other in ["https://other.test", "https://api.test:8443", "http://api.test"] {
        assert_eq!(nonce_after("n", other).await, Value::Null, "{other}");
    }
}
