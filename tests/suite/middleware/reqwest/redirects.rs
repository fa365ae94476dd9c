//! What reqwest's redirects may do with the token, and what the layer makes of their answers.

use std::sync::{Arc, Mutex};

use reqwest::Client;
use tower_oauth::reqwest_redirect_policy;

use crate::fixture::{
    apis::redirect,
    logs::Log,
    reqwest_api::{Api, WAYS, cold_and_warm, get_request, plain, send},
    *,
};

const ELSEWHERE: [&str; 3] = ["https://other.test/", "https://api.test:8443/", "http://api.test/"];

#[tokio::test]
async fn a_401_counts_against_the_token_only_if_the_redirects_ended_at_the_same_origin() {
    let same = [None, Some(API), Some("https://API.test:443/moved?a")].map(|url| (url, true));
    for (url, counts) in same.into_iter().chain(ELSEWHERE.map(|url| (Some(url), false))) {
        for (way, rig) in cold_and_warm().await {
            let api = Api::answering_from([(401, url)]);
            let status = api.call(way, &rig.layer, get_request(API)).await.unwrap();
            let token = rig.tokens.token().await.unwrap();
            let expected = if counts { (200, "at-2") } else { (401, "at-1") };
            assert_eq!((status, token.secret()), expected, "{way:?} {url:?}");
        }
    }
}

#[tokio::test]
async fn a_redirect_of_either_attempt_to_another_origin_gets_one_warning_without_its_path() {
    let moved = (200, Some("https://other.test/MARKER?MARKER"));
    for answers in [[moved; 3], [(401, None), moved, (200, None)]] {
        for (way, rig) in cold_and_warm().await {
            let (api, log) = (Api::answering_from(answers), Log::capture());
            for _ in 0..2 {
                assert_eq!(api.call(way, &rig.layer, get_request(API)).await.unwrap(), 200);
                assert_eq!(log.text().matches("reqwest_redirect_policy").count(), 1, "{way:?}");
            }
            assert!(!log.text().contains("MARKER"));
        }
    }
}

#[tokio::test]
async fn no_chain_of_redirects_under_the_policy_takes_the_token_to_another_host_or_port() {
    // The path lists the authorities that are still to be visited.
    let visits = Arc::new(Mutex::new(Vec::new()));
    let noted = visits.clone();
    let hop = move |request: http::Request<_>| {
        let host = request.headers()["host"].to_str().unwrap().to_owned();
        noted.lock().unwrap().push((host, bearer(request.headers()).is_some()));
        let response = match &request.uri().path()[1..] {
            "" => reply(200, ""),
            rest => redirect(302, &format!("http://{rest}")),
        };
        async { Ok(response) }
    };
    let (server, other) = (Server::start(hop.clone()).await, Server::start(hop).await);
    let client = Client::builder().no_proxy().resolve("alias.test", server.address);
    let client = client.redirect(reqwest_redirect_policy()).build().unwrap();
    let (api, alias) =
        (server.address.to_string(), format!("alias.test:{}", server.address.port()));
    let (places, layer) = ([&api, &alias, &other.address.to_string()], Rig::new().layer);

    for (way, n) in WAYS.into_iter().flat_map(|way| (0..27).map(move |n| (way, n))) {
        let chain = [0, n % 3, n / 3 % 3, n / 9].map(|place| places[place].as_str());
        let request = get_request(&format!("http://{}/", chain.join("/")));
        let status = send(way, &layer, &client, request).await.status();

        let stop = chain.windows(2).position(|hop| hop[0] == hop[1] && hop[0] != api);
        let visits = std::mem::take(&mut *visits.lock().unwrap());
        let expected = stop.map_or((200, 4), |stop| (302, stop + 1));
        assert_eq!((status.as_u16(), visits.len()), expected, "{way:?} {chain:?}");
        let at_home = visits.iter().take_while(|(host, _)| *host == api);
        assert!(at_home.clone().all(|(_, has_token)| *has_token), "{way:?} {visits:?}");
        assert!(visits.iter().all(|(host, has_token)| *host == api || !has_token), "{visits:?}");
    }
}

#[tokio::test]
async fn a_post_that_is_redirected_and_then_refused_starts_again_at_its_own_url_with_its_body() {
    let client = plain();
    for way in WAYS {
        let (rig, paths) = (Rig::stale().await, Arc::new(Mutex::new(Vec::new())));
        let (provider, noted) = (rig.provider.clone(), paths.clone());
        let server = Server::start(move |request| {
            noted.lock().unwrap().push(request.uri().path().to_owned());
            let (provider, has_moved) = (provider.clone(), request.uri().path() == "/old");
            async move {
                let answer = provider.handle(request).await?;
                Ok(if has_moved { redirect(307, "/echo") } else { answer })
            }
        })
        .await;
        let request = client.post(server.url("/old")).body("payload").build().unwrap();
        assert_eq!(send(way, &rig.layer, &client, request).await.text().await.unwrap(), "payload");
        assert_eq!(*paths.lock().unwrap(), ["/old", "/echo", "/old", "/echo"], "{way:?}");
    }
}

#[tokio::test]
async fn a_redirect_is_noticed_for_every_origin_that_one_layer_calls() {
    let long = format!("https://{}.test/", ["a".repeat(60).as_str(); 3].join("."));
    let origins = [API, "https://api.test:8443/", "https://other.test/", long.leak()];
    for (first, from, to) in (0..64).map(|n| (origins[n % 4], origins[n / 4 % 4], origins[n / 16]))
    {
        for way in WAYS {
            let layer = Rig::new().layer;
            let api = Api::answering_from([(200, None), (401, Some(to))]);
            api.call(way, &layer, get_request(first)).await.unwrap();
            let status = api.call(way, &layer, get_request(from)).await.unwrap();
            assert_eq!(status, if from == to { 200 } else { 401 }, "{way:?} {first} {from} {to}");
        }
    }
}

/// reqwest 0.13.1 keeps the token on such a redirect, even from `https` to `http`.
#[tokio::test]
async fn the_policy_stops_at_a_redirect_that_changes_only_the_scheme() {
    let server = Server::start(|request| {
        let host = request.headers()["host"].to_str().unwrap();
        let response = redirect(302, &format!("https://{host}/"));
        async { Ok(response) }
    })
    .await;
    let client = plain();
    for way in WAYS {
        let response = send(way, &Rig::new().layer, &client, get_request(&server.url("/"))).await;
        assert_eq!(response.status(), 302);
    }
}
