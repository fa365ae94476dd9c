use std::{error::Error as StdError, fmt, thread};

use futures_util::FutureExt;
use reqwest::{Body, Client};
use reqwest_middleware::ClientBuilder;
use tokio::runtime::Runtime;
use tower::{BoxError, Layer, ServiceExt};
use tower_oauth::{AuthMethod, Error, ErrorKind, OAuthClient, TokenManager, TokenSource};

use crate::fixture::{
    logs::Log,
    reqwest_api::plain,
    runtimes::{blocks_after_an_async_fetch, client_of},
    *,
};

fn bodies() -> [(Body, Vec<u8>); 3] {
    let (large, streamed) = (vec![7; (1 << 20) + 1], stream::<BoxError>([data("a"), data("bc")]));
    [(large.clone().into(), large), (Body::wrap(streamed), b"abc".into()), ("".into(), Vec::new())]
}

#[tokio::test]
async fn as_a_tower_service_and_as_a_middleware_it_replays_every_body() {
    let rig = Rig::stale().await;
    let server = rig.provider.serve().await;
    for (body, expected) in bodies() {
        let request = plain().post(server.url("/echo")).body(body).build().unwrap();
        let response = tokio::spawn(rig.layer.layer(plain()).oneshot(request)).await.unwrap();
        assert_eq!(response.unwrap().bytes().await.unwrap(), expected);
        rig.provider.revoke_access_tokens();
    }
    let client = ClientBuilder::new(plain()).with(rig.layer.clone()).build();
    for (body, expected) in bodies() {
        let response =
            tokio::spawn(client.post(server.url("/echo")).body(body).send()).await.unwrap();
        assert_eq!(response.unwrap().bytes().await.unwrap(), expected);
        rig.provider.revoke_access_tokens();
    }
    assert_eq!(client.get(server.url("/")).send().await.unwrap().text().await.unwrap(), "at-8");
}

#[tokio::test]
async fn a_401_from_another_origin_after_a_redirect_gives_up_no_token() {
    let rig = Rig::new();
    let other = Server::start(|request| async move {
        Ok(reply(401, format!("{:?}", bearer(request.headers()))))
    })
    .await;
    let target: http::HeaderValue = other.url("/").parse().unwrap();
    let api = Server::start(move |_| {
        let mut response = reply(302, "");
        response.headers_mut().insert("location", target.clone());
        async { Ok(response) }
    })
    .await;
    let client = ClientBuilder::new(plain()).with(rig.layer.clone()).build();
    let response = client.get(api.url("/")).send().await.unwrap();
    assert_eq!((response.status().as_u16(), response.text().await.unwrap()), (401, "None".into()));
    assert_eq!(rig.tokens.token().await.unwrap().secret(), "at-1");
}

#[tokio::test]
async fn errors_keep_their_types_in_the_middleware_chain() {
    let rig = Rig::new();
    let hangs_up = Server::start(|_| async { Err::<http::Response<String>, _>("no".into()) }).await;
    let client = ClientBuilder::new(plain()).with(rig.layer.clone()).build();
    let error = client.get(hangs_up.url("/")).send().await.unwrap_err();
    assert!(
        matches!(error, reqwest_middleware::Error::Reqwest(_)) && Error::find_in(&error).is_none()
    );

    rig.tokens.invalidate();
    rig.provider.state().secret = Some("another".into());
    let error = client.get(hangs_up.url("/")).send().await.unwrap_err();
    assert_eq!(Error::find_in(&error).unwrap().kind(), ErrorKind::Rejected);
    let boxed = BoxError::from(error);
    assert_eq!(Error::find_in(&*boxed).unwrap().kind(), ErrorKind::Rejected);
    let reqwest_middleware::Error::Middleware(error) = *boxed.downcast().unwrap() else { panic!() };
    assert_eq!(error.downcast_ref::<tower_oauth::Error>().unwrap().kind(), ErrorKind::Rejected);
}

#[tokio::test]
async fn under_the_policy_no_hop_to_another_origin_has_the_token_and_there_is_one_warning() {
    let redirecting = |to: String| {
        Server::start(move |request| {
            let path = request.uri().path();
            let location = match path {
                "/file" | "/folder" if !to.is_empty() => Some(format!("{to}{path}")),
                "/folder" => Some("/folder/".into()),
                _ => path.strip_prefix("/moved").map(String::from),
            };
            let mut response = reply(
                if location.is_some() { 302 } else { 200 },
                format!("{:?}", bearer(request.headers())),
            );
            response
                .headers_mut()
                .extend(location.map(|to| (http::header::LOCATION, to.parse().unwrap())));
            async { Ok(response) }
        })
    };
    let (rig, log, other) = (Rig::new(), Log::capture(), redirecting(String::new()).await);
    let api = redirecting(other.url("")).await;
    let get = async |client: Client, path: &str| {
        let client = ClientBuilder::new(client).with(rig.layer.clone()).build();
        let response = client.get(api.url(path)).send().await?;
        Ok::<_, BoxError>((response.status().as_u16(), response.text().await?))
    };
    let with_token = (200, r#"Some("at-1")"#.to_owned());
    assert_eq!(get(plain(), "/moved/moved/here").await.unwrap(), with_token);
    assert!(!log.text().contains("reqwest_redirect_policy"));
    assert_eq!(get(plain(), "/moved/file").await.unwrap(), (200, "None".into()));
    assert_eq!(get(plain(), "/folder").await.unwrap(), (302, "None".into()));
    assert_eq!(log.text().matches("reqwest_redirect_policy").count(), 1);

    let by_default = Client::builder().no_proxy().build().unwrap();
    assert_eq!(
        get(by_default, "/folder").await.unwrap(),
        with_token,
        "reqwest needs no policy now"
    );
}

#[tokio::test]
async fn the_policy_follows_ten_redirects_and_no_more() {
    let countdown = Server::start(|request| async move {
        let left: u32 = request.uri().path()[1..].parse()?;
        let mut response = reply(if left == 0 { 200 } else { 302 }, "");
        response.headers_mut().insert("location", left.saturating_sub(1).into());
        Ok(response)
    })
    .await;
    assert_eq!(plain().get(countdown.url("/10")).send().await.unwrap().status(), 200);
    assert!(plain().get(countdown.url("/11")).send().await.unwrap_err().is_redirect());
}

#[tokio::test(start_paused = true)]
async fn a_requests_timeout_covers_the_wait_for_a_token_and_both_attempts() {
    let (rig, start) = (Rig::new(), tokio::time::Instant::now());
    rig.provider.state().latency = secs(3);
    let server = rig.provider.serve().await;
    let url = &server.url("/");
    let client = ClientBuilder::new(plain()).with(rig.layer.clone()).build();
    let error = client.get(url).timeout(millis(200)).send().await.unwrap_err();
    assert!(error.is_timeout() && Error::find_in(&error).is_some());
    assert_eq!(start.elapsed(), millis(200));

    let timeouts = std::sync::Mutex::new(Vec::new());
    let api = tower::service_fn(|request: reqwest::Request| {
        timeouts.lock().unwrap().push(request.timeout().copied().unwrap());
        async { Ok::<_, BoxError>(reqwest::Response::from(reply(401, "").map(|_| ""))) }
    });
    let request = plain().get(url).timeout(secs(10)).build().unwrap();
    rig.layer.layer(api).oneshot(request).await.unwrap();
    assert_eq!(timeouts.into_inner().unwrap(), [millis(7200), millis(4200)]);
}

#[tokio::test]
async fn token_requests_go_through_the_users_client_and_no_redirect_gets_the_secret() {
    let (provider, elsewhere) = (Provider::new(), lenient());
    let (server, other) = (provider.serve().await, elsewhere.serve().await);
    let reqwest = Client::builder()
        .no_proxy()
        .user_agent("theirs")
        .default_headers([("x-own".parse().unwrap(), 1.into())].into_iter().collect());
    let oauth = OAuthClient::builder(server.url("/oauth/token?key=MARKER-in-the-query"))
        .credentials(ID, SECRET);
    let oauth = oauth
        .auth_method(AuthMethod::Post)
        .reqwest_transport(reqwest.build().unwrap())
        .build()
        .unwrap();
    assert_eq!(oauth.fetch().await.unwrap().secret(), "at-1");
    let seen = provider.last_token_request();
    assert_eq!(
        [&seen.headers["x-own"], &seen.headers["content-length"]],
        ["1", &seen.body.len().to_string()]
    );

    for status in [302, 307] {
        provider.answer_next(Answer::new(status, "").header("location", other.url("/oauth/token")));
        assert_says(&oauth.fetch().await.unwrap_err(), &["redirect"]);
    }
    assert!(elsewhere.state().token_requests.iter().all(|seen| seen.body.is_empty()));

    provider.answer_next(Answer::Reset);
    let error = oauth.fetch().await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Unavailable
            && !crate::fixture::logs::everything_about(&error).contains("MARKER")
    );
}

#[tokio::test]
async fn reqwests_error_does_not_show_a_query_that_is_too_short_to_be_masked() {
    let hangs_up = Server::start(|_| async { Err::<http::Response<String>, _>("no".into()) }).await;
    let oauth = OAuthClient::builder(hangs_up.url("/token?key=MARKER")).credentials(ID, SECRET);
    let error = oauth.reqwest_transport(plain()).build().unwrap().fetch().await.unwrap_err();
    assert!(!crate::fixture::logs::everything_about(&error).contains("MARKER"), "{error}");
}

#[test]
fn blocking_token_works_beside_an_idle_runtime_through_reqwest() {
    blocks_after_an_async_fetch(|oauth| {
        oauth.reqwest_transport(
            reqwest::Client::builder().no_proxy().pool_max_idle_per_host(0).build().unwrap(),
        )
    });
}

#[test]
fn blocking_token_does_not_break_other_requests_of_a_shared_reqwest_client() {
    let (runtime, provider, reqwest) = (Runtime::new().unwrap(), Provider::new(), plain());
    let server = runtime.block_on(provider.serve());
    let url = server.url("/oauth/token");
    provider.state().refresh_tokens.insert("first".into());
    let oauth = client_of(url.clone()).refresh_token("first").reqwest_transport(reqwest.clone());
    let (saving, is_saving) = std::sync::mpsc::channel();
    let tokens = TokenManager::builder(oauth.build().unwrap())
        .on_refresh_token(move |_| {
            saving.send(()).unwrap();
            tokio::time::sleep(millis(300)).map(Ok::<_, BoxError>)
        })
        .build();
    thread::scope(|scope| {
        scope.spawn(|| tokens.blocking_token().unwrap());
        is_saving.recv_timeout(PATIENCE).unwrap();
        thread::sleep(millis(50));
        provider.state().latency = secs(1);
        runtime.block_on(async { reqwest.post(url).send().await }).unwrap();
    });
}

/// What `#[error(transparent)]` makes.
#[derive(Debug)]
struct Transparent(reqwest_middleware::Error);

impl fmt::Display for Transparent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl StdError for Transparent {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.0.source()
    }
}

#[tokio::test]
async fn the_error_is_found_behind_a_transparent_wrapper() {
    let provider = Provider::new();
    provider.state().secret = Some("another".into());
    let layer = oauth(&provider).layer().unwrap();
    let client = reqwest_middleware::ClientBuilder::new(plain()).with(layer).build();
    let server = provider.serve().await;
    let error = client.get(server.url("/")).send().await.unwrap_err();
    assert!(Error::find_in(&error).is_some());
    assert!(Error::find_in(&Transparent(error)).is_some(), "lost behind the wrapper");
}
