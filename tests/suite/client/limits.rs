//! The client's limits of size and time, on each request that has them.

use futures_util::FutureExt;
use tokio::time::Instant;
use tower::BoxError;
use tower_oauth::{ErrorKind, TokenSource};

use crate::fixture::{
    steps::{STEPS, Step, answer, discovering, served_by},
    *,
};

#[tokio::test(start_paused = true)]
async fn the_reply_limit_holds_for_every_request() {
    for step in STEPS {
        let padded = move |size: usize| format!("{:size$}", step.document().to_string());
        let oauth = || discovering().reply_limit(1000);
        step.meets(oauth(), move |_| answer(200, padded(1000))).await.unwrap();
        // The body of a revocation that succeeds is not looked at.
        let status = if step == Step::Revocation { 400 } else { 200 };
        let error = step.meets(oauth(), move |_| answer(status, padded(1001))).await.unwrap_err();
        assert_says(&error, &["limit of 1000 bytes"]);
    }
}

#[tokio::test(start_paused = true)]
async fn silence_ends_every_request_that_no_manager_watches() {
    let cases = [
        (Step::Revocation, Step::Metadata, 10),
        (Step::Revocation, Step::Revocation, 10),
        (Step::DeviceCodes, Step::Metadata, 30),
        (Step::DeviceCodes, Step::DeviceCodes, 30),
        (Step::DevicePoll, Step::DevicePoll, 5 + 30),
        (Step::BrowserCode, Step::Metadata, 30),
    ];
    for (step, silent, seconds) in cases {
        let oauth = served_by(discovering(), move |asked| {
            answer(200, asked.step.document()).filter(|_| asked.step != silent)
        });
        let start = Instant::now();
        let result = tokio::time::timeout(secs(60), step.take(&oauth)).await;
        let kind = result.map(|result| result.unwrap_err().kind());
        let expected = (Ok(ErrorKind::Timeout), seconds);
        assert_eq!((kind, start.elapsed().as_secs()), expected, "{silent:?} for {step:?}");
    }
    let exchange =
        tokio::time::timeout(secs(600), Step::BrowserCode.meets(discovering(), |_| None));
    assert_says(&exchange.await.unwrap().unwrap_err(), &["timed out after 30s"]);
}

#[test]
fn a_call_whose_timeout_has_no_runtime_says_so() {
    let oauth = served_by(discovering(), |_| None);
    for step in [Step::Revocation, Step::DeviceCodes, Step::BrowserCode] {
        let error = step.take(&oauth).now_or_never().unwrap().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Config);
        assert_says(&error, &["needs a tokio runtime"]);
    }
}

#[tokio::test]
async fn a_secret_over_64_kib_is_refused_wherever_it_comes_from() {
    let (provider, long) = (lenient(), || "x".repeat((64 << 10) + 1));
    let client = || oauth(&provider);
    client().credentials(ID, &long()[1..]).build().unwrap();
    for oauth in [client().credentials(ID, long()), client().refresh_token(long())] {
        assert_says(&oauth.build().unwrap_err(), &["longer than 64 KiB"]);
    }

    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, long()).unwrap();
    let callback = move || async move { Ok::<_, BoxError>(long()) };
    for oauth in [
        client().credentials_file(ID, &file),
        client().assertion_file(ID, &file),
        client().credentials_with(ID, callback),
        client().assertion_with(ID, callback),
    ] {
        let error = oauth.build().unwrap().fetch().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::SecretUnavailable);
        assert_says(&error, &["longer than"]);
    }
    assert_eq!(provider.token_requests(), 0);
}
