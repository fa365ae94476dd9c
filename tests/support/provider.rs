//! An authorization server and API that behave as Knowde's pages say, with faults to order.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body::Body;
use http_body_util::{BodyExt, Full};
use serde_json::json;
use tokio::time::{Instant, sleep};
use tower::{BoxError, service_fn, util::BoxCloneSyncService};

use super::{ID, SECRET, Server, bearer, reply};

/// The provider as a client would see it, without a socket.
pub type InProcess<B> = BoxCloneSyncService<Request<B>, Response<Full<Bytes>>, BoxError>;

/// What an OAuth endpoint does in place of its job.
#[derive(Clone)]
pub enum Answer {
    Reply(Box<Response<Full<Bytes>>>),
    Reset,
    Silence,
}

impl Answer {
    pub fn new(status: u16, body: impl Into<Bytes>) -> Self {
        Self::Reply(Box::new(reply(status, body)))
    }

    pub fn header(mut self, name: &'static str, value: impl AsRef<str>) -> Self {
        if let Self::Reply(reply) = &mut self {
            reply.headers_mut().insert(name, value.as_ref().parse().unwrap());
        }
        self
    }
}

/// A request to an OAuth endpoint.
#[derive(Clone, Debug)]
pub struct Seen {
    pub at: Instant,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Seen {
    pub fn field(&self, name: &str) -> Option<String> {
        let fields = form_urlencoded::parse(&self.body).filter(|(key, _)| key == name);
        fields.last().map(|(_, value)| value.into_owned())
    }

    pub fn basic(&self) -> Option<String> {
        let encoded = self.headers.get("authorization")?.to_str().ok()?.strip_prefix("Basic ")?;
        String::from_utf8(STANDARD.decode(encoded).ok()?).ok()
    }
}

#[derive(Default)]
pub struct State {
    pub lifetime: Duration,
    /// Without one, any client is accepted.
    pub secret: Option<String>,
    /// How long an answer of an OAuth endpoint takes to arrive, after it has had its effect.
    pub latency: Duration,
    /// Answers for the next requests to an OAuth endpoint, and then for all the rest.
    pub script: VecDeque<Answer>,
    pub outage: Option<Answer>,
    pub access_tokens: HashMap<String, Instant>,
    pub refresh_tokens: HashSet<String>,
    /// A refresh token that is sent twice takes all the others with it.
    pub reuse_ends_sign_in: bool,
    pub issued: usize,
    pub invalid_grants: usize,
    pub token_requests: Vec<Seen>,
    pub revocations: Vec<Seen>,
    pub api_calls: usize,
}

/// Issues `at-1` with `rt-1`, then `at-2` with `rt-2`. A refresh token works once.
///
/// Its API echoes the body at `/echo`, and says 401 to every token under `/broken`.
#[derive(Clone)]
pub struct Provider(Arc<Mutex<State>>);

impl Provider {
    pub fn new() -> Self {
        let (lifetime, secret) = (Duration::from_secs(86_400), Some(SECRET.to_owned()));
        Self(Arc::new(Mutex::new(State { lifetime, secret, ..State::default() })))
    }

    pub fn accepting_fixed_header() -> Self {
        let provider = Self::new();
        let end = Instant::now() + Duration::from_secs(86_400);
        provider.state().access_tokens.insert("fixed".into(), end);
        provider
    }

    pub async fn serve(&self) -> Server {
        self.serve_with(None).await
    }

    pub async fn serve_with(&self, tls: Option<rustls::ServerConfig>) -> Server {
        let provider = self.clone();
        Server::start_with(tls, move |request| provider.clone().handle(request)).await
    }

    pub fn in_process<B>(&self) -> InProcess<B>
    where
        B: Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
    {
        let provider = self.clone();
        BoxCloneSyncService::new(service_fn(move |request| provider.clone().handle(request)))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn answer_next(&self, answer: Answer) {
        self.state().script.push_back(answer);
    }

    pub fn revoke_access_tokens(&self) {
        self.state().access_tokens.clear();
    }

    pub fn token_requests(&self) -> usize {
        self.state().token_requests.len()
    }

    pub fn last_token_request(&self) -> Seen {
        self.state().token_requests.last().unwrap().clone()
    }

    /// For each token request, the refresh token in it, or else its grant type.
    pub fn grants(&self) -> Vec<String> {
        let grant = |seen: &Seen| seen.field("refresh_token").or(seen.field("grant_type")).unwrap();
        self.state().token_requests.iter().map(grant).collect()
    }

    pub fn accepts(&self, headers: &HeaderMap) -> bool {
        let expiry =
            bearer(headers).and_then(|token| self.state().access_tokens.get(token).copied());
        expiry.is_some_and(|expiry| Instant::now() < expiry)
    }

    pub async fn handle(
        self,
        request: Request<impl Body<Error: Into<BoxError>>>,
    ) -> Result<Response<Full<Bytes>>, BoxError> {
        let (head, body) = request.into_parts();
        let body = body.collect().await.map_err(Into::into)?.to_bytes();
        let path = head.uri.path();
        if !path.starts_with("/oauth/") {
            return Ok(self.api(path, &head.headers, body));
        }
        let seen = Seen { at: Instant::now(), headers: head.headers, body };
        let (answer, latency) = {
            let mut state = self.state();
            (state.oauth(path, seen), state.latency)
        };
        if !latency.is_zero() {
            sleep(latency).await;
        }
        match answer {
            Answer::Reply(reply) => Ok(*reply),
            Answer::Reset => Err("connection reset".into()),
            Answer::Silence => std::future::pending().await,
        }
    }

    fn api(&self, path: &str, headers: &HeaderMap, body: Bytes) -> Response<Full<Bytes>> {
        self.state().api_calls += 1;
        match path {
            _ if path.starts_with("/broken") || !self.accepts(headers) => reply(401, "refused"),
            "/lead_groups" => reply(200, r#"{"lead_groups":[{"id":1,"name":"demo"}]}"#),
            "/echo" => reply(200, body),
            _ => reply(200, bearer(headers).unwrap().to_owned()),
        }
    }
}

impl State {
    fn oauth(&mut self, path: &str, seen: Seen) -> Answer {
        let is_revocation = path == "/oauth/revoke";
        let log = if is_revocation { &mut self.revocations } else { &mut self.token_requests };
        log.push(seen.clone());
        if let Some(answer) = self.script.pop_front().or(self.outage.clone()) {
            return answer;
        }
        let posted = seen.field("client_id").zip(seen.field("client_secret"));
        let client = seen.basic().or(posted.map(|(id, secret)| format!("{id}:{secret}")));
        if self.secret.as_ref().is_some_and(|secret| client != Some(format!("{ID}:{secret}"))) {
            return Answer::new(401, r#"{"error":"invalid_client"}"#);
        }
        if is_revocation {
            let token = seen.field("token").unwrap();
            self.access_tokens.remove(&token);
            self.refresh_tokens.remove(&token);
            return Answer::new(200, "{}");
        }
        if seen.field("refresh_token").is_some_and(|token| !self.refresh_tokens.remove(&token)) {
            self.invalid_grants += 1;
            self.refresh_tokens.retain(|_| !self.reuse_ends_sign_in);
            return Answer::new(400, r#"{"error":"invalid_grant"}"#);
        }
        self.issue()
    }

    fn issue(&mut self) -> Answer {
        self.issued += 1;
        let [access, refresh] = ["at", "rt"].map(|kind| format!("{kind}-{}", self.issued));
        let body = json!({
            "access_token": access,
            "refresh_token": refresh,
            "token_type": "Bearer",
            "expires_in": self.lifetime.as_secs(),
            "created_at": "2023-04-18 20:17:13 UTC",
        });
        self.access_tokens.insert(access, Instant::now() + self.lifetime);
        self.refresh_tokens.insert(refresh);
        Answer::new(200, body.to_string()).header("content-type", "application/json")
    }
}
