//! A pool's settings at the ends of their ranges, and which keys share a limit.

use std::{convert::Infallible, future::ready, time::Duration};

use futures_util::future::join;
use tokio::time::Instant;
use tower_oauth::{OAuthClient, TokenPool};

use crate::fixture::{pools::pool_on, *};

#[tokio::test(start_paused = true)]
async fn a_pool_serves_its_keys_whatever_its_counts_and_times_are() {
    for count in [0, usize::MAX] {
        for time in [Duration::ZERO, Duration::MAX] {
            let pool = pool_on(&Provider::new(), |manager| manager);
            let pool = pool.capacity(count).concurrent_fetches(count);
            let pool = pool.idle_timeout(time).factory_timeout(time).build();
            for key in 0..3 {
                let token = finishes(token(&pool, key)).await;
                token.unwrap_or_else(|error| panic!("{count}, {time:?}: {error}"));
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn keys_share_a_queue_if_and_only_if_their_token_urls_have_one_origin() {
    let cases = [
        ("https://AUTH.test/oauth/token", true),
        ("https://auth.test:443/oauth/token", true),
        ("https://auth.test/oauth/tenant/token", true),
        ("https://auth.test:8443/oauth/token", false),
        ("https://eu.auth.test/oauth/token", false),
    ];
    for (url, is_shared) in cases {
        let provider = Provider::new();
        provider.state().latency = secs(1);
        let pool = TokenPool::builder(move |url: &'static str| {
            let oauth = OAuthClient::builder(url).credentials(ID, SECRET);
            ready(Ok::<_, Infallible>(manager(oauth.transport(provider.in_process()))))
        });
        let (pool, start) = (pool.concurrent_fetches(1).build(), Instant::now());
        let (first, second) = join(token(&pool, TOKEN_URL), token(&pool, url)).await;
        first.and(second).unwrap();
        assert_eq!(start.elapsed().as_secs(), if is_shared { 2 } else { 1 }, "{url}");
    }
}
