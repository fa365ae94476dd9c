//! Prints `/lead_groups` from the Knowde API, as a job that cron starts.
//!
//! Set KNOWDE_CLIENT_ID and KNOWDE_CLIENT_SECRET, and KNOWDE_BASE_URL for another host. Knowde asks
//! for few tokens, so also set TOKEN_DIR to a private folder: a day's runs then share one token.
//! That needs the feature `file-store`.
//!
//! A copy of this file needs:
//!
//! ```toml
//! [dependencies]
//! tower-oauth = { git = "<this repository's URL>" }
//! bytes = "1"
//! http = "1"
//! http-body-util = "0.1"
//! hyper-rustls = "0.27"
//! hyper-util = { version = "0.1", features = ["full"] }
//! rustls = "0.23"
//! tokio = { version = "1", features = ["full"] }
//! tower = { version = "0.5", features = ["util"] }
//!
//! [features]
//! default = ["file-store"]
//! file-store = ["tower-oauth/file-store"]
//! ```

use std::{env, ffi::OsString, process::ExitCode, time::Duration};

use bytes::Bytes;
use http::{Request, Uri};
use http_body_util::{BodyExt, Empty};
use hyper_rustls::HttpsConnectorBuilder;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use rustls::crypto::aws_lc_rs;
use tokio::time::timeout;
use tower::{BoxError, Layer, ServiceExt};
use tower_oauth::{OAuthLayer, TokenManager, TokenManagerBuilder, knowde};

/// A job that hangs would pile up beside the next ones.
const TIMEOUT: Duration = Duration::from_secs(120);

#[cfg(feature = "file-store")]
fn store_in(dir: OsString, tokens: TokenManagerBuilder) -> Result<TokenManagerBuilder, BoxError> {
    Ok(tokens.store(tower_oauth::store::FileStore::new(dir)))
}

#[cfg(not(feature = "file-store"))]
fn store_in(_: OsString, _: TokenManagerBuilder) -> Result<TokenManagerBuilder, BoxError> {
    Err("TOKEN_DIR is set, but this program was built without `--features file-store`".into())
}

fn oauth(base_url: &str, id: String, secret: String) -> Result<OAuthLayer, BoxError> {
    let mut tokens = TokenManager::builder(knowde::client(base_url, id, secret).build()?);
    if let Some(dir) = env::var_os("TOKEN_DIR").filter(|dir| !dir.is_empty()) {
        tokens = store_in(dir, tokens)?;
    }
    // `knowde::client` does not limit where the token goes. `only_for` takes a URL without a path.
    let mut origin = base_url.parse::<Uri>()?.into_parts();
    origin.path_and_query = Some("/".parse()?);
    Ok(OAuthLayer::new(tokens.build()).only_for(Uri::from_parts(origin)?.to_string())?)
}

fn explain(error: BoxError) -> BoxError {
    match error.source() {
        // hyper's own message is only "client error".
        Some(cause) if !error.is::<tower_oauth::Error>() => format!("{error}: {cause:?}").into(),
        _ => error,
    }
}

async fn lead_groups(oauth: &OAuthLayer, base_url: &str) -> Result<String, BoxError> {
    let https = HttpsConnectorBuilder::new()
        .with_provider_and_native_roots(aws_lc_rs::default_provider())?
        .https_or_http()
        .enable_http1()
        .build();
    let client = oauth.layer(Client::builder(TokioExecutor::new()).build(https));

    let request = Request::get(format!("{base_url}/lead_groups")).body(Empty::<Bytes>::new())?;
    let (head, body) = client.oneshot(request).await.map_err(explain)?.into_parts();
    let body = String::from_utf8_lossy(&body.collect().await?.to_bytes()).into_owned();
    if !head.status.is_success() {
        return Err(format!("the API answered {}: {body}", head.status).into());
    }
    Ok(body)
}

async fn run(base_url: &str, id: String, secret: String) -> Result<String, BoxError> {
    let oauth = oauth(base_url, id, secret)?;
    let result = timeout(TIMEOUT, lead_groups(&oauth, base_url)).await;
    // A renewal may still be saving its token, even if the call has failed.
    oauth.tokens().flush().await;
    if oauth.tokens().stats().unsaved {
        eprintln!("The token was not saved. Is TOKEN_DIR a folder that this user can write?");
    }
    result.map_err(|_| format!("no answer within {TIMEOUT:?}"))?
}

#[tokio::main]
async fn main() -> ExitCode {
    let setting = |name| env::var(name).ok().filter(|value| !value.trim().is_empty());
    let Some((id, secret)) = setting("KNOWDE_CLIENT_ID").zip(setting("KNOWDE_CLIENT_SECRET"))
    else {
        eprintln!(
            "Set KNOWDE_CLIENT_ID and KNOWDE_CLIENT_SECRET, and optionally KNOWDE_BASE_URL and TOKEN_DIR."
        );
        return ExitCode::from(2);
    };
    let base_url = setting("KNOWDE_BASE_URL").unwrap_or_else(|| knowde::BASE_URL.to_owned());
    match run(base_url.trim().trim_end_matches('/'), id, secret).await {
        Ok(body) => println!("{body}"),
        Err(error) => {
            eprintln!("{error}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}
