//! The built-in transport on a network that changes: names with several addresses, addresses that
//! drop every packet, names that move, and clocks that jump.
//!
//! The linker prefers this file's `getaddrinfo` and `clock_gettime` to libc's, so it is a binary of its
//! own. Every name is resolved from `NAMES`, and only to loopback.

#![cfg(all(target_os = "linux", feature = "rustls-no-provider"))]

mod support;

use std::{
    cell::Cell,
    collections::BTreeMap,
    ffi::CStr,
    net::{Ipv4Addr, SocketAddr},
    ptr,
    sync::Mutex,
    time::Duration,
};

use libc::{addrinfo, c_char, c_int, sockaddr_in};
use support::{authority::Authority, *};
use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpSocket, TcpStream},
    time::{sleep, timeout},
};
use tower_oauth::{ErrorKind, OAuthClient, TokenManager, TokenSource};

static NAMES: Mutex<BTreeMap<&str, Vec<Ipv4Addr>>> = Mutex::new(BTreeMap::new());

/// Gives `name` the address `127.0.0.N` for each N in `hosts`.
fn point(name: &'static str, hosts: &[u8]) {
    NAMES.lock().unwrap().insert(name, hosts.iter().map(|&host| loopback(host)).collect());
}

fn loopback(host: u8) -> Ipv4Addr {
    Ipv4Addr::new(127, 0, 0, host)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getaddrinfo(
    name: *const c_char,
    _service: *const c_char,
    _hints: *const addrinfo,
    found: *mut *mut addrinfo,
) -> c_int {
    // SAFETY: std passes a C string.
    let name = unsafe { CStr::from_ptr(name) }.to_string_lossy();
    let Some(addresses) = NAMES.lock().unwrap().get(&*name).cloned() else {
        return libc::EAI_NONAME;
    };
    let mut list = ptr::null_mut();
    for address in addresses.into_iter().rev() {
        let socket = sockaddr_in {
            sin_family: libc::AF_INET as _,
            sin_port: 0,
            sin_addr: libc::in_addr { s_addr: address.to_bits().to_be() },
            sin_zero: [0; 8],
        };
        list = Box::into_raw(Box::new(addrinfo {
            ai_flags: 0,
            ai_family: libc::AF_INET,
            ai_socktype: libc::SOCK_STREAM,
            ai_protocol: 0,
            ai_addrlen: size_of::<sockaddr_in>() as _,
            ai_addr: Box::into_raw(Box::new(socket)).cast(),
            ai_canonname: ptr::null_mut(),
            ai_next: list,
        }));
    }
    // SAFETY: std passes a place for the result.
    unsafe { *found = list };
    0
}

/// The lists are not from libc, and are leaked.
#[unsafe(no_mangle)]
extern "C" fn freeaddrinfo(_: *mut addrinfo) {}

thread_local! {
    /// The seconds that this thread's monotonic clock and wall clock are ahead.
    static AHEAD: Cell<(i64, i64)> = const { Cell::new((0, 0)) };
}

fn move_clocks(monotonic: i64, wall: i64) {
    AHEAD.set((AHEAD.get().0 + monotonic, AHEAD.get().1 + wall));
}

#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: libc::clockid_t, time: *mut libc::timespec) -> c_int {
    let (monotonic, wall) = AHEAD.get();
    // SAFETY: the caller passes a place for the result.
    unsafe {
        let result = libc::syscall(libc::SYS_clock_gettime, clock, time);
        (*time).tv_sec += if clock == libc::CLOCK_REALTIME { wall } else { monotonic };
        result as c_int
    }
}

/// A listener whose queue is full, so that the kernel drops every further packet to it.
struct Silent {
    listener: TcpListener,
    queued: Vec<TcpStream>,
}

impl Silent {
    async fn at(host: u8, port: u16) -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind((loopback(host), port).into()).unwrap();
        let listener = socket.listen(0).unwrap();
        let address = listener.local_addr().unwrap();
        let queued = vec![TcpStream::connect(address).await.unwrap()];
        let further = timeout(Duration::from_millis(50), TcpStream::connect(address)).await;
        assert!(further.is_err(), "the kernel still answers");
        Self { listener, queued }
    }

    /// Starts to take connections, and passes the next one on to `target`.
    async fn relay_to(self, target: SocketAddr) {
        for _ in &self.queued {
            self.listener.accept().await.unwrap();
        }
        relay(self.listener, target).await;
    }
}

async fn relay(listener: TcpListener, target: SocketAddr) {
    loop {
        let mut client = listener.accept().await.unwrap().0;
        let mut server = TcpStream::connect(target).await.unwrap();
        tokio::spawn(async move { copy_bidirectional(&mut client, &mut server).await });
    }
}

fn client(name: &str, port: u16) -> OAuthClient {
    let oauth = OAuthClient::builder(format!("http://{name}:{port}/oauth/token"));
    oauth.credentials(ID, SECRET).allow_cleartext().build().unwrap()
}

/// With one attempt, so that only the transport can reach another address.
fn one_attempt(oauth: OAuthClient) -> TokenManager {
    TokenManager::builder(oauth).fetch_attempts(1).build()
}

#[tokio::test]
async fn an_address_behind_silent_and_closed_ones_is_tried_in_the_same_attempt() {
    let server = Provider::new().serve().await;
    let port = server.address.port();
    let _silent = (Silent::at(2, port).await, Silent::at(4, port).await);
    point("several.test", &[2, 3, 4, 1]);
    assert_eq!(one_attempt(client("several.test", port)).token().await.unwrap().secret(), "at-1");
}

#[tokio::test]
async fn a_server_that_is_silent_at_every_address_gives_a_timeout() {
    let first = Silent::at(2, 0).await;
    let port = first.listener.local_addr().unwrap().port();
    let _second = Silent::at(3, port).await;
    // Nothing listens at the last address, which must not end the wait for the others.
    point("silent.test", &[2, 3, 4]);
    for (millis, attempts) in [(100, 3), (800, 1)] {
        let tokens = TokenManager::builder(client("silent.test", port)).fetch_attempts(attempts);
        let tokens = tokens.fetch_timeout(Duration::from_millis(millis)).build();
        assert_eq!(tokens.token().await.unwrap_err().kind(), ErrorKind::Timeout);
    }
}

#[tokio::test]
async fn a_slow_handshake_is_not_abandoned_for_the_addresses_behind_it() {
    let server = Provider::new().serve().await;
    let port = server.address.port();
    let (slow, _silent) = (Silent::at(2, port).await, Silent::at(3, port).await);
    point("slow.test", &[2, 3, 3, 4]);
    // The handshake ends when the kernel sends its first packet again, after a second.
    tokio::spawn(async move {
        sleep(Duration::from_millis(500)).await;
        slow.relay_to(server.address).await;
    });
    assert_eq!(one_attempt(client("slow.test", port)).token().await.unwrap().secret(), "at-1");
}

#[tokio::test]
async fn an_unknown_name_and_a_closed_port_are_told_apart() {
    let closed = TcpSocket::new_v4().unwrap();
    closed.bind((loopback(2), 0).into()).unwrap();
    point("closed.test", &[2, 2]);
    for (name, says) in [("unknown.test", "dns error"), ("closed.test", "Connection refused")] {
        let error = client(name, closed.local_addr().unwrap().port()).fetch().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unavailable);
        assert!(error.to_string().contains(says), "{error}");
    }
}

/// The child fetches over TLS, with the roots and the proxy of its environment.
#[tokio::test]
async fn a_silent_address_is_passed_over_with_tls_and_for_a_proxy() {
    if let Some(url) = child::orders() {
        point("auth.invalid", &[2, 1]);
        point("proxy.test", &[2, 1]);
        let oauth = OAuthClient::builder(url).credentials(ID, SECRET).build().unwrap();
        return child::report(one_attempt(oauth).token().await.unwrap().secret());
    }
    let authority = Authority::new();
    let server = Provider::new().serve_with(Some(authority.server_config(false))).await;
    let proxy = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (port, proxy_port) = (server.address.port(), proxy.local_addr().unwrap().port());
    let _silent = (Silent::at(2, port).await, Silent::at(2, proxy_port).await);
    let fetch_through = |proxy: &str| {
        let mut child = child::this_test(&format!("https://auth.invalid:{port}/oauth/token"));
        child.env_remove("SSL_CERT_DIR").env("SSL_CERT_FILE", authority.file.path());
        child.env("HTTPS_PROXY", format!("proxy.test:{proxy_port}")).env("NO_PROXY", proxy);
        child::report_of(child.spawn().unwrap())
    };
    assert_eq!(fetch_through("auth.invalid").await, "at-1");
    let tunnel = proxy::tunnel_once(&proxy, server.address);
    assert_eq!(tokio::join!(fetch_through("other.invalid"), tunnel).0, "at-2");
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn a_silent_address_of_redis_is_passed_over_with_tls() {
    use tower_oauth::store::{RedisStore, StoreKey, TokenStore};

    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    let _silent = Silent::at(2, port).await;
    point("redis.test", &[2, 1]);
    let store = RedisStore::open(format!("rediss://redis.test:{port}")).unwrap();
    let key = StoreKey::new(["key"]);
    tokio::select! {
        result = store.load(&key) => panic!("it ended without connecting: {result:?}"),
        accepted = timeout(Duration::from_secs(60), listener.accept()) => assert!(accepted.is_ok()),
    }
}

#[tokio::test]
async fn a_busy_client_follows_its_name_to_a_new_server_within_ten_seconds() {
    let (old, new) = (Provider::new(), Provider::new());
    let (old_server, new_server) = (old.serve().await, new.serve().await);
    let port = old_server.address.port();
    tokio::spawn(relay(TcpListener::bind((loopback(2), port)).await.unwrap(), new_server.address));
    let oauth = client("moving.test", port);
    point("moving.test", &[1]);
    oauth.fetch().await.unwrap();

    point("moving.test", &[2]);
    for _ in 0..10 {
        move_clocks(1, 1);
        oauth.fetch().await.unwrap();
    }
    assert!(old.token_requests() <= 5, "it stayed on the old server for over 5 s");
    assert!(old.token_requests() > 3, "a connection in steady use was taken for an idle one");
}

#[tokio::test]
async fn a_connection_is_not_reused_after_the_wall_clock_alone_has_jumped() {
    for jump in [3600, -3600] {
        let server = Provider::new().serve().await;
        let oauth = client("127.0.0.1", server.address.port());
        oauth.fetch().await.unwrap();
        move_clocks(0, jump);
        oauth.fetch().await.unwrap();
        assert_eq!(server.connections(), 2, "after a jump of {jump} s");
    }
}

#[tokio::test]
async fn each_spelling_of_the_proxy_variables_is_honoured() {
    if let Some(url) = child::orders() {
        point("auth.corp.invalid", &[2]);
        point("proxy.test", &[2]);
        let oauth = OAuthClient::builder(url).credentials(ID, SECRET).build().unwrap();
        return child::report(oauth.fetch().await.unwrap_err());
    }
    let closed = TcpSocket::new_v4().unwrap();
    closed.bind((loopback(2), 0).into()).unwrap();
    let (port, authority) = (closed.local_addr().unwrap().port(), Authority::new());
    let proxy = &*format!("http://proxy.test:{port}");
    let except = |name, list| [("HTTPS_PROXY", proxy), (name, list)];
    let cases: [(&[_], _); 10] = [
        (&[("https_proxy", proxy)], true),
        (&[("all_proxy", proxy)], true),
        (&[("HTTPS_PROXY", " "), ("ALL_PROXY", proxy)], true),
        (&[("HTTP_PROXY", proxy)], false),
        (&except("no_proxy", "auth.corp.invalid"), false),
        (&except("NO_PROXY", "other.test, corp.invalid"), false),
        (&except("NO_PROXY", ".corp.invalid"), false),
        (&except("NO_PROXY", "*"), false),
        (&except("NO_PROXY", "orp.invalid"), true),
        (&except("NO_PROXY", "auth.corp"), true),
    ];
    for (variables, is_proxied) in cases {
        let mut child = child::this_test(&format!("https://auth.corp.invalid:{port}/token"));
        for name in ["HTTPS_PROXY", "ALL_PROXY", "NO_PROXY", "SSL_CERT_DIR"] {
            child.env_remove(name).env_remove(name.to_lowercase());
        }
        child.env("SSL_CERT_FILE", authority.file.path()).envs(variables.iter().copied());
        let error = child::report_of(child.spawn().unwrap()).await;
        assert!(error.contains("Connection refused"), "{error}");
        assert_eq!(error.contains("through the proxy"), is_proxied, "{variables:?}");
    }
}
