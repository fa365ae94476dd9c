//! The built-in transport keeps its connections for a moment, and is not hurt by one that has closed.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpListener, runtime::Runtime, time::sleep};
use tower_oauth::{OAuthClient, OAuthClientBuilder, TokenManager, TokenSource};

use crate::fixture::*;

/// A provider on a runtime of its own, which counts its connections.
struct Counting {
    provider: Provider,
    url: String,
    accepted: Arc<AtomicUsize>,
    open: Arc<()>,
    _runtime: Runtime,
}

impl Counting {
    /// It closes a connection, without a word, when that brings more than `most_requests`.
    fn start(most_requests: usize) -> Self {
        let (runtime, provider) = (Runtime::new().unwrap(), Provider::new());
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}/oauth/token?tenant=1", listener.local_addr().unwrap());
        let (accepted, open) = (Arc::new(AtomicUsize::new(0)), Arc::new(()));
        let (count, tracker, server) = (accepted.clone(), Arc::downgrade(&open), provider.clone());
        runtime.spawn(async move {
            while let Ok((tcp, _)) = listener.accept().await {
                count.fetch_add(1, SeqCst);
                let (server, tracked) = (server.clone(), tracker.upgrade());
                let (requests, host) = (AtomicUsize::new(0), tcp.local_addr().unwrap().to_string());
                let handle = service_fn(move |request: http::Request<_>| {
                    assert_eq!(request.uri(), "/oauth/token?tenant=1");
                    assert_eq!(request.headers()["host"], host);
                    let (server, is_over) =
                        (server.clone(), requests.fetch_add(1, SeqCst) >= most_requests);
                    async move {
                        if is_over {
                            Err("closed".to_owned())
                        } else {
                            server.handle(request).await.map_err(|error| error.to_string())
                        }
                    }
                });
                tokio::spawn(async move {
                    let _ = http1::Builder::new().serve_connection(TokioIo::new(tcp), handle).await;
                    drop(tracked);
                });
            }
        });
        Self { provider, url, accepted, open, _runtime: runtime }
    }

    fn oauth(&self) -> OAuthClientBuilder {
        OAuthClient::builder(&self.url).credentials(ID, SECRET)
    }
}

fn current_thread() -> Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap()
}

#[test]
fn clients_that_were_built_separately_share_a_connection_which_soon_closes() {
    let (server, runtime) = (Counting::start(usize::MAX), current_thread());
    runtime.block_on(async {
        for _ in 0..20 {
            TokenManager::new(server.oauth().build().unwrap()).token().await.unwrap();
        }
        sleep(millis(1)).await;
    });
    assert_eq!((server.accepted.load(SeqCst), runtime.metrics().num_alive_tasks()), (1, 0));

    // Even though its runtime stands still.
    let is_closed = (0..100).any(|_| {
        std::thread::sleep(Duration::from_millis(100));
        Arc::strong_count(&server.open) == 1
    });
    assert!(is_closed);
}

#[test]
fn a_runtime_that_stands_still_or_has_gone_holds_no_other_up() {
    let server = Counting::start(usize::MAX);
    let (oauth, idle) = (server.oauth().build().unwrap(), current_thread());
    for _ in 0..3 {
        idle.block_on(async { finishes(oauth.fetch()).await.unwrap() });
        current_thread().block_on(async { finishes(oauth.fetch()).await.unwrap() });
    }
}

#[test]
fn a_connection_that_the_server_has_just_closed_costs_no_attempt_and_no_sign_in() {
    let server = Counting::start(1);
    server.provider.state().refresh_tokens.insert("first".into());
    current_thread().block_on(async {
        for oauth in [server.oauth(), server.oauth().refresh_token("first")] {
            let tokens = TokenManager::builder(oauth.build().unwrap()).fetch_attempts(1).build();
            for _ in 0..5 {
                tokens.token().await.unwrap();
                tokens.invalidate();
            }
            assert_eq!(tokens.stats().failures, 0);
        }
    });
    assert_eq!((server.provider.token_requests(), server.provider.state().invalid_grants), (10, 0));
}

#[test]
fn the_transport_never_sends_a_sign_ins_refresh_token_twice() {
    let server = Counting::start(usize::MAX);
    current_thread().block_on(async {
        server.oauth().build().unwrap().fetch().await.unwrap();
        // The server reads the request, and then the connection breaks.
        server.provider.answer_next(Answer::Reset);
        let signed_in = server.oauth().refresh_token("rt-1").build().unwrap();
        signed_in.refresh("rt-1").await.unwrap_err();
    });
    assert_eq!(server.provider.grants(), [CLIENT_CREDENTIALS, "rt-1"]);
}
