//! What token endpoints really answer.

use std::{
    io::Write,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use flate2::{Compression, write};
use serde_json::{Value, json};
use tower::{BoxError, service_fn};
use tower_oauth::{Error, ErrorKind, Token, TokenSource};

use crate::fixture::{
    encodings::{gzip, utf16},
    replies::{EPOCH_2031, jwt, read, read_in_2031},
    *,
};

async fn token_with(fields: &str) -> Result<Token, Error> {
    read(Answer::new(200, format!(r#"{{"access_token":"at-1",{fields}}}"#))).await
}

fn epoch() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

#[tokio::test]
async fn lifetimes_as_spans() {
    let year = Some(365 * 86_400);
    let cases = [
        (r#""1234""#, Some(1234)),
        (r#"" 1234.75 ""#, Some(1234)),
        ("1234.75", Some(1234)),
        ("1.234e3", Some(1234)),
        ("18446744073709551615", year),
        ("1e300", year),
        ("999999999", year),
    ];
    let unknown = ["null", "0", "0.5", "-5", r#""soon""#, r#""NaN""#, "1e999", "[1]", "true"];
    for (value, expected) in cases.into_iter().chain(unknown.map(|value| (value, None))) {
        let token = token_with(&format!(r#""expires_in":{value}"#)).await.unwrap();
        assert_eq!(token.lifetime(), expected.map(secs), "{value}");
    }
}

#[tokio::test]
async fn lifetimes_as_dates() {
    let at = epoch() + 900;
    let ahead = [
        format!(r#""expires_in":{at}"#),
        format!(r#""expires_on":"{at}""#),
        format!(r#""expires_in":null,"expires_at":{at}"#),
        format!(r#""expires_at":{at}000"#),
        format!(r#""expires_in":900,"expires_on":{}"#, at + 5000),
    ];
    for fields in ahead {
        let lifetime = token_with(&fields).await.unwrap().lifetime().unwrap();
        assert!((at - epoch()..=900).contains(&lifetime.as_secs()), "{fields}");
    }
    for fields in
        [r#""expires_at":"next week""#, r#""expires_on":1500000000"#, r#""created_at":1900000000"#]
    {
        assert_eq!(token_with(fields).await.unwrap().lifetime(), None, "{fields}");
    }
}

#[tokio::test]
async fn informational_fields_of_any_shape_never_cost_the_token() {
    for name in ["scope", "token_type", "created_at", "refresh_token", "id_token", "error"] {
        for value in
            ["null", "7", "1e999", r#""\ud800""#, r#""a vendor's phrase""#, "[[]]", r#"{"a":1}"#]
        {
            assert_eq!(token_with(&format!(r#""{name}":{value}"#)).await.unwrap().secret(), "at-1");
        }
    }
    for scope in [r#""read write""#, r#"["read","write"]"#] {
        let fields = format!(r#""scope":{scope},"created_at":"2023-04-18 20:17:13 UTC""#);
        let token = token_with(&fields).await.unwrap();
        assert_eq!(token.scope(), Some("read write"));
        assert_eq!(token.extra("created_at").unwrap(), "2023-04-18 20:17:13 UTC");
        assert_eq!(token.extra("access_token"), None);
    }
}

#[tokio::test]
async fn a_token_that_needs_a_proof_is_an_error() {
    for kind in ["DPoP", "dpop", "mac"] {
        let error = token_with(&format!(r#""token_type":"{kind}""#)).await.unwrap_err();
        assert_says(&error, &["needs a proof"]);
        assert_eq!(error.to_string().contains("feature `dpop`"), kind != "mac");
    }
    let demand = r#"{"error":"invalid_dpop_proof","error_description":"The proof is missing."}"#;
    assert_says(&read(Answer::new(400, demand)).await.unwrap_err(), &["feature `dpop`"]);
}

#[tokio::test]
async fn the_body_decides_how_it_is_read() {
    let json = r#"{"access_token":"at-1","expires_in":900}"#;
    let mut zlib = write::ZlibEncoder::new(Vec::new(), Compression::fast());
    zlib.write_all(json.as_bytes()).unwrap();
    let answers = [
        Answer::new(201, json),
        Answer::new(200, json).header("content-type", "text/plain; charset=ISO-8859-1"),
        Answer::new(200, json).header("content-encoding", "gzip"),
        Answer::new(200, "access_token=at-1&expires_in=900\r\n")
            .header("content-type", "application/json"),
        Answer::new(200, gzip(json.as_bytes())).header("content-encoding", "gzip"),
        Answer::new(200, zlib.finish().unwrap()).header("content-encoding", "deflate"),
        Answer::new(200, format!("\u{feff}\n{json}")),
        Answer::new(200, utf16(json, u16::to_le_bytes)),
        Answer::new(200, utf16(json, u16::to_be_bytes)),
        Answer::new(
            200,
            &b"{\"name\":\"Ren\xe9\",\"access_token\":\"at-1\",\"expires_in\":900}"[..],
        ),
    ];
    for (index, answer) in answers.into_iter().enumerate() {
        let token = read(answer).await.unwrap();
        assert_eq!((token.secret(), token.lifetime()), ("at-1", Some(secs(900))), "answer {index}");
    }
}

#[tokio::test]
async fn an_error_has_the_status_and_what_could_be_read() {
    use ErrorKind::*;
    let cases = [
        (200, r#"{"error":"invalid_client"}"#, Rejected, Some("invalid_client"), "invalid_client"),
        (
            400,
            "error=invalid_scope&error_description=no+such",
            Rejected,
            Some("invalid_scope"),
            "no such",
        ),
        (400, r#"{"error":"vendor_code"}"#, Rejected, Some("vendor_code"), "vendor_code"),
        (
            400,
            r#"{"error":"temporarily_unavailable"}"#,
            Unavailable,
            Some("temporarily_unavailable"),
            "400",
        ),
        (
            403,
            "<html><style>p{}</style><p>busy</p></html>",
            InvalidReply,
            None,
            "403 Forbidden: busy",
        ),
        (401, r#"{"message":"Key is off"}"#, Rejected, None, "Key is off"),
        (400, r#"{"error":{"code":"gone"}}"#, InvalidReply, None, "gone"),
        (400, "", Rejected, None, "check the client id and secret"),
        (403, "", Rejected, None, "check the client id and secret"),
        (403, "Forbidden", Rejected, None, "check the client id and secret"),
        (404, "", InvalidReply, None, "check the URL"),
        (502, "upstream\r\n\x1b[31mdown", Unavailable, None, "upstream [31mdown"),
        (200, "", InvalidReply, None, "empty"),
        (200, "<html>sign in</html>", InvalidReply, None, "neither a JSON object nor a form"),
        (200, r#"{"access_token":"at-1""#, InvalidReply, None, "not valid JSON"),
        (200, r#"{"expires_in":5}"#, InvalidReply, None, "no `access_token`"),
        (200, r#"{"access_token":""}"#, InvalidReply, None, "empty"),
        (200, r#"{"access_token":"at-1\r\nx: y"}"#, InvalidReply, None, "header cannot carry"),
    ];
    for (status, body, kind, code, text) in cases {
        let error = read(Answer::new(status, body)).await.unwrap_err();
        assert_eq!((error.kind(), error.oauth_code()), (kind, code), "{error}");
        assert_eq!(error.status().unwrap(), status);
        assert_says(&error, &[TOKEN_URL, text]);
        assert!(!error.to_string().contains("at-1"));
    }
}

#[tokio::test]
async fn a_description_is_masked_and_bounded() {
    let body = format!(
        r#"{{"error":"x","error_description":"bad {SECRET}\u0007\n{}"}}"#,
        "long ".repeat(9999)
    );
    let text = read(Answer::new(400, body)).await.unwrap_err().to_string();
    assert_says(&text, &["bad [masked] long"]);
    assert!(text.len() < 500 && !text.contains(char::is_control));
}

#[tokio::test]
async fn a_redirect_is_named_and_not_followed() {
    let (from, to) = (Provider::new(), Provider::new());
    let (from_server, to_server) = (from.serve().await, to.serve().await);
    let oauth = tower_oauth::OAuthClient::builder(from_server.url("/oauth/token"));
    let oauth = oauth.credentials(ID, SECRET).build().unwrap();
    for status in [301, 307] {
        from.answer_next(
            Answer::new(status, "").header("location", to_server.url("/oauth/token?key=k")),
        );
        let error = oauth.fetch().await.unwrap_err();
        assert_says(
            &error,
            &[&format!("to {}; redirects are not followed", to_server.url("/oauth/token"))],
        );
    }
    assert_eq!(to.token_requests(), 0);
}

#[tokio::test]
async fn stated_waits() {
    let wait = async |status, name, value: &str| {
        read(Answer::new(status, "").header(name, value)).await.unwrap_err().retry_after()
    };
    assert_eq!(wait(429, "retry-after", "7").await, Some(secs(7)));
    assert_eq!(wait(503, "retry-after", "2.5").await, Some(millis(2500)));
    assert_eq!(wait(429, "ratelimit-reset", "300").await, Some(secs(300)));
    assert_eq!(wait(400, "ratelimit-reset", "300").await, None);
    for junk in ["soon", "-1", "0", "NaN", "inf", "", "Tue, 18 Apr 2023 20:17:13 GMT", "1500000000"]
    {
        assert_eq!(wait(429, "retry-after", junk).await, None, "{junk}");
    }
    let at = epoch() + 300;
    let date = httpdate::fmt_http_date(UNIX_EPOCH + secs(at));
    for (name, value) in [("retry-after", date), ("ratelimit-reset", at.to_string())] {
        let stated: Duration = wait(429, name, &value).await.unwrap();
        assert!(
            SystemTime::now() + stated >= UNIX_EPOCH + secs(at) && stated <= secs(300),
            "{name}"
        );
    }
}

#[tokio::test]
async fn huge_endless_and_deep_replies_are_refused() {
    let json = r#"{"access_token":"at-1"}"#;
    let padded = |size: usize| json.to_owned() + &" ".repeat(size - json.len());
    read(Answer::new(200, padded(1 << 20))).await.unwrap();
    let error = read(Answer::new(200, padded((1 << 20) + 1))).await.unwrap_err();
    assert_says(&error, &["larger than the limit"]);

    let endless = service_fn(|_| async {
        let frames = std::iter::repeat_with(|| data::<BoxError>(vec![b' '; 4096]));
        Ok::<_, BoxError>(http::Response::new(stream(frames)))
    });
    let oauth = oauth(&Provider::new()).transport(endless).reply_limit(10_000).build().unwrap();
    assert_says(&oauth.fetch().await.unwrap_err(), &["limit of 10000 bytes"]);

    let deep = format!(r#""x":{}{}"#, "[".repeat(100_000), "]".repeat(100_000));
    assert_says(&token_with(&deep).await.unwrap_err(), &["nested too deeply"]);
}

#[tokio::test]
async fn a_reply_is_not_taken_for_whole_when_a_frame_ends_at_the_limit() {
    const JSON: &str = r#"{"access_token":"at-1"}"#;
    let longer = service_fn(|_| async {
        Ok::<_, BoxError>(http::Response::new(stream::<BoxError>([data(JSON), data("more")])))
    });
    let oauth = oauth(&Provider::new()).transport(longer).reply_limit(JSON.len()).build().unwrap();
    assert_says(&oauth.fetch().await.unwrap_err(), &["larger than the limit"]);
}

#[tokio::test]
async fn a_compressed_reply_is_inflated_no_further_than_the_limit() {
    // The stream is damaged far past the limit. A reader that got there would take the body for
    // one that is not compressed, and give another error.
    let text = vec![b' '; 100_000];
    macro_rules! damaged {
        ($encoder:ident) => {{
            let mut encoder = write::$encoder::new(Vec::new(), Compression::fast());
            encoder.write_all(&text).and_then(|()| encoder.flush()).unwrap();
            [encoder.get_ref(), &[0xff; 8][..]].concat()
        }};
    }
    let bodies = [
        ("gzip", damaged!(GzEncoder)),
        ("deflate", damaged!(ZlibEncoder)),
        ("deflate", damaged!(DeflateEncoder)),
    ];
    for (encoding, body) in bodies {
        assert!(body.len() < 5000);
        let provider = Provider::new();
        provider.answer_next(Answer::new(200, body).header("content-encoding", encoding));
        let oauth = oauth(&provider).reply_limit(5000).build().unwrap();
        assert_says(&oauth.fetch().await.unwrap_err(), &["limit of 5000 bytes"]);
    }
}

#[tokio::test]
async fn dates_in_any_usual_spelling_are_measured_against_the_servers_clock() {
    let dates = [
        "2031-05-06T07:08:09Z",
        "2031-05-06T07:08:09.1234567Z",
        "2031-05-06t09:08:09+02:00",
        "2031-05-06T07:08:09",
        "2031-05-06 07:08:09 UTC",
        "2031-05-06T07:08:09 UTC",
        "2031-05-06 02:08:09 -0500",
        "2031-05-06 07:08:09.5 +0000 UTC",
        "Tue, 06 May 2031 07:08:09 GMT",
        "Tue, 6 May 2031 09:08:09 +0200",
        &(EPOCH_2031 + 489).to_string(),
    ];
    for date in dates {
        for name in ["expires_at", "expiresAt", ".expires", "expiry", "access_token_expires_at"] {
            let body =
                format!(r#"{{"access_token":"a","refresh_token_expires_in":5,"{name}":"{date}"}}"#);
            let token = read_in_2031(200, body, ("x", "")).await.unwrap();
            assert_eq!(token.lifetime(), Some(secs(489)), "{name}: {date}");
        }
        let error = read_in_2031(429, String::new(), ("retry-after", date)).await.unwrap_err();
        assert_eq!(error.retry_after().unwrap().as_secs(), 489, "{date}");
    }
}

#[tokio::test]
async fn a_jwts_exp_is_a_hint_and_never_a_reason_to_refuse_it() {
    let [past, now, soon] = [EPOCH_2031 - 700, EPOCH_2031, EPOCH_2031 + 300];
    let cases = [
        (jwt(format!(r#"{{"exp":{soon}}}"#)), "null", Some(300)),
        (jwt(format!(r#"{{"exp":{soon}.5,"iat":{past}}}"#)), "0", Some(300)),
        (jwt(format!(r#"{{"exp":{soon}}}"#)), "900", Some(900)),
        (jwt(format!(r#"{{"exp":{now},"iat":{past}}}"#)), "null", Some(700)),
        (jwt(format!(r#"{{"exp":{past}}}"#)), "null", None),
        (jwt(r#"{"exp":60}"#), "null", None),
        (jwt("[not JSON"), "null", None),
        ("a.b.c.d.e".into(), "null", None),
    ];
    for (secret, expires_in, expected) in cases {
        let body = format!(r#"{{"access_token":"{secret}","expires_in":{expires_in}}}"#);
        let token = read_in_2031(200, body, ("x", "")).await.unwrap();
        assert_eq!((token.secret(), token.lifetime()), (&*secret, expected.map(secs)));
    }
}

#[tokio::test]
async fn a_result_that_is_no_access_token_is_an_error() {
    assert_says(&token_with(r#""token_type":"N_A""#).await.unwrap_err(), &["no access token"]);
}

#[tokio::test]
async fn a_token_under_another_name_gets_the_recipe_and_is_not_shown() {
    let bodies = [
        r#"{"accessToken":"at-1"}"#,
        r#"{"data":[{"access_token":"at-1"}]}"#,
        r#"[{"access_token":"at-1"}]"#,
        r#"{"access_token":{"value":"at-1"}}"#,
    ];
    for body in bodies {
        let text = read(Answer::new(200, body)).await.unwrap_err().to_string();
        assert!(text.contains("A token in an envelope") && !text.contains("at-1"), "{text}");
    }
}

/// Those of `fields` that are not read as 489 seconds.
async fn misread(fields: &[(&str, Value)]) -> Vec<String> {
    let mut misread = Vec::new();
    for (name, value) in fields {
        let body = json!({"access_token": "a", *name: value}).to_string();
        let lifetime = read_in_2031(200, body, ("x", "")).await.unwrap().lifetime();
        if lifetime != Some(secs(489)) {
            misread.push(format!("{name}: {value} gives {lifetime:?}"));
        }
    }
    misread
}

#[tokio::test]
async fn long_numbers_are_read_as_dates() {
    let end = EPOCH_2031 + 489;
    let ends = [json!(end * 1_000_000), json!(end * 1_000_000_000), json!("20310506070809")];
    let misread = misread(&ends.map(|end| ("expires_at", end))).await;
    assert!(misread.is_empty(), "{misread:#?}");
}

#[tokio::test]
async fn the_dates_that_common_languages_print_are_read() {
    let dates = [
        "Tue, 06 May 2031 07:08:09 UTC",
        "2031-05-06T07:08:09.000+0000",
        "2031-05-06T09:08:09+02:00[Europe/Paris]",
        "Tue May 06 07:08:09 UTC 2031",
        "Tue May 06 2031 07:08:09 GMT+0000 (Coordinated Universal Time)",
        "2031/05/06 07:08:09 +0000",
    ];
    let misread = misread(&dates.map(|date| ("expires_at", date.into()))).await;
    assert!(misread.is_empty(), "{misread:#?}");
}

#[tokio::test]
async fn other_usual_names_of_the_lifetime_are_read() {
    let names = ["expires_in_seconds", "expiresInSec", "expire_in", "expire", "expire_at"];
    let misread = misread(&names.map(|name| (name, 489.into()))).await;
    assert!(misread.is_empty(), "{misread:#?}");
}
