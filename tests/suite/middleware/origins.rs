//! Where the token goes. Nothing here opens a socket.

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::Request;
use http_body_util::Full;
use tower::{BoxError, Layer, ServiceBuilder, ServiceExt, service_fn};
use tower_http::follow_redirect::FollowRedirectLayer;
use tower_oauth::{Error, ErrorKind, OAuthLayer};

use crate::fixture::*;

async fn gets_token(layer: &OAuthLayer, url: &str) -> Result<bool, Error> {
    let api = service_fn(|request: Request<Full<Bytes>>| async move {
        Ok::<_, BoxError>(reply(if bearer(request.headers()).is_some() { 200 } else { 401 }, ""))
    });
    Ok(layer.layer(api).oneshot(get(url)).await.map_err(ours)?.status() == 200)
}

#[tokio::test]
async fn only_for_compares_scheme_host_and_port() {
    let rig = Rig::new();
    let layer =
        rig.layer.only_for("HTTPS://Api.Test:443/").unwrap().only_for("http://[::1]:81").unwrap();
    let others = [
        "http://api.test/",
        "http://api.test:443/",
        "https://api.test:8443/",
        "https://api.test.evil.test/",
        "https://sub.api.test/",
        "https://api.test@evil.test/",
        "https://evil.test/api.test",
        "http://[::1]/",
    ];
    for url in others {
        assert!(!gets_token(&layer, url).await.unwrap(), "{url}");
    }
    assert_eq!(rig.provider.token_requests(), 0);
    for url in ["https://api.test/a?b", "https://API.TEST:443", "http://[::1]:81/"] {
        assert!(gets_token(&layer, url).await.unwrap(), "{url}");
    }
    assert!(!gets_token(&layer, others[0]).await.unwrap());
    assert_eq!(rig.tokens.stats().refused_tokens, 0);
}

#[tokio::test]
async fn a_layer_that_is_pinned_after_use_forgets_where_it_has_been() {
    let layer = Rig::new().layer;
    assert!(gets_token(&layer, "http://localhost/").await.unwrap());
    assert!(!gets_token(&layer.only_for(API).unwrap(), "http://localhost/").await.unwrap());
}

#[test]
fn only_for_takes_nothing_but_an_origin() {
    for (origin, problem) in
        [("api.test", "https://"), ("https://api.test/v1", "pass just `https://api.test`")]
    {
        assert_says(&Rig::new().layer.only_for(origin).unwrap_err(), &[problem]);
    }
}

#[cfg(feature = "rustls")]
#[tokio::test]
async fn the_knowde_layer_is_pinned() {
    let layer = tower_oauth::knowde::layer(ID, SECRET).unwrap();
    assert_says(&format!("{layer:?}"), &[r#"only_for: ["https://developer-api.knowde.com"]"#]);
}

#[tokio::test]
async fn cleartext_is_refused_beyond_loopback_unless_allowed() {
    let rig = Rig::new();
    for url in ["http://api.test/", "HTTP://127.0.0.1.test/", "ws://api.test/", "api.test:80"] {
        let error = gets_token(&rig.layer, url).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Cleartext, "{url}");
        assert_says(&error, &["OAuthLayer::allow_cleartext"]);
    }
    assert_eq!(rig.provider.token_requests(), 0);
    for url in ["http://localhost:1/", "http://127.8.9.10/", "http://[::1]/"] {
        assert!(gets_token(&rig.layer, url).await.unwrap(), "{url}");
    }
    assert!(gets_token(&rig.layer.allow_cleartext(), "http://api.test/").await.unwrap());
}

#[tokio::test]
async fn a_bare_path_gets_the_token_unless_the_layer_is_pinned() {
    let layer = Rig::new().layer;
    assert!(gets_token(&layer, "/path").await.unwrap());
    let error = gets_token(&layer.only_for(API).unwrap(), "/path").await.unwrap_err();
    assert_says(&error, &["only_for", "with_origin"]);
}

#[tokio::test]
async fn a_redirect_never_takes_a_pinned_token_to_a_second_origin() {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let web = service_fn(|request: Request<Full<Bytes>>| {
        let url = request.uri().to_string();
        seen.lock().unwrap().push((url.clone(), bearer(request.headers()).is_some()));
        let mut response = reply(if url.ends_with("/end") { 200 } else { 302 }, "");
        let next = if url.starts_with(API) { "https://other.test/hop" } else { "/end" };
        response.headers_mut().insert("location", next.parse().unwrap());
        async { Ok::<_, BoxError>(response) }
    });
    let (layer, redirects) = (Rig::new().layer.only_for(API).unwrap(), FollowRedirectLayer::new());
    let above = ServiceBuilder::new().layer(&redirects).layer(&layer).service(web);
    let below = ServiceBuilder::new().layer(&layer).layer(&redirects).service(web);
    assert_eq!(above.oneshot(get(API)).await.unwrap().status(), 200);
    assert_eq!(below.oneshot(get(API)).await.unwrap().status(), 200);

    let hops = [
        ("https://api.test/", true),
        ("https://other.test/hop", false),
        ("https://other.test/end", false),
    ];
    let hops = hops.map(|(url, has_token)| (url.to_owned(), has_token));
    assert_eq!(*seen.lock().unwrap(), [hops.clone(), hops].concat());
}

#[test]
fn only_for_refuses_a_url_with_a_query_or_anything_else_after_its_origin() {
    for rest in ["?a=b", "/?a=b", "?", "/?", "/a", "//", "/.", ":8443/a"] {
        let error = Rig::new().layer.only_for(format!("{API}{rest}")).expect_err(rest);
        assert_says(&error, &["path or query"]);
    }
    for rest in ["", "/", ":443", ":443/", "/\r\n", " "] {
        let layer = Rig::new().layer.only_for(format!("{API}{rest}")).expect(rest);
        assert_says(&format!("{layer:?}"), &[r#"["https://api.test"]"#]);
    }
}

#[tokio::test]
async fn a_port_may_be_left_out_only_if_it_is_the_default_of_its_own_scheme() {
    let cases = [
        ("https://api.test", "https://api.test:443/", true),
        ("http://api.test:80", "http://api.test/", true),
        ("https://api.test", "https://api.test:80/", false),
        ("http://api.test", "http://api.test:443/", false),
        ("https://api.test:80", "https://api.test/", false),
    ];
    for (origin, url, is_same) in cases {
        let layer = Rig::new().layer.allow_cleartext().only_for(origin).unwrap();
        assert_eq!(gets_token(&layer, url).await.unwrap(), is_same, "{url} for {origin}");
    }
}

#[tokio::test]
async fn the_layer_and_the_client_agree_on_which_hosts_are_loopback() {
    let loopback = ["LocalHost", "127.0.0.1", "127.255.255.254", "[::1]", "[::ffff:127.0.0.1]"];
    let others = [
        "localhost.test",
        "notlocalhost",
        "127.0.0.1.test",
        "128.0.0.1",
        "0.0.0.0",
        "[::]",
        "[::2]",
        "[::ffff:192.0.2.1]",
    ];
    for host in loopback.into_iter().chain(others) {
        let url = format!("http://{host}:8080/");
        let expected = others.contains(&host).then_some(ErrorKind::Cleartext);
        let sent = gets_token(&Rig::new().layer, &url).await;
        let built = OAuthLayer::client_credentials(&url, ID, SECRET);
        assert_eq!([sent.err(), built.err()].map(|it| Some(it?.kind())), [expected; 2], "{host}");
    }
}
