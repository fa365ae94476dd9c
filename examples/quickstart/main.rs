//! A hyper client that never handles a token, against an OAuth server and an API on loopback.

mod server;

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use http::Request;
use http_body_util::Empty;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tower::{BoxError, ServiceBuilder, ServiceExt};
use tower_oauth::OAuthClient;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let server = server::Server::start().await?;

    let oauth = OAuthClient::builder(server.url("/oauth/token"))
        .credentials("demo", "demo-secret")
        .revocation_url(server.url("/oauth/revoke"))
        .layer()?;

    let hyper = Client::builder(TokioExecutor::new()).build_http();
    let client =
        ServiceBuilder::new().timeout(Duration::from_secs(30)).layer(&oauth).service(hyper);
    let request = Request::get(server.url("/lead_groups")).body(Empty::<Bytes>::new())?;
    let call = || client.clone().oneshot(request.clone());
    let report = |step: &str, outcome: String| {
        println!("{step:<26}{outcome:<20}token requests: {:?}", server.grants());
    };

    report("first call", call().await?.status().to_string());

    let responses = try_join_all((0..100).map(|_| call())).await?;
    let succeeded = responses.iter().filter(|response| response.status().is_success()).count();
    report("100 calls at once", format!("{succeeded} succeeded"));

    // The next call gets a 401. The layer refreshes the token, and retries.
    server.revoke_access_tokens();
    report("server revokes the token", call().await?.status().to_string());

    oauth.tokens().revoke().await?;
    report("we revoke the token", format!("{} tokens live", server.live_tokens()));
    Ok(())
}
