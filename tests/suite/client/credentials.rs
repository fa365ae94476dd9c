//! Secrets from files and callbacks, and starting from a refresh token.

use std::{
    fs, io,
    sync::{Arc, Mutex},
};

use tokio::time::sleep;
use tower_oauth::{ErrorKind, TokenSource};

use crate::fixture::{encodings::utf16, *};

#[tokio::test]
async fn a_secret_file_is_read_at_each_fetch_however_it_was_saved() {
    let (provider, dir) = (Provider::new(), tempfile::tempdir().unwrap());
    let path = dir.path().join("secret");
    let oauth = oauth(&provider).credentials_file(ID, &path).build().unwrap();
    let saves: [fn(&str) -> Vec<u8>; 5] = [
        |secret| secret.into(),
        |secret| format!("{secret}\n").into(),
        |secret| format!("\u{feff}{secret}\r\n  \r\n").into(),
        |secret| utf16(&format!("{secret}\r\n"), u16::to_le_bytes),
        |secret| utf16(secret, u16::to_be_bytes),
    ];
    for (n, save) in saves.into_iter().enumerate() {
        let secret = format!("secret-{n}");
        fs::write(&path, save(&secret)).unwrap();
        provider.state().secret = Some(secret);
        oauth.fetch().await.unwrap();
    }

    let unusable: [(&[u8], _); 5] = [
        (b"\r\n", "is empty"),
        (b"one\ntwo", "more than one line"),
        (b"caf\xe9", "not UTF-8"),
        (b"a\0b\0", "byte-order mark"),
        (&[b'x'; 70_000], "longer than"),
    ];
    for (content, problem) in unusable {
        fs::write(&path, content).unwrap();
        assert_says(&oauth.fetch().await.unwrap_err(), &[path.to_str().unwrap(), problem]);
    }
    fs::remove_file(&path).unwrap();
    let error = oauth.fetch().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::SecretUnavailable);
    assert_says(&error, &["client secret", path.to_str().unwrap(), "os error 2"]);
    assert_eq!(provider.token_requests(), 5);
}

#[tokio::test]
async fn an_assertion_comes_from_a_file_or_a_callback() {
    let (provider, file) = (lenient(), tempfile::NamedTempFile::new().unwrap());
    let path = file.path().to_owned();
    let from_file = oauth(&provider).assertion_file(ID, &path);
    let from_callback =
        oauth(&provider).assertion_with(ID, move || tokio::fs::read_to_string(path.clone()));
    for oauth in [from_file, from_callback].map(|builder| builder.build().unwrap()) {
        for jwt in ["a.b.c", "d.e.f"] {
            fs::write(&file, format!("{jwt}\n")).unwrap();
            oauth.fetch().await.unwrap();
            let seen = provider.last_token_request();
            assert_eq!((seen.field("client_assertion").unwrap(), seen.basic()), (jwt.into(), None));
            assert_eq!(
                seen.field("client_assertion_type").unwrap(),
                "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
            );
        }
    }
}

#[tokio::test]
async fn a_vault_is_asked_at_each_fetch_and_its_error_is_the_source() {
    let provider = Provider::new();
    let vault = Arc::new(Mutex::new(vec![Ok(SECRET.to_owned()), Err(io::Error::other("sealed"))]));
    let ask = move || std::future::ready(vault.lock().unwrap().pop().unwrap());
    let oauth = oauth(&provider).credentials_with(ID, ask).build().unwrap();
    let error = oauth.fetch().await.unwrap_err();
    assert_says(&error, &["callback", "sealed"]);
    assert!(std::error::Error::source(&error).unwrap().is::<io::Error>());
    assert_eq!(oauth.fetch().await.unwrap().secret(), "at-1");
}

#[tokio::test(start_paused = true)]
async fn from_a_refresh_token_there_is_no_fallback() {
    for is_public in [false, true] {
        let provider = Provider::new();
        provider.state().refresh_tokens.insert("first".into());
        provider.state().secret.take_if(|_| is_public);
        let builder = oauth(&provider).refresh_token("first\n");
        let tokens = manager(if is_public { builder.public_client("app") } else { builder });
        assert_eq!(tokens.token().await.unwrap().secret(), "at-1");
        let seen = provider.last_token_request();
        assert_eq!(
            (seen.basic().is_none(), seen.field("client_id").is_some()),
            (is_public, is_public)
        );

        tokens.invalidate();
        provider.state().refresh_tokens.clear();
        for _ in 0..3 {
            let error = tokens.token().await.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::SignInRequired);
            assert_says(&error, &["sign in again"]);
            sleep(secs(60)).await;
        }
        assert_eq!(provider.grants(), ["first", "rt-1"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_lone_refresh_token_outlives_faults_that_are_not_its_own() {
    let provider = Provider::new();
    provider.state().refresh_tokens.insert("first".into());
    let tokens = manager(oauth(&provider).refresh_token("first"));
    for code in
        ["invalid_client", "invalid_scope", "unauthorized_client", "slow_down", "invalid_client"]
    {
        provider.answer_next(Answer::new(400, format!(r#"{{"error":"{code}"}}"#)));
        assert_ne!(tokens.token().await.unwrap_err().kind(), ErrorKind::SignInRequired);
        sleep(secs(60)).await;
    }
    assert_eq!(tokens.token().await.unwrap().secret(), "at-1");
}

#[tokio::test]
async fn a_refresh_that_is_refused_without_a_reason_names_the_refresh_token() {
    for status in [400, 401, 403] {
        let provider = Provider::new();
        provider.answer_next(Answer::new(status, ""));
        let tokens = manager(oauth(&provider).public_client(ID).refresh_token("dead"));
        let error = tokens.token().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Rejected);
        assert_says(&error, &["refresh token may have expired"]);
    }
}

#[tokio::test]
async fn a_space_in_the_secret_is_named_however_the_refusal_is_worded() {
    let mut unhelped = Vec::new();
    for (status, body) in [
        (400, r#"{"error":"invalid_request","error_description":"bad client secret"}"#),
        (400, r#"{"error":"invalid_grant","error_description":"bad client credentials"}"#),
        (401, r#"{"error":"unauthorized"}"#),
        (200, r#"{"error":"incorrect_client_credentials"}"#),
    ] {
        let provider = Provider::new();
        provider.answer_next(Answer::new(status, body));
        let oauth = oauth(&provider).credentials(ID, "hunter2 ").build().unwrap();
        let text = oauth.fetch().await.unwrap_err().to_string();
        unhelped.extend((!text.contains("a space")).then_some(text));
    }
    assert!(unhelped.is_empty(), "{unhelped:#?}");
}

#[cfg(feature = "jwt")]
#[tokio::test]
async fn the_hint_at_the_clock_does_not_hide_a_space_in_the_secret() {
    use tower_oauth::{SigningKey, grant::JwtBearer};

    let provider = Provider::new();
    let refusal = Answer::new(401, r#"{"error":"invalid_client"}"#);
    provider.answer_next(refusal.header("date", "Tue, 06 May 2031 07:00:00 GMT"));
    let key = SigningKey::from_pem(crate::fixture::keys::p256_key().serialize_pem()).unwrap();
    let oauth = oauth(&provider).credentials(ID, "hunter2 ").grant(JwtBearer::new(key, "robot"));
    assert_says(&oauth.build().unwrap().fetch().await.unwrap_err(), &["a space"]);
}

#[tokio::test]
async fn a_secret_beyond_ascii_is_read_in_each_encoding_and_a_broken_one_is_not_guessed_at() {
    let (provider, file) = (lenient(), tempfile::NamedTempFile::new().unwrap());
    let oauth = oauth(&provider).credentials_file(ID, file.path());
    let oauth = oauth.auth_method(tower_oauth::AuthMethod::Post).build().unwrap();
    let secret = "caf\u{e9}-\u{1f511}";
    let [little, big] = [u16::to_le_bytes, u16::to_be_bytes].map(|unit| utf16(secret, unit));
    for saved in [secret.as_bytes(), &little, &big] {
        fs::write(&file, saved).unwrap();
        oauth.fetch().await.unwrap();
        assert_eq!(provider.last_token_request().field("client_secret").unwrap(), secret);

        // This cuts the last character in half.
        fs::write(&file, &saved[..saved.len() - 2]).unwrap();
        assert_says(&oauth.fetch().await.unwrap_err(), &["not UTF-8 text"]);
    }
}
