//! Ways in which a stored token could reach a client whose credential did not get it.

use std::future::ready;

use serde_json::json;
use tower_oauth::{Error, ErrorKind, Token, TokenManager, TokenSource, store::StoreKey};

use crate::fixture::{
    memory_store::*,
    users::{process, token_of, who},
    *,
};

struct WithoutCredential(Option<StoreKey>);

impl TokenSource for WithoutCredential {
    async fn fetch(&self) -> Result<Token, Error> {
        Token::new("its own")
    }

    async fn refresh(&self, refresh_token: &str) -> Result<Token, Error> {
        Token::new(refresh_token)
    }

    fn store_key(&self) -> Option<StoreKey> {
        self.0.clone()
    }
}

#[tokio::test(start_paused = true)]
async fn a_source_with_no_credential_gets_no_token_that_was_saved_with_one() {
    let fleet = Fleet::new();
    fleet.process().tokens.token().await.unwrap();
    let source = WithoutCredential(oauth(&fleet.provider).build().unwrap().store_key());
    let builder = TokenManager::builder(source).store(fleet.store.clone());
    assert_eq!(who(&builder.clock(fleet.clock.clone()).build()).await.unwrap(), "its own");
}

#[tokio::test(start_paused = true)]
async fn a_secret_that_takes_the_record_over_does_not_inherit_its_refresh_token() {
    let fleet = Fleet { provider: lenient(), ..Fleet::new() };
    fleet.process().tokens.token().await.unwrap();
    let tokens = fleet.process_with(|oauth| oauth.credentials(ID, "another secret")).tokens;
    fleet.provider.answer_next(ok_json(json!({ "access_token": "without a refresh token" })));
    for _ in 0..2 {
        tokens.invalidate();
        tokens.token().await.unwrap();
    }
    assert_eq!(fleet.provider.grants(), [CLIENT_CREDENTIALS; 3]);
}

fn with_unreadable_secret(fleet: &Fleet) -> TokenManager {
    let read_secret = || ready(Err::<String, _>("the vault is down"));
    fleet
        .process_with(|oauth| oauth.credentials_with(ID, read_secret).signed_in_as("default"))
        .tokens
}

#[tokio::test(start_paused = true)]
async fn a_sign_in_whose_secret_could_not_be_read_gives_no_other_process_its_access_token() {
    let fleet = Fleet::new();
    with_unreadable_secret(&fleet).sign_in(token_of(&fleet.provider, "ann")).await.unwrap();
    let wrong = fleet.process_with(|oauth| oauth.credentials(ID, "wrong").signed_in_as("default"));
    wrong.tokens.token().await.unwrap_err();
    assert_eq!(who(&process(&fleet).tokens).await.unwrap(), "at-1");
}

#[tokio::test(start_paused = true)]
async fn a_sign_in_with_neither_a_readable_secret_nor_a_refresh_token_is_an_error() {
    let fleet = Fleet::new();
    let tokens = with_unreadable_secret(&fleet);
    let error = tokens.sign_in(Token::new("ann").unwrap()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::SecretUnavailable);
    assert_eq!(who(&tokens).await.unwrap(), "ann");
    assert_eq!(who(&process(&fleet).tokens).await, Err(ErrorKind::SignInRequired));
}
