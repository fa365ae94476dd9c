//! Real TLS on loopback. Cases that depend on the environment run in a child process.

use base64::{Engine, engine::general_purpose::STANDARD};
use hyper_rustls::HttpsConnectorBuilder;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tokio::net::{TcpListener, TcpSocket};
use tower_oauth::{OAuthClient, TokenManager};

use crate::fixture::{authority::Authority, proxy::tunnel_once, *};

/// In a child: fetches from the URL in its orders with the built-in transport.
async fn fetch_as_child(url: String) {
    let oauth = OAuthClient::builder(url).credentials(ID, SECRET).build().unwrap();
    match TokenManager::builder(oauth)
        .fetch_timeout(PATIENCE)
        .fetch_attempts(1)
        .build()
        .token()
        .await
    {
        Ok(token) => child::report(token.secret()),
        Err(error) => child::report(error),
    }
}

async fn fetch_in_child(url: &str, roots: &std::path::Path, proxy: &str) -> String {
    let mut command = child::this_test(url);
    command.env_remove("SSL_CERT_DIR").env("SSL_CERT_FILE", roots);
    for name in ["HTTPS_PROXY", "HTTP_PROXY", "ALL_PROXY"] {
        command.env_remove(name).env_remove(name.to_lowercase());
    }
    let (name, proxy) = proxy.split_once('=').unwrap_or(("HTTPS_PROXY", proxy));
    command.env(name, proxy).env("NO_PROXY", "other.invalid");
    child::report_of(command.spawn().unwrap()).await
}

#[tokio::test]
async fn a_trusted_certificate_works_and_an_untrusted_one_is_named() {
    if let Some(url) = child::orders() {
        return fetch_as_child(url).await;
    }
    let (authority, provider) = (Authority::new(), Provider::new());
    let server = provider.serve_with(Some(authority.server_config(false))).await;
    let url = server.url("/oauth/token");
    // Loopback goes through no proxy, so this one, which would not work, is never asked.
    let proxy = server.url("").replace("https", "socks5");

    assert_eq!(fetch_in_child(&url, authority.file.path(), &proxy).await, "at-1");
    let untrusted = fetch_in_child(&url, Authority::new().file.path(), &proxy).await;
    assert_says(
        &untrusted,
        &[&url, "invalid peer certificate", "SSL_CERT_FILE, which replaces the system's roots"],
    );
    let empty = tempfile::NamedTempFile::new().unwrap();
    assert_says(&fetch_in_child(&url, empty.path(), &proxy).await, &["no root certificates"]);
    assert_eq!(provider.token_requests(), 1);
}

#[tokio::test]
async fn the_roots_are_read_once_for_the_process() {
    if let Some(url) = child::orders() {
        manager(OAuthClient::builder(&url).credentials(ID, SECRET)).token().await.unwrap();
        std::fs::write(std::env::var("SSL_CERT_FILE").unwrap(), "").unwrap();
        return fetch_as_child(url).await;
    }
    let authority = Authority::new();
    let server = Provider::new().serve_with(Some(authority.server_config(false))).await;
    assert_eq!(
        fetch_in_child(&server.url("/oauth/token"), authority.file.path(), "").await,
        "at-2"
    );
}

#[tokio::test]
async fn https_proxy_is_honoured() {
    if let Some(url) = child::orders() {
        return fetch_as_child(url).await;
    }
    let authority = Authority::new();
    let server = Provider::new().serve_with(Some(authority.server_config(false))).await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, address) = ("https://auth.invalid/oauth/token", listener.local_addr().unwrap());

    let proxy = format!("http://user:hunter2@{address}");
    let both = async {
        tokio::join!(
            fetch_in_child(url, authority.file.path(), &proxy),
            tunnel_once(&listener, server.address)
        )
    };
    let (token, head) = finishes(both).await;
    assert_eq!(token, "at-1");
    assert_says(&head, &["CONNECT auth.invalid:443", "Basic dXNlcjpodW50ZXIy"]);

    // What people write, though a URL should have it percent-encoded.
    for user in ["ann:se@cret", r"CORP\ann:secret", "ann:se/cr#e?t", "ann:se cret"] {
        for scheme in ["http://", ""] {
            let proxy = format!("{scheme}{user}@{address}");
            let child = fetch_in_child(url, authority.file.path(), &proxy);
            let both = async { tokio::join!(child, tunnel_once(&listener, server.address)) };
            let (token, head) = finishes(both).await;
            assert!(token.starts_with("at-"), "{token}");
            assert_says(&head, &[&format!("Basic {}", STANDARD.encode(user))]);
        }
    }
    // This one never listens, and keeps other tests from getting its port.
    let closed = TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = closed.local_addr().unwrap();
    for (proxy, says) in [
        (format!("http://ann:se@cret@{address}/cret"), &*address.to_string()),
        ("http://ann:secret".into(), "HTTPS_PROXY cannot be read"),
        ("http://ann:secret@".into(), "HTTPS_PROXY cannot be read"),
    ] {
        let error = fetch_in_child(url, authority.file.path(), &proxy).await;
        assert!(error.contains(says) && !error.contains("cret"), "{error}");
    }

    let socks = format!("ALL_PROXY={}", proxy.replace("http", "socks5"));
    let error = fetch_in_child(url, authority.file.path(), &socks).await;
    assert_says(&error, &["not an HTTP proxy"]);
    assert!(!error.contains("hunter2"));
}

#[tokio::test]
async fn an_mtls_client_sends_only_its_id_over_its_own_transport() {
    let (authority, provider) = (Authority::new(), lenient());
    let server = provider.serve_with(Some(authority.server_config(true))).await;
    for has_certificate in [false, true] {
        let tls =
            HttpsConnectorBuilder::new().with_tls_config(authority.client_config(has_certificate));
        let transport =
            Client::builder(TokioExecutor::new()).build(tls.https_only().enable_http1().build());
        let oauth = OAuthClient::builder(server.url("/oauth/token")).mtls(ID).transport(transport);
        assert_eq!(manager(oauth).token().await.is_ok(), has_certificate);
    }
    let seen = provider.last_token_request();
    assert_eq!((seen.basic(), provider.token_requests()), (None, 1));
    assert_eq!(seen.body, "grant_type=client_credentials&client_id=demo");
}

#[tokio::test]
async fn a_file_of_roots_is_read_however_it_was_saved() {
    if let Some(url) = child::orders() {
        return fetch_as_child(url).await;
    }
    let (authority, file) = (Authority::new(), tempfile::NamedTempFile::new().unwrap());
    let server = Provider::new().serve_with(Some(authority.server_config(false))).await;
    let [own, other] = [&authority, &Authority::new()]
        .map(|authority| std::fs::read_to_string(&authority.file).unwrap());
    let saves = [
        format!("\u{feff}{own}").into_bytes(),
        format!("\u{feff}{own}{other}").into_bytes(),
        format!("{other}\u{feff}{own}").into_bytes(),
        crate::fixture::encodings::utf16(&own, u16::to_le_bytes),
    ];
    for saved in saves {
        std::fs::write(&file, saved).unwrap();
        let token = fetch_in_child(&server.url("/oauth/token"), file.path(), "").await;
        assert!(token.starts_with("at-"), "{token}");
    }
}

#[tokio::test]
async fn a_trusted_certificate_that_is_unfit_for_a_server_does_not_point_to_ssl_cert_file() {
    use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair, date_time_ymd};

    if let Some(url) = child::orders() {
        return fetch_as_child(url).await;
    }
    let with_names = |names: &[String]| CertificateParams::new(names).unwrap();
    let (named, unnamed) = (with_names(&["127.0.0.1".into()]), with_names(&[]));
    let mut cases = [
        // `openssl req -x509` makes these two by default.
        (named.clone(), "`CA:FALSE`"),
        (unnamed.clone(), "`CA:FALSE`"),
        (unnamed, "SAN"),
        (with_names(&["other.invalid".into()]), "SAN"),
        (named, "expired"),
    ];
    for (params, _) in &mut cases[..2] {
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    }
    cases[4].0.not_after = date_time_ymd(2001, 1, 1);
    for (params, says) in cases {
        let (key, file) = (KeyPair::generate().unwrap(), tempfile::NamedTempFile::new().unwrap());
        let certificate = params.self_signed(&key).unwrap();
        std::fs::write(&file, certificate.pem()).unwrap();
        let provider = rustls::crypto::aws_lc_rs::default_provider();
        let tls = rustls::ServerConfig::builder_with_provider(provider.into());
        let tls = tls.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let tls = tls.with_single_cert(vec![certificate.into()], key.into()).unwrap();
        let server = Provider::new().serve_with(Some(tls)).await;

        let error = fetch_in_child(&server.url("/oauth/token"), file.path(), "").await;
        assert!(error.contains(says) && !error.contains("SSL_CERT_FILE"), "{error}");
    }
}
