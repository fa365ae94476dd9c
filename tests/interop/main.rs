//! Tests against real servers, on the real clock. `tests/interop/run` starts the servers.

#[path = "../support/mod.rs"]
mod support;

mod cli;
mod dpop;
mod examples;
mod fleet;
mod grants;
mod oauth;
mod peer;
mod proxy;
mod redis;
mod redis_server;
mod release;
mod sign_in;
mod tap;
mod user;

use std::time::{Duration, Instant};

use tower::{Layer, ServiceExt};
use tower_oauth::{OAuthLayer, TokenManager};

/// The URL or path that the script exports as `name`.
fn setting(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set: use tests/interop/run"))
}

async fn status_for(api: &str, token: &str) -> u16 {
    let mut request = support::get(format!("{api}/lead_groups"));
    request.headers_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
    support::http_client().request(request).await.unwrap().status().as_u16()
}

/// Calls the API with `pause` between calls until `time` is up, and returns the number of calls.
/// Any failed call fails the test.
async fn keep_calling(tokens: &TokenManager, api: &str, time: Duration, pause: Duration) -> usize {
    let client = OAuthLayer::new(tokens.clone()).layer(support::http_client());
    let start = Instant::now();
    for calls in 1.. {
        let response = client.clone().oneshot(support::get(format!("{api}/lead_groups")));
        let response = response.await.unwrap();
        assert_eq!(response.status(), 200);
        assert!(support::body_of(response).await.starts_with(br#"{"lead_groups":"#));
        if start.elapsed() >= time {
            return calls;
        }
        tokio::time::sleep(pause).await;
    }
    unreachable!()
}
