//! Which of reqwest's requests get the token. Nothing here opens a socket.

use http::HeaderValue;
use tower_oauth::{Error, ErrorKind, OAuthLayer};

use crate::fixture::{
    reqwest_api::{Api, WAYS, Way, cold_and_warm, get_request},
    *,
};

async fn gets_token(way: Way, layer: &OAuthLayer, url: &str) -> Result<bool, ErrorKind> {
    let api = Api::default();
    if let Err(error) = api.call(way, layer, get_request(url)).await {
        assert!(api.attempts().is_empty(), "{way:?} {url}");
        return Err(Error::find_in(&*error).unwrap().kind());
    }
    Ok(api.authorizations() == ["Bearer at-1"])
}

#[tokio::test]
async fn a_reqwest_request_in_cleartext_is_refused_beyond_loopback_unless_allowed() {
    let remote = [
        "http://api.test/",
        "http://api.test:443/",
        "ws://api.test/",
        "http://localhost.test/",
        "http://127.0.0.1.test/",
        "http://localhost@api.test/",
    ];
    for (way, rig) in cold_and_warm().await {
        let allowing = rig.layer.clone().allow_cleartext();
        let pinned = rig.layer.clone().only_for("http://api.test").unwrap();
        assert_eq!(gets_token(way, &pinned, remote[0]).await, Err(ErrorKind::Cleartext), "{way:?}");
        for safe in ["http://localhost/", "http://127.8.9.10:1/", "http://[::1]/", API] {
            for url in remote {
                let result = gets_token(way, &rig.layer, url).await;
                assert_eq!(result, Err(ErrorKind::Cleartext), "{way:?} {url}");
            }
            assert_eq!(gets_token(way, &rig.layer, safe).await, Ok(true), "{way:?} {safe}");
        }
        for url in remote {
            assert_eq!(gets_token(way, &allowing, url).await, Ok(true), "{way:?} {url}");
        }
    }
}

#[tokio::test]
async fn a_reqwest_request_to_an_origin_outside_only_for_never_gets_the_token() {
    let others = [
        "http://api.test/",
        "http://api.test:443/",
        "wss://api.test/",
        "https://api.test:8443/",
        "https://api.test.evil.test/",
        "https://api.tes/",
        "https://sub.api.test/",
        "https://api.test@evil.test/",
        "https://evil.test/api.test",
    ];
    for (way, rig) in cold_and_warm().await {
        for layer in [rig.layer.clone(), rig.layer.allow_cleartext()] {
            let layer = layer.only_for(API).unwrap();
            for own in ["https://api.test/a?b", "https://API.TEST:443"] {
                // Twice each, since the layer remembers a destination.
                for url in others.into_iter().flat_map(|url| [url; 2]) {
                    assert_eq!(gets_token(way, &layer, url).await, Ok(false), "{way:?} {url}");
                }
                assert_eq!(gets_token(way, &layer, own).await, Ok(true), "{way:?} {own}");
            }
        }
    }
}

#[tokio::test]
async fn a_401_to_a_reqwest_request_that_got_no_token_is_not_retried_and_costs_none() {
    for way in WAYS {
        let mut own = HeaderValue::from_static("Basic own");
        own.set_sensitive(true);
        let mut with_own = get_request(API);
        with_own.headers_mut().insert("authorization", own);
        for (request, sent) in [(with_own, "Basic own"), (get_request("https://other.test"), "")] {
            let (rig, api) = (Rig::new(), Api::answering(&[401]));
            let layer = rig.layer.only_for(API).unwrap();
            assert_eq!(api.call(way, &layer, request).await.unwrap(), 401);
            assert_eq!(api.authorizations(), [sent], "{way:?}");
            assert_eq!(rig.provider.token_requests(), 0, "{way:?}");
        }
    }
}
