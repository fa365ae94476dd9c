//! The JWT bearer grant, and Google's key files.

use std::collections::HashSet;

use serde_json::{Value, json};
use tower_oauth::{AuthMethod, ErrorKind, SigningKey, TokenSource, google, grant::JwtBearer};

use crate::fixture::{
    encodings::utf16,
    forms::{anonymous, form},
    keys::{key_file, p256_key, parts},
    *,
};

fn grant() -> JwtBearer {
    JwtBearer::new(SigningKey::from_pem(p256_key().serialize_pem()).unwrap(), "robot")
}

/// The header, the claims that do not change, and the seconds from `iat` to `exp`.
fn last_assertion(provider: &Provider) -> (Value, Value, u64) {
    let [header, mut claims] = parts(&provider.last_token_request().field("assertion").unwrap());
    let [_, iat, exp] =
        ["jti", "iat", "exp"].map(|name| claims.as_object_mut().unwrap().remove(name).unwrap());
    (header, claims, exp.as_u64().unwrap() - iat.as_u64().unwrap())
}

#[tokio::test(start_paused = true)]
async fn each_attempt_has_a_new_jwt_with_or_without_client_authentication() {
    let provider = lenient();
    provider.answer_next(Answer::new(503, ""));
    manager(anonymous(&provider).grant(grant()).scope("read")).token().await.unwrap();
    let jti =
        |seen: &provider::Seen| parts(&seen.field("assertion").unwrap())[1]["jti"].to_string();
    assert_eq!(provider.state().token_requests.iter().map(jti).collect::<HashSet<_>>().len(), 2);
    let (_, claims, life) = last_assertion(&provider);
    assert_eq!((claims, life), (json!({"iss": "robot", "aud": TOKEN_URL}), 60));
    assert_eq!((form(&provider).len(), provider.last_token_request().basic()), (3, None));

    let grant = grant()
        .subject("alice")
        .audience("login")
        .lifetime(secs(175))
        .claim("box_sub_type", "user");
    manager(oauth(&provider).auth_method(AuthMethod::Post).grant(grant)).token().await.unwrap();
    let (_, claims, life) = last_assertion(&provider);
    assert_eq!(
        claims,
        json!({"iss": "robot", "sub": "alice", "aud": "login", "box_sub_type": "user"})
    );
    assert_eq!(
        (life, provider.last_token_request().field("client_secret")),
        (180, Some(SECRET.into()))
    );
}

#[tokio::test]
async fn invalid_grant_is_no_call_to_sign_in_and_the_jwt_is_not_shown() {
    let quoting = tower::service_fn(|request: http::Request<_>| async {
        let body = format!("{:?}", body_of(http::Response::new(request.into_body())).await);
        Ok::<_, tower::BoxError>(reply(
            400,
            json!({"error": "invalid_grant", "error_description": body}).to_string(),
        ))
    });
    let error = manager(anonymous(&Provider::new()).transport(quoting).grant(grant()))
        .token()
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Rejected);
    assert_says(&error, &["assertion=[masked]", "check the key"]);
}

#[test]
fn the_claims_are_checked_and_are_in_the_store_key() {
    let oauth = oauth(&Provider::new()).build().unwrap();
    let different = [
        grant(),
        grant().subject("a"),
        grant().subject("b"),
        grant().audience("a"),
        grant().claim("a", 1),
        grant().claim("a", "1"),
    ];
    let keys = different.map(|grant| oauth.with_grant(grant).unwrap().store_key().unwrap());
    assert_eq!(keys.len(), HashSet::from(keys).len());

    let unfit = [
        (grant().subject(""), "`sub` is empty"),
        (grant().claim("exp", 1), "`exp` cannot be a `claim`"),
        (grant().lifetime(millis(999)), "under a second"),
    ];
    for (grant, problem) in unfit {
        assert_says(&oauth.with_grant(grant).unwrap_err(), &[problem]);
    }
}

#[tokio::test]
async fn a_google_key_file_is_read_however_it_was_saved() {
    let (provider, text) = (lenient(), format!("{:#}\n", key_file()));
    let mut expected = json!({"iss": "robot@demo.example", "aud": "https://oauth2.googleapis.com/token", "scope": "a b"});
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    for saved in [text.clone().into(), windows.into(), utf16(&text, u16::to_le_bytes)] {
        let oauth = google::service_account(saved).unwrap().scope("a").scope("b");
        manager(oauth.transport(provider.in_process())).token().await.unwrap();
        let (header, claims, _) = last_assertion(&provider);
        assert_eq!((&header["kid"], &claims, form(&provider).len()), (&"k1".into(), &expected, 2));
    }
    let oauth = google::delegated(text, "alice").unwrap().scope("a b");
    manager(oauth.transport(provider.in_process())).token().await.unwrap();
    expected["sub"] = "alice".into();
    assert_eq!(last_assertion(&provider).1, expected);
}

#[test]
fn another_kind_of_file_or_a_missing_field_is_named() {
    let with = |name: &str, value: Value| {
        let mut file = key_file();
        file[name] = value;
        file.to_string()
    };
    let mut cases = vec![
        (with("type", "authorized_user".into()), "of the type `authorized_user`".to_owned()),
        (with("type", "PRIVATE KEY".into()), "unknown `type`".into()),
        (r#"{"installed":{}}"#.into(), "an OAuth client's secret file".into()),
        (with("private_key", "x".into()), "unusable `private_key`".into()),
        ("key.json".into(), "not its path".into()),
        ("[]".into(), "has no `type`".into()),
    ];
    for name in ["type", "client_email", "private_key"] {
        cases.push((with(name, Value::Null), format!("has no `{name}`")));
    }
    for (file, problem) in cases {
        let error = google::service_account(file).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Config);
        assert_says(&error, &[&problem]);
    }
}

#[test]
fn no_damage_to_a_key_file_causes_a_panic_or_shows_the_key() {
    let file = key_file();
    let (text, key) =
        (file.to_string(), file["private_key"].as_str().unwrap().lines().nth(2).unwrap());
    let read = |seed| {
        google::service_account(crate::fixture::encodings::damaged(
            &mut fastrand::Rng::with_seed(seed),
            &text,
        ))
    };
    let errors: Vec<_> = (0..1000).filter_map(|seed| read(seed).err()).collect();
    assert!((100..900).contains(&errors.len()));
    assert!(errors.iter().all(|error| !error.to_string().contains(&key[..16])));
}

#[tokio::test]
async fn a_google_key_is_read_as_environment_variables_hold_it() {
    use base64::{Engine, engine::general_purpose::STANDARD};
    let (provider, text) = (lenient(), format!("{:#}\n", key_file()));
    let base64 = STANDARD.encode(&text);
    let lines: Vec<_> = base64.as_bytes().chunks(76).map(String::from_utf8_lossy).collect();
    let forms = [
        base64.clone(),
        lines.join("\n"),
        base64.trim_end_matches('=').to_owned(),
        STANDARD.encode(utf16(&text, u16::to_le_bytes)),
        format!("\"{base64}\""),
        format!("'{text}'\n"),
        format!("\"{text}\""),
        Value::from(text.as_str()).to_string(),
    ];
    for form in forms {
        let oauth = google::service_account(&form).unwrap_or_else(|error| panic!("{error}"));
        manager(oauth.transport(provider.in_process())).token().await.unwrap();
        assert_eq!(last_assertion(&provider).1["iss"], "robot@demo.example");
    }
    let error = google::service_account(&base64[7..]).unwrap_err().to_string();
    assert!(error.contains("base64") && !error.contains("not its path"), "{error}");
}

#[tokio::test]
async fn a_google_key_needs_no_key_id_and_no_token_uri() {
    let (provider, mut file) = (lenient(), key_file());
    file.as_object_mut().unwrap().retain(|name, _| name != "private_key_id" && name != "token_uri");
    let oauth = google::service_account(file.to_string()).unwrap();
    let server = provider.clone();
    let transport = tower::service_fn(move |mut request: http::Request<_>| {
        assert_eq!(request.uri(), "https://oauth2.googleapis.com/token");
        *request.uri_mut() = TOKEN_URL.parse().unwrap();
        server.clone().handle(request)
    });
    manager(oauth.transport(transport)).token().await.unwrap();
    assert_eq!(last_assertion(&provider).0["kid"], Value::Null);
}
