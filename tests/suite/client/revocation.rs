use serde_json::json;
use tokio::time::sleep;
use tower_oauth::{ErrorKind, OAuthClient, TokenKind};

use crate::fixture::*;

fn revoked(provider: &Provider) -> Vec<String> {
    provider.state().revocations.iter().map(|seen| seen.field("token").unwrap()).collect()
}

#[tokio::test(start_paused = true)]
async fn it_revokes_both_tokens_and_empties_the_slot() {
    let rig = Rig::new();
    rig.tokens.revoke().await.unwrap();
    rig.call("/").await.unwrap();
    rig.tokens.invalidate();
    rig.tokens.revoke().await.unwrap();
    rig.tokens.revoke().await.unwrap();
    assert_eq!(revoked(&rig.provider), ["rt-1", "at-1"]);
    assert_eq!(rig.tokens.stats().expires_in, None);
    assert_eq!(rig.accepted_token().await, "at-2");
    assert_eq!(rig.provider.grants(), [CLIENT_CREDENTIALS; 2]);
}

#[tokio::test(start_paused = true)]
async fn a_fetch_in_flight_does_not_undo_it() {
    let rig = Rig::with_lifetime(100);
    rig.call("/").await.unwrap();
    sleep(secs(85)).await;
    rig.provider.state().latency = secs(1);
    assert_eq!(rig.accepted_token().await, "at-1");
    sleep(millis(500)).await;

    let (revocation, next) = tokio::join!(rig.tokens.revoke(), rig.accepted_token());
    revocation.unwrap();
    assert_eq!(next, "at-3");
    assert_eq!(revoked(&rig.provider), ["rt-1", "at-1", "rt-2", "at-2"]);
}

#[tokio::test(start_paused = true)]
async fn after_a_failure_the_token_stays_out_of_use_and_another_call_finishes() {
    for (fault, kind) in
        [(Answer::new(503, ""), ErrorKind::Unavailable), (Answer::Silence, ErrorKind::Timeout)]
    {
        let rig = Rig::in_outage(86_400, fault).await;
        assert_eq!(rig.tokens.revoke().await.unwrap_err().kind(), kind);
        rig.call("/").await.unwrap_err();

        rig.provider.state().outage = None;
        rig.tokens.revoke().await.unwrap();
        let state = rig.provider.state();
        assert!(state.access_tokens.is_empty() && state.refresh_tokens.is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn it_outlives_its_caller() {
    let rig = Rig::new();
    rig.call("/").await.unwrap();
    rig.provider.state().latency = secs(1);
    tokio::time::timeout(millis(10), rig.tokens.revoke()).await.unwrap_err();
    sleep(secs(3)).await;
    assert_eq!(revoked(&rig.provider), ["rt-1", "at-1"]);
}

#[tokio::test(start_paused = true)]
async fn the_client_revokes_any_token_and_any_success_will_do() {
    let provider = Provider::new();
    let oauth = oauth(&provider).build().unwrap();
    for (status, body) in [
        (200, ""),
        (200, "done"),
        (204, ""),
        (200, "{}"),
        (200, "{ok}"),
        (200, r#"{"error":"invalid_token"}"#),
        (400, r#"{"error":"invalid_token"}"#),
    ] {
        provider.answer_next(Answer::new(status, body));
        oauth.revoke_token("theirs", TokenKind::Refresh).await.unwrap();
    }
    let seen = provider.state().revocations[0].clone();
    assert_eq!(seen.body, "token=theirs&token_type_hint=refresh_token");

    for fault in [Answer::new(401, r#"{"error":"invalid_token"}"#), Answer::Silence] {
        provider.answer_next(fault);
        assert_says(
            &oauth.revoke_token("theirs", TokenKind::Access).await.unwrap_err(),
            &["auth.test"],
        );
    }
}

#[tokio::test]
async fn without_a_revocation_url_it_says_what_to_set() {
    let transport = Provider::new().in_process();
    let tokens =
        manager(OAuthClient::builder(TOKEN_URL).credentials(ID, SECRET).transport(transport));
    tokens.token().await.unwrap();
    let error = tokens.revoke().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
    assert_says(&error, &["revocation_url"]);
    assert_eq!(tokens.token().await.unwrap().secret(), "at-2");
}

#[tokio::test(start_paused = true)]
async fn a_token_that_can_never_be_revoked_is_not_tried_again() {
    let (done, later) = (Answer::new(200, ""), Answer::new(503, ""));
    let never = Answer::new(400, r#"{"error":"unsupported_token_type"}"#);
    let (unsupported, unavailable) = (Err(ErrorKind::Unsupported), Err(ErrorKind::Unavailable));
    // The answers for the refresh token and the access token, and for what is tried again.
    let cases = [
        (vec![&done, &never], [Ok(()), Ok(())]),
        (vec![&never, &never], [unsupported, Ok(())]),
        (vec![&never, &done], [unsupported, Ok(())]),
        (vec![&later, &never, &done], [unavailable, Ok(())]),
        (vec![&done, &later, &never], [unavailable, Ok(())]),
    ];
    for (answers, results) in cases {
        let rig = Rig::stale().await;
        rig.provider.state().script = answers.iter().copied().cloned().collect();
        for expected in results {
            assert_eq!(rig.tokens.revoke().await.map_err(|error| error.kind()), expected);
        }
        assert_eq!(revoked(&rig.provider).len(), answers.len());

        rig.provider.state().script =
            [Answer::new(200, r#"{"access_token":"alone"}"#), never.clone()].into();
        rig.tokens.token().await.unwrap();
        assert_eq!(rig.tokens.revoke().await.map_err(|error| error.kind()), unsupported);
    }
}

#[tokio::test]
async fn a_refusal_to_revoke_another_clients_token_is_no_success() {
    let rig = Rig::stale().await;
    let body = r#"{"error":"invalid_grant","error_description":"issued to another client"}"#;
    rig.provider.state().outage = Some(Answer::new(400, body));
    rig.tokens.revoke().await.unwrap_err();
}

#[tokio::test(start_paused = true)]
async fn an_earlier_refresh_tokens_revocation_does_not_cover_a_later_access_token() {
    let rig = Rig::stale().await;
    let never = Answer::new(400, r#"{"error":"unsupported_token_type"}"#);
    let (done, alone) = (Answer::new(200, ""), ok_json(json!({"access_token": "alone"})));
    rig.provider.state().script = [done, Answer::new(503, ""), alone, never.clone(), never].into();
    rig.tokens.revoke().await.unwrap_err();
    assert_eq!(rig.tokens.token().await.unwrap().secret(), "alone");
    assert_eq!(
        rig.tokens.revoke().await.map_err(|error| error.kind()),
        Err(ErrorKind::Unsupported)
    );
}

#[tokio::test(start_paused = true)]
async fn a_frozen_process_does_not_time_revoke_token_out() {
    let provider = Provider::new();
    // Two waits stand for a request with several round trips.
    let transport = tower::service_fn(move |request| {
        let provider = provider.clone();
        async move {
            tokio::time::sleep(millis(20)).await;
            tokio::time::sleep(millis(20)).await;
            provider.handle(request).await
        }
    });
    let oauth = oauth(&Provider::new()).transport(transport).build().unwrap();
    let freeze = async {
        tokio::time::sleep(millis(10)).await;
        tokio::time::advance(secs(60)).await;
    };
    tokio::join!(oauth.revoke_token("at", tower_oauth::TokenKind::Access), freeze).0.unwrap();
}
