//! A pool's memory and time as it fills, and as keys pass through it.

use std::{alloc::System, convert::Infallible, future::ready, hash::Hash, time::Instant};

use futures_util::FutureExt;
use http::{Request, Response};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};
use tower::{Layer, ServiceExt, service_fn};
use tower_oauth::{
    Error, OAuthClient, OAuthClientBuilder, OAuthLayer, Token, TokenManager, TokenPool,
    TokenSource, grant::TokenExchange, replay::Auto,
};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const JWT_LENGTH: usize = 1500;

type Pooled = OAuthLayer<Auto, TokenPool<u64>>;

/// It has no settings, and a token of 43 characters.
struct Tenant(u64);

impl TokenSource for Tenant {
    async fn fetch(&self) -> Result<Token, Error> {
        Token::new(format!("{:043}", self.0))
    }
}

fn pooled(capacity: u64) -> Pooled {
    let pool = TokenPool::builder(|key| ready(Ok::<_, Error>(TokenManager::new(Tenant(key)))));
    OAuthLayer::pooled(pool.capacity(capacity as usize).build())
}

fn call(layer: &Pooled, key: u64) -> impl Future<Output = ()> {
    let api = service_fn(|_| ready(Ok::<_, Infallible>(Response::new(()))));
    let request = Request::get("https://api.example.com/").extension(key).body(()).unwrap();
    layer.layer(api).oneshot(request).map(|response| *response.unwrap().body())
}

fn live_bytes() -> f64 {
    let stats = ALLOCATOR.stats();
    stats.bytes_allocated as f64 - stats.bytes_deallocated as f64
}

/// Returns the microseconds for each key.
async fn first_calls(layer: &Pooled, keys: std::ops::Range<u64>) -> f64 {
    let (start, count) = (Instant::now(), keys.end - keys.start);
    for key in keys {
        call(layer, key).await;
    }
    start.elapsed().as_secs_f64() * 1e6 / count as f64
}

/// A client whose server answers every request with a JWT of 1,500 characters.
fn real_client() -> OAuthClientBuilder {
    let server = service_fn(|_| {
        let token = "t".repeat(JWT_LENGTH);
        let body =
            format!(r#"{{"access_token":"{token}","token_type":"Bearer","expires_in":3600}}"#);
        ready(Ok::<_, Infallible>(Response::new(body)))
    });
    OAuthClient::builder("https://auth.example.com/token").transport(server)
}

/// The bytes of one key, in a pool as the manual builds one.
async fn bytes_of_a_key<K>(
    key: fn(u64) -> K,
    client: impl Fn(K) -> OAuthClient + Send + Sync + 'static,
) -> f64
where
    K: Clone + Hash + Eq + Send + Sync + 'static,
{
    const KEYS: u64 = 10_000;
    let before = live_bytes();
    let pool = TokenPool::builder(move |key| ready(Ok::<_, Error>(TokenManager::new(client(key)))));
    let layer = OAuthLayer::pooled(pool.build());
    let api = service_fn(|_| ready(Ok::<_, Infallible>(Response::new(()))));
    for number in 0..KEYS {
        let request = Request::get("https://api.example.com/").extension(key(number)).body(());
        layer.layer(api).oneshot(request.unwrap()).await.unwrap();
    }
    (live_bytes() - before) / KEYS as f64
}

async fn print_real_tenants() {
    let own_client = |number| {
        real_client().credentials(format!("customer-{number}"), "s".repeat(40)).build().unwrap()
    };
    let gateway = real_client().credentials("gateway", "secret").build().unwrap();
    let exchange = move |token: String| {
        gateway.with_grant(TokenExchange::new(token).audience("orders")).unwrap()
    };
    println!("| with JWTs of {JWT_LENGTH} bytes | bytes each |");
    println!("| a client of its own | {:.0} |", bytes_of_a_key(|number| number, own_client).await);
    let callers_token = |number| format!("{number:0JWT_LENGTH$}");
    println!("| a gateway's caller | {:.0} |\n", bytes_of_a_key(callers_token, exchange).await);
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    print_real_tenants().await;
    println!("| tenants | µs for a first call | bytes each | after calls from 64 threads |");
    for tenants in [10_000, 30_000, 100_000] {
        let (before, layer) = (live_bytes(), pooled(tenants));
        let time = first_calls(&layer, 0..tenants).await;
        let bytes_each = || (live_bytes() - before) / tenants as f64;
        let from_one_thread = bytes_each();
        std::thread::scope(|scope| {
            for _ in 0..64 {
                scope.spawn(|| {
                    (0..tenants).for_each(|key| call(&layer, key).now_or_never().unwrap())
                });
            }
        });
        println!("| {tenants} | {time:.1} | {from_one_thread:.0} | {:.0} |", bytes_each());
    }

    println!("\n| keys through a pool of 10,000 | µs for a first call | MB |");
    let (before, layer) = (live_bytes(), pooled(10_000));
    for keys in [0..10_000, 10_000..100_000, 100_000..500_000, 500_000..1_000_000] {
        let time = first_calls(&layer, keys.clone()).await;
        println!("| {} | {time:.1} | {:.1} |", keys.end, (live_bytes() - before) / 1e6);
    }
}
