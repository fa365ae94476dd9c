//! A second attempt through reqwest is the same request, whole, or is not sent.

use http::{HeaderValue, Version};
use reqwest::{Body, Request};
use tokio::time::Instant;
use tower::BoxError;

use crate::fixture::{
    reqwest_api::{Api, Contents, Private, WAYS, Way, cold_and_warm, get_request},
    *,
};

const BOTH_TOKENS: [&str; 2] = ["Bearer at-1", "Bearer at-2"];

fn elaborate(body: Option<Body>) -> Request {
    let mut cookie = HeaderValue::from_bytes(b"caf\xe9").unwrap();
    cookie.set_sensitive(true);
    let request = http::Request::builder()
        .method("PURGE")
        .uri(API)
        .version(Version::HTTP_2)
        .header("x-tag", "one")
        .header("cookie", cookie)
        .header("x-tag", "")
        .header("x-long", "x".repeat(5000))
        .extension(Private(7));
    let mut request = Request::try_from(request.body("").unwrap()).unwrap();
    *request.url_mut() = "https://api.test:8443/a%20b?c=d&e#f".parse().unwrap();
    *request.timeout_mut() = Some(secs(10));
    *request.body_mut() = body;
    request
}

fn streamed() -> Body {
    Body::wrap(stream::<BoxError>([data("ab"), data("cd")]))
}

#[tokio::test(start_paused = true)]
async fn both_attempts_through_reqwest_are_the_same_request_and_a_second_401_comes_back() {
    let requests: [fn() -> Request; 5] = [
        || get_request(API),
        || elaborate(None),
        || elaborate(Some("".into())),
        || elaborate(Some("payload".into())),
        || elaborate(Some(streamed())),
    ];
    for request in requests {
        let expected = Contents::of(request()).await;
        for (way, rig) in cold_and_warm().await {
            let api = Api::answering(&[401, 401]);
            assert_eq!(api.call(way, &rig.layer, request()).await.unwrap(), 401);
            assert_eq!(api.authorizations(), BOTH_TOKENS, "{way:?}");
            assert_eq!(api.attempts(), [expected.clone(), expected.clone()], "{way:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_retry_through_reqwest_has_nothing_of_an_earlier_request() {
    for (way, rig) in cold_and_warm().await {
        let api = Api::answering(&[200, 401]);
        api.call(way, &rig.layer, elaborate(Some("payload".into()))).await.unwrap();
        assert_eq!(api.call(way, &rig.layer, get_request(API)).await.unwrap(), 200);
        let expected = Contents::of(get_request(API)).await;
        assert_eq!(api.attempts()[1..], [expected.clone(), expected], "{way:?}");
    }
}

#[tokio::test]
async fn the_rest_of_the_chain_has_the_callers_extensions_in_both_attempts() {
    let api = Api::answering(&[401]);
    api.behind(Rig::new().layer).get(API).with_extension(Private(7)).send().await.unwrap();
    assert_eq!(api.chain_extensions(), [Some(Private(7)), Some(Private(7))]);
}

#[tokio::test(start_paused = true)]
async fn the_replay_limit_holds_for_reqwests_streams_and_not_for_a_body_in_memory() {
    let cases: [(fn() -> Body, _, _); 3] =
        [(streamed, 4, 200), (streamed, 3, 401), (|| "abcd".into(), 0, 200)];
    for (body, limit, status) in cases {
        let expected = Contents::of(elaborate(Some(body()))).await;
        for (way, rig) in cold_and_warm().await {
            let (api, layer) = (Api::answering(&[401]), rig.layer.replay_limit(limit));
            let answered = api.call(way, &layer, elaborate(Some(body()))).await.unwrap();
            assert_eq!(answered, status, "{way:?} with a limit of {limit}");
            assert!(api.attempts().iter().all(|attempt| *attempt == expected));
            assert_eq!(rig.tokens.token().await.unwrap().secret(), "at-2");
        }
    }
}

#[tokio::test]
async fn refused_when_decides_what_is_retried_through_reqwest() {
    for (status, attempts) in [(403, 2), (401, 1)] {
        for (way, rig) in cold_and_warm().await {
            let api = Api::answering(&[status]);
            let layer = rig.layer.refused_when(|status, _| status == 403);
            api.call(way, &layer, get_request(API)).await.unwrap();
            assert_eq!(api.authorizations(), BOTH_TOKENS[..attempts], "{way:?} {status}");
        }
    }
}

#[tokio::test]
async fn a_middleware_without_retry_sends_once_and_still_gives_the_token_up() {
    let api = Api::answering(&[401]);
    let client = api.behind(Rig::new().layer.without_retry());
    for status in [401, 200] {
        assert_eq!(client.get(API).send().await.unwrap().status(), status);
    }
    assert_eq!(api.authorizations(), BOTH_TOKENS);
}

#[tokio::test(start_paused = true)]
async fn each_attempt_through_reqwest_gets_what_is_left_of_the_timeout() {
    for (way, rig) in cold_and_warm().await {
        let is_warm = rig.provider.token_requests() == 1;
        rig.provider.state().latency = secs(3);
        let api = Api::answering(&[401]);
        api.call(way, &rig.layer, elaborate(None)).await.unwrap();
        let timeouts: Vec<_> = api.attempts().iter().map(|it| it.timeout.unwrap()).collect();
        assert_eq!(timeouts, if is_warm { [10, 7] } else { [7, 4] }.map(secs), "{way:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_timeout_that_ends_the_wait_for_a_token_or_its_replacement_is_reqwests_own() {
    for (way, rig) in cold_and_warm().await {
        rig.provider.state().latency = secs(3);
        let (mut request, start) = (get_request(API), Instant::now());
        *request.timeout_mut() = Some(secs(1));
        let error = Api::answering(&[401]).call(way, &rig.layer, request).await.unwrap_err();
        let error = match way {
            Way::Service => *error.downcast::<reqwest::Error>().unwrap(),
            Way::Middleware => match *error.downcast().unwrap() {
                reqwest_middleware::Error::Reqwest(error) => error,
                other => panic!("{other:?}"),
            },
        };
        assert!(error.is_timeout() && start.elapsed() == secs(1), "{way:?} {error:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_replacement_that_is_refused_sends_no_second_attempt_through_reqwest() {
    for way in WAYS {
        let (rig, api) = (Rig::stale().await, Api::answering(&[401]));
        rig.provider.state().secret = Some("another".into());
        let error = api.call(way, &rig.layer, get_request(API)).await.unwrap_err();
        let kind = tower_oauth::Error::find_in(&*error).unwrap().kind();
        assert_eq!((kind, api.attempts().len()), (tower_oauth::ErrorKind::Rejected, 1), "{way:?}");
    }
}
