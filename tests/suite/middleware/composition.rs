//! Other tower layers above and below ours, each through a cold start and a forced 401.

use std::{fmt::Debug, future::Ready, sync::Arc};

use bytes::Bytes;
use futures_util::future::join_all;
use http::{Request, Response};
use http_body::Body;
use http_body_util::Full;
use tokio::sync::Semaphore;
use tower::{
    BoxError, Layer, Service, ServiceBuilder, ServiceExt,
    buffer::BufferLayer,
    limit::{ConcurrencyLimitLayer, RateLimitLayer},
    load_shed::{LoadShedLayer, error::Overloaded},
    retry::{Policy, RetryLayer},
    service_fn,
    timeout::{TimeoutLayer, error::Elapsed},
    util::BoxCloneSyncService,
};
use tower_http::{
    decompression::DecompressionLayer,
    trace::{DefaultMakeSpan, TraceLayer},
};

use crate::fixture::{logs::Log, *};

type Req = Request<Full<Bytes>>;

async fn exercise<S, B>(rig: &Rig, client: S)
where
    S: Service<Req, Response = Response<B>, Error: Debug> + Clone,
    B: Body<Error: Debug>,
{
    rig.provider.state().latency = millis(20);
    for fetches in [1, 2] {
        let calls = (0..8).map(|n| {
            let call = client.clone().oneshot(post(format!("{API}/echo"), Full::from(vec![n])));
            async move { assert_eq!(body_of(call.await.unwrap()).await, vec![n]) }
        });
        finishes(join_all(calls)).await;
        assert_eq!(rig.provider.token_requests(), fetches);
        rig.provider.revoke_access_tokens();
    }
}

macro_rules! above_and_below {
    ($($name:ident: $layer:expr;)*) => {$(
        #[tokio::test(start_paused = true)]
        async fn $name() {
            let log = Log::capture();
            let rig = Rig::new();
            exercise(&rig, $layer.layer(rig.client())).await;
            let rig = Rig::new();
            exercise(&rig, rig.layer.layer($layer.layer(rig.provider.in_process()))).await;
            assert!(log.text().contains("got a token") && !log.text().contains("at-"), "{}", log.text());
        }
    )*};
}

above_and_below! {
    buffer: BufferLayer::<Req>::new(1);
    concurrency_limit: ConcurrencyLimitLayer::new(1);
    // A rate limit is not `Clone`, so it needs a buffer on top.
    rate_limit: (BufferLayer::<Req>::new(1), RateLimitLayer::new(1, millis(100)));
    timeout: TimeoutLayer::new(secs(1));
    load_shed: LoadShedLayer::new();
    retry: RetryLayer::new(OnceAfterAnError(true));
    boxed: BoxCloneSyncService::<Req, _, _>::layer();
    trace: TraceLayer::new_for_http().make_span_with(DefaultMakeSpan::new().include_headers(true));
    decompression: DecompressionLayer::new();
}

#[derive(Clone)]
struct OnceAfterAnError(bool);

impl<Res, E> Policy<Req, Res, E> for OnceAfterAnError {
    type Future = Ready<()>;

    fn retry(&mut self, _: &mut Req, result: &mut Result<Res, E>) -> Option<Ready<()>> {
        (result.is_err() && std::mem::take(&mut self.0)).then(|| std::future::ready(()))
    }

    fn clone_request(&mut self, request: &Req) -> Option<Req> {
        Some(request.clone())
    }
}

#[tokio::test(start_paused = true)]
async fn a_permit_that_lives_in_the_response_is_freed_for_the_retry() {
    let (rig, permits) = (Rig::stale().await, Arc::new(Semaphore::new(1)));
    let api = service_fn(|request: Req| async {
        let permit = Arc::new(permits.clone().acquire_owned().await?);
        let mut response = rig.provider.clone().handle(request).await?;
        response.extensions_mut().insert(permit);
        Ok::<_, BoxError>(response)
    });
    assert_eq!(finishes(rig.layer.layer(api).oneshot(get(API))).await.unwrap().status(), 200);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_is_not_sent_gives_its_permit_back() {
    let rig = Rig::new();
    let stack = ServiceBuilder::new().layer(&rig.layer).concurrency_limit(1);
    let mut client = stack.service(rig.provider.in_process());
    client.ready().await.unwrap().call(get("http://api.test/")).await.unwrap_err();
    assert_eq!(finishes(client.clone().oneshot(get(API))).await.unwrap().status(), 200);
}

#[tokio::test(start_paused = true)]
async fn a_retry_above_gets_the_current_token_and_one_below_repeats_the_attempt() {
    let (rig, sent) = (Rig::stale().await, std::sync::Mutex::new(Vec::new()));
    let every_other_fails = service_fn(|request: Req| async {
        let is_odd = {
            let mut sent = sent.lock().unwrap();
            sent.push(bearer(request.headers()).unwrap().to_owned());
            sent.len() % 2 == 1
        };
        if is_odd { Err("reset".into()) } else { rig.provider.clone().handle(request).await }
    });
    let retry = RetryLayer::new(OnceAfterAnError(true));
    let below = rig.layer.layer(retry.layer(every_other_fails));
    assert_eq!(below.oneshot(get(API)).await.unwrap().status(), 200);

    let invalidating = every_other_fails.map_err(|error: BoxError| {
        rig.tokens.invalidate();
        error
    });
    assert_eq!(
        retry.layer(rig.layer.layer(invalidating)).oneshot(get(API)).await.unwrap().status(),
        200
    );
    assert_eq!(*sent.lock().unwrap(), ["at-1", "at-1", "at-2", "at-2", "at-2", "at-3"]);
}

#[tokio::test(start_paused = true)]
async fn a_timeout_above_ends_the_wait_and_not_the_fetch_and_one_below_ends_an_attempt() {
    let (rig, timeout) = (Rig::new(), TimeoutLayer::new(secs(2)));
    rig.provider.state().latency = secs(3);
    let above = timeout.layer(rig.client());
    assert!(above.clone().oneshot(get(API)).await.unwrap_err().is::<Elapsed>());
    assert_eq!(body_of(above.oneshot(get(API)).await.unwrap()).await, "at-1");

    let silent = service_fn(|_: Req| std::future::pending::<Result<Response<()>, BoxError>>());
    assert!(
        rig.layer.layer(timeout.layer(silent)).oneshot(get(API)).await.unwrap_err().is::<Elapsed>()
    );
    assert_eq!(rig.provider.token_requests(), 1);
}

#[tokio::test(start_paused = true)]
async fn load_is_shed_above_and_below() {
    let rig = Rig::new();
    rig.provider.state().latency = secs(1);
    let shedding = ServiceBuilder::new().load_shed().concurrency_limit(2);
    let slow = service_fn(|_: Req| async {
        tokio::time::sleep(secs(1)).await;
        Ok::<_, BoxError>(reply(200, ""))
    });
    let above = BoxCloneSyncService::new(shedding.service(rig.layer.layer(slow)));
    let below = BoxCloneSyncService::new(rig.layer.layer(shedding.service(slow)));
    for client in [above, below] {
        rig.tokens.invalidate();
        let results = join_all((0..5).map(|_| client.clone().oneshot(get(API)))).await;
        let is_shed = |result: &&Result<_, BoxError>| {
            result.as_ref().is_err_and(|error| error.is::<Overloaded>())
        };
        assert_eq!(results.iter().filter(is_shed).count(), 3);
        assert_eq!(results.iter().flatten().count(), 2);
    }
}

/// The compiler is the judge here. The check of the released API misses a changed condition on
/// `Send` or `Sync`.
#[test]
fn the_service_is_send_or_sync_whenever_the_inner_one_is() {
    fn send<S: Send>(service: tower_oauth::OAuthService<S>) -> impl Send {
        service
    }
    fn sync<S: Sync>(service: tower_oauth::OAuthService<S>) -> impl Sync {
        service
    }
    let _ = (send::<std::cell::Cell<u8>>, sync::<std::sync::MutexGuard<'static, u8>>);
}
