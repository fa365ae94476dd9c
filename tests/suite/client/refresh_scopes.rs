//! A server that names scopes in its replies, and refuses a refresh that has any, as Salesforce does.

use tower_oauth::{ErrorKind, OAuthClientBuilder, TokenManager};

use crate::fixture::{
    replies::error,
    users::{token_of, who},
    *,
};

async fn due_to_refresh(provider: &Provider, oauth: OAuthClientBuilder) -> TokenManager {
    let tokens = manager(oauth.signed_in_as("default"));
    tokens.sign_in(token_of(provider, "ann").with_scope("api id")).await.unwrap();
    tokens.invalidate();
    tokens
}

fn scopes_sent(provider: &Provider) -> Vec<Option<String>> {
    provider.state().token_requests.iter().map(|seen| seen.field("scope")).collect()
}

#[tokio::test(start_paused = true)]
async fn a_client_that_has_no_scope_sends_none_back() {
    for configure in [|oauth| oauth, OAuthClientBuilder::by_name_alone] {
        let provider = Provider::new();
        let tokens = due_to_refresh(&provider, configure(oauth(&provider))).await;
        assert_eq!(tokens.token().await.unwrap().scope(), Some("api id"));
        assert_eq!(scopes_sent(&provider), [None]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_is_refused_for_having_a_scope_is_made_again_without_it() {
    for configure in [|oauth| oauth, OAuthClientBuilder::by_name_alone] {
        let provider = Provider::new();
        let tokens = due_to_refresh(&provider, configure(oauth(&provider).scope("api id"))).await;
        provider.answer_next(error(400, "invalid_request", "scope parameter not supported"));
        assert_eq!(who(&tokens).await.unwrap(), "at-1");
        assert_eq!(scopes_sent(&provider), [Some("api id".into()), None]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_is_made_again_only_once_and_only_over_a_scope_that_it_had() {
    let cases = [
        ("api", error(400, "invalid_request", "scope parameter not supported"), 2),
        ("", error(400, "invalid_request", "scope is missing"), 1),
        ("api", error(400, "invalid_request", "audience is missing"), 1),
        ("api", error(400, "invalid_client", "no scope for this client"), 1),
        ("api", error(400, "invalid_request", "scope not allowed").header("retry-after", "60"), 1),
        ("api", error(400, "invalid_request", "The value of 'scope' is not valid."), 1),
    ];
    for (row, (scope, answer, requests)) in cases.into_iter().enumerate() {
        let provider = Provider::new();
        let tokens = due_to_refresh(&provider, oauth(&provider).scope(scope)).await;
        provider.state().outage = Some(answer);
        assert_eq!(who(&tokens).await, Err(ErrorKind::Rejected));
        assert_eq!(provider.token_requests(), requests, "row {row}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_token_that_is_called_dead_is_not_sent_again_without_the_scope() {
    let provider = Provider::new();
    let tokens = due_to_refresh(&provider, oauth(&provider).scope("api")).await;
    let said = "Refresh token is invalid, or the scope is not allowed";
    provider.state().outage = Some(error(400, "invalid_request", said));
    assert_eq!(who(&tokens).await, Err(ErrorKind::SignInRequired));
    assert_eq!(provider.token_requests(), 1);
}
