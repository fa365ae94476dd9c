//! A generated gRPC client with a token on every call, unless auth is turned off. It prints the
//! server's health.
//!
//! Set GRPC_URL, TOKEN_URL, CLIENT_ID and CLIENT_SECRET, and SCOPE if the server wants one. Or set
//! GRPC_URL and AUTH=off, to send no token.
//!
//! A copy of this file needs:
//!
//! ```toml
//! [dependencies]
//! tower-oauth = { git = "<this repository's URL>", features = ["tonic"] }
//! tokio = { version = "1", features = ["full"] }
//! tonic = { version = "0.14", features = ["tls-aws-lc", "tls-native-roots"] }
//! tonic-health = "0.14"
//! tower = "0.5"
//! ```

use std::{env, process::ExitCode, time::Duration};

use tonic::{
    Request,
    transport::{Channel, ClientTlsConfig, Uri},
};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tower::{BoxError, Layer};
use tower_oauth::{OAuthClient, OAuthLayer, OAuthService};

/// The client has this one type, whether auth is on or off.
type Health = HealthClient<OAuthService<Channel>>;

fn setting(name: &str) -> Result<String, String> {
    env::var(name).ok().filter(|value| !value.is_empty()).ok_or(format!("set {name}"))
}

fn oauth() -> Result<OAuthLayer, BoxError> {
    // Only an explicit setting turns auth off. A variable that is missing is an error.
    if setting("AUTH").is_ok_and(|auth| auth == "off") {
        return Ok(OAuthLayer::disabled());
    }
    let oauth = OAuthClient::builder(setting("TOKEN_URL")?)
        .credentials(setting("CLIENT_ID")?, setting("CLIENT_SECRET")?)
        .scope(setting("SCOPE").unwrap_or_default());
    Ok(oauth.layer()?)
}

fn connect(url: Uri, oauth: &OAuthLayer) -> Result<Health, BoxError> {
    let mut endpoint = Channel::builder(url.clone());
    match url.scheme_str() {
        Some("https") => {
            endpoint = endpoint.tls_config(ClientTlsConfig::new().with_native_roots())?
        }
        Some("http") => {}
        _ => return Err("GRPC_URL must start with https:// or http://".into()),
    }
    // `with_origin` shows the layer where the channel leads, so that it can refuse to send the token
    // unencrypted.
    Ok(HealthClient::with_origin(oauth.layer(endpoint.connect_lazy()), url))
}

async fn run() -> Result<(), BoxError> {
    let url = setting("GRPC_URL")?.parse().map_err(|error| format!("GRPC_URL: {error}"))?;
    let mut client = connect(url, &oauth()?)?;

    let mut request = Request::new(HealthCheckRequest::default());
    // The call's own timeout covers the wait for a token and the retry too.
    request.set_timeout(Duration::from_secs(30));
    println!("{:?}", client.check(request).await?.into_inner().status());
    Ok(())
}

#[tokio::main]
async fn main() -> ExitCode {
    let Err(error) = run().await else { return ExitCode::SUCCESS };
    eprintln!("{error}");
    ExitCode::FAILURE
}
