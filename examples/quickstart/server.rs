//! A tiny OAuth server and API on loopback. It checks no credentials.

use std::{
    collections::HashSet,
    io,
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use http::{Request, Response, StatusCode, header::AUTHORIZATION};
use http_body_util::BodyExt;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use serde_json::json;
use tokio::net::TcpListener;
use tower::BoxError;

#[derive(Clone)]
pub struct Server {
    address: SocketAddr,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    /// The grant type of each token request so far.
    grants: Vec<String>,
    access_tokens: HashSet<String>,
}

impl Server {
    pub async fn start() -> io::Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let server = Self { address: listener.local_addr()?, state: Arc::default() };
        let shared = server.clone();
        let handle = service_fn(move |request| shared.clone().handle(request));
        tokio::spawn(async move {
            while let Ok((tcp, _)) = listener.accept().await {
                let http = http1::Builder::new();
                tokio::spawn(http.serve_connection(TokioIo::new(tcp), handle.clone()));
            }
        });
        Ok(server)
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    pub fn grants(&self) -> Vec<String> {
        self.state.lock().unwrap().grants.clone()
    }

    pub fn live_tokens(&self) -> usize {
        self.state.lock().unwrap().access_tokens.len()
    }

    pub fn revoke_access_tokens(&self) {
        self.state.lock().unwrap().access_tokens.clear();
    }

    async fn handle(self, request: Request<Incoming>) -> Result<Response<String>, BoxError> {
        let (head, body) = request.into_parts();
        let form = body.collect().await?.to_bytes();
        let field = |wanted: &str| {
            let found = form_urlencoded::parse(&form).find(|(name, _)| name == wanted);
            found.map(|(_, value)| value.into_owned()).unwrap_or_default()
        };
        let mut state = self.state.lock().unwrap();
        let mut response = Response::new(String::new());
        match head.uri.path() {
            "/oauth/token" => {
                state.grants.push(field("grant_type"));
                let number = state.grants.len();
                let access_token = format!("access-{number}");
                state.access_tokens.insert(access_token.clone());
                let reply = json!({
                    "access_token": access_token,
                    "refresh_token": format!("refresh-{number}"),
                    "token_type": "Bearer",
                    "expires_in": 3600,
                });
                *response.body_mut() = reply.to_string();
            }
            "/oauth/revoke" => {
                state.access_tokens.remove(&field("token"));
            }
            _ => {
                let header = head.headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok());
                let token = header.and_then(|header| header.strip_prefix("Bearer "));
                if !token.is_some_and(|token| state.access_tokens.contains(token)) {
                    *response.status_mut() = StatusCode::UNAUTHORIZED;
                }
            }
        }
        Ok(response)
    }
}
