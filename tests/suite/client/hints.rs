//! What an error says to try.

use serde_json::json;
use tower_oauth::{OAuthClient, OAuthClientBuilder, TokenSource};

use crate::fixture::{replies::error, *};

async fn message(
    answer: Answer,
    configure: fn(OAuthClientBuilder) -> OAuthClientBuilder,
) -> String {
    let provider = Provider::new();
    provider.answer_next(answer);
    configure(oauth(&provider)).build().unwrap().fetch().await.unwrap_err().to_string()
}

#[tokio::test]
async fn a_grant_that_is_not_allowed_is_named_and_the_secret_is_not_blamed() {
    let answers = [
        error(400, "unauthorized_client", ""),
        error(401, "unauthorized_client", "Client not enabled to retrieve service account"),
        error(400, "unsupported_grant_type", ""),
        error(403, "access_denied", "Client is not authorized to access this API"),
    ];
    for answer in answers {
        let message = message(answer, |oauth| oauth).await;
        assert!(
            message.contains("`client_credentials`") && !message.contains("secret"),
            "{message}"
        );
    }
}

#[tokio::test]
async fn the_secret_is_still_blamed_where_a_server_has_those_codes_for_a_wrong_one() {
    let answers = [
        error(401, "unauthorized_client", "Invalid client or Invalid client credentials"),
        error(400, "unauthorized_client", "Invalid client secret"),
        error(401, "access_denied", "Unauthorized"),
    ];
    for answer in answers {
        assert_says(&message(answer, |oauth| oauth).await, &["check the client id and secret"]);
    }
}

#[tokio::test]
async fn a_reply_with_only_an_id_token_points_to_the_scope_and_use_id_token() {
    let message = message(ok_json(json!({ "id_token": "a.b.c" })), |oauth| oauth).await;
    assert_says(&message, &["scope", "`use_id_token`"]);
    assert!(!message.contains("envelope"), "{message}");
}

#[tokio::test]
async fn a_token_url_that_may_be_an_issuer_points_to_discover() {
    for answer in [Answer::new(404, ""), Answer::new(405, ""), Answer::new(200, "<html>")] {
        assert_says(
            &message(answer, |oauth| oauth).await,
            &["check the URL", "`OAuthClient::discover`"],
        );
    }
}

#[tokio::test]
async fn invalid_scope_shows_the_scopes() {
    let answer = || error(400, "invalid_scope", "");
    assert_says(&message(answer(), |oauth| oauth.scope("read wrote")).await, &["`read wrote`"]);
    assert_says(&message(answer(), |oauth| oauth).await, &["no `scope`"]);
}

#[tokio::test]
async fn an_issuer_for_many_tenants_points_to_giving_the_urls_one_by_one() {
    let provider = Provider::new();
    provider.state().outage =
        Some(ok_json(json!({ "issuer": "https://auth.test/{tenantid}/v2.0" })));
    let oauth = OAuthClient::discover("https://auth.test/oauth/common").credentials(ID, SECRET);
    let error = oauth.transport(provider.in_process()).build().unwrap().fetch().await.unwrap_err();
    assert_says(
        &error,
        &["`OAuthClient::builder`", "`authorization_url`", "`device_authorization_url`"],
    );
    assert!(!error.to_string().contains("as the server names it"), "{error}");
}

#[tokio::test]
async fn unauthorized_client_also_points_to_the_client_id_and_to_a_stray_space() {
    let answer = error(400, "unauthorized_client", "AADSTS700016: Application was not found");
    let message = message(answer, |oauth| oauth.credentials(ID, "secret ")).await;
    assert_says(&message, &["check the client id", "ends with a space"]);
}

#[tokio::test]
async fn a_word_in_the_url_decides_no_hint() {
    let provider = Provider::new();
    provider.answer_next(error(400, "unauthorized_client", ""));
    let oauth = OAuthClient::builder("https://secrets.test/oauth/token").credentials(ID, SECRET);
    let error = oauth.transport(provider.in_process()).build().unwrap().fetch().await.unwrap_err();
    assert_says(&error, &["`client_credentials`"]);
}

#[tokio::test]
async fn only_what_the_server_said_decides_a_hint() {
    let fetch = async |url: &str, answer| {
        let provider = Provider::new();
        provider.answer_next(answer);
        let oauth = OAuthClient::builder(url).credentials(ID, "secret");
        oauth
            .transport(provider.in_process())
            .build()
            .unwrap()
            .fetch()
            .await
            .unwrap_err()
            .to_string()
    };
    let in_url = fetch("https://dpop.test/oauth/token", error(400, "invalid_client", "")).await;
    assert!(!in_url.contains("feature `dpop`"), "{in_url}");

    let like_our_hint = fetch(TOKEN_URL, error(400, "invalid_request", "check the URL")).await;
    assert!(!like_our_hint.contains("discover"), "{like_our_hint}");

    // The client's secret is the word `secret`, so the message has that word masked.
    let masked = fetch(TOKEN_URL, error(400, "unauthorized_client", "Wrong secret")).await;
    assert_says(&masked, &["Wrong [masked]", "check the client id and secret"]);
}

#[tokio::test(start_paused = true)]
async fn the_description_is_the_servers_alone_and_is_masked_like_the_message() {
    let long = "x".repeat(5000);
    let cases = [
        (error(401, "invalid_client", "No such client"), Some("No such client")),
        (error(400, "invalid_grant", "Bad\r\n\u{1b}demo-secret"), Some("Bad [masked]")),
        (error(503, "server_error", &long), Some(&*format!("{}…", &long[..300]))),
        (Answer::new(200, "error=invalid_scope&error_description=Not+yours"), Some("Not yours")),
        (error(400, "invalid_scope", " "), None),
        (Answer::new(400, r#"{"message":"not a description"}"#), None),
        (Answer::Reset, None),
    ];
    for (answer, expected) in cases {
        let provider = Provider::new();
        provider.state().outage = Some(answer);
        for oauth in [oauth(&provider), oauth(&provider).refresh_token("first")] {
            assert_eq!(manager(oauth).token().await.unwrap_err().oauth_description(), expected);
        }
    }
}

#[tokio::test]
async fn invalid_grant_for_client_credentials_points_to_the_credentials_before_dpop() {
    type Configure = fn(OAuthClientBuilder) -> OAuthClientBuilder;
    let cases: [(Configure, _); 4] = [
        (|oauth| oauth, "check the client id and secret"),
        (|oauth| oauth.credentials(ID, "a/b+c"), "check the client id and secret"),
        (|oauth| oauth.credentials(ID, "secret "), "ends with a space"),
        (|oauth| oauth.mtls(ID), "check the client id"),
    ];
    for (configure, hint) in cases {
        let message = message(Answer::new(400, r#"{"error":"invalid_grant"}"#), configure).await;
        assert!(message.find(hint).expect(&message) < message.find("DPoP").unwrap(), "{message}");
    }
    let message = message(error(400, "invalid_grant", "DPoP proof required"), |oauth| oauth).await;
    assert!(message.contains("feature `dpop`") && !message.contains("secret"), "{message}");
}

#[tokio::test]
async fn no_character_that_can_reorder_or_hide_a_log_line_is_kept() {
    let unsafe_in_logs = "\0\u{7f}\u{9b}\u{200b}\u{200f}\u{202a}\u{202e}\u{2066}\u{2069}";
    for (hidden, kept) in unsafe_in_logs.chars().zip("\u{e9}\u{2010}\u{2070}".chars().cycle()) {
        let said = error(400, "invalid_request", &format!("a{hidden}b{kept}"));
        assert_says(&message(said, |oauth| oauth).await, &[&format!("ab{kept}")]);
    }
}
