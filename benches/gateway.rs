//! How many new users a gateway serves each second, with the built-in transport and with a hyper
//! client that keeps its connections. Each user is one token exchange over TLS on loopback.
//!
//! A median hides the rounds in which connections are reopened, so one long run counts those.

#[path = "../tests/support/mod.rs"]
mod support;

use std::{
    future::ready,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use http_body_util::BodyExt;
use hyper_rustls::HttpsConnectorBuilder;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use support::{authority::Authority, *};
use tokio::task::JoinSet;
use tower_oauth::{OAuthClient, OAuthClientBuilder, TokenManager, TokenPool, grant::TokenExchange};

const TASKS: usize = 32;
const ROUNDS: usize = 21;
const ROUND: Duration = Duration::from_millis(250);
const LONG_RUN: Duration = Duration::from_secs(30);

fn gateway(oauth: OAuthClientBuilder) -> TokenPool<u64> {
    let oauth = oauth.build().unwrap();
    let factory = move |user| {
        ready(oauth.with_grant(TokenExchange::new(format!("{user:043}"))).map(TokenManager::new))
    };
    TokenPool::builder(factory).capacity(1000).build()
}

async fn users_per_second(pool: &TokenPool<u64>, time: Duration) -> f64 {
    static NEXT_USER: AtomicU64 = AtomicU64::new(0);
    let (start, first) = (Instant::now(), NEXT_USER.load(Relaxed));
    let serve_users = |pool: TokenPool<u64>| async move {
        while start.elapsed() < time {
            pool.get(NEXT_USER.fetch_add(1, Relaxed)).await.unwrap().token().await.unwrap();
        }
    };
    (0..TASKS).map(|_| serve_users(pool.clone())).collect::<JoinSet<_>>().join_all().await;
    (NEXT_USER.load(Relaxed) - first) as f64 / start.elapsed().as_secs_f64()
}

async fn compare(authority: &Authority) {
    let server = Server::start_with(Some(authority.server_config(false)), |request| async {
        request.into_body().collect().await?;
        Ok(reply(200, r#"{"access_token":"a","token_type":"Bearer","expires_in":300}"#))
    })
    .await;
    let oauth = || OAuthClient::builder(server.url("/token")).credentials(ID, SECRET);
    let https = HttpsConnectorBuilder::new().with_tls_config(authority.client_config(false));
    let mut tcp = hyper_util::client::legacy::connect::HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    let https = https.https_only().enable_http1().wrap_connector(tcp);
    let hyper = Client::builder(TokioExecutor::new()).build(https);
    let (built_in, with_hyper) = (gateway(oauth()), gateway(oauth().transport(hyper)));

    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let (ours, theirs) =
            (users_per_second(&built_in, ROUND).await, users_per_second(&with_hyper, ROUND).await);
        rounds.push([ours, theirs, ours / theirs]);
    }
    let [ours, theirs, ratio] = [0, 1, 2].map(|column| {
        rounds.sort_by(|a, b| a[column].total_cmp(&b[column]));
        rounds[ROUNDS / 2][column]
    });
    println!(
        "| built-in transport | hyper client | ratio |\n| {ours:.0} | {theirs:.0} | {ratio:.2} |"
    );

    let before = server.connections();
    let users = users_per_second(&built_in, LONG_RUN).await;
    let opened = server.connections() - before;
    println!("built-in for {LONG_RUN:?}: {users:.0} users a second, {opened} connections opened");
}

fn main() {
    let authority = Authority::new();
    // SAFETY: no other thread has been started yet.
    unsafe { std::env::set_var("SSL_CERT_FILE", authority.file.path()) };
    tokio::runtime::Runtime::new().unwrap().block_on(compare(&authority));
}
