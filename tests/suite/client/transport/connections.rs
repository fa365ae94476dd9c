//! The built-in transport keeps its connections for a moment, and is not hurt by one that has closed.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    sync::{
        Arc, Barrier,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    thread,
    time::Instant,
};

use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpListener, runtime::Runtime, time::sleep};
use tower_oauth::{ErrorKind, OAuthClient, OAuthClientBuilder, TokenManager, TokenSource};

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
    let start = Instant::now();
    runtime.block_on(async {
        for _ in 0..20 {
            TokenManager::new(server.oauth().build().unwrap()).token().await.unwrap();
        }
        sleep(millis(1)).await;
    });
    // A connection is closed whenever the machine holds this thread up for two seconds.
    assert!(server.accepted.load(SeqCst) as u64 <= 1 + start.elapsed().as_secs() / 2);
    assert_eq!(runtime.metrics().num_alive_tasks(), 0);

    // Even though its runtime stands still.
    let start = Instant::now();
    block_until(|| Arc::strong_count(&server.open) == 1);
    assert!(start.elapsed() < secs(30), "it stayed open for {:?}", start.elapsed());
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
        let oauth = server.oauth().build().unwrap();
        for _ in 0..5 {
            oauth.fetch().await.unwrap();
        }
        for oauth in [server.oauth(), server.oauth().refresh_token("first")] {
            let tokens = TokenManager::builder(oauth.build().unwrap()).fetch_attempts(1).build();
            for _ in 0..5 {
                tokens.token().await.unwrap();
                tokens.invalidate();
            }
            assert_eq!(tokens.stats().failures, 0);
        }
    });
    assert_eq!((server.provider.token_requests(), server.provider.state().invalid_grants), (15, 0));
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

const BODY: &str = r#"{"access_token":"at","token_type":"Bearer","expires_in":3600}"#;

fn http_reply(status: u16, body: &str) -> String {
    format!("HTTP/1.1 {status} X\r\ncontent-length: {}\r\n\r\n{body}", body.len())
}

/// `answer` gets each request's number and text, and returns whether the connection stays open.
fn raw_server(
    answer: impl Fn(usize, &str, &mut TcpStream) -> bool + Send + Sync + 'static,
) -> OAuthClientBuilder {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/token", listener.local_addr().unwrap());
    let shared = Arc::new((answer, AtomicUsize::new(0)));
    thread::spawn(move || {
        for mut tcp in listener.incoming().flatten() {
            let (shared, mut reader) = (shared.clone(), BufReader::new(tcp.try_clone().unwrap()));
            thread::spawn(move || {
                while let Some(request) = read_request(&mut reader)
                    && shared.0(shared.1.fetch_add(1, SeqCst), &request, &mut tcp)
                {}
            });
        }
    });
    OAuthClient::builder(url).credentials(ID, SECRET)
}

fn read_request(reader: &mut impl BufRead) -> Option<String> {
    let mut text = String::new();
    while !text.ends_with("\r\n\r\n") {
        reader.read_line(&mut text).ok().filter(|&read| read > 0)?;
    }
    let length = text.lines().find_map(|line| line.strip_prefix("content-length: "))?;
    let length = length.parse().ok()?;
    reader.take(length).read_to_string(&mut text).ok()?;
    Some(text)
}

#[cfg(feature = "jwt")]
#[tokio::test]
async fn a_request_that_is_sent_again_has_a_new_assertion() {
    let seen = std::sync::Mutex::new(std::collections::HashSet::new());
    let oauth = raw_server(move |number, request, tcp| {
        let is_new = seen.lock().unwrap().insert(request.to_owned());
        let reply = match number {
            // The server reads the request, and then the connection breaks.
            1 => return false,
            _ if is_new => http_reply(200, BODY),
            _ => http_reply(401, r#"{"error":"invalid_client","error_description":"jti reused"}"#),
        };
        tcp.write_all(reply.as_bytes()).is_ok()
    });
    let oauth = oauth.private_key_jwt(
        ID,
        tower_oauth::SigningKey::from_pem(crate::fixture::keys::p256_key().serialize_pem())
            .unwrap(),
    );
    let tokens = TokenManager::new(oauth.build().unwrap());
    tokens.token().await.unwrap();
    tokens.invalidate();
    tokens.token().await.unwrap();
}

#[tokio::test]
async fn a_refresh_token_gets_one_attempt_when_there_is_another_grant() {
    let refreshes = Arc::new(AtomicUsize::new(0));
    let count = refreshes.clone();
    let oauth = raw_server(move |number, request, tcp| {
        count.fetch_add(request.contains("refresh_token=rt").into(), SeqCst);
        let body = r#"{"access_token":"at","refresh_token":"rt","token_type":"Bearer"}"#;
        number != 1 && tcp.write_all(http_reply(200, body).as_bytes()).is_ok()
    });
    let tokens = TokenManager::new(oauth.build().unwrap());
    tokens.token().await.unwrap();
    tokens.invalidate();
    tokens.token().await.unwrap();
    assert_eq!(refreshes.load(SeqCst), 1);
}

#[test]
fn a_408_on_an_idle_connection_is_not_taken_for_the_next_reply() {
    let step = Arc::new(Barrier::new(2));
    let servers_step = step.clone();
    let oauth = raw_server(move |number, _, tcp| {
        tcp.set_nodelay(true).unwrap();
        let _ = tcp.write_all(http_reply(200, BODY).as_bytes());
        if number == 0 {
            servers_step.wait();
            let farewell = "HTTP/1.1 408 Request Timeout\r\nconnection: close\r\n\r\n";
            let _ = tcp.write_all(farewell.as_bytes());
            servers_step.wait();
        }
        false
    });
    // With more attempts, the manager's own retry would hide a 408 that was taken for the reply.
    let tokens = TokenManager::builder(oauth.build().unwrap()).fetch_attempts(1).build();
    let runtime = current_thread();
    runtime.block_on(tokens.token()).unwrap();
    // The 408 is written between these two.
    step.wait();
    step.wait();
    tokens.invalidate();
    runtime.block_on(tokens.token()).unwrap();
}

#[tokio::test]
async fn replies_of_every_framing_leave_the_next_request_unharmed() {
    let oauth = raw_server(|number, _, tcp| {
        let size = BODY.len();
        let chunked = "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n";
        let (reply, stays_open) = match number % 7 {
            0 => (format!("{chunked}{size:x}\r\n{BODY}\r\n0\r\nx-end: 1\r\n\r\n"), true),
            1 => (http_reply(200, BODY).replacen("\r\n", "\r\nconnection: close\r\n", 1), false),
            2 => (format!("HTTP/1.0 200 OK\r\n\r\n{BODY}"), false),
            3 => (http_reply(200, &"x".repeat(5000)), true),
            4 => (format!("HTTP/1.1 100 Continue\r\n\r\n{}", http_reply(200, BODY)), true),
            5 => (http_reply(200, BODY) + &http_reply(500, "stray"), true),
            _ => (http_reply(200, BODY), false),
        };
        tcp.write_all(reply.as_bytes()).is_ok() && stays_open
    });
    let oauth = oauth.reply_limit(1000).build().unwrap();
    for number in 0..21 {
        let error = finishes(oauth.fetch()).await.err().map(|error| error.kind());
        assert_eq!(error, (number % 7 == 3).then_some(ErrorKind::InvalidReply), "{number}");
    }
}

#[tokio::test]
async fn the_reply_to_a_cancelled_request_goes_to_no_other() {
    let requests = Arc::new(AtomicUsize::new(0));
    let count = requests.clone();
    let oauth = raw_server(move |number, _, tcp| {
        count.fetch_add(1, SeqCst);
        if number == 1 {
            // The reply is held back until the client closes this connection or sends more on it.
            let _ = tcp.peek(&mut [0]);
        }
        let body = BODY.replace(r#""at""#, &format!(r#""at-{number}""#));
        tcp.write_all(http_reply(200, &body).as_bytes()).is_ok()
    });
    let oauth = oauth.build().unwrap();
    oauth.fetch().await.unwrap();
    tokio::select! {
        result = oauth.fetch() => panic!("it ended before its reply: {result:?}"),
        () = until(|| requests.load(SeqCst) == 2) => {}
    }
    assert_eq!(oauth.fetch().await.unwrap().secret(), "at-2");
}

#[tokio::test]
async fn a_408_that_crosses_a_request_costs_no_call() {
    let oauth = raw_server(|number, _, tcp| {
        // The server's idle timeout ends just as the second request is on its way.
        let farewell = "HTTP/1.1 408 Request Timeout\r\nconnection: close\r\n\r\n";
        let reply = if number == 1 { farewell.to_owned() } else { http_reply(200, BODY) };
        tcp.write_all(reply.as_bytes()).is_ok() && number != 1
    });
    let tokens = TokenManager::new(oauth.build().unwrap());
    tokens.token().await.unwrap();
    tokens.invalidate();
    tokens.token().await.unwrap();
}

#[tokio::test]
async fn a_malformed_header_that_a_firewall_adds_does_not_hide_the_token() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    let lines = [
        "Set-Cookie: visid=a\u{1}b; path=/",
        "Set-Cookie: a=b;\r\n path=/",
        "Set-Cookie : a=b",
        "Set Cookie: a=b",
        "no colon",
    ];
    for line in lines {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/token", listener.local_addr().unwrap());
        let oauth = OAuthClient::builder(url).credentials(ID, SECRET).build().unwrap();
        let serve = async {
            let (mut tcp, _) = listener.accept().await.unwrap();
            assert!(tcp.read(&mut [0; 4096]).await.unwrap() > 0);
            let body = r#"{"access_token":"a"}"#;
            let head = format!("HTTP/1.1 200 OK\r\n{line}\r\nContent-Length: {}", body.len());
            tcp.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await.unwrap();
            tcp
        };
        assert_eq!(tokio::join!(oauth.fetch(), serve).0.unwrap().secret(), "a", "{line}");
    }
}

#[tokio::test]
async fn a_masked_word_in_the_transports_error_does_not_cost_the_resend() {
    for value in ["unrelated-value", "my-connection"] {
        let provider = lenient();
        let server = provider.serve().await;
        let oauth = OAuthClient::builder(server.url("/oauth/token")).credentials(ID, SECRET);
        let oauth = oauth.param("realm", value).build().unwrap();
        oauth.fetch().await.unwrap();
        provider.answer_next(Answer::Reset);
        oauth.fetch().await.unwrap();
    }
}
