//! Whichever part fails, a tonic caller gets a `Status` with a fitting code.

use tonic::{Code, Request, Status};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tower::Layer;
use tower_oauth::{Error, ErrorKind, OAuthLayer, TokenManager, replay::Auto, source_fn};

use crate::fixture::*;

/// Makes a call that has the key 7 and a timeout of a second, and that fails before it is sent.
async fn failure<T>(layer: OAuthLayer<Auto, T>) -> Status {
    let mut request = Request::new(HealthCheckRequest::default());
    request.extensions_mut().insert(7u32);
    request.set_timeout(secs(1));
    let mut client = HealthClient::new(layer.layer(Provider::new().in_process()));
    client.check(request).await.unwrap_err()
}

const CODES: [(ErrorKind, Code); 9] = [
    (ErrorKind::Rejected, Code::Unauthenticated),
    (ErrorKind::SignInRequired, Code::Unauthenticated),
    (ErrorKind::SecretUnavailable, Code::Unauthenticated),
    (ErrorKind::Config, Code::FailedPrecondition),
    (ErrorKind::Cleartext, Code::FailedPrecondition),
    (ErrorKind::Unsupported, Code::FailedPrecondition),
    (ErrorKind::RateLimited, Code::Unavailable),
    (ErrorKind::InvalidReply, Code::Unavailable),
    (ErrorKind::Store, Code::Unavailable),
];

#[tokio::test(start_paused = true)]
async fn each_kind_of_error_from_a_source_has_its_grpc_code() {
    for (kind, code) in CODES {
        let source = source_fn(move || async move { Err(Error::new(kind, "why")) });
        assert_eq!(failure(OAuthLayer::new(TokenManager::new(source))).await.code(), code);
    }
}

#[cfg(feature = "dpop")]
#[tokio::test(start_paused = true)]
async fn a_proof_that_lacks_the_clients_origin_has_a_grpc_code() {
    let status = failure(OAuthLayer::new(manager(proofs::bound(&lenient())))).await;
    assert_eq!(status.code(), Code::FailedPrecondition);
    assert_says(&status.message(), &["with_origin"]);
}

#[cfg(feature = "pool")]
mod pooled {
    use std::future::{pending, ready};

    use tower_oauth::TokenPool;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_error_of_a_pools_factory_has_a_grpc_code() {
        for (kind, code) in CODES {
            let pool = TokenPool::builder(move |_: u32| ready(Err(Error::new(kind, "no tenant"))));
            let layer = OAuthLayer::pooled(pool.build());
            // The second call gets the error that the pool has kept.
            for _ in 0..2 {
                let status = failure(layer.clone()).await;
                assert_eq!(status.code(), code);
                assert_says(&status.message(), &["factory failed", "no tenant"]);
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_call_without_the_pools_key_has_a_grpc_code() {
        let pool = TokenPool::builder(|_: String| pending::<Result<_, Error>>());
        assert_eq!(
            failure(OAuthLayer::pooled(pool.build())).await.code(),
            Code::FailedPrecondition
        );
    }

    #[tokio::test(start_paused = true)]
    async fn a_calls_deadline_ends_its_wait_for_the_pools_factory() {
        let pool = TokenPool::builder(|_: u32| pending::<Result<_, Error>>());
        let start = tokio::time::Instant::now();
        assert_eq!(failure(OAuthLayer::pooled(pool.build())).await.code(), Code::Cancelled);
        assert_eq!(start.elapsed(), secs(1));
    }
}
