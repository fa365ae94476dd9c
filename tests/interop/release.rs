//! Processes of the released commits beside new ones, as during a rolling upgrade.

use futures_util::future::join_all;
use tempfile::TempDir;

use crate::{
    peer::{self, Peer, Version, Version::*},
    redis_server::shared_redis,
    setting, status_for,
    support::*,
    tap::Tap,
    user::{APP, APP_SECRET, sign_in},
};

async fn share_a_store(peer: Peer<'_>, api: &str, tap: &Tap) {
    let releases = ["8006510", "32ccba0", "eee42b7", "0db281c", "782b2fc"].map(Released);
    let mut token = peer.run(releases[0], 0).await;
    // This version follows and precedes each release, and then the releases follow each other.
    let mixed = releases[1..].iter().flat_map(|&release| [Current, release]);
    for (turn, version) in mixed.chain([Current]).chain(releases).enumerate() {
        assert_eq!(peer.run(version, 0).await, token, "{version:?} took no token");
        assert_eq!(tap.grants().len(), turn + 1);
        token = peer.run(version, 1).await;
        assert_eq!(status_for(api, &token).await, 200, "{version:?}: {token}");
    }

    // All at once, so that each has to respect the other's lease.
    let crowd = [&releases[..], &[Current]]
        .concat()
        .repeat(3)
        .into_iter()
        .map(|version| peer.start(version, 5));
    for last in join_all(crowd.map(child::report_of)).await {
        assert!(last.len() >= 40, "an error in place of a token: {last}");
    }
    assert_eq!(status_for(api, &peer.run(Current, 1).await).await, 200);

    let grants = tap.grants();
    println!("{}: {} token requests", peer.store, grants.len());
    assert!(grants.len() >= 10, "{grants:?}");
    assert!(grants[1..].iter().all(|grant| grant == "refresh_token"), "{grants:?}");
    assert_eq!(tap.repeated_refresh_tokens(), 0);
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn they_share_the_tokens_of_client_credentials() {
    if peer::serve().await {
        return;
    }
    let (api, dir) = (setting("DOORKEEPER_ROTATING"), TempDir::new().unwrap());
    for store in [&shared_redis().await, dir.path().to_str().unwrap()] {
        let tap = Tap::before(&api).await;
        let server = &tap.server.url("");
        let peer = Peer { server, id: ID, secret: SECRET, refresh_token: "", store };
        share_a_store(peer, &api, &tap).await;
    }
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn they_share_a_sign_in() {
    if peer::serve().await {
        return;
    }
    let (api, dir) = (setting("OIDC_ROTATING"), TempDir::new().unwrap());
    for store in [&shared_redis().await, dir.path().to_str().unwrap()] {
        let tap = Tap::before(&api).await;
        let (server, refresh_token) = (&tap.server.url(""), &sign_in(&api).await);
        let peer = Peer { server, id: APP, secret: APP_SECRET, refresh_token, store };
        share_a_store(peer, &api, &tap).await;
    }
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn they_share_a_named_sign_in_whichever_of_them_made_it() {
    if peer::serve().await {
        return;
    }
    share_a_named_sign_in(
        "ann",
        &[Released("eee42b7"), Released("0db281c"), Released("782b2fc"), Current],
    )
    .await;
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn they_share_a_sign_in_that_is_found_by_name_alone() {
    if peer::serve().await {
        return;
    }
    share_a_named_sign_in("alone", &[Released("0db281c"), Released("782b2fc"), Current]).await;
}

async fn share_a_named_sign_in(name: &str, versions: &[Version]) {
    let (api, dir) = (setting("OIDC_ROTATING"), TempDir::new().unwrap());
    for store in [&shared_redis().await, dir.path().to_str().unwrap()] {
        let tap = Tap::before(&api).await;
        let (server, refresh_token) = (&tap.server.url(""), &format!("{name}="));
        let peer = Peer { server, id: APP, secret: APP_SECRET, refresh_token, store };
        for &maker in versions {
            let refresh_token = &format!("{name}={}", sign_in(&api).await);
            let token = Peer { refresh_token, ..peer }.run(maker, 0).await;
            for &version in versions {
                assert_eq!(peer.run(version, 0).await, token, "{version:?} after {maker:?}");
            }
            let crowd = versions.repeat(3).into_iter().map(|version| peer.start(version, 3));
            for last in join_all(crowd.map(child::report_of)).await {
                assert!(last.len() >= 40, "an error in place of a token: {last}");
            }
            assert_eq!(status_for(&api, &peer.run(Current, 1).await).await, 200);
        }
        assert_eq!(tap.repeated_refresh_tokens(), 0);
    }
}
