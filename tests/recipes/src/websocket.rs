//! tokio-tungstenite, against its own server side.

use http::StatusCode;
use tokio::net::TcpStream;
use tokio_tungstenite::{
    accept_hdr_async,
    tungstenite::handshake::server::{Callback, ErrorResponse, Request, Response},
};

use crate::{
    page,
    support::{Provider, check_expiry_and_refusal, serve},
};

impl Callback for Provider {
    fn on_request(self, request: &Request, response: Response) -> Result<Response, ErrorResponse> {
        if self.accepts_headers(request.headers()) {
            return Ok(response);
        }
        Err(Response::builder().status(StatusCode::UNAUTHORIZED).body(None).unwrap())
    }
}

#[tokio::test]
async fn a_refused_handshake_is_made_again() {
    let (provider, tokens) = Provider::start().await;
    let judge = provider.clone();
    let address = serve(move |stream: TcpStream| accept_hdr_async(stream, judge.clone())).await;
    let url = format!("ws://{address}");

    let connect = async || page::tokio_tungstenite::connect(&tokens, &url).await.is_ok();
    check_expiry_and_refusal(&provider, connect).await;
}
