//! The answers that ask for a new sign-in, and those that only look like them.

use serde_json::json;
use tokio::time::sleep;
use tower_oauth::{ErrorKind, Token};

use crate::fixture::{
    memory_store::*,
    replies::{error, id_token_for},
    users::{process, token_of, who},
    *,
};

#[tokio::test(start_paused = true)]
async fn a_server_that_wants_the_person_is_asked_again_after_each_pause() {
    let answers = [
        error(400, "invalid_request", "Refresh token expired."),
        error(400, "interaction_required", "AADSTS50076"),
        error(400, "consent_required", ""),
        error(400, "login_required", ""),
        Answer::new(403, r#"{"error":"mfa_required","mfa_token":"a"}"#),
    ];
    for answer in answers {
        let fleet = Fleet::new();
        let tokens = process(&fleet).tokens;
        tokens.sign_in(token_of(&fleet.provider, "ann")).await.unwrap();
        tokens.invalidate();
        fleet.provider.state().outage = Some(answer);
        for _ in 0..600 {
            assert_eq!(who(&tokens).await, Err(ErrorKind::SignInRequired));
            sleep(millis(100)).await;
        }
        assert!((5..=7).contains(&fleet.provider.token_requests()));
        fleet.provider.state().outage = None;
        sleep(secs(30)).await;
        assert_eq!(who(&tokens).await.unwrap(), "at-1");
    }
}

#[tokio::test(start_paused = true)]
async fn no_other_answer_asks_for_a_sign_in() {
    let answers = [
        error(400, "invalid_request", "No refresh token is found in request."),
        error(400, "invalid_client", "Refresh token expired."),
        error(400, "account_selection_required", ""),
        Answer::new(503, r#"{"error":"login_required"}"#),
        Answer::new(400, r#"{"message":"invalid_grant"}"#),
        Answer::new(200, r#"{"access_token":null,"status":"down for maintenance"}"#),
    ];
    for answer in answers {
        let provider = Provider::new();
        provider.state().outage = Some(answer);
        let tokens = manager(oauth(&provider).refresh_token("first").use_id_token());
        assert_ne!(tokens.token().await.unwrap_err().kind(), ErrorKind::SignInRequired);
    }
    let provider = Provider::new();
    provider.answer_next(error(400, "interaction_required", ""));
    assert_eq!(who(&manager(oauth(&provider))).await, Err(ErrorKind::Rejected));
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_brings_no_id_token_asks_for_a_sign_in_and_is_made_again() {
    let provider = lenient();
    provider.answer_next(ok_json(json!({ "access_token": "a" })));
    provider.answer_next(ok_json(json!({ "id_token": id_token_for(600) })));
    let tokens = manager(oauth(&provider).refresh_token("first").use_id_token());
    assert_eq!(who(&tokens).await, Err(ErrorKind::SignInRequired));
    sleep(secs(2)).await;
    tokens.token().await.unwrap();
    assert_eq!(provider.grants(), ["first"; 2]);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_for_an_id_token_keeps_openid_although_the_server_does_not_list_it() {
    let cases = [
        ("openid api://cluster/use", "openid api://cluster/use"),
        (
            "openid profile offline_access api://cluster/use",
            "api://cluster/use openid offline_access",
        ),
        ("openid profile api://cluster/.default", "openid api://cluster/.default"),
    ];
    for (wanted, sent) in cases {
        let provider = lenient();
        let tokens = manager(oauth(&provider).signed_in_as("ann").scope(wanted).use_id_token());
        let token = Token::new("id").unwrap().with_refresh_token("first");
        tokens.sign_in(token.with_scope("api://cluster/use")).await.unwrap();
        tokens.invalidate();
        let _ = tokens.token().await;
        assert_eq!(provider.last_token_request().field("scope").unwrap(), sent);
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_whose_lasting_token_was_revoked_asks_for_a_sign_in() {
    let fleet = Fleet::new();
    process(&fleet).tokens.sign_in(Token::new("revoked").unwrap()).await.unwrap();
    let command = process(&fleet);
    assert_eq!(command.call("/").await.unwrap_err().kind(), ErrorKind::SignInRequired);
    command.tokens.sign_in(token_of(&fleet.provider, "ann")).await.unwrap();
    assert_eq!(command.accepted_token().await, "ann");
}

fn without_code(status: u16, message: &str) -> Answer {
    Answer::new(status, json!({ "status": status, "message": message }).to_string())
}

#[tokio::test(start_paused = true)]
async fn a_refresh_token_that_the_server_calls_invalid_in_its_own_words_asks_for_a_sign_in() {
    let descriptions = [
        "Refresh token is invalid",
        "Refresh token is invalid or has already been claimed by another client.",
        "Errors.OIDCSession.RefreshTokenInvalid",
        "Errors.User.RefreshToken.Invalid",
        "ID=COMMAND-Dg3ad Message=Errors.User.RefreshToken.Expired.",
        "The refresh_token has expired",
        "Invalid or expired refresh token",
        "The refresh token has been revoked.",
        "Refresh token is not valid",
        "The refresh token is no longer valid",
        "Refresh token has already expired",
        "The refresh token is either invalid or expired",
    ];
    let others = [
        error(401, "token_inactive", "Token is inactive because it is malformed or expired."),
        without_code(400, "Invalid refresh token"),
        without_code(400, "missing or invalid refresh token"),
        without_code(401, "Invalid refresh token"),
        Answer::new(400, r#"{"error":"Bad Request","message":"Invalid refresh token"}"#),
        Answer::new(400, "Refresh token expired"),
        Answer::new(400, "Invalid refresh_token"),
    ];
    let answers = descriptions.map(|said| error(400, "invalid_request", said));
    for (row, answer) in answers.into_iter().chain(others).enumerate() {
        let fleet = Fleet::new();
        let tokens = process(&fleet).tokens;
        tokens.sign_in(token_of(&fleet.provider, "ann")).await.unwrap();
        tokens.invalidate();
        fleet.provider.answer_next(answer);
        assert_eq!(who(&tokens).await, Err(ErrorKind::SignInRequired), "row {row}");
        sleep(secs(2)).await;
        assert_eq!(who(&tokens).await.unwrap(), "at-1", "row {row} lost the refresh token");
    }
}

#[tokio::test(start_paused = true)]
async fn words_about_anything_but_a_dead_refresh_token_ask_for_no_sign_in() {
    let answers = [
        error(400, "invalid_request", "Missing parameter: refresh_token"),
        error(400, "invalid_request", "Missing or invalid refresh_token parameter"),
        error(400, "invalid_request", "Missing refresh token. Invalid request."),
        error(400, "invalid_request", "Missing refresh token.Invalid request."),
        error(400, "invalid_request", "Missing refresh_token.Invalid request."),
        error(400, "invalid_request", "Missing refresh_token...Invalid request."),
        error(400, "invalid_request", "Errors.User.RefreshToken.Missing. Invalid request."),
        error(400, "invalid_request", "Missing body.refresh_token.Invalid request."),
        error(400, "invalid_request", "Errors.Client.Invalid.Refresh token was not checked."),
        error(400, "invalid_request", "(See docs.example.com/refresh_token.) Invalid client."),
        error(503, "token_inactive", ""),
        error(400, "invalid_request", "Invalid audience for this refresh token"),
        error(400, "invalid_request", "The grant type refresh_token is invalid"),
        error(400, "invalid_request", "Invalid refresh token request: client_id is missing"),
        error(400, "invalid_request", "Invalid refresh_token grant: client_secret is missing"),
        error(
            400,
            "invalid_request",
            "Invalid grant_type: refresh_token is invalid for this client",
        ),
        error(
            400,
            "invalid_request",
            "client_id is required to use a refresh token (invalid request)",
        ),
        error(400, "invalid_request", ""),
        error(400, "unauthorized_client", "Invalid refresh token"),
        error(500, "invalid_request", "Invalid refresh token"),
        without_code(400, "missing refresh token"),
        without_code(429, "Invalid refresh token"),
        without_code(502, "Invalid refresh token"),
    ];
    for (row, answer) in answers.into_iter().enumerate() {
        let provider = Provider::new();
        provider.state().outage = Some(answer);
        let error = manager(oauth(&provider).refresh_token("first")).token().await.unwrap_err();
        assert_ne!(error.kind(), ErrorKind::SignInRequired, "row {row}");
    }
}
