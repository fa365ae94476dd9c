//! The examples as a user has them: copied out of the package by `.ci/copy-examples`.

use tempfile::TempDir;
use tokio::process::Command;

use crate::{
    setting,
    support::{grpc::GrpcServer, *},
    tap::Tap,
};

type Settings<'a> = [(&'a str, &'a str)];

/// Returns what the example prints, or what it complains of.
async fn run(example: &str, settings: &Settings<'_>) -> Result<String, String> {
    let mut command = Command::new(format!("{}/{example}", setting("COPIED_EXAMPLES")));
    let output = command.env_clear().envs(settings.iter().copied()).output().await.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[track_caller]
fn assert_has(text: String, part: &str) {
    assert!(text.contains(part), "{text:?} lacks {part:?}");
}

/// Each of `settings` is needed, and the example names the one that is missing.
async fn names_what_is_missing(example: &str, settings: &Settings<'_>) {
    for (missing, _) in settings {
        let rest: Vec<_> = settings.iter().copied().filter(|(name, _)| name != missing).collect();
        assert_has(run(example, &rest).await.unwrap_err(), missing);
    }
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn hyper_and_reqwest_call_a_real_api_and_name_a_missing_or_wrong_setting() {
    for server in ["DOORKEEPER", "OIDC"].map(setting) {
        let [token_url, api_url] =
            ["oauth/token", "lead_groups"].map(|it| format!("{server}/{it}"));
        let urls = [("TOKEN_URL", &*token_url), ("API_URL", &*api_url)];
        let with_secret = |it| [urls, [("CLIENT_ID", ID), ("CLIENT_SECRET", it)]].concat();
        for example in ["hyper", "reqwest"] {
            assert_has(run(example, &with_secret(SECRET)).await.unwrap(), r#""lead_groups""#);
            assert_has(run(example, &with_secret("wrong")).await.unwrap_err(), "invalid_client");
            names_what_is_missing(example, &with_secret(SECRET)).await;
        }
        assert_has(run("hyper", &[urls[1], ("AUTH", "off")]).await.unwrap_err(), "answered 401");
    }
}

#[tokio::test]
#[ignore = "needs the programs of tests/interop/run"]
async fn tonic_sends_a_token_unless_auth_is_turned_off() {
    let provider = Provider::new();
    let (auth, api) = (provider.serve().await, GrpcServer::start(&provider));
    let token_url = auth.url("/oauth/token");
    let settings = [
        ("GRPC_URL", &*api.url),
        ("TOKEN_URL", &*token_url),
        ("CLIENT_ID", ID),
        ("CLIENT_SECRET", SECRET),
    ];
    assert_eq!(run("tonic", &settings).await.unwrap(), "Serving\n");
    names_what_is_missing("tonic", &settings).await;
    assert_eq!(provider.state().api_calls, 1);

    assert_has(run("tonic", &[settings[0], ("AUTH", "off")]).await.unwrap_err(), "refused");
    assert_eq!((provider.token_requests(), provider.state().api_calls), (1, 2));
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn six_runs_of_knowde_share_one_token_through_token_dir() {
    let dir = TempDir::new().unwrap();
    for (example, token_dir, token_requests) in
        [("knowde", dir.path().to_str().unwrap(), 1), ("knowde-without-store", "", 6)]
    {
        let tap = Tap::before(&setting("DOORKEEPER")).await;
        let base_url = tap.server.url("/");
        let mut settings = [
            ("KNOWDE_BASE_URL", &*base_url),
            ("KNOWDE_CLIENT_ID", ID),
            ("KNOWDE_CLIENT_SECRET", SECRET),
            ("TOKEN_DIR", token_dir),
        ];
        for _ in 0..6 {
            assert_has(run(example, &settings).await.unwrap(), r#""lead_groups""#);
        }
        // The tap also sees the six calls of the API.
        assert_eq!(tap.grants().len(), 6 + token_requests, "{example}");

        settings[3].1 = dir.path().to_str().unwrap();
        assert_has(run("knowde-without-store", &settings).await.unwrap_err(), "file-store");
        assert_has(run(example, &settings[..2]).await.unwrap_err(), "KNOWDE_CLIENT_SECRET");
    }
}

#[tokio::test]
#[ignore = "needs the programs of tests/interop/run"]
async fn knowde_takes_a_base_url_with_a_path() {
    let provider = Provider::new();
    let server = Server::start(move |mut request| {
        *request.uri_mut() = request.uri().path().strip_prefix("/v1").unwrap().parse().unwrap();
        provider.clone().handle(request)
    })
    .await;
    let base_url = server.url("/v1");
    let settings = [
        ("KNOWDE_BASE_URL", &*base_url),
        ("KNOWDE_CLIENT_ID", ID),
        ("KNOWDE_CLIENT_SECRET", SECRET),
    ];
    assert_has(run("knowde", &settings).await.unwrap(), r#""lead_groups""#);
}

#[tokio::test]
#[ignore = "needs the programs of tests/interop/run"]
async fn a_url_without_a_scheme_and_an_api_that_is_down_are_named() {
    let (auth, dir) = (Provider::new().serve().await, TempDir::new().unwrap());
    let (base_url, token_url) = (auth.url(""), auth.url("/oauth/token"));
    let oauth = [("TOKEN_URL", &*token_url), ("CLIENT_ID", ID), ("CLIENT_SECRET", SECRET)];
    // It is bound and does not listen, so no other server can have its port.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = closed.local_addr().unwrap().to_string();
    for (example, name) in [("hyper", "API_URL"), ("reqwest", "API_URL"), ("tonic", "GRPC_URL")] {
        for (url, says) in [(address.clone(), name), (format!("http://{address}"), "refused")] {
            let settings = [&oauth[..], &[(name, &*url)]].concat();
            assert_has(run(example, &settings).await.unwrap_err(), says);
        }
    }

    let settings = [
        ("KNOWDE_BASE_URL", &*base_url),
        ("KNOWDE_CLIENT_ID", ID),
        ("KNOWDE_CLIENT_SECRET", SECRET),
        ("TOKEN_DIR", dir.path().to_str().unwrap()),
    ];
    run("knowde", &settings).await.unwrap();
    drop(auth);
    assert_has(run("knowde", &settings).await.unwrap_err(), "refused");
}
