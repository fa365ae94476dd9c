//! One sign-in with `by_name_alone`, shared by clients whose `audience` or `resource` differ.

use serde_json::{Value, json};
use tokio::time::sleep;
use tower_oauth::{ErrorKind, OAuthClientBuilder};

use crate::fixture::{
    memory_store::*,
    users::{token_of, who},
    *,
};

type Params<'a> = &'a [(&'a str, &'a str)];

const PAYROLL: Params = &[("audience", "payroll")];
const PARTNER: Params = &[("audience", "partner")];

fn named(oauth: OAuthClientBuilder, params: Params) -> OAuthClientBuilder {
    let oauth = oauth.signed_in_as("ann").by_name_alone();
    params.iter().fold(oauth, |oauth, &(name, value)| oauth.param(name, value))
}

fn client(fleet: &Fleet, params: Params) -> Rig {
    fleet.process_with(|oauth| named(oauth, params))
}

/// The record then has the access token `ann`, for the API that `params` name.
async fn signed_in_for(params: Params<'_>) -> Fleet {
    let fleet = Fleet::new();
    client(&fleet, params).tokens.sign_in(token_of(&fleet.provider, "ann")).await.unwrap();
    fleet
}

#[tokio::test(start_paused = true)]
async fn a_stored_token_goes_only_to_a_client_with_the_same_audience_and_resource() {
    let both: Params = &[("resource", "a"), ("resource", "b")];
    let cases: [(Params, Params, &str); 9] = [
        (PAYROLL, PARTNER, "at-1"),
        (PAYROLL, &[], "at-1"),
        (&[], PAYROLL, "at-1"),
        (PAYROLL, &[("resource", "payroll")], "at-1"),
        (both, &[("resource", "a")], "at-1"),
        (both, &[("resource", "a&resource=b")], "at-1"),
        (both, &[("resource", "b"), ("resource", "a"), ("resource", "b")], "ann"),
        (PAYROLL, &[("audience", "payroll"), ("other", "1")], "ann"),
        (&[], &[], "ann"),
    ];
    for (saver, reader, expected) in cases {
        let fleet = signed_in_for(saver).await;
        assert_eq!(client(&fleet, reader).accepted_token().await, expected, "{saver:?} {reader:?}");
    }
}

#[cfg(feature = "pool")]
#[tokio::test(start_paused = true)]
async fn a_pool_that_is_keyed_by_audience_gives_each_api_its_own_token() {
    let fleet = std::sync::Arc::new(signed_in_for(PAYROLL).await);
    fleet.provider.state().lifetime = secs(600);
    fleet.provider.state().latency = millis(100);
    let (provider, factorys_fleet) = (fleet.provider.clone(), fleet.clone());
    let pool = tower_oauth::TokenPool::builder(move |audience: &'static str| {
        let tokens = client(&factorys_fleet, &[("audience", audience)]).tokens;
        std::future::ready(Ok::<_, tower::BoxError>(tokens))
    })
    .build();
    let audience_of = |token: tower_oauth::Token| match token.secret().strip_prefix("at-") {
        Some(number) => {
            let request = number.parse::<usize>().unwrap() - 1;
            provider.state().token_requests[request].field("audience").unwrap()
        }
        None => "payroll".to_owned(),
    };
    for _ in 0..200 {
        let (partner, payroll) = tokio::join!(token(&pool, "partner"), token(&pool, "payroll"));
        assert_eq!([partner.unwrap(), payroll.unwrap()].map(audience_of), ["partner", "payroll"]);
        sleep(secs(50)).await;
    }
    assert!((20..=50).contains(&provider.token_requests()), "{}", provider.token_requests());
    assert_eq!(provider.state().invalid_grants, 0);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_does_not_ask_for_the_scopes_of_another_apis_token() {
    let fleet = Fleet::new();
    let token = token_of(&fleet.provider, "ann").with_scope("payroll:read");
    client(&fleet, PAYROLL).tokens.sign_in(token).await.unwrap();
    let partner = fleet.process_with(|oauth| named(oauth, PARTNER).scope("partner:read"));
    assert_eq!(partner.tokens.token().await.unwrap().scope(), None);
    assert_eq!(fleet.provider.last_token_request().field("scope"), None);
}

#[tokio::test(start_paused = true)]
async fn a_failed_refresh_for_one_api_leaves_the_others_token_as_it_was() {
    let fleet = signed_in_for(PAYROLL).await;
    fleet.provider.state().outage = Some(Answer::new(503, ""));
    for _ in 0..2 {
        assert_eq!(who(&client(&fleet, PARTNER).tokens).await, Err(ErrorKind::Unavailable));
    }
    assert_eq!(client(&fleet, PAYROLL).accepted_token().await, "ann");
}

#[tokio::test(start_paused = true)]
async fn a_record_that_names_no_target_is_taken_by_any_client() {
    let fleet = signed_in_for(&[("resource", "https://a.test/"), ("audience", "b c")]).await;
    let mut record: Value = serde_json::from_str(&fleet.store.record()).unwrap();
    let target = record.as_object_mut().unwrap().remove("target");
    assert_eq!(target, Some(json!("audience=b+c&resource=https%3A%2F%2Fa.test%2F")));
    fleet.store.replace_record(&record.to_string());
    assert_eq!(client(&fleet, PARTNER).accepted_token().await, "ann");
}

#[tokio::test(start_paused = true)]
async fn a_client_of_either_api_signs_both_out() {
    let fleet = signed_in_for(PAYROLL).await;
    client(&fleet, PARTNER).tokens.revoke().await.unwrap();
    assert_eq!(fleet.provider.state().revocations.len(), 2);
    assert_eq!(who(&client(&fleet, PAYROLL).tokens).await, Err(ErrorKind::SignInRequired));
}

#[tokio::test(start_paused = true)]
async fn a_resource_that_the_sign_in_does_not_cover_asks_for_a_new_one_and_keeps_the_old() {
    let fleet = signed_in_for(&[("resource", "v1")]).await;
    sleep(secs(4000)).await;
    fleet.provider.answer_next(Answer::new(400, r#"{"error":"invalid_target"}"#));
    let upgraded = client(&fleet, &[("resource", "v2")]).tokens;
    assert_eq!(who(&upgraded).await, Err(ErrorKind::SignInRequired));
    assert!(fleet.store.record().contains("rt-ann"));
    sleep(secs(2)).await;
    assert_eq!(who(&upgraded).await.unwrap(), "at-1");
}
