//! DPoP against a server that checks every proof with another library than the one that signs it.

use std::{
    collections::{HashSet, VecDeque},
    sync::{Arc, Mutex},
    time::{SystemTime, UNIX_EPOCH},
};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use bytes::Bytes;
use http::{Request, Response, request::Parts};
use http_body::Body;
use http_body_util::{BodyExt, Full};
use ring::{digest, signature};
use serde_json::{Value, json};
use tower::{BoxError, Layer, Service, ServiceExt, service_fn};
use tower_oauth::{
    ErrorKind, OAuthClientBuilder, OAuthLayer, SigningKey, TokenManager, TokenSource,
};

use crate::fixture::{
    keys::{p256_key, parts},
    logs::Log,
    memory_store::Memory,
    *,
};

fn hash(text: &str) -> String {
    URL_SAFE_NO_PAD.encode(digest::digest(&digest::SHA256, text.as_bytes()))
}

/// The claims, once the signature is verified by the key in the header.
fn verified(proof: &str) -> Value {
    let ([header, claims], (signed, signature)) = (parts(proof), proof.rsplit_once('.').unwrap());
    let member = |name| URL_SAFE_NO_PAD.decode(header["jwk"][name].as_str().unwrap()).unwrap();
    let (signed, signature) = (signed.as_bytes(), &URL_SAFE_NO_PAD.decode(signature).unwrap());
    match header["alg"].as_str().unwrap() {
        "ES256" => signature::UnparsedPublicKey::new(
            &signature::ECDSA_P256_SHA256_FIXED,
            [vec![4], member("x"), member("y")].concat(),
        )
        .verify(signed, signature),
        "EdDSA" => signature::UnparsedPublicKey::new(&signature::ED25519, member("x"))
            .verify(signed, signature),
        _ => signature::RsaPublicKeyComponents { n: member("n"), e: member("e") }.verify(
            &signature::RSA_PKCS1_2048_8192_SHA256,
            signed,
            signature,
        ),
    }
    .unwrap();
    assert_eq!((&header["typ"], &header["jwk"]["d"]), (&"dpop+jwt".into(), &Value::Null));
    claims
}

#[derive(Default)]
struct Rules {
    /// For the token endpoint and for the API. The first is wanted, and each send moves on to the next.
    nonces: [VecDeque<&'static str>; 2],
    /// The seconds that each is ahead.
    clocks: [i64; 2],
    sends: [usize; 2],
    ids: HashSet<Value>,
    last_url: Value,
}

/// The provider behind a check of proofs. One origin may be both the token endpoint and the API.
#[derive(Clone)]
struct Strict {
    provider: Provider,
    rules: Arc<Mutex<Rules>>,
}

impl Strict {
    fn new(rules: Rules) -> Self {
        Self { provider: lenient(), rules: Arc::new(rules.into()) }
    }

    fn with_nonces(token: &[&'static str], api: &[&'static str]) -> Self {
        Self::new(Rules {
            nonces: [token, api].map(|list| list.iter().copied().collect()),
            ..Rules::default()
        })
    }

    fn oauth(&self) -> OAuthClientBuilder {
        let server = self.clone();
        let transport = service_fn(move |request| server.clone().handle(request));
        oauth(&self.provider).transport(transport).dpop(SigningKey::generate().unwrap())
    }

    fn sends(&self) -> [usize; 2] {
        std::mem::take(&mut self.rules.lock().unwrap().sends)
    }

    async fn call(&self, layer: &OAuthLayer, url: &str) -> (u16, Bytes) {
        let mut client = layer.layer(service_fn(|request| self.clone().handle(request)));
        let response =
            client.call(post(url, stream::<BoxError>([data("a"), data("bc")]))).await.unwrap();
        (response.status().as_u16(), body_of(response).await)
    }

    /// Returns the error if there is one, the next nonce, and the server's time.
    fn check(
        &self,
        head: &mut Parts,
        role: usize,
    ) -> (Option<&'static str>, Option<&'static str>, SystemTime) {
        let (rules, claims) =
            (&mut *self.rules.lock().unwrap(), verified(head.headers["dpop"].to_str().unwrap()));
        rules.sends[role] += 1;
        rules.last_url = claims["htu"].clone();
        assert!(rules.ids.insert(claims["jti"].clone()) && head.headers["dpop"].is_sensitive());
        assert_eq!(claims["htm"], head.method.as_str());
        if role == 1 {
            let token =
                head.headers["authorization"].to_str().unwrap().strip_prefix("DPoP ").unwrap();
            assert_eq!(claims["ath"], hash(token));
            head.headers.insert("authorization", format!("Bearer {token}").parse().unwrap());
        }
        let now = UNIX_EPOCH.elapsed().unwrap().as_secs().saturating_add_signed(rules.clocks[role]);
        let nonces = &mut rules.nonces[role];
        let wanted = if nonces.len() > 1 { nonces.pop_front() } else { nonces.front().copied() };
        let error = match claims["iat"].as_u64().unwrap().abs_diff(now) {
            30.. => Some("invalid_dpop_proof"),
            _ => (claims["nonce"] != json!(wanted)).then_some("use_dpop_nonce"),
        };
        (
            error,
            if error.is_some() { wanted } else { nonces.front().copied() },
            UNIX_EPOCH + secs(now),
        )
    }

    async fn handle(
        self,
        request: Request<impl Body<Error: Into<BoxError>>>,
    ) -> Result<Response<Full<Bytes>>, BoxError> {
        let (mut head, body) = request.into_parts();
        let (body, role) = (
            body.collect().await.map_err(Into::into)?,
            usize::from(!head.uri.path().starts_with("/oauth/")),
        );
        let (error, nonce, now) = self.check(&mut head, role);
        let mut response = match error {
            Some(error) => Response::builder()
                .status([400, 401][role])
                .header("www-authenticate", format!(r#"DPoP algs="ES256", error="{error}""#))
                .body(json!({ "error": error }).to_string().into())?,
            None => {
                let (head, body) =
                    self.provider.handle(Request::from_parts(head, body)).await?.into_parts();
                let text = String::from_utf8(body.collect().await?.to_bytes().into())?;
                Response::from_parts(head, text.replace("Bearer", "dpop").into())
            }
        };
        response.headers_mut().insert("date", httpdate::fmt_http_date(now).parse()?);
        response.headers_mut().extend(nonce.map(|nonce| {
            ("dpop-nonce".parse::<http::HeaderName>().unwrap(), nonce.parse().unwrap())
        }));
        Ok(response)
    }
}

const ECHO: &str = "https://auth.test/echo";

fn whole() -> (u16, Bytes) {
    (200, "abc".into())
}

#[tokio::test]
async fn every_kind_of_key_proves_and_the_url_is_bare() {
    use aws_lc_rs::{encoding::AsDer, rsa};
    let rsa = crate::fixture::keys::pem(
        "PRIVATE KEY",
        rsa::KeyPair::generate(rsa::KeySize::Rsa2048).unwrap().as_der().unwrap().as_ref(),
    );
    let ed25519 = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap().serialize_pem();
    let urls = [
        ("HTTPS://me@API.test:443/A%20b?q=1#f", "https://api.test/A%20b"),
        ("https://api.test:8443?q", "https://api.test:8443/"),
        (r#"http://[::1]:80/a"b"#, r#"http://[::1]/a"b"#),
    ];
    for (pem, (url, bare)) in [rsa, ed25519, p256_key().serialize_pem()].into_iter().zip(urls) {
        let server = Strict::with_nonces(&[], &[]);
        let layer =
            OAuthLayer::new(manager(server.oauth().dpop(SigningKey::from_pem(pem).unwrap())));
        assert_eq!(server.call(&layer, url).await, (200, "at-1".into()));
        assert_eq!(server.rules.lock().unwrap().last_url, bare);
    }
}

#[tokio::test]
async fn a_challenge_costs_no_token_and_leaves_the_retry() {
    // The API's nonce for each send after the first call's two, whether the token is revoked, and the result.
    let cases: [(&[_], _, _); 6] = [
        (&["a"], false, (200, [0, 1])),
        // A 401 that names no error and has a new nonce counts as a challenge first.
        (&["a", "b"], true, (200, [1, 3])),
        (&["b"], false, (200, [0, 2])),
        (&["b"], true, (200, [1, 3])),
        (&["b", "c"], false, (401, [0, 2])),
        (&["b", "b", "c"], true, (200, [1, 3])),
    ];
    for (nonces, is_revoked, (status, sends)) in cases {
        let server = Strict::with_nonces(&["t"], &["a"]);
        let layer = OAuthLayer::new(manager(server.oauth()));
        assert_eq!((server.call(&layer, ECHO).await, server.sends()), (whole(), [2, 2]));
        server.rules.lock().unwrap().nonces[1] = nonces.iter().copied().collect();
        if is_revoked {
            server.provider.revoke_access_tokens();
        }
        let result = server.call(&layer, ECHO).await;
        assert_eq!((result.0, server.sends()), (status, sends), "{nonces:?}");
        assert!(status == 401 || result == whole());
    }
}

#[tokio::test]
async fn a_call_is_sent_at_most_three_times_whatever_the_answers() {
    let answers = [Some("use_dpop_nonce"), Some("invalid_token"), Some("invalid_dpop_proof"), None];
    for pattern in 0..64 {
        let (server, sent) = (Strict::with_nonces(&[], &[]), Mutex::new(0));
        let api = service_fn(|_: Request<()>| async {
            let sent = &mut *sent.lock().unwrap();
            let challenge = answers[pattern >> (2 * *sent) & 3]
                .map_or("DPoP".into(), |error| format!("DPoP error={error}"));
            *sent += 1;
            Response::builder()
                .status(401)
                .header("www-authenticate", challenge)
                .header("dpop-nonce", *sent)
                .body(())
        });
        OAuthLayer::new(manager(server.oauth())).layer(api).call(post(API, ())).await.unwrap();
        assert!((2..=3).contains(&sent.into_inner().unwrap()), "{pattern}");
        assert_eq!(
            server.sends()[0] == 1,
            pattern & 1 == 0 && pattern & 4 == 0 || pattern & 7 == 3,
            "{pattern}"
        );
    }
}

#[tokio::test]
async fn a_token_request_answers_one_challenge_with_a_new_assertion() {
    let server = Strict::with_nonces(&["a", "b", "c", "c"], &[]);
    let oauth =
        server.oauth().private_key_jwt(ID, SigningKey::generate().unwrap()).build().unwrap();
    assert_eq!(oauth.fetch().await.unwrap_err().oauth_code(), Some("use_dpop_nonce"));
    let exchanging = oauth.with_grant(tower_oauth::grant::TokenExchange::new("user")).unwrap();
    assert!(exchanging.fetch().await.unwrap().dpop().is_some());
    assert!(oauth.refresh("rt-1").await.unwrap().dpop().is_some());
    assert_eq!(server.sends(), [5, 0]);
}

#[tokio::test]
async fn the_nonces_of_64_servers_are_kept_and_the_token_endpoints_stays() {
    let server = Strict::with_nonces(&["t"], &["a"]);
    let layer = OAuthLayer::new(manager(server.oauth()));
    for n in 0..64 {
        server.call(&layer, &format!("https://api-{n}.test")).await;
    }
    server.sends();
    layer.tokens().invalidate();
    for (n, sends) in [(1, [1, 1]), (0, [0, 2])] {
        server.call(&layer, &format!("https://api-{n}.test")).await;
        assert_eq!(server.sends(), sends);
    }
}

#[tokio::test]
async fn a_clock_that_is_minutes_off_is_corrected() {
    for (clocks, sends) in
        [([600, 600], [2, 1]), ([-600, -600], [2, 1]), ([0, 600], [1, 2]), ([600, 0], [2, 2])]
    {
        let server = Strict::new(Rules { clocks, ..Rules::default() });
        let layer = OAuthLayer::new(manager(
            server.oauth().private_key_jwt(ID, SigningKey::generate().unwrap()),
        ));
        for sends in [sends, [0, 1]] {
            assert_eq!((server.call(&layer, ECHO).await, server.sends()), (whole(), sends));
        }
        let [_, claims] =
            parts(&server.provider.last_token_request().field("client_assertion").unwrap());
        let ahead =
            claims["iat"].as_i64().unwrap() - UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
        assert!(ahead.abs_diff(clocks[0]) < 60);
    }
}

#[tokio::test]
async fn a_bearer_token_in_answer_to_a_proof_is_sent_as_one_and_an_api_that_wants_dpop_gets_a_hint()
{
    let (provider, log) = (Provider::new(), Log::capture());
    let layer = OAuthLayer::new(manager(oauth(&provider).dpop(SigningKey::generate().unwrap())));
    let mut client = layer.layer(service_fn(|request: Request<()>| async move {
        assert!(bearer(request.headers()).is_some() && !request.headers().contains_key("dpop"));
        Response::builder().status(401).header("www-authenticate", r#"DPoP algs="ES256""#).body(())
    }));
    for _ in 0..2 {
        client.ready().await.unwrap().call(post("/only-a-path", ())).await.unwrap();
    }
    assert_eq!(log.text().matches("feature `dpop`").count(), 1);
}

#[tokio::test]
async fn processes_with_one_key_share_a_bound_token_and_the_key_is_not_stored() {
    let (server, store) = (Strict::with_nonces(&[], &[]), Memory::default());
    let pems = [(); 2].map(|()| p256_key().serialize_pem());
    for (pem, token) in [(&pems[0], "at-1"), (&pems[0], "at-1"), (&pems[1], "at-2")] {
        let oauth = server.oauth().dpop(SigningKey::from_pem(pem).unwrap()).build().unwrap();
        let layer = OAuthLayer::new(TokenManager::builder(oauth).store(store.clone()).build());
        assert_eq!(server.call(&layer, API).await, (200, token.into()));
    }
    let record: Value = serde_json::from_str(&store.record()).unwrap();
    assert_eq!(record.as_object().unwrap().len(), 7, "{record}");
}

#[test]
fn a_generated_key_cannot_go_with_a_sign_in() {
    let oauth = || Strict::with_nonces(&[], &[]).oauth().refresh_token("first");
    for builder in [oauth(), oauth().public_client(ID)] {
        assert_says(&builder.build().unwrap_err(), &["generated DPoP key", "from_pem"]);
    }
    oauth()
        .public_client(ID)
        .dpop(SigningKey::from_pem(p256_key().serialize_pem()).unwrap())
        .build()
        .unwrap();
}

#[tokio::test]
async fn a_caller_without_the_layer_can_prove_and_learn() {
    let token = manager(Strict::with_nonces(&[], &[]).oauth()).token().await.unwrap();
    let (binding, uri) = (token.dpop().unwrap(), API.parse().unwrap());
    let headers =
        [("dpop-nonce".parse().unwrap(), r#"a"\b"#.parse().unwrap())].into_iter().collect();
    assert!(!binding.note_response(&uri, http::StatusCode::OK, &headers));

    let proof = binding.proof(&http::Method::PUT, &uri).unwrap();
    let (claims, [header, _]) = (verified(proof.to_str().unwrap()), parts(proof.to_str().unwrap()));
    assert_eq!([&claims["nonce"], &claims["ath"]], [r#"a"\b"#, &hash("at-1")]);
    assert_eq!(binding.thumbprint(), hash(&header["jwk"].to_string()));
    let error = binding.proof(&http::Method::PUT, &"/path".parse().unwrap()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config);
}

#[cfg(all(feature = "tonic", feature = "pool", feature = "reqwest-middleware"))]
#[tokio::test]
async fn it_works_pooled_on_reqwest_and_on_tonic_with_an_origin() {
    use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
    let strict = Strict::with_nonces(&[], &["a"]);
    let (tenants, handler) = (strict.clone(), strict.clone());
    let pool = tower_oauth::TokenPool::builder(move |_: u8| {
        std::future::ready(tenants.oauth().build().map(TokenManager::new))
    });
    let layer = OAuthLayer::pooled(pool.build());
    let server = Server::start(move |mut request| {
        request.headers_mut().get_mut("dpop").unwrap().set_sensitive(true);
        handler.clone().handle(request)
    })
    .await;

    let reqwest =
        reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none()).build();
    let client =
        reqwest_middleware::ClientBuilder::new(reqwest.unwrap()).with(layer.clone()).build();
    let response =
        client.post(server.url("/echo?q")).body("abc").with_extension(1u8).send().await.unwrap();
    assert_eq!((response.text().await.unwrap(), strict.sends()), ("abc".into(), [1, 2]));
    assert_eq!(strict.rules.lock().unwrap().last_url, server.url("/echo"));

    // gRPC has only a status and the nonce to challenge with.
    let channel = layer.layer(service_fn(|request: Request<tonic::body::Body>| async move {
        let claims = verified(request.headers()["dpop"].to_str().unwrap());
        assert_eq!(claims["htu"], format!("{API}/grpc.health.v1.Health/Check"));
        let code = if claims["nonce"] == "g" {
            tonic::Code::NotFound
        } else {
            tonic::Code::Unauthenticated
        };
        Response::builder()
            .header("grpc-status", code as i32)
            .header("dpop-nonce", "g")
            .body(tonic::body::Body::empty())
    }));
    let check = || {
        let mut request = tonic::Request::new(HealthCheckRequest::default());
        request.extensions_mut().insert(1u8);
        request
    };
    let status = HealthClient::new(channel.clone()).check(check()).await.unwrap_err();
    assert!(
        status.code() == tonic::Code::FailedPrecondition
            && status.message().contains("with_origin")
    );
    let status =
        HealthClient::with_origin(channel, API.parse().unwrap()).check(check()).await.unwrap_err();
    assert_eq!((status.code(), strict.sends()), (tonic::Code::NotFound, [0, 0]));
}
