//! Every setting that takes a URL reads it alike. Nothing here opens a socket.

use tower_oauth::{Error, ErrorKind, OAuthClient, OAuthLayer};

use crate::fixture::*;

fn give_to_each_setting(url: &str) -> [Result<(), Error>; 4] {
    let provider = Provider::new();
    let [token, issuer] = [OAuthClient::builder(url), OAuthClient::discover(url)]
        .map(|oauth| oauth.credentials(ID, SECRET).transport(provider.in_process()));
    [
        token.build().map(drop),
        issuer.build().map(drop),
        oauth(&provider).revocation_url(url).build().map(drop),
        OAuthLayer::disabled().only_for(url).map(drop),
    ]
}

#[test]
fn a_url_that_is_written_correctly_or_was_pasted_is_taken() {
    let urls = [
        "https://auth.test",
        "HTTPS://AUTH.TEST:8443/",
        "https://auth.test:65535",
        "https://auth.test./",
        "https://xn--bcher-kva.test",
        "https://[2001:db8::1]:8443",
        "http://[::1]",
        "\u{feff} https://auth.test\r\n",
    ];
    for url in urls {
        for result in give_to_each_setting(url) {
            result.expect(url);
        }
    }
}

#[test]
fn a_url_that_is_nearly_right_is_refused_with_its_fault_and_is_not_quoted() {
    let urls = [
        (" ", "is empty"),
        ("marker.test", "scheme"),
        ("//marker.test", "scheme"),
        ("https:/marker.test", "scheme"),
        ("htps://marker.test", "scheme"),
        ("\"https://marker.test\"", "scheme"),
        ("https://marker .test", "not a valid URL"),
        ("https://[::1", "not a valid URL"),
        ("https://:8443", "no host"),
        ("https://marker@auth.test", "user name or password"),
        ("https://marker.test:65536", "port"),
        ("https://marker.test:https", "port"),
        ("https://marker.test:", "port"),
    ];
    for (url, fault) in urls {
        for result in give_to_each_setting(url) {
            let error = result.expect_err(url);
            assert_eq!(error.kind(), ErrorKind::Config, "{url}");
            assert_says(&error, &[fault]);
            assert!(!error.to_string().contains("marker"), "{error}");
        }
    }
}
