//! Metadata is believed only if it is the issuer's own.

use tower_oauth::{ErrorKind, OAuthClient};

use crate::fixture::{
    steps::{Step, answer, served_by},
    *,
};

#[tokio::test(start_paused = true)]
async fn metadata_of_an_issuer_that_is_nearly_the_same_gets_no_credentials() {
    let others = [
        "https://auth.test/t/10",
        "https://auth.test/t/1/a",
        "https://auth.test/t",
        "https://auth.test/T/1",
        "https://auth.test/t/1?a",
        "https://auth.test:8443/t/1",
        "https://auth.test.evil.test/t/1",
        "http://auth.test/t/1",
    ];
    for other in others {
        let oauth = OAuthClient::discover("https://auth.test/t/1").credentials(ID, SECRET);
        let oauth = served_by(oauth.allow_cleartext(), move |asked| {
            assert_eq!(asked.step, Step::Metadata, "{other}");
            let mut metadata = Step::Metadata.document();
            metadata["issuer"] = other.into();
            answer(200, metadata)
        });
        assert_eq!(
            Step::Grant.take(&oauth).await.unwrap_err().kind(),
            ErrorKind::Config,
            "{other}"
        );
    }
}
