//! The built-in way to reach an `https` URL: rustls, through a proxy if the environment names one.

use http::Response;
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::connect::{HttpConnector, proxy::Tunnel};
use tower::BoxError;

use super::{
    connection::{BoxedBody, HttpRequest, send_over},
    proxy::Proxy,
};
use crate::{error::describe_chain, tls};

pub(super) async fn send(request: HttpRequest) -> Result<Response<BoxedBody>, BoxError> {
    let tls = tls::client_config().await?;
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    let direct = HttpsConnector::from((tcp, tls.clone()));
    let Some(proxy) = Proxy::for_url(request.uri())? else {
        return send_over(direct, request).await;
    };

    let mut tunnel = Tunnel::new(proxy.address.clone(), direct);
    if let Some(authorization) = &proxy.authorization {
        tunnel = tunnel.with_auth(authorization.clone());
    }
    send_over(HttpsConnector::from((tunnel, tls)), request)
        .await
        .map_err(|error| format!("through the proxy {proxy}: {}", describe_chain(&*error)).into())
}
