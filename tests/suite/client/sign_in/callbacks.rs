//! What the browser flow believes of a request to its listener, and what it does with the code.

use http::{Method, Response};
use serde_json::json;
use tower_oauth::{BrowserSignIn, Error, ErrorKind, OAuthClient, Token, TokenSource};

use crate::fixture::{browser::params, logs::everything_about, *};

const ISSUER: &str = "https://auth.test/oauth";

/// The provider has seen one request afterwards, for the metadata.
async fn start(provider: &Provider, names_issuer: bool) -> BrowserSignIn {
    provider.answer_next(ok_json(json!({
        "issuer": ISSUER, "token_endpoint": TOKEN_URL, "authorization_endpoint": ISSUER,
        "authorization_response_iss_parameter_supported": names_issuer,
    })));
    let oauth =
        OAuthClient::discover(ISSUER).credentials(ID, SECRET).transport(provider.in_process());
    oauth.build().unwrap().browser_sign_in().await.unwrap()
}

async fn visit(method: Method, url: String) -> Response<()> {
    let mut request = get(url);
    *request.method_mut() = method;
    http_client().request(request).await.unwrap().map(drop)
}

async fn come_back(pending: BrowserSignIn, query: &str) -> (Response<()>, Result<Token, Error>) {
    let [uri, state] = ["redirect_uri", "state"].map(|name| params(&pending)[name].clone());
    tokio::join!(visit(Method::GET, format!("{uri}?state={state}&{query}")), pending.finish())
}

#[tokio::test]
async fn the_pkce_verifier_is_new_each_time_and_is_not_in_the_url() {
    let mut verifiers = Vec::new();
    for _ in 0..2 {
        let provider = lenient();
        let pending = start(&provider, false).await;
        let url = pending.url().to_owned();
        come_back(pending, "code=a").await.1.unwrap();
        let verifier = provider.last_token_request().field("code_verifier").unwrap();
        assert!(verifier.len() >= 43 && !url.contains(&verifier), "{verifier} is in {url}");
        verifiers.push(verifier);
    }
    assert_ne!(verifiers[0], verifiers[1]);
}

#[tokio::test]
async fn an_iss_that_is_not_exactly_the_issuer_is_refused() {
    let others = [
        "https://auth.test/oauth2",
        "https://auth.test/oauth/",
        "https://auth.test/OAUTH",
        "https://auth.test",
        "https://evil.test/https://auth.test/oauth",
        "",
    ];
    for other in others {
        for (names_issuer, outcome) in [(true, "code=a"), (false, "code=a"), (true, "error=a")] {
            let provider = lenient();
            let pending = start(&provider, names_issuer).await;
            let error = come_back(pending, &format!("{outcome}&iss={other}")).await.1.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::InvalidReply, "{other}");
            assert_says(&error, &["another issuer"]);
            assert_eq!(provider.token_requests(), 1);
        }
    }
}

#[tokio::test]
async fn only_a_get_of_the_exact_path_with_the_exact_state_ends_the_wait() {
    let provider = lenient();
    let pending = start(&provider, false).await;
    let [uri, state] = ["redirect_uri", "state"].map(|name| params(&pending)[name].clone());
    let finished = tokio::spawn(pending.finish());
    let swap_case = |c: char| if c.is_ascii_alphabetic() { (c as u8 ^ 0x20) as char } else { c };
    let strays = [
        (Method::GET, "", state[..state.len() - 1].to_owned(), 400),
        (Method::GET, "", state[1..].to_owned(), 400),
        (Method::GET, "", format!("{state}a"), 400),
        (Method::GET, "", state.chars().map(swap_case).collect(), 400),
        (Method::GET, "/a", state.clone(), 404),
        (Method::POST, "", state.clone(), 404),
        (Method::HEAD, "", state.clone(), 404),
    ];
    for (method, path, state, status) in strays {
        let url = format!("{uri}{path}?state={state}&code=stray");
        assert_eq!(visit(method.clone(), url.clone()).await.status(), status, "{method} {url}");
    }
    visit(Method::GET, format!("{uri}?state={state}&code=right")).await;
    finished.await.unwrap().unwrap();
    assert_eq!(provider.last_token_request().field("code").unwrap(), "right");
}

#[tokio::test]
async fn no_part_of_a_callback_shows_its_code_or_state() {
    for quote in ["error=", "error=a&error_description=", "iss="] {
        let pending = start(&lenient(), false).await;
        let state = params(&pending)["state"].clone();
        let query = format!("code=MARKER-code&{quote}MARKER-code/{state}");
        let shown = everything_about(&come_back(pending, &query).await.1.unwrap_err());
        assert!(shown.contains("[masked]"), "{shown}");
        assert!(!shown.contains("MARKER") && !shown.contains(&state), "{shown}");
    }
}

#[tokio::test]
async fn a_page_whose_address_has_the_code_is_neither_cached_nor_named_as_a_referrer() {
    for query in ["code=a", "code=a&error=b"] {
        let (page, _) = come_back(start(&lenient(), false).await, query).await;
        assert_eq!(page.headers()["cache-control"], "no-store");
        assert_eq!(page.headers()["referrer-policy"], "no-referrer");
    }
}

#[tokio::test]
async fn the_transport_never_sends_a_code_twice() {
    let provider = lenient();
    let server = provider.serve().await;
    let oauth = OAuthClient::builder(server.url("/oauth/token")).credentials(ID, SECRET);
    let oauth = oauth.authorization_url(server.url("/authorize")).build().unwrap();
    // This leaves an idle connection. The server reads the next request, and then hangs up.
    oauth.fetch().await.unwrap();
    provider.answer_next(Answer::Reset);
    come_back(oauth.browser_sign_in().await.unwrap(), "code=MARKER").await.1.unwrap_err();
    assert_eq!(provider.grants(), [CLIENT_CREDENTIALS, "authorization_code"]);
}
