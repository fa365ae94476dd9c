//! Seeded property tests.

use std::{
    convert::Infallible,
    fmt::Debug,
    sync::Mutex,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use fastrand::Rng;
use http::HeaderMap;
use http_body::{Body, Frame};
use http_body_util::{BodyExt, StreamBody, combinators::BoxBody};
use tower::BoxError;
use tower_oauth::ReplayBody;

use crate::fixture::{
    encodings::{damaged, gzip, pick, utf16},
    replies::{EPOCH_2031, jwt, read, read_in_2031},
    *,
};

#[tokio::test]
async fn no_reply_makes_the_parser_panic_or_print_a_control_character() {
    let pieces: [&[u8]; 24] = [
        b"{",
        b"}",
        b"[",
        b"]",
        b",",
        b":",
        b"\"",
        b"\\",
        b"&",
        b"=",
        b"%",
        b"<p>",
        b"\xff\xfe",
        b"\x1f\x8b",
        b"\0\x1b",
        b"\"access_token\"",
        b"\"expires_in\"",
        b"\"error\"",
        b"error=",
        b"-1e308",
        b"18446744073709551616",
        b"null",
        b"\\ud83d",
        "é\u{202e}".as_bytes(),
    ];
    let valid = br#"{"access_token":"at","expires_in":900,"scope":["a"],"error_description":"x"}"#;
    let (mut tokens, mut errors) = (0, 0);
    let seeds = few_or_all(1000, 5000);
    for seed in 0..seeds {
        let rng = &mut Rng::with_seed(seed);
        let mut body = if rng.bool() { valid.to_vec() } else { Vec::new() };
        for _ in 0..rng.usize(..if body.is_empty() { 12 } else { 3 }) {
            let at = rng.usize(..=body.len());
            body.splice(at..body.len().min(at + rng.usize(..3)), pick(rng, &pieces).to_vec());
        }
        let body = if rng.u8(..8) == 0 { gzip(&body) } else { body };
        let header = pick(rng, &["retry-after", "ratelimit-reset", "location", "content-encoding"]);
        let value = pick(rng, &["1e308", "-0", "deflate", "//@", "Fri, 31 Dec 9999 23:59:59 GMT"]);
        match read(
            Answer::new(pick(rng, &[200, 200, 302, 400, 429, 599]), body).header(header, value),
        )
        .await
        {
            Ok(_) => tokens += 1,
            Err(error) => {
                errors += 1;
                assert!(!error.to_string().contains(char::is_control), "seed {seed}");
            }
        }
    }
    assert!(tokens > seeds / 50 && errors > seeds / 50, "{tokens} tokens, {errors} errors");
}

#[tokio::test]
async fn equivalent_spellings_read_alike() {
    for seed in 0..few_or_all(300, 1000) {
        let rng = &mut Rng::with_seed(seed);
        let secret: String = (0..rng.usize(1..40)).map(|_| rng.char('!'..='~')).collect();
        let lifetime = rng.u64(1..10_000_000);
        let seconds =
            pick(rng, &[format!("{lifetime}"), format!("{lifetime}.25"), format!("{lifetime}e0")]);
        let mut fields = [("access_token", &*secret), ("expires_in", &seconds), ("scope", "a b")];
        rng.shuffle(&mut fields);

        let text = if rng.bool() {
            form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish()
        } else {
            let gap = pick(rng, &["", " ", "\r\n\t"]);
            let members = fields.map(|(name, value)| match name {
                "expires_in" if rng.bool() => format!(r#""{name}":{gap}{value}"#),
                "scope" if rng.bool() => format!(r#""{name}":["a",{gap}"b"]"#),
                _ => format!(r#""{name}"{gap}:{}"#, serde_json::Value::from(value)),
            });
            format!("{gap}{{{}}}{gap}", members.join(","))
        };
        let encodings = [
            text.clone().into(),
            format!("\u{feff}{text}").into(),
            utf16(&text, u16::to_le_bytes),
            utf16(&text, u16::to_be_bytes),
        ];
        let body: Vec<u8> = pick(rng, &encodings);
        let token =
            read(Answer::new(200, if rng.bool() { gzip(&body) } else { body })).await.unwrap();
        let expected = (&*secret, Some(secs(lifetime)), Some("a b"));
        assert_eq!((token.secret(), token.lifetime(), token.scope()), expected, "seed {seed}");
    }
}

#[tokio::test]
async fn no_date_and_no_jwt_costs_the_token_or_makes_its_lifetime_absurd() {
    let dates = [
        "2031-05-06T07:08:09.5+02:00",
        "9999-12-31 23:59:59 UTC",
        "Tue, 6 May 2031 09:08:09 +0200",
    ];
    let claims = format!(r#"{{"exp":{},"iat":{EPOCH_2031}}}"#, EPOCH_2031 + 300);
    let mut known = 0;
    let seeds = few_or_all(600, 3000);
    for seed in 0..seeds {
        let rng = &mut Rng::with_seed(seed);
        let date = pick(rng, &dates);
        let date = String::from_utf8_lossy(&damaged(rng, date)).into_owned();
        let (secret, stated) =
            if rng.bool() { (jwt(damaged(rng, &claims)), "") } else { ("a".into(), &*date) };
        let body = serde_json::json!({ "access_token": secret, "expires_at": stated }).to_string();
        let header = if rng.bool() && date.is_ascii() && !date.contains(char::is_control) {
            ("date", &*date)
        } else {
            ("x", "")
        };
        let token = read_in_2031(200, body, header).await.unwrap();
        assert!(token.lifetime() <= Some(secs(365 * 86_400)), "seed {seed}");
        known += u64::from(token.lifetime().is_some());
    }
    assert!((seeds / 10..seeds * 9 / 10).contains(&known), "{known} lifetimes were read");
}

/// One attempt, read a frame at a time as a connection would.
struct Attempt<E> {
    body: BoxBody<Bytes, E>,
    got: (Vec<u8>, Option<HeaderMap>),
    /// `Some(true)` once it has ended, and `Some(false)` once it has failed.
    complete: Option<bool>,
}

impl<E> Attempt<E> {
    fn new(body: BoxBody<Bytes, E>) -> Self {
        Self { body, got: Default::default(), complete: None }
    }

    fn step(&mut self) {
        if self.complete.is_some() {
            return;
        }
        if self.body.is_end_stream() {
            return self.complete = Some(true);
        }
        match std::pin::Pin::new(&mut self.body).poll_frame(&mut Context::from_waker(Waker::noop()))
        {
            Poll::Pending => {}
            Poll::Ready(None) => self.complete = Some(true),
            Poll::Ready(Some(Err(_))) => self.complete = Some(false),
            Poll::Ready(Some(Ok(frame))) => match frame.into_data() {
                Ok(data) => self.got.0.extend(data),
                Err(frame) => self.got.1 = frame.into_trailers().ok(),
            },
        }
    }
}

fn replay_equals_original<E: Debug + Send + Sync + 'static>(seed: u64) {
    let rng = &mut Rng::with_seed(seed);
    let chunks: Vec<Vec<u8>> =
        (0..rng.usize(..12)).map(|_| (0..rng.usize(..20)).map(|_| rng.u8(..)).collect()).collect();
    let trailers =
        rng.bool().then(|| HeaderMap::from_iter([("x-n".parse().unwrap(), seed.into())]));
    let original = (chunks.concat(), trailers.clone());

    let frames = chunks.into_iter().map(data::<E>).chain(trailers.map(Frame::trailers).map(Ok));
    let source = Mutex::new((frames, rng.fork()));
    let stuttering = futures_util::stream::poll_fn(move |_| {
        let (frames, rng) = &mut *source.lock().unwrap();
        if rng.bool() { Poll::Pending } else { Poll::Ready(frames.next()) }
    });
    let (mut body, limit) = (StreamBody::new(stuttering).boxed(), rng.usize(..200));
    let mut saved = body.save(limit);
    let mut first = Attempt::new(body);
    (0..rng.usize(..30)).for_each(|_| first.step());

    let fits = first.got.0.len() <= limit;
    assert_eq!(BoxBody::<Bytes, E>::prepare(&mut saved), fits, "seed {seed}");
    (0..rng.usize(..30)).for_each(|_| first.step());
    let retries = rng.u8(..4) > 0;
    let mut second =
        Some(saved).filter(|_| retries).and_then(BoxBody::restore).map(Attempt::<E>::new);
    assert_eq!(second.is_some(), retries && fits, "seed {seed}");

    for _ in 0..400 {
        match &mut second {
            Some(second) if rng.bool() => second.step(),
            _ => first.step(),
        }
    }
    let must_finish = second.as_ref().unwrap_or(&first);
    assert_eq!((must_finish.complete, &must_finish.got), (Some(true), &original), "seed {seed}");
    assert!(first.complete != Some(true) || first.got == original, "seed {seed}");
}

#[test]
fn a_replayed_body_equals_the_original_for_any_framing_and_point_of_takeover() {
    for seed in 0..few_or_all(600, 3000) {
        replay_equals_original::<BoxError>(seed);
        replay_equals_original::<Infallible>(seed);
    }
}
