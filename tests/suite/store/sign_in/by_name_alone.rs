//! A sign-in that outlives an upgrade or a new secret.

use tokio::time::sleep;
use tower_oauth::{ErrorKind, OAuthClient, OAuthClientBuilder, Token, TokenSource};

use crate::fixture::{
    memory_store::*,
    users::{token_of, who},
    *,
};

fn version(fleet: &Fleet, configure: impl FnOnce(OAuthClientBuilder) -> OAuthClientBuilder) -> Rig {
    fleet.process_with(|oauth| configure(oauth.signed_in_as("default").by_name_alone()))
}

fn with_secret(fleet: &Fleet, secret: &str) -> Rig {
    version(fleet, |oauth| oauth.credentials(ID, secret))
}

#[tokio::test(start_paused = true)]
async fn a_sign_in_outlives_another_header_param_and_scope() {
    let fleet = Fleet::new();
    let old = version(&fleet, |oauth| oauth.header("user-agent", "tool/1").scope("read"));
    old.tokens.sign_in(token_of(&fleet.provider, "alice")).await.unwrap();
    let new =
        || version(&fleet, |it| it.header("user-agent", "tool/2").param("a", "b").scope("write"));
    assert_eq!(new().accepted_token().await, "alice");
    sleep(secs(4000)).await;
    assert_eq!(new().accepted_token().await, "at-1");
}

#[tokio::test(start_paused = true)]
async fn a_refresh_after_an_upgrade_asks_for_no_scope_that_was_not_granted() {
    for granted in [Some("read"), None] {
        let (fleet, mut token) =
            (Fleet::new(), Token::new("a").unwrap().with_refresh_token("first"));
        fleet.provider.state().refresh_tokens.insert("first".into());
        if let Some(scope) = granted {
            token = token.with_scope(scope);
        }
        version(&fleet, |oauth| oauth.scope("read")).tokens.sign_in(token).await.unwrap();
        sleep(secs(4000)).await;
        let token =
            version(&fleet, |oauth| oauth.scope("read write")).tokens.token().await.unwrap();
        assert_eq!(fleet.provider.last_token_request().field("scope").as_deref(), granted);
        assert_eq!(token.scope(), granted);
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_by_an_older_version_does_not_narrow_the_scopes() {
    let fleet = Fleet::new();
    let token = token_of(&fleet.provider, "ann").with_scope("read write");
    version(&fleet, |oauth| oauth.scope("read write")).tokens.sign_in(token).await.unwrap();
    sleep(secs(4000)).await;
    version(&fleet, |oauth| oauth.scope("read")).accepted_token().await;
    assert_eq!(fleet.provider.last_token_request().field("scope").unwrap(), "read write");
}

#[tokio::test(start_paused = true)]
async fn an_upgrade_may_add_a_scope_that_servers_do_not_list() {
    for scope in ["read offline_access", "api://new/.default"] {
        let fleet = Fleet::new();
        let token = token_of(&fleet.provider, "ann").with_scope("read");
        version(&fleet, |oauth| oauth.scope("read")).tokens.sign_in(token).await.unwrap();
        sleep(secs(4000)).await;
        fleet.provider.answer_next(Answer::new(400, r#"{"error":"invalid_scope"}"#));
        assert_eq!(version(&fleet, |oauth| oauth.scope(scope)).accepted_token().await, "at-1");
        assert_eq!(fleet.provider.last_token_request().field("scope"), None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_second_sign_in_with_more_scopes_replaces_the_first_and_a_sign_out_leaves_no_token() {
    let fleet = Fleet::new();
    for (scope, person) in [("read", "first"), ("read write", "second")] {
        let tokens = version(&fleet, |oauth| oauth.scope(scope)).tokens;
        tokens.sign_in(token_of(&fleet.provider, person)).await.unwrap();
    }
    version(&fleet, |oauth| oauth.scope("read write")).tokens.revoke().await.unwrap();
    assert_eq!(fleet.store.contents().records.len(), 1);
    assert!(!fleet.store.record().contains("_token"));
}

#[tokio::test(start_paused = true)]
async fn a_lasting_token_outlives_a_new_secret_and_goes_at_a_server_that_cannot_revoke() {
    let fleet = Fleet::new();
    with_secret(&fleet, "old").tokens.sign_in(Token::new("lasting").unwrap()).await.unwrap();
    assert_eq!(who(&with_secret(&fleet, "new").tokens).await.unwrap(), "lasting");

    fleet.provider.state().outage = Some(Answer::new(501, ""));
    let error = with_secret(&fleet, "new").tokens.revoke().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
    assert_eq!(who(&with_secret(&fleet, "old").tokens).await, Err(ErrorKind::SignInRequired));
}

#[tokio::test(start_paused = true)]
async fn replicas_with_two_secrets_share_a_token_where_each_refresh_ends_the_last() {
    let fleet = Fleet::new();
    fleet.provider.state().secret = None;
    fleet.provider.state().lifetime = secs(600);
    let replicas = ["old", "new"].map(|secret| with_secret(&fleet, secret));
    replicas[0].tokens.sign_in(token_of(&fleet.provider, "alice")).await.unwrap();
    for replica in replicas.iter().cycle().take(6000) {
        assert_eq!(replica.call("/").await.unwrap(), 200);
        sleep(secs(1)).await;
        let state = &mut *fleet.provider.state();
        let latest = format!("at-{}", state.issued);
        state.access_tokens.retain(|token, _| state.issued == 0 || *token == latest);
    }
    assert!(fleet.provider.token_requests() <= 10, "{}", fleet.provider.token_requests());
}

#[test]
fn the_key_is_made_of_the_server_the_client_id_and_the_exact_name() {
    let provider = Provider::new();
    let key = |oauth: OAuthClientBuilder| oauth.build().unwrap().store_key().unwrap();
    let named = |name| oauth(&provider).signed_in_as(name).by_name_alone();
    let elsewhere = OAuthClient::builder("http://127.0.0.1/token").credentials(ID, SECRET);
    let different = [
        named("ann"),
        named("ann\n"),
        named("\u{feff}ann"),
        named("ann").credentials("other", SECRET),
        named("ann").use_id_token(),
        elsewhere.signed_in_as("ann").by_name_alone(),
        oauth(&provider).signed_in_as("ann"),
    ];
    assert_eq!(different.len(), std::collections::HashSet::from(different.map(key)).len());

    let pinned = ["by_name_alone", "", "ann", "client_id", "", ID, "token_url", "", TOKEN_URL];
    assert_eq!(key(named("ann")), tower_oauth::store::StoreKey::new(pinned));
}

#[cfg(feature = "dpop")]
#[test]
fn the_dpop_key_still_counts() {
    let [one, other] = [(); 2].map(|()| {
        let key =
            tower_oauth::SigningKey::from_pem(crate::fixture::keys::p256_key().serialize_pem())
                .unwrap();
        let oauth = oauth(&Provider::new()).signed_in_as("ann").by_name_alone().dpop(key);
        oauth.build().unwrap().store_key()
    });
    assert_ne!(one, other);
}

#[test]
fn it_needs_a_name() {
    let base = || oauth(&Provider::new()).by_name_alone();
    for oauth in [base(), base().refresh_token("first"), base().signed_in_as("\n")] {
        let error = oauth.build().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Config);
        assert_says(&error, &["name"]);
    }
}

#[test]
fn a_client_with_another_grant_has_all_its_settings_in_its_key_again() {
    let key = |oauth: OAuthClientBuilder| {
        let exchange = tower_oauth::grant::TokenExchange::new("user");
        oauth
            .scope("read")
            .header("x-tenant", "1")
            .build()
            .unwrap()
            .with_grant(exchange)
            .unwrap()
            .store_key()
    };
    let base = || oauth(&Provider::new());
    assert_eq!(key(base().signed_in_as("ann").by_name_alone()), key(base()));
}

#[tokio::test(start_paused = true)]
async fn signing_out_succeeds_if_nobody_is_signed_in() {
    let fleet = Fleet::new();
    with_secret(&fleet, SECRET).tokens.revoke().await.unwrap();
    assert!(fleet.provider.state().revocations.is_empty());
}
