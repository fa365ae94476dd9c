//! opentelemetry-otlp with the default batch exporter, which runs on a thread with no runtime.

use opentelemetry::trace::{Tracer, TracerProvider};
use opentelemetry_sdk::trace::SdkTracerProvider;
use tokio::task::spawn_blocking;

use crate::{
    page,
    support::{Provider, check_expiry_and_refusal},
};

const SPAN: &str = "checkout";

/// Exports one span, and says whether the collector took it.
async fn export(provider: &Provider, traces: &SdkTracerProvider) -> bool {
    traces.tracer("test").in_span(SPAN, |_| {});
    // The flush blocks, and the servers need this thread.
    let traces = traces.clone();
    let result = spawn_blocking(move || traces.force_flush()).await.unwrap();
    let bodies = provider.take_bodies();
    assert!(!bodies.is_empty(), "nothing reached the collector: {result:?}");
    assert!(bodies.iter().all(|body| String::from_utf8_lossy(body).contains(SPAN)));
    result.is_ok()
}

#[tokio::test]
async fn grpc_exports_go_on_across_renewals() {
    let (provider, tokens) = Provider::start().await;
    let url = provider.api().await;
    let traces = page::opentelemetry_over_grpc::tracer_provider(tokens, &url).unwrap();

    for number in 1..=3 {
        assert!(export(&provider, &traces).await);
        assert_eq!(provider.take_attempts(), [format!("token-{number} accepted")]);
        provider.expire_tokens();
    }
}

#[tokio::test]
async fn grpc_exports_are_lost_from_a_revocation_until_the_renewal() {
    let (provider, tokens) = Provider::start().await;
    let url = provider.api().await;
    let traces = page::opentelemetry_over_grpc::tracer_provider(tokens, &url).unwrap();
    assert!(export(&provider, &traces).await);
    assert_eq!(provider.take_attempts(), ["token-1 accepted"]);

    provider.revoke_tokens();
    for _ in 0..2 {
        assert!(!export(&provider, &traces).await);
        assert_eq!(provider.take_attempts(), ["token-1 refused"]);
    }

    provider.make_renewal_due();
    assert!(export(&provider, &traces).await);
    assert_eq!(provider.take_attempts(), ["token-2 accepted"]);
}

#[tokio::test]
async fn http_exports_go_on_across_an_expiry_and_a_refusal() {
    let (provider, tokens) = Provider::start().await;
    let url = format!("{}/v1/traces", provider.api().await);
    let traces = page::opentelemetry_over_http::tracer_provider(tokens, &url).unwrap();

    check_expiry_and_refusal(&provider, async || export(&provider, &traces).await).await;
}
