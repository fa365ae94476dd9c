//! rdkafka, against a listener that speaks just enough of Kafka's protocol to judge a sign-in.
//!
//! librdkafka keeps its own time, so these tests really wait for it to ask for a token again.

use std::{io, time::Duration};

use bytes::{Buf, BufMut, Bytes};
use rdkafka::ClientConfig;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::{sleep, timeout},
};

use crate::{
    page,
    support::{Provider, serve},
};

const SASL_HANDSHAKE: i16 = 17;
const API_VERSIONS: i16 = 18;
const SASL_AUTHENTICATE: i16 = 36;
const NO_ERROR: i16 = 0;
const AUTHENTICATION_FAILED: i16 = 58;

/// Answers one sign-in, and then hangs up so that the client has to sign in again.
async fn sign_in(provider: Provider, mut stream: TcpStream) -> io::Result<()> {
    loop {
        let mut request = vec![0; stream.read_u32().await? as usize];
        stream.read_exact(&mut request).await?;
        let mut request = Bytes::from(request);
        let kind = request.get_i16();
        let _version = request.get_i16();
        let correlation_id = request.get_i32();

        let mut reply = Vec::new();
        reply.put_i32(correlation_id);
        match kind {
            API_VERSIONS => put_versions(&mut reply),
            SASL_HANDSHAKE => {
                reply.put_i16(NO_ERROR);
                reply.put_i32(1);
                put_string(&mut reply, "OAUTHBEARER");
            }
            SASL_AUTHENTICATE => put_verdict(&mut reply, &provider, &request),
            _ => return Ok(()),
        }
        stream.write_u32(reply.len() as u32).await?;
        stream.write_all(&reply).await?;
        if kind == SASL_AUTHENTICATE {
            // If the connection closed at once, the client might see that before the verdict.
            sleep(Duration::from_millis(200)).await;
            return Ok(());
        }
    }
}

/// Writes version 3 of the reply, in which a list starts with its length plus one.
fn put_versions(reply: &mut Vec<u8>) {
    let newest = [(SASL_HANDSHAKE, 1), (API_VERSIONS, 3), (SASL_AUTHENTICATE, 0)];
    let (oldest, throttle_ms, tagged_fields) = (0, 0, 0);
    reply.put_i16(NO_ERROR);
    reply.put_u8(newest.len() as u8 + 1);
    for (kind, version) in newest {
        reply.put_i16(kind);
        reply.put_i16(oldest);
        reply.put_i16(version);
        reply.put_u8(tagged_fields);
    }
    reply.put_i32(throttle_ms);
    reply.put_u8(tagged_fields);
}

fn put_verdict(reply: &mut Vec<u8>, provider: &Provider, request: &[u8]) {
    // OAUTHBEARER ends each of its fields with the byte 1.
    let request = String::from_utf8_lossy(request);
    let authorization = request.split('\x01').find_map(|field| field.strip_prefix("auth="));
    if provider.accepts(authorization.unwrap_or_default()) {
        reply.put_i16(NO_ERROR);
        put_string(reply, "");
    } else {
        reply.put_i16(AUTHENTICATION_FAILED);
        put_string(reply, "invalid_token");
    }
    let challenge_length = 0;
    reply.put_i32(challenge_length);
}

fn put_string(reply: &mut Vec<u8>, text: &str) {
    reply.put_i16(text.len() as i16);
    reply.put_slice(text.as_bytes());
}

async fn broker(provider: &Provider) -> ClientConfig {
    let provider = provider.clone();
    let address = serve(move |stream| sign_in(provider.clone(), stream)).await;
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", address.to_string());
    config.set("security.protocol", "SASL_PLAINTEXT");
    // The client has nothing to send, and should keep connecting all the same.
    config.set("enable.sparse.connections", "false");
    config.set("reconnect.backoff.max.ms", "200");
    config
}

/// Waits until the broker records an attempt that ends in `wanted`, and returns the attempts up to then.
async fn wait_for(provider: &Provider, wanted: &str) -> Vec<String> {
    let mut attempts = Vec::<String>::new();
    let wait = async {
        while !attempts.iter().any(|attempt| attempt.ends_with(wanted)) {
            sleep(Duration::from_millis(20)).await;
            attempts.extend(provider.take_attempts());
        }
    };
    let result = timeout(Duration::from_secs(60), wait).await;
    assert!(result.is_ok(), "the broker never recorded {wanted:?}, only {attempts:?}");
    attempts
}

async fn check_sign_ins(provider: &Provider) {
    wait_for(provider, "token-1 accepted").await;

    provider.make_renewal_due();
    let attempts = wait_for(provider, "token-2 accepted").await;
    assert!(attempts.iter().all(|attempt| attempt.ends_with("accepted")), "{attempts:?}");

    // The clock stands still here, so only the report of the refusal can bring a new token.
    provider.revoke_tokens();
    wait_for(provider, "token-2 refused").await;
    wait_for(provider, "accepted").await;

    provider.expire_tokens();
    provider.take_attempts();
    wait_for(provider, "accepted").await;

    // Four tokens were needed. Each of the last two may be blamed for a late refusal of the one before.
    assert!((4..=6).contains(&provider.issued()), "{} tokens were issued", provider.issued());
}

#[tokio::test]
async fn a_stream_consumer_signs_in_across_a_renewal_a_refusal_and_an_expiry() {
    let (provider, tokens) = Provider::start().await;
    let mut config = broker(&provider).await;
    config.set("group.id", "test");
    let consumer = page::rdkafka::consumer(tokens, config).await.unwrap();

    // The callback runs inside `recv`, on the runtime's only thread.
    let consume = async {
        loop {
            consumer.recv().await.expect_err("the broker has no messages");
        }
    };
    tokio::select! {
        () = check_sign_ins(&provider) => {}
        () = consume => {}
    }
}

#[tokio::test]
async fn a_producer_signs_in_across_a_renewal_a_refusal_and_an_expiry() {
    let (provider, tokens) = Provider::start().await;
    let _producer = page::rdkafka::producer(tokens, broker(&provider).await).await.unwrap();

    check_sign_ins(&provider).await;
}
