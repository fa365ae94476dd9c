//! An API client on hyper, in a production stack: trace, timeout, a retry that waits for the token
//! endpoint, decompression, the token and a rate limit. It prints the answer to one GET.
//!
//! Set TOKEN_URL, CLIENT_ID, CLIENT_SECRET and API_URL, and SCOPE if the server wants one. Or set
//! AUTH=off and API_URL, to send no token.
//!
//! A copy of this file needs:
//!
//! ```toml
//! [dependencies]
//! tower-oauth = { git = "<this repository's URL>" }
//! bytes = "1"
//! fastrand = "2"
//! http = "1"
//! http-body-util = "0.1"
//! hyper-rustls = "0.27"
//! hyper-util = { version = "0.1", features = ["full"] }
//! rustls = "0.23"
//! tokio = { version = "1", features = ["full"] }
//! tower = { version = "0.5", features = ["buffer", "limit", "retry", "timeout", "util"] }
//! tower-http = { version = "0.7", features = ["decompression-gzip", "trace"] }
//! tracing-subscriber = "0.3"
//! ```

use std::{env, fmt, io, process::ExitCode, time::Duration};

use bytes::Bytes;
use http::{Request, Response, StatusCode, Uri};
use http_body_util::{BodyExt, Full, combinators::UnsyncBoxBody};
use hyper_rustls::HttpsConnectorBuilder;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tokio::time::{Sleep, sleep, timeout};
use tower::{BoxError, ServiceBuilder, ServiceExt, retry::Policy, util::BoxCloneSyncService};
use tower_http::{decompression::DecompressionLayer, trace::TraceLayer};
use tower_oauth::{Error, ErrorKind, OAuthClient, OAuthLayer, TokenManager};

const TIMEOUT: Duration = Duration::from_secs(30);

/// Tries a call again when the token's backoff has ended.
#[derive(Clone, Debug)]
pub struct WaitForToken {
    retries: u32,
    budget: Duration,
}

impl WaitForToken {
    /// At most four tries, and 20 s of waiting between them.
    pub const DEFAULT: Self = Self { retries: 3, budget: Duration::from_secs(20) };
}

impl<Req: Clone, Res> Policy<Req, Res, BoxError> for WaitForToken {
    type Future = Sleep;

    fn retry(&mut self, _: &mut Req, result: &mut Result<Res, BoxError>) -> Option<Sleep> {
        // Leave the API's own errors alone: it may have accepted a POST.
        let error = result.as_ref().err()?.downcast_ref::<Error>()?;
        let (ErrorKind::Unavailable | ErrorKind::Timeout | ErrorKind::RateLimited) = error.kind()
        else {
            return None;
        };
        let jitter = Duration::from_millis(fastrand::u64(..250));
        let wait = error.backoff_remaining().unwrap_or(Duration::from_secs(1)) + jitter;
        self.retries = self.retries.checked_sub(1)?;
        // Give up at once on a long wait: `Retry-After` can be 15 minutes.
        self.budget = self.budget.checked_sub(wait)?;
        Some(sleep(wait))
    }

    fn clone_request(&mut self, request: &Req) -> Option<Req> {
        Some(request.clone())
    }
}

type ResponseBody = UnsyncBoxBody<Bytes, BoxError>;

/// `Clone + Send + Sync`, so it fits in a web framework's state. Clones share the token, the
/// connections and the rate limit.
#[derive(Clone)]
struct Api {
    client: BoxCloneSyncService<Request<Full<Bytes>>, Response<ResponseBody>, BoxError>,
    tokens: TokenManager,
}

impl Api {
    /// Call this on a tokio runtime, where `buffer` spawns its worker.
    fn new(oauth: OAuthLayer) -> io::Result<Self> {
        let https = HttpsConnectorBuilder::new()
            .with_provider_and_native_roots(rustls::crypto::aws_lc_rs::default_provider())?
            .https_or_http()
            .enable_http1()
            .build();
        let client = ServiceBuilder::new()
            .layer(TraceLayer::new_for_http())
            .timeout(TIMEOUT)
            .retry(WaitForToken::DEFAULT)
            .layer(DecompressionLayer::new())
            .layer(&oauth)
            // The service below `OAuthLayer` must be `Clone`, and `RateLimit` is not.
            .buffer(64)
            .rate_limit(100, Duration::from_secs(1))
            .service(Client::builder(TokioExecutor::new()).build(https))
            .map_response(|response| response.map(ResponseBody::new));
        Ok(Self { client: BoxCloneSyncService::new(client), tokens: oauth.tokens().clone() })
    }

    async fn get(&self, url: Uri) -> Result<Bytes, ApiError> {
        let mut request = Request::default();
        *request.uri_mut() = url;
        let response = self.client.clone().oneshot(request).await?;
        if !response.status().is_success() {
            return Err(ApiError::Status(response.status()));
        }
        // tower's timeout has ended with the response's head, so the body needs one of its own.
        let body = timeout(TIMEOUT, response.into_body().collect()).await;
        Ok(body.or(Err(ApiError::TimedOut))??.to_bytes())
    }

    /// Call this before the process exits. With a store, it waits until a new token is saved.
    async fn flush(&self) {
        self.tokens.flush().await;
    }
}

#[derive(Debug)]
enum ApiError {
    NoToken(Error),
    TimedOut,
    Transport(BoxError),
    Status(StatusCode),
}

impl From<BoxError> for ApiError {
    fn from(error: BoxError) -> Self {
        match error.downcast::<Error>() {
            Ok(error) => Self::NoToken(*error),
            Err(error) if error.is::<tower::timeout::error::Elapsed>() => Self::TimedOut,
            Err(error) => Self::Transport(error),
        }
    }
}

impl fmt::Display for ApiError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoToken(error) => write!(f, "no token: {error}"),
            Self::TimedOut => write!(f, "no answer within {TIMEOUT:?}"),
            // hyper's message alone is only "client error".
            Self::Transport(error) => write!(f, "the call failed: {error:?}"),
            Self::Status(status) => write!(f, "the API answered {status}"),
        }
    }
}

impl std::error::Error for ApiError {}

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

async fn run() -> Result<(), BoxError> {
    let api = Api::new(oauth()?)?;
    let url = setting("API_URL")?.parse::<Uri>().ok().filter(|url| url.scheme().is_some());
    let result = api.get(url.ok_or("API_URL must be a whole URL, with its scheme")?).await;
    api.flush().await;
    println!("{}", String::from_utf8_lossy(&result?));
    Ok(())
}

#[tokio::main]
async fn main() -> ExitCode {
    tracing_subscriber::fmt().with_writer(io::stderr).init();
    let Err(error) = run().await else { return ExitCode::SUCCESS };
    eprintln!("{error}");
    ExitCode::FAILURE
}
