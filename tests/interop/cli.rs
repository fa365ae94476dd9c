//! The example `cli`, as separate processes, against oidc-provider. It ends a public client's sign-in
//! when a refresh token is used twice.

use std::process::Stdio;

use futures_util::future::join_all;
use http_body_util::Full;
use serde_json::Value;
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, BufReader},
    process::Command,
    time::{Duration, sleep},
};
use tower_oauth::{
    ErrorKind, OAuthClient, OAuthClientBuilder, SigningKey, TokenKind, TokenManager,
};

use crate::{setting, support::*};

/// Longer than the server's tokens live.
const EXPIRY: Duration = Duration::from_millis(3100);

struct Tool {
    issuer: String,
    home: TempDir,
    has_dpop: bool,
}

impl Tool {
    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(format!("{}/cli", setting("COPIED_EXAMPLES")));
        command.args(arguments).env("ISSUER", &self.issuer).env("CLIENT_ID", "cli");
        command.env("HOME", self.home.path()).env_remove("XDG_DATA_HOME").env_remove("TOKEN_DIR");
        // `true` stands for a browser that does nothing: the test plays the person.
        command.env("BROWSER", "true").kill_on_drop(true);
        if self.has_dpop {
            command.env("DPOP_KEY", format!("{}/es256.pem", setting("JWT_KEYS")));
        }
        command
    }

    fn oauth(&self) -> OAuthClientBuilder {
        let oauth = OAuthClient::discover(&self.issuer).public_client("cli").signed_in_as("test");
        if !self.has_dpop {
            return oauth;
        }
        let pem = std::fs::read(format!("{}/es256.pem", setting("JWT_KEYS"))).unwrap();
        oauth.dpop(SigningKey::from_pem(pem).unwrap())
    }

    /// Returns what it prints, or what it complains of.
    async fn run(&self, arguments: &[&str]) -> Result<String, String> {
        let output = self.command(arguments).output().await.unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }

    async fn login(&self, by_device: bool, user: &str, answer: &str) -> Result<(), String> {
        let arguments: &[&str] = if by_device { &["login", "--device"] } else { &["login"] };
        let mut child = self.command(arguments).stderr(Stdio::piped()).spawn().unwrap();
        let (mut said, mut line) = (BufReader::new(child.stderr.take().unwrap()), String::new());
        said.read_line(&mut line).await.unwrap();
        let shown =
            (if by_device { "user_code" } else { "url" }, line.split_whitespace().last().unwrap());

        let form = form_urlencoded::Serializer::new(String::new())
            .extend_pairs([("answer", answer), ("user", user), shown])
            .finish();
        let person = post(format!("{}/person", self.issuer), Full::new(bytes::Bytes::from(form)));
        let response = http_client().request(person).await.unwrap();
        assert_eq!(response.status(), if by_device { 200 } else { 303 }, "{line}");
        if let Some(location) = response.headers().get("location") {
            let page = http_client().request(get(location.to_str().unwrap())).await.unwrap();
            assert_eq!(page.status().is_success(), answer == "approve");
        }
        let mut complaint = String::new();
        said.read_to_string(&mut complaint).await.unwrap();
        if child.wait().await.unwrap().success() { Ok(()) } else { Err(complaint) }
    }

    async fn who_calls(&self) -> String {
        let body = self.run(&["get", &format!("{}/lead_groups", self.issuer)]).await.unwrap();
        let body: Value = serde_json::from_str(&body).unwrap();
        assert_eq!(body["jkt"].is_string(), self.has_dpop);
        body["sub"].as_str().unwrap().to_owned()
    }

    fn stored_refresh_token(&self) -> Option<String> {
        let dir = self.home.path().join(".local/share/tower-oauth-cli/tokens");
        let files = std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
        let path = files.into_iter().find(|path| path.extension().unwrap() == "json")?;
        let record: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
        Some(record["refresh_token"].as_str()?.to_owned())
    }

    async fn assert_is_signed_out(&self) {
        assert!(self.run(&["token"]).await.unwrap_err().contains("not signed in"));
    }
}

async fn go_through_a_sign_in(tool: Tool, by_device: bool) {
    tool.assert_is_signed_out().await;
    assert!(tool.login(by_device, "alice", "deny").await.unwrap_err().contains("was denied"));
    tool.login(by_device, "alice", "approve").await.unwrap();
    assert_eq!(tool.who_calls().await, "alice");
    assert!(tool.run(&["token"]).await.unwrap().len() > 40);

    for commands in [1, 10, 1] {
        let before = tool.stored_refresh_token();
        sleep(EXPIRY).await;
        assert_eq!(
            join_all((0..commands).map(|_| tool.who_calls())).await,
            vec!["alice"; commands]
        );
        assert_ne!(tool.stored_refresh_token(), before);
    }

    // The sign-in ends at the server, while its access token may still look good here.
    let ended = tool.stored_refresh_token().unwrap();
    tool.oauth().build().unwrap().revoke_token(&ended, TokenKind::Refresh).await.unwrap();
    for _ in 0..2 {
        let complaint = tool.run(&["get", &format!("{}/lead_groups", tool.issuer)]).await;
        assert!(complaint.unwrap_err().contains("Run `cli login`"));
    }
    tool.login(by_device, "alice", "approve").await.unwrap();
    assert_eq!(tool.who_calls().await, "alice");

    tool.login(by_device, "bob", "approve").await.unwrap();
    assert_eq!(tool.who_calls().await, "bob");
    sleep(EXPIRY).await;
    assert_eq!(tool.who_calls().await, "bob");

    let last = tool.stored_refresh_token().unwrap();
    tool.run(&["logout"]).await.unwrap();
    assert_eq!(tool.stored_refresh_token(), None);
    tool.assert_is_signed_out().await;
    let tokens = TokenManager::new(tool.oauth().refresh_token(last).build().unwrap());
    assert_eq!(tokens.token().await.unwrap_err().kind(), ErrorKind::SignInRequired);
}

#[tokio::test]
#[ignore = "needs the servers of tests/interop/run"]
async fn it_signs_in_renews_loses_its_sign_in_changes_its_user_and_signs_out_by_both_flows_with_and_without_dpop()
 {
    let cases = [(false, false), (true, false), (false, true), (true, true)];
    join_all(cases.map(|(by_device, has_dpop)| {
        let issuer = setting(if has_dpop { "OIDC_SIGN_IN_NONCE" } else { "OIDC_SIGN_IN" });
        go_through_a_sign_in(Tool { issuer, home: TempDir::new().unwrap(), has_dpop }, by_device)
    }))
    .await;
}
