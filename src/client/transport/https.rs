//! The built-in way to reach an `https` URL: rustls, through a proxy if the environment names one.

use http::Uri;
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use tower::{BoxError, ServiceExt, service_fn};

use super::{
    connection::{SocketIo, connect_tcp},
    proxy::Proxy,
};
use crate::{common::tls, error::describe_chain};

pub(super) async fn connect(url: &Uri) -> Result<Box<dyn SocketIo>, BoxError> {
    let tls = tls::client_config().await?;
    let direct = HttpsConnector::from((service_fn(connect_tcp), tls.clone()));
    let Some(proxy) = Proxy::for_url(url)? else {
        return Ok(Box::new(direct.oneshot(url.clone()).await?));
    };

    let mut tunnel = Tunnel::new(proxy.address.clone(), direct);
    if let Some(authorization) = &proxy.authorization {
        tunnel = tunnel.with_auth(authorization.clone());
    }
    match HttpsConnector::from((tunnel, tls)).oneshot(url.clone()).await {
        Ok(stream) => Ok(Box::new(stream)),
        Err(error) => Err(format!("through the proxy {proxy}: {}", describe_chain(&*error)).into()),
    }
}
