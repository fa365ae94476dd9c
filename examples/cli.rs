//! A command-line tool that signs a user in, and stays signed in from one command to the next.
//!
//! Set ISSUER and CLIENT_ID. SCOPE replaces the scopes, TOKEN_DIR replaces the folder for the sign-in,
//! and DPOP_KEY names a PEM file with a key to bind the tokens to.
//!
//! A copy of this file needs:
//!
//! ```toml
//! [dependencies]
//! tower-oauth = { git = "<this repository's URL>", features = ["dpop", "file-store", "sign-in"] }
//! bytes = "1"
//! dirs = "7"
//! http = "1"
//! http-body-util = "0.1"
//! hyper-rustls = "0.27"
//! hyper-util = { version = "0.1", features = ["full"] }
//! rustls = "0.23"
//! tokio = { version = "1", features = ["full"] }
//! tower = { version = "0.5", features = ["util"] }
//! webbrowser = "1"
//! ```

use std::{env, io::Write, path::PathBuf, process::ExitCode};

use bytes::Bytes;
use http::Request;
use http_body_util::{BodyExt, Empty};
use hyper_rustls::HttpsConnectorBuilder;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tower::{BoxError, Layer, ServiceExt};
use tower_oauth::{
    Error, ErrorKind, OAuthClient, OAuthLayer, SigningKey, Token, TokenManager, store::FileStore,
};

const USAGE: &str = "usage: cli login [--device] | token | get URL | logout";

fn setting(name: &str) -> Result<String, String> {
    env::var(name).map_err(|_| format!("set {name}"))
}

fn client() -> Result<OAuthClient, BoxError> {
    let mut oauth = OAuthClient::discover(setting("ISSUER")?)
        .public_client(setting("CLIENT_ID")?)
        .scope(setting("SCOPE").unwrap_or("openid offline_access".into()))
        // Without this, OpenID Connect servers give no refresh token.
        .authorization_param("prompt", "consent")
        .signed_in_as("default")
        // A later version of this tool then finds the sign-in, whatever its scopes and headers.
        .by_name_alone();
    if let Ok(path) = setting("DPOP_KEY") {
        oauth = oauth.dpop(SigningKey::from_pem(std::fs::read(path)?)?);
    }
    Ok(oauth.build()?)
}

/// A per-user folder on each system, which does not roam to other machines.
fn token_dir() -> Result<PathBuf, BoxError> {
    if let Some(dir) = env::var_os("TOKEN_DIR") {
        return Ok(dir.into());
    }
    let data = dirs::data_local_dir().ok_or("there is no home folder; set TOKEN_DIR")?;
    Ok(data.join("tower-oauth-cli").join("tokens"))
}

async fn sign_in_by_browser(oauth: &OAuthClient) -> Result<Token, Error> {
    let pending = oauth.browser_sign_in().await?;
    let url = pending.url().to_owned();
    eprintln!("If no browser opens, go to {url}");
    // Use a thread: with a terminal browser, `open` blocks until the sign-in is over.
    std::thread::spawn(move || webbrowser::open(&url));
    pending.finish().await
}

async fn sign_in_by_device(oauth: &OAuthClient) -> Result<Token, Error> {
    let pending = oauth.device_sign_in().await?;
    eprintln!("Go to {} and enter {}", pending.verification_uri(), pending.user_code());
    pending.finish().await
}

async fn get(tokens: &TokenManager, url: &str) -> Result<(), BoxError> {
    let https = HttpsConnectorBuilder::new()
        .with_provider_and_native_roots(rustls::crypto::aws_lc_rs::default_provider())?
        .https_or_http()
        .enable_http1()
        .build();
    let hyper = Client::builder(TokioExecutor::new()).build(https);
    let request = Request::get(url).body(Empty::<Bytes>::new())?;
    let response = OAuthLayer::new(tokens.clone()).layer(hyper).oneshot(request).await?;
    let status = response.status();
    std::io::stdout().write_all(&response.into_body().collect().await?.to_bytes())?;
    if status.is_success() { Ok(()) } else { Err(format!("the API answered {status}").into()) }
}

async fn carry_out(
    command: &[&str],
    oauth: &OAuthClient,
    tokens: &TokenManager,
) -> Result<(), BoxError> {
    match command {
        ["login"] => tokens.sign_in(sign_in_by_browser(oauth).await?).await?,
        ["login", "--device"] => tokens.sign_in(sign_in_by_device(oauth).await?).await?,
        ["token"] => println!("{}", tokens.token().await?.secret()),
        ["get", url] => get(tokens, url).await?,
        ["logout"] => tokens.revoke().await?,
        _ => return Err(USAGE.into()),
    }
    Ok(())
}

async fn run(command: &[&str]) -> Result<(), BoxError> {
    if command.is_empty() {
        return Err(USAGE.into());
    }
    let oauth = client()?;
    let store = FileStore::new(token_dir()?);
    let tokens = TokenManager::builder(oauth.clone()).store(store).build();
    let result = carry_out(command, &oauth, &tokens).await;
    // A renewal may still be saving the next refresh token, even if the command has failed.
    tokens.flush().await;
    result
}

#[tokio::main]
async fn main() -> ExitCode {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let command: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let Err(error) = run(&command).await else { return ExitCode::SUCCESS };
    // A sign-in can end at any time, so this is handled for every call, and not checked beforehand.
    match Error::find_in(&*error).map(Error::kind) {
        Some(ErrorKind::SignInRequired) => {
            eprintln!("You are not signed in, or your sign-in has ended. Run `cli login`.")
        }
        // Some servers end a sign-in with an error that the crate does not recognise.
        Some(ErrorKind::Rejected) if matches!(command[0], "token" | "get") => {
            eprintln!("{error}\nRunning `cli login` may help.")
        }
        _ => eprintln!("{error}"),
    }
    ExitCode::FAILURE
}
