//! Workloads with no secret, and ID tokens as bearer tokens.

use std::{collections::HashSet, io};

use serde_json::{Value, json};
use tower_oauth::{AuthMethod, ErrorKind, OAuthClient, TokenKind, TokenSource, grant::Assertion};

use crate::fixture::{
    forms::{anonymous, form},
    logs::Log,
    memory_store::Fleet,
    replies::id_token_for,
    *,
};

const SPIFFE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-spiffe";

fn ok(body: Value) -> Answer {
    Answer::new(200, body.to_string())
}

#[tokio::test]
async fn an_assertion_is_read_for_each_fetch_and_no_refresh_token_hides_the_next() {
    let (provider, file) = (lenient(), tempfile::NamedTempFile::new().unwrap());
    let path = file.path().to_owned();
    let from_callback = Assertion::from_callback(move || tokio::fs::read_to_string(path.clone()));
    for grant in [Assertion::from_file(&file), from_callback] {
        let tokens = manager(anonymous(&provider).grant(grant).scope("offline_access"));
        for jwt in ["a.b.c", "d.e.f"] {
            std::fs::write(&file, format!("\u{feff}{jwt} \r\n")).unwrap();
            tokens.invalidate();
            tokens.token().await.unwrap();
            let assertion = format!("assertion={jwt}");
            assert_eq!(
                form(&provider),
                ["grant_type=grant-type:jwt-bearer", &assertion, "scope=offline_access"]
            );
            assert_eq!(provider.last_token_request().basic(), None);
        }
    }
}

#[tokio::test]
async fn a_refused_assertion_gets_a_hint_and_is_not_shown() {
    let (provider, grant) = (lenient(), Assertion::new("MARKERMARKER"));
    let quote = r#"{"error":"invalid_grant","error_description":"MARKERMARKER"}"#;
    provider.answer_next(Answer::new(400, quote));
    let shown = format!("{grant:?}");
    let error = manager(anonymous(&provider).grant(grant)).token().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Rejected);
    assert_says(&error, &["assertion may have expired"]);
    assert!(!format!("{shown} {error:?}").contains("MARKER"));
    assert_says(
        &anonymous(&provider).grant(Assertion::new("")).build().unwrap_err(),
        &["is empty"],
    );
}

#[test]
fn the_assertion_or_its_name_and_the_use_of_id_tokens_are_in_the_store_key() {
    let client = || anonymous(&Provider::new());
    let different = [
        client().grant(Assertion::new("a")),
        client().grant(Assertion::new("a")).use_id_token(),
        client().grant(Assertion::new("b")),
        client().grant(Assertion::from_file("a").record_name("a")),
        client().grant(Assertion::from_file("a").record_name("b")),
    ];
    let keys = different.map(|oauth| oauth.build().unwrap().store_key().unwrap());
    assert_eq!(keys.len(), HashSet::from(keys).len());
    assert_eq!(client().grant(Assertion::from_file("a")).build().unwrap().store_key(), None);
}

#[tokio::test]
async fn a_client_assertion_can_have_another_type_and_no_client_id_beside_it() {
    let (provider, log) = (lenient(), Log::capture());
    let oauth = oauth(&provider).assertion_with(ID, || async { io::Result::Ok("a.b.c".into()) });
    let oauth = oauth.client_assertion_type(SPIFFE).omit_client_id().build().unwrap();
    oauth.fetch().await.unwrap();
    oauth.revoke_token("at-1", TokenKind::Access).await.unwrap();
    let revocation = provider.state().revocations[0].clone();
    for seen in [provider.last_token_request(), revocation] {
        let fields =
            ["client_id", "client_assertion_type", "client_assertion"].map(|name| seen.field(name));
        assert_eq!(fields, [None, Some(SPIFFE.into()), Some("a.b.c".into())]);
    }
    assert!(!log.text().contains("WARN"));
}

#[tokio::test]
async fn each_setting_that_has_no_effect_gets_a_warning_and_still_builds() {
    let provider = lenient();
    let (client, from_file) = (|| oauth(&provider), || oauth(&provider).assertion_file(ID, "jwt"));
    let without_revocation = OAuthClient::builder(TOKEN_URL).credentials(ID, SECRET);
    let cases = [
        (client().client_assertion_type(SPIFFE), "`client_assertion_type`"),
        (client().omit_client_id(), "`omit_client_id`"),
        (from_file().auth_method(AuthMethod::Post), "`auth_method`"),
        (from_file().revocation_auth_method(AuthMethod::Post), "`revocation_auth_method`"),
        (without_revocation.revocation_auth_method(AuthMethod::Post), "`revocation_url`"),
        #[cfg(feature = "jwt")]
        (from_file().assertion_type("a"), "`assertion_type`"),
        #[cfg(feature = "jwt")]
        (client().assertion_audience("a"), "`assertion_audience`"),
    ];
    for (oauth, says) in cases {
        let log = Log::capture();
        oauth.transport(provider.in_process()).build().unwrap();
        assert_says(&log.text(), &["WARN", "no effect", says]);
        assert_eq!(log.text().lines().count(), 1);
    }

    // A client that has only its id keeps that.
    manager(client().public_client(ID).refresh_token("a").omit_client_id())
        .token()
        .await
        .unwrap_err();
    assert_eq!(provider.last_token_request().field("client_id").unwrap(), ID);
}

#[tokio::test(start_paused = true)]
async fn an_id_token_is_the_bearer_token_until_its_own_end() {
    let (fleet, id_token) = (Fleet::new(), id_token_for(600));
    let reply = json!({"access_token": "MARKER", "token_type": "DPoP", "expires_in": 60, "id_token": id_token});
    fleet.provider.answer_next(ok(reply));
    for _ in 0..2 {
        let token = fleet.process_with(|oauth| oauth.use_id_token()).tokens.token().await.unwrap();
        assert_eq!(token.secret(), id_token);
        assert!((540..=660).contains(&token.lifetime().unwrap().as_secs()));
    }
    assert!(!fleet.store.record().contains("MARKER"));
    assert_eq!(fleet.process().accepted_token().await, "at-1");
}

#[tokio::test(start_paused = true)]
async fn a_reply_with_no_usable_id_token_is_an_error_and_its_refresh_token_is_kept() {
    for (id_token, says) in
        [(Value::Null, "no `id_token`"), (id_token_for(-60).into(), "has expired")]
    {
        let provider = Provider::new();
        provider.answer_next(ok(
            json!({"access_token": "a", "id_token": id_token, "refresh_token": "next"}),
        ));
        provider.answer_next(ok(json!({ "id_token": id_token_for(600) })));
        let tokens = manager(oauth(&provider).refresh_token("first").use_id_token());
        assert_says(&tokens.token().await.unwrap_err(), &[says]);
        tokio::time::sleep(secs(2)).await;
        tokens.token().await.unwrap();
        assert_eq!(provider.grants(), ["first", "next"]);
    }
}

#[cfg(all(feature = "jwt", feature = "tonic"))]
#[tokio::test]
async fn a_tonic_client_calls_with_googles_id_token_for_its_audience() {
    use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
    use tower::Layer;
    let (provider, id_token, key_file) =
        (lenient(), id_token_for(3600), crate::fixture::keys::key_file().to_string());
    provider.answer_next(ok(json!({ "id_token": id_token })));
    provider.state().access_tokens.insert(id_token, tokio::time::Instant::now() + secs(3600));
    let server = grpc::GrpcServer::start(&provider);
    let oauth = tower_oauth::google::id_token(&key_file, "https://service.test").unwrap();
    let layer = oauth.transport(provider.in_process()).layer().unwrap();
    let channel =
        tonic::transport::Endpoint::from_shared(server.url.clone()).unwrap().connect_lazy();
    HealthClient::new(layer.layer(channel)).check(HealthCheckRequest::default()).await.unwrap();

    let [_, claims] =
        crate::fixture::keys::parts(&provider.last_token_request().field("assertion").unwrap());
    assert_eq!(
        [&claims["target_audience"], &claims["scope"]],
        [&json!("https://service.test"), &Value::Null]
    );
    assert_says(&tower_oauth::google::id_token(key_file, " ").unwrap_err(), &["audience"]);
}
