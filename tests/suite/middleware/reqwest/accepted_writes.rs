//! A write that the API has accepted and redirected is not sent again, whatever the redirect's target
//! answers.

use std::sync::{Arc, Mutex};

use http::Method;
use reqwest::{Client, Request};
use reqwest_middleware::ClientBuilder;
use tower::{Layer, ServiceExt};
use tower_oauth::OAuthLayer;

use crate::fixture::{
    apis::redirect,
    reqwest_api::{Way, cold_and_warm, plain, send},
    *,
};

/// An API that redirects `/STATUS/REST` to `/REST` with that status, and gives `answers` in turn at
/// `/`, and then 200. Each answer is a status and its headers.
struct Shop {
    server: Server,
    /// The path and the `Authorization` of each request.
    seen: Arc<Mutex<Vec<(String, String)>>>,
}

type Reply = (u16, &'static [(&'static str, &'static str)]);

const BARE_401: Reply = (401, &[]);

impl Shop {
    async fn answering(answers: &[Reply]) -> Self {
        let seen = Arc::new(Mutex::new(Vec::new()));
        let (noted, answers) = (seen.clone(), answers.to_vec());
        let server = Server::start(move |request| {
            let (path, mut seen) = (request.uri().path(), noted.lock().unwrap());
            let response = match path[1..].split_once('/') {
                Some((status, rest)) => redirect(status.parse().unwrap(), &format!("/{rest}")),
                None => {
                    let answered = seen.iter().filter(|(path, _)| path == "/").count();
                    let &(status, headers) = answers.get(answered).unwrap_or(&(200, &[]));
                    let mut response = reply(status, "");
                    for &(name, value) in headers {
                        response.headers_mut().insert(name, value.parse().unwrap());
                    }
                    response
                }
            };
            let token = request.headers()["authorization"].to_str().unwrap();
            seen.push((path.to_owned(), token.to_owned()));
            async { Ok(response) }
        })
        .await;
        Self { server, seen }
    }

    fn request(&self, client: &Client, method: Method, path: &str) -> Request {
        client.request(method, self.server.url(path)).body("an order").build().unwrap()
    }

    /// The `Authorization` of each request for `path`.
    fn tokens_at(&self, path: &str) -> Vec<String> {
        let seen = self.seen.lock().unwrap();
        seen.iter().filter(|(at, _)| at == path).map(|(_, token)| token.clone()).collect()
    }
}

/// Each method and chain of redirects, and whether a 401 at the end of the chain is retried.
const CHAINS: [(Method, &str, bool); 15] = [
    (Method::POST, "/301/", false),
    (Method::POST, "/302/", false),
    (Method::POST, "/303/", false),
    (Method::POST, "/307/302/", false),
    (Method::POST, "/303/307/", false),
    (Method::DELETE, "/303/", false),
    (Method::PUT, "/303/301/", false),
    (Method::PATCH, "/301/303/", false),
    (Method::POST, "/307/", true),
    (Method::POST, "/308/", true),
    (Method::PATCH, "/301/", true),
    (Method::DELETE, "/302/", true),
    (Method::GET, "/302/", true),
    (Method::GET, "/303/", true),
    (Method::HEAD, "/303/", true),
];

#[tokio::test]
async fn a_request_is_not_retried_once_a_redirect_has_turned_it_into_a_get() {
    let client = plain();
    for (method, path, is_retried) in CHAINS {
        for (way, rig) in cold_and_warm().await {
            let shop = Shop::answering(&[BARE_401]).await;
            let call =
                || send(way, &rig.layer, &client, shop.request(&client, method.clone(), path));
            let case = format!("{method} {path} {way:?}");
            if !is_retried {
                assert_eq!(call().await.status(), 401, "{case}");
                assert_eq!(shop.tokens_at(path), ["Bearer at-1"], "{case}");
                assert_eq!(rig.provider.token_requests(), 1, "{case} waited for a new token");
            }
            assert_eq!(call().await.status(), 200, "{case}");
            assert_eq!(shop.tokens_at(path), ["Bearer at-1", "Bearer at-2"], "{case}");
        }
    }
}

#[tokio::test]
async fn one_calls_redirect_costs_no_other_call_its_retry() {
    let client = plain();
    for (way, rig) in cold_and_warm().await {
        let (accepting, refusing) =
            (Shop::answering(&[]).await, Shop::answering(&[BARE_401]).await);
        // This leaves a note of a 303 on the thread, from outside any layer.
        client.post(accepting.server.url("/303/")).bearer_auth("own").send().await.unwrap();
        let [redirected, refused] = [(&accepting, "/303/"), (&refusing, "/307/307/")]
            .map(|(shop, path)| shop.request(&client, Method::POST, path))
            .map(|request| send(way, &rig.layer, &client, request));
        let (redirected, refused) = tokio::join!(redirected, refused);
        assert_eq!([redirected.status(), refused.status()], [200, 200], "{way:?}");
    }
}

#[tokio::test]
async fn a_layer_sees_the_redirect_through_another_layer_above_or_below_it() {
    let client = plain();
    for is_above in [true, false] {
        for (way, rig) in cold_and_warm().await {
            let other = Rig::new().layer.only_for("https://other.test").unwrap();
            let [above, below]: [OAuthLayer; 2] =
                if is_above { [rig.layer, other] } else { [other, rig.layer] };
            let shop = Shop::answering(&[BARE_401]).await;
            let request = shop.request(&client, Method::POST, "/303/");
            let response = match way {
                Way::Service => {
                    above.layer(below.layer(client.clone())).oneshot(request).await.unwrap()
                }
                Way::Middleware => {
                    let chain = ClientBuilder::new(client.clone()).with(above).with(below);
                    chain.build().execute(request).await.unwrap()
                }
            };
            assert_eq!(response.status(), 401, "{way:?}, above: {is_above}");
            assert_eq!(shop.tokens_at("/303/").len(), 1, "{way:?}, above: {is_above}");
        }
    }
}

/// Both layers watch the same poll only if the upper one's token is gone when the lower one looks.
#[tokio::test]
async fn two_layers_that_both_add_a_token_both_see_the_redirect() {
    let (client, shop) = (plain(), Shop::answering(&[BARE_401]).await);
    let stack = tower::ServiceBuilder::new()
        .layer(Rig::new().layer)
        .map_request(|mut request: Request| {
            request.headers_mut().remove("authorization");
            request
        })
        .layer(Rig::new().layer)
        .service(client.clone());
    let response = stack.oneshot(shop.request(&client, Method::POST, "/303/")).await.unwrap();
    assert_eq!((response.status().as_u16(), shop.tokens_at("/303/").len()), (401, 1));
}

#[cfg(feature = "dpop")]
#[tokio::test]
async fn with_dpop_an_accepted_write_is_not_repeated_for_a_new_proof_either() {
    use crate::fixture::reqwest_api::WAYS;

    const NONCE: (&str, &str) = ("dpop-nonce", "new");
    const WANTS_NONCE: Reply = (401, &[("www-authenticate", "DPoP error=use_dpop_nonce"), NONCE]);
    const BAD_PROOF: Reply = (401, &[("www-authenticate", "DPoP error=invalid_dpop_proof")]);
    const BAD_TOKEN: Reply = (401, &[("www-authenticate", "DPoP error=invalid_token")]);

    let client = plain();
    let cases = [(WANTS_NONCE, "DPoP at-1"), (BAD_PROOF, "DPoP at-1"), (BAD_TOKEN, "DPoP at-2")];
    for (answer, next_token) in cases {
        for (way, is_warm) in WAYS.into_iter().flat_map(|way| [(way, false), (way, true)]) {
            let layer = OAuthLayer::new(manager(crate::fixture::proofs::bound(&lenient())));
            if is_warm {
                layer.tokens().token().await.unwrap();
            }
            let shop = Shop::answering(&[answer]).await;
            for status in [401, 200] {
                let request = shop.request(&client, Method::POST, "/303/");
                let response = send(way, &layer, &client, request).await;
                assert_eq!(response.status(), status, "{way:?} {answer:?}");
            }
            assert_eq!(shop.tokens_at("/303/"), ["DPoP at-1", next_token], "{way:?} {answer:?}");

            let moved = Shop::answering(&[WANTS_NONCE]).await;
            let request = moved.request(&client, Method::POST, "/307/");
            assert_eq!(send(way, &layer, &client, request).await.status(), 200, "{way:?}");
        }
    }
}
