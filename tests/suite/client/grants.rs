//! Named grants, token exchange and on-behalf-of.

use std::collections::HashSet;

use serde_json::json;
use tokio::time::{Instant, sleep};
use tower::service_fn;
use tower_oauth::{
    ErrorKind, TokenSource,
    grant::{Grant, Named, OnBehalfOf, TokenExchange},
};

use crate::fixture::{
    forms::{anonymous, form},
    logs::{Log, everything_about},
    memory_store::Fleet,
    *,
};

const EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";

#[tokio::test]
async fn each_grant_posts_its_own_form() {
    let exchange = TokenExchange::new("user\n")
        .actor_token("us", TokenExchange::JWT)
        .audience("a")
        .resource("r");
    let cases: [(Grant, &[&str]); 3] = [
        (Named::new("account_credentials").into(), &["grant_type=account_credentials"]),
        (
            OnBehalfOf::new("user").into(),
            &[
                "grant_type=grant-type:jwt-bearer",
                "assertion=user",
                "requested_token_use=on_behalf_of",
            ],
        ),
        (
            exchange.into(),
            &[
                "grant_type=grant-type:token-exchange",
                "requested_token_type=token-type:access_token",
                "subject_token=user",
                "subject_token_type=token-type:access_token",
                "actor_token=us",
                "actor_token_type=token-type:jwt",
                "audience=a",
                "resource=r",
            ],
        ),
    ];
    let provider = Provider::new();
    let signed_in =
        oauth(&provider).refresh_token("somebody's").scope("read").param("p", "1").build().unwrap();
    for (grant, fields) in cases {
        let oauth = signed_in.with_grant(grant).unwrap();
        assert_eq!(oauth.initial_refresh_token(), None);
        oauth.fetch().await.unwrap();
        assert_eq!(form(&provider), [fields, &["scope=read", "p=1"]].concat());
    }
}

#[tokio::test]
async fn a_workloads_token_is_read_for_each_fetch_and_needs_no_client() {
    let (provider, file) = (lenient(), tempfile::NamedTempFile::new().unwrap());
    let path = file.path().to_owned();
    let from_callback =
        TokenExchange::from_callback(move || tokio::fs::read_to_string(path.clone()));
    for grant in [TokenExchange::from_file(&file), from_callback] {
        let oauth = anonymous(&provider).grant(grant.subject_token_type("vendor"));
        let oauth = oauth.param("requested_token_type", "offline").build().unwrap();
        for token in ["a.b.c", "d.e.f"] {
            std::fs::write(&file, format!("\u{feff}{token} \r\n")).unwrap();
            oauth.fetch().await.unwrap();
            let subject = format!("subject_token={token}");
            assert_eq!(
                form(&provider)[1..],
                [&subject, "subject_token_type=vendor", "requested_token_type=offline"]
            );
            assert_eq!(provider.last_token_request().basic(), None);
        }
        std::fs::write(&file, "").unwrap();
        assert_says(&oauth.fetch().await.unwrap_err(), &["subject token", "is empty"]);
    }
}

#[tokio::test]
async fn an_exchange_must_give_an_access_token() {
    for (issued, is_fit) in [
        ("access_token", true),
        ("jwt", true),
        ("refresh_token", false),
        ("id_token", false),
        ("saml2", false),
    ] {
        let provider = Provider::new();
        let reply = json!({"access_token": "x", "issued_token_type": format!("urn:ietf:params:oauth:token-type:{issued}")});
        provider.answer_next(Answer::new(200, reply.to_string()));
        let result = manager(oauth(&provider).grant(TokenExchange::new("user"))).token().await;
        assert_eq!(
            result.err().map(|error| error.kind()),
            (!is_fit).then_some(ErrorKind::InvalidReply)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn tokens_that_end_with_the_subject_token_start_no_loop() {
    let (provider, start) = (Provider::new(), Instant::now());
    let tokens = manager(oauth(&provider).grant(TokenExchange::new("user")));
    for tick in 0..35_990 {
        let reply = json!({"access_token": format!("at-{tick}"), "expires_in": 3600 - start.elapsed().as_secs()});
        provider.state().outage = Some(Answer::new(200, reply.to_string()));
        tokens.token().await.unwrap();
        sleep(millis(100)).await;
    }
    assert!(provider.token_requests() <= 4, "{}", provider.token_requests());
}

#[tokio::test(start_paused = true)]
async fn a_failed_refresh_falls_back_to_the_grant() {
    let provider = Provider::new();
    let tokens =
        manager(oauth(&provider).grant(TokenExchange::new("user")).scope("offline_access"));
    for _ in 0..2 {
        tokens.token().await.unwrap();
        tokens.invalidate();
        provider.state().refresh_tokens.clear();
    }
    assert_eq!(provider.grants(), [EXCHANGE, "rt-1", EXCHANGE]);
}

#[tokio::test]
async fn a_claims_challenge_reaches_the_caller() {
    let challenge = json!({"access_token": {"capolids": {"essential": true}}});
    for claims in [challenge.to_string().into(), challenge.clone()] {
        let provider = Provider::new();
        provider.answer_next(Answer::new(
            400,
            json!({"error": "interaction_required", "claims": claims}).to_string(),
        ));
        let error =
            manager(oauth(&provider).grant(OnBehalfOf::new("user"))).token().await.unwrap_err();
        assert_eq!(
            (error.kind(), error.claims()),
            (ErrorKind::Rejected, Some(&*challenge.to_string()))
        );
    }
}

#[tokio::test]
async fn all_that_decides_the_token_is_in_the_store_key() {
    let oauth = oauth(&Provider::new()).build().unwrap();
    let key = |grant: Grant| oauth.with_grant(grant).unwrap().store_key();
    let (user, file) = (|| TokenExchange::new("a"), || TokenExchange::from_file("token"));
    let different: [Grant; 16] = [
        user().ends_with_subject().into(),
        OnBehalfOf::new("a").ends_with_subject().into(),
        Named::new("client_credentials").into(),
        Named::new("a").into(),
        OnBehalfOf::new("a").into(),
        OnBehalfOf::new("b").into(),
        user().into(),
        TokenExchange::new("b").into(),
        TokenExchange::new("b").record_name("a").into(),
        user().subject_token_type("t").into(),
        user().actor_token("b", "t").into(),
        user().actor_token("c", "t").into(),
        user().audience("b").into(),
        user().resource("b").into(),
        file().record_name("a").into(),
        file().record_name("b").into(),
    ];
    assert_eq!(different.len(), HashSet::from(different.map(|grant| key(grant).unwrap())).len());
    assert_eq!(key(Named::new("client_credentials").into()), oauth.store_key());
    assert_eq!(
        [key(file().into()), key(user().actor_token_file("token", "t").into())],
        [None, None]
    );

    let (fleet, log) = (Fleet::new(), Log::capture());
    let unnamed = TokenExchange::from_callback(|| async { Ok::<_, std::io::Error>("a".into()) });
    fleet.process_with(|oauth| oauth.grant(unnamed)).accepted_token().await;
    assert_eq!(fleet.store.contents().calls, 0);
    assert_says(&log.text(), &["record_name"]);
}

#[test]
fn settings_that_do_not_go_together_are_named() {
    let provider = Provider::new();
    let cases = [
        (anonymous(&provider).grant(Named::new("a")), "has no id"),
        (anonymous(&provider).grant(OnBehalfOf::new("a")), "has no id"),
        (anonymous(&provider).refresh_token("a"), "has no id"),
        (
            anonymous(&provider).public_client(ID).grant(OnBehalfOf::new("a")),
            "`public_client` needs",
        ),
        (oauth(&provider).grant(Named::new(" ")), "name is empty"),
        (oauth(&provider).grant(TokenExchange::new("")), "subject token is empty"),
        (
            oauth(&provider).grant(TokenExchange::new("a").actor_token("b", "")),
            "type of the actor token",
        ),
        (
            oauth(&provider).grant(TokenExchange::from_file("a").record_name("")),
            "`record_name` is empty",
        ),
        (
            oauth(&provider).grant(TokenExchange::new("a")).param("subject_token", "b"),
            "the grant sets it",
        ),
        (oauth(&provider).grant(TokenExchange::new("a")).refresh_token("b"), "not both"),
    ];
    for (builder, problem) in cases {
        assert_says(&builder.build().unwrap_err(), &[problem]);
    }
}

#[tokio::test]
async fn no_subject_token_is_shown_even_if_the_server_or_the_transport_quotes_it() {
    let (log, secret) = (Log::capture(), "MARKER".repeat(600));
    let grants = || -> [Grant; 3] {
        let as_actor = TokenExchange::new("user").actor_token(&secret, "t");
        [TokenExchange::new(&secret).into(), as_actor.into(), OnBehalfOf::new(&secret).into()]
    };
    for (grant, by_transport) in
        [false, true].into_iter().flat_map(|by| grants().map(|grant| (grant, by)))
    {
        let quoting = service_fn(move |request: http::Request<_>| async move {
            let body = format!("{:?}", body_of(http::Response::new(request.into_body())).await);
            let quote = json!({"error": "invalid_request", "error_description": body}).to_string();
            if by_transport { Err("padding ".repeat(300) + &quote) } else { Ok(reply(400, quote)) }
        });
        let mut shown = format!("{grant:?}");
        let builder = oauth(&Provider::new()).transport(quoting).grant(grant);
        shown += &format!("{builder:?}");
        let tokens =
            tower_oauth::TokenManager::builder(builder.build().unwrap()).fetch_attempts(1).build();
        shown += &(everything_about(&tokens.token().await.unwrap_err()) + &log.text());
        assert!(!shown.contains("MARKER"), "{shown}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_exchange_uses_a_refresh_token_only_if_it_asked_for_one() {
    let grants =
        || -> [Grant; 2] { [TokenExchange::new("user").into(), OnBehalfOf::new("user").into()] };
    for scope in ["read", "read offline_access"] {
        for grant in grants() {
            let provider = Provider::new();
            let tokens = manager(oauth(&provider).grant(grant).scope(scope));
            tokens.token().await.unwrap();
            sleep(secs(90_000)).await;
            tokens.token().await.unwrap();
            assert_eq!(provider.grants()[1] == "rt-1", scope != "read");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_unasked_refresh_token_that_a_release_has_stored_is_not_used() {
    let fleet = Fleet::new();
    let start = || fleet.process_with(|oauth| oauth.grant(TokenExchange::new("user")));
    start().accepted_token().await;
    fleet.store.replace_record(r#"{"version":1,"refresh_token":"rt-1"}"#);
    start().accepted_token().await;
    assert_eq!(fleet.provider.grants(), [EXCHANGE; 2]);
    assert!(!fleet.store.record().contains("rt-"));
}

#[tokio::test]
async fn a_new_actor_in_the_file_is_not_hidden_by_a_refresh_token() {
    let (provider, file) = (Provider::new(), tempfile::NamedTempFile::new().unwrap());
    let grant = TokenExchange::new("user").actor_token_file(&file, TokenExchange::JWT);
    let tokens = manager(oauth(&provider).grant(grant).scope("offline_access"));
    for actor in ["first", "second"] {
        std::fs::write(&file, actor).unwrap();
        tokens.invalidate();
        tokens.token().await.unwrap();
        assert_eq!(provider.last_token_request().field("actor_token").as_deref(), Some(actor));
    }
}

#[tokio::test]
async fn a_bearer_token_and_a_refresh_token_under_the_latters_label_are_both_used() {
    let (provider, label) = (Provider::new(), "urn:ietf:params:oauth:token-type:refresh_token");
    let reply = json!({
        "access_token": "a", "refresh_token": "r", "token_type": "Bearer", "issued_token_type": label,
    });
    provider.answer_next(Answer::new(200, reply.to_string()));
    let oauth = oauth(&provider).grant(TokenExchange::new("user"));
    let tokens = manager(oauth.param("requested_token_type", label));
    assert_eq!(tokens.token().await.unwrap().secret(), "a");
    tokens.invalidate();
    tokens.token().await.unwrap();
    assert_eq!(provider.grants()[1], "r");
}

#[tokio::test(start_paused = true)]
async fn with_ends_with_subject_no_caller_is_served_after_its_own_token_has_expired() {
    let exp = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 300;
    let subject = crate::fixture::replies::jwt(json!({ "exp": exp }).to_string());
    let cases: [(Grant, bool); 5] = [
        (TokenExchange::new(&subject).ends_with_subject().into(), true),
        (OnBehalfOf::new(&subject).ends_with_subject().into(), true),
        (TokenExchange::new("opaque").ends_with_subject().into(), false),
        (TokenExchange::new(&subject).into(), false),
        (OnBehalfOf::new(&subject).into(), false),
    ];
    for (grant, ends) in cases {
        // This server exchanges even an expired token, and adds a refresh token.
        let provider = Provider::new();
        let tokens = manager(oauth(&provider).grant(grant).scope("offline_access"));
        for _ in 0..280 {
            tokens.token().await.unwrap();
            sleep(secs(1)).await;
        }
        sleep(secs(20)).await;
        let kind = tokens.token().await.err().map(|error| error.kind());
        assert_eq!(kind, ends.then_some(ErrorKind::Rejected));
        assert!(provider.token_requests() <= 4 && !provider.grants().contains(&"rt-1".into()));
    }
}

#[tokio::test(start_paused = true)]
async fn the_renewal_of_an_exchanged_token_names_its_targets() {
    let provider = Provider::new();
    let grant = TokenExchange::new("user").audience("orders").resource("https://orders.test");
    let tokens = manager(oauth(&provider).grant(grant).scope("offline_access"));
    tokens.token().await.unwrap();
    tokens.invalidate();
    tokens.token().await.unwrap();
    let targets = ["audience", "resource"].map(|name| provider.last_token_request().field(name));
    assert_eq!(targets, [Some("orders".into()), Some("https://orders.test".into())]);
}

#[tokio::test]
async fn a_new_subject_in_the_file_is_not_hidden_by_the_old_ones_refresh_token() {
    let (provider, file) = (Provider::new(), tempfile::NamedTempFile::new().unwrap());
    let tokens = manager(oauth(&provider).grant(TokenExchange::from_file(&file)));
    for subject in ["alice", "bob"] {
        std::fs::write(&file, subject).unwrap();
        tokens.invalidate();
        tokens.token().await.unwrap();
        assert_eq!(provider.last_token_request().field("subject_token").as_deref(), Some(subject));
    }
}

#[test]
fn an_empty_target_of_an_exchange_is_refused() {
    let oauth = oauth(&Provider::new()).build().unwrap();
    for grant in [TokenExchange::new("a").audience(""), TokenExchange::new("a").resource("")] {
        assert_says(&oauth.with_grant(grant).unwrap_err(), &["is empty"]);
    }
}

#[tokio::test]
async fn keycloaks_refusal_of_an_audience_gets_no_hint_at_something_else() {
    let mut misleading = Vec::new();
    for (code, description) in [
        ("invalid_client", "Audience not found"),
        ("invalid_request", "Requested audience not available: orders"),
    ] {
        let provider = Provider::new();
        provider.answer_next(Answer::new(
            400,
            json!({"error": code, "error_description": description}).to_string(),
        ));
        let oauth =
            oauth(&provider).grant(TokenExchange::new("user").audience("orders")).build().unwrap();
        let text = oauth.fetch().await.unwrap_err().to_string();
        let (_, hint) = text.split_once(description).unwrap();
        if !hint.is_empty() && !hint.contains("audience") {
            misleading.push(text);
        }
    }
    assert!(misleading.is_empty(), "{misleading:#?}");
}

#[tokio::test(start_paused = true)]
async fn an_exchange_as_a_named_grant_keeps_a_refresh_token_that_was_not_asked_for() {
    let (provider, exchange) = (Provider::new(), "urn:ietf:params:oauth:grant-type:token-exchange");
    let grant = tower_oauth::grant::Named::new(exchange);
    let tokens = manager(oauth(&provider).grant(grant).param("subject_token", "session"));
    tokens.token().await.unwrap();
    tokens.invalidate();
    tokens.token().await.unwrap();
    assert_eq!(provider.grants(), [exchange, "rt-1"]);
}
