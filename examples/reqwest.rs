//! reqwest with a token on every request. It prints the answer to one GET.
//!
//! Set TOKEN_URL, CLIENT_ID, CLIENT_SECRET and API_URL, and SCOPE if the server wants one.
//!
//! A copy of this file needs:
//!
//! ```toml
//! [dependencies]
//! tower-oauth = { git = "<this repository's URL>", features = ["reqwest-middleware"] }
//! reqwest = "0.13"
//! reqwest-middleware = "0.5"
//! tokio = { version = "1", features = ["full"] }
//! ```
//!
//! This repository builds reqwest without TLS, so only a copy can call an `https` API.

use std::{env, error::Error, iter, process::ExitCode, time::Duration};

use reqwest::Url;
use reqwest_middleware::ClientBuilder;
use tower_oauth::{OAuthClient, reqwest_redirect_policy};

fn setting(name: &str) -> Result<String, String> {
    env::var(name).ok().filter(|value| !value.is_empty()).ok_or(format!("set {name}"))
}

async fn run() -> Result<(), Box<dyn Error>> {
    let oauth = OAuthClient::builder(setting("TOKEN_URL")?)
        .credentials(setting("CLIENT_ID")?, setting("CLIENT_SECRET")?)
        .scope(setting("SCOPE").unwrap_or_default())
        .layer()?;

    // Without this policy, a redirect can leak the token, and the retry can repeat a write.
    let reqwest = reqwest::Client::builder().redirect(reqwest_redirect_policy()).build()?;
    // For a tower service in place of a middleware, write `oauth.layer(reqwest)`.
    let client = ClientBuilder::new(reqwest).with(oauth).build();

    let url = Url::parse(&setting("API_URL")?).map_err(|error| format!("API_URL: {error}"))?;
    // The request's own timeout covers the wait for a token and the retry too.
    let request = client.get(url).timeout(Duration::from_secs(30));
    println!("{}", request.send().await?.error_for_status()?.text().await?);
    Ok(())
}

/// reqwest's own message leaves out the cause, such as a refused connection.
fn with_causes(error: &(dyn Error + 'static)) -> String {
    let mut text = error.to_string();
    for cause in iter::successors(error.source(), |&cause| cause.source()) {
        if !text.contains(&cause.to_string()) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

#[tokio::main]
async fn main() -> ExitCode {
    let Err(error) = run().await else { return ExitCode::SUCCESS };
    eprintln!("{}", with_causes(&*error));
    ExitCode::FAILURE
}
