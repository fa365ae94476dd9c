//! A reqwest client as the transport.

use http::Response;
use reqwest::{Body, Client, Request};
use tower::{BoxError, service_fn};

use super::{builder::OAuthClientBuilder, transport::HttpRequest};

impl OAuthClientBuilder {
    /// Sends requests to the server through a reqwest client of yours, and so with its TLS, roots,
    /// certificate and proxy. Requests carry this crate's `User-Agent` in place of the client's,
    /// unless [`header`](Self::header) sets one.
    ///
    /// Build it with `redirect::Policy::none()`. A reply that came by a redirect is refused, and no
    /// redirect gets the body, but reqwest may have passed headers on by then.
    ///
    /// reqwest fails on a malformed header in a reply, which can lose a rotated refresh token, unless
    /// you set `http1_ignore_invalid_headers_in_responses(true)`.
    ///
    /// reqwest's pooled connections run on the runtime that opened them. If that runtime is not
    /// always being driven, build the client with `pool_max_idle_per_host(0)`.
    pub fn reqwest_transport(self, client: Client) -> Self {
        self.transport(service_fn(move |request| send(client.clone(), request)))
    }
}

async fn send(client: Client, request: HttpRequest) -> Result<Response<Body>, BoxError> {
    // Wrap the body as a stream, so that reqwest cannot resend it after a 307. Strip the URL from
    // errors, since its query may hold an API key.
    let request =
        Request::try_from(request.map(Body::wrap)).map_err(reqwest::Error::without_url)?;
    let url = request.url().clone();
    let response = client.execute(request).await.map_err(reqwest::Error::without_url)?;
    if *response.url() != url {
        return Err(
            "the reqwest client followed a redirect; build it with `redirect::Policy::none()`"
                .into(),
        );
    }
    Ok(response.into())
}
