//! Sending one request to the authorization server, and collecting a bounded reply.

use std::{pin::pin, time::SystemTime};

use bytes::{Buf, BufMut};
use http::{HeaderValue, Response, header};
use http_body::Body;
use http_body_util::BodyExt;
use hyper_util::client::legacy::connect::HttpConnector;
use secrecy::zeroize::Zeroizing;
use tower::{BoxError, Service, ServiceBuilder, ServiceExt, service_fn, util::BoxCloneSyncService};
use tower_http::set_header::SetRequestHeaderLayer;

use super::{
    connection::{HttpRequest, send_over},
    reply::Reply,
};
use crate::{
    error::{Error, ErrorKind, describe_chain},
    mask::Mask,
};

const USER_AGENT: &str = concat!("tower-oauth/", env!("CARGO_PKG_VERSION"));

/// Any HTTP client, as a service from a request and the limit on its reply.
#[derive(Clone)]
pub(super) struct Transport(BoxCloneSyncService<(HttpRequest, usize), Reply, BoxError>);

impl Transport {
    pub(super) fn new<S, B>(client: S) -> Self
    where
        S: Service<HttpRequest, Response = Response<B>> + Clone + Send + Sync + 'static,
        S::Error: Into<BoxError>,
        S::Future: Send,
        B: Body<Error: Into<BoxError>> + Send + 'static,
    {
        let by_default = |name, value| {
            SetRequestHeaderLayer::if_not_present(name, HeaderValue::from_static(value))
        };
        let client = ServiceBuilder::new()
            .layer(by_default(header::ACCEPT, "application/json"))
            .layer(by_default(header::USER_AGENT, USER_AGENT))
            .service(client);
        Self(BoxCloneSyncService::new(service_fn(move |(request, limit)| {
            let response = client.clone().oneshot(request);
            async move {
                let response = response.await.map_err(Into::into)?;
                collect(response, limit).await
            }
        })))
    }

    pub(super) fn built_in() -> Self {
        Self::new(service_fn(|request: HttpRequest| async move {
            #[cfg(feature = "rustls-no-provider")]
            if request.uri().scheme_str() == Some("https") {
                return super::https::send(request).await;
            }
            send_over(HttpConnector::new(), request).await
        }))
    }

    pub(super) async fn send(
        &self,
        request: HttpRequest,
        limit: usize,
        mask: &Mask,
    ) -> Result<Reply, Error> {
        let mut client = self.0.clone();
        let exchange = async {
            std::future::poll_fn(|cx| client.poll_ready(cx)).await?;
            client.call((request, limit)).await
        };
        exchange.await.map_err(|cause| {
            let described = describe_chain(&*cause);
            let masked = mask.apply(&described);
            let error = Error::plain(ErrorKind::Unavailable, format!("no reply: {masked}"));
            if described.contains("invalid peer certificate") {
                let hint = "for a private CA, supply a `transport` that trusts it, or set \
                     SSL_CERT_FILE, which replaces the system's roots and does not add to them";
                return error.with_hint(hint).with_source(cause);
            }
            // A transport of the user's may quote the request.
            if mask.finds_secret(&format!("{described} {cause:?}")) {
                return error;
            }
            error.with_source(cause)
        })
    }
}

/// Stops one byte past `limit`, which is enough for the reader to refuse the reply.
async fn collect<B>(response: Response<B>, limit: usize) -> Result<Reply, BoxError>
where
    B: Body<Error: Into<BoxError>>,
{
    let (head, body) = response.into_parts();
    let mut body = pin!(body);
    let mut bytes = Zeroizing::new(Vec::new());
    while bytes.len() <= limit {
        // Lets the deadline fire even if the body is always ready and always empty.
        tokio::task::consume_budget().await;
        let Some(frame) = body.frame().await else { break };
        if let Ok(data) = frame.map_err(Into::into)?.into_data() {
            let room = (limit - bytes.len()).saturating_add(1);
            bytes.put(data.take(room));
        }
    }
    Ok(Reply {
        status: head.status,
        headers: head.headers,
        body: bytes,
        received_at: SystemTime::now(),
        limit,
    })
}
