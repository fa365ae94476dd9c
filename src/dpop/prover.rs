//! Signing proofs, and learning from responses what the next proof must hold.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use serde_json::json;

use super::{
    objection::Objection,
    servers::{ClockOffset, NonceAndClock, Role, Servers},
};
use crate::{
    common::{origin::Origin, time::server_time},
    error::Error,
    jose,
    jose::SigningKey,
};

pub(super) static NONCE: HeaderName = HeaderName::from_static("dpop-nonce");
const LONGEST_NONCE: usize = 4096;

/// In seconds. A smaller clock difference may be only the rounding of `Date`, and network latency.
const LEAST_CLOCK_ERROR: u64 = 3;

/// A client's DPoP key, with the nonce and the clock offset of each server that gets its proofs.
pub(crate) struct Prover {
    key: SigningKey,
    /// The start of every proof: its encoded header, and a dot.
    header: String,
    thumbprint: String,
    servers: Servers,
}

/// The request that a proof is for.
pub(crate) struct RequestToProve<'a> {
    pub(crate) role: Role,
    pub(crate) method: &'a Method,
    pub(crate) origin: &'a Origin<'a>,
    pub(crate) path: &'a str,
}

pub(crate) struct Proof {
    pub(crate) header: HeaderValue,
    pub(crate) made_with: NonceAndClock,
}

/// Whether a response supplied a nonce or a clock offset other than those in its request's proof.
pub(crate) struct Changes {
    pub(crate) has_nonce: bool,
    pub(crate) has_clock: bool,
}

impl Prover {
    pub(crate) fn new(key: SigningKey) -> Self {
        let jwk = key.public_jwk();
        // RFC 7638 hashes the JWK with its members sorted by name, which is how `public_jwk`
        // returns it.
        let thumbprint =
            URL_SAFE_NO_PAD.encode(hmac_sha256::Hash::hash(jwk.to_string().as_bytes()));
        let header = json!({ "typ": "dpop+jwt", "alg": key.algorithm().name(), "jwk": jwk });
        let header = URL_SAFE_NO_PAD.encode(header.to_string()) + ".";
        Self { key, header, thumbprint, servers: Servers::default() }
    }

    pub(crate) fn thumbprint(&self) -> &str {
        &self.thumbprint
    }

    pub(crate) fn nonce_and_clock(&self, role: Role, origin: &Origin<'_>) -> NonceAndClock {
        self.servers.get(role, origin)
    }

    /// `token_hash` is for a request that carries an access token.
    pub(crate) fn prove(
        &self,
        request: &RequestToProve<'_>,
        token_hash: Option<&str>,
    ) -> Result<Proof, Error> {
        let known = self.nonce_and_clock(request.role, request.origin);
        let mut url = request.origin.to_string();
        url.make_ascii_lowercase();
        url.push_str(if request.path.starts_with('/') { request.path } else { "/" });
        let texts = [
            ("jti", Some(&*jose::unique_id()?)),
            ("htm", Some(request.method.as_str())),
            ("htu", Some(&*url)),
            ("ath", token_hash),
            ("nonce", known.nonce.as_deref()),
        ];
        // Serialize by hand, since this runs for every request. Writing to a `Vec` cannot fail.
        let mut claims = Vec::with_capacity(384);
        claims.extend_from_slice(br#"{"iat":"#);
        let _ = serde_json::to_writer(&mut claims, &epoch_seconds(known.now()));
        for (name, text) in texts {
            if let Some(text) = text {
                claims.extend_from_slice(br#",""#);
                claims.extend_from_slice(name.as_bytes());
                claims.extend_from_slice(br#"":"#);
                let _ = serde_json::to_writer(&mut claims, text);
            }
        }
        claims.push(b'}');

        let mut jwt = String::with_capacity(self.header.len() + claims.len() * 4 / 3 + 96);
        jwt.push_str(&self.header);
        URL_SAFE_NO_PAD.encode_string(claims, &mut jwt);
        self.key.append_signature(&mut jwt)?;
        let mut header = HeaderValue::try_from(jwt)
            .map_err(|_| Error::config("the proof does not fit in a header"))?;
        header.set_sensitive(true);
        Ok(Proof { header, made_with: known })
    }

    /// Takes the nonce and the server's clock from the response to a proof that was made with `used`.
    pub(crate) fn learn(
        &self,
        role: Role,
        origin: &Origin<'_>,
        used: &NonceAndClock,
        headers: &HeaderMap,
        objection: Objection,
    ) -> Changes {
        let nonce = headers.get(&NONCE).and_then(|nonce| nonce.to_str().ok()).filter(|&nonce| {
            (1..=LONGEST_NONCE).contains(&nonce.len()) && used.nonce.as_deref() != Some(nonce)
        });
        let clock = corrected_clock(used.clock, headers, objection, nonce.is_some());
        let has_clock = clock.is_some_and(|clock| !clock.is_confirmed);
        let changes = Changes { has_nonce: nonce.is_some(), has_clock };
        // If another response has changed the nonce since this request was sent, a successful but
        // slow response may carry an older one. Ignore its nonce in that case.
        let nonce = nonce.filter(|_| {
            objection != Objection::None || self.nonce_and_clock(role, origin).nonce == used.nonce
        });
        if nonce.is_some() || clock.is_some() {
            let learned = NonceAndClock { nonce: nonce.map(Into::into), clock };
            self.servers.update(role, origin, &learned);
        }
        changes
    }
}

/// Returns the clock offset to use from now on, if the response is a reason to change it.
///
/// `Date` may come from a cache or a proxy, and not from the server that checks the proof. So it is
/// trusted only when a request is rejected, and a correction that does not help is reverted.
fn corrected_clock(
    used: Option<ClockOffset>,
    headers: &HeaderMap,
    objection: Objection,
    has_new_nonce: bool,
) -> Option<ClockOffset> {
    let ClockOffset { seconds, is_confirmed } = used.unwrap_or_default();
    let is_on_trial = seconds != 0 && !is_confirmed;
    match objection {
        Objection::None => {
            return is_on_trial.then_some(ClockOffset { seconds, is_confirmed: true });
        }
        // A nonce challenge does not mean that our clock is wrong, so its `Date` is used only if no
        // offset is known yet.
        Objection::Nonce if used.is_some() => return None,
        _ => {}
    }
    if let Some(date) = server_time(headers) {
        let stated = epoch_seconds(date) - epoch_seconds(SystemTime::now());
        if stated.abs_diff(seconds) >= LEAST_CLOCK_ERROR {
            return Some(ClockOffset { seconds: stated, is_confirmed: false });
        }
    }
    let is_blamed = seconds != 0 && objection == Objection::Proof && !has_new_nonce;
    (is_on_trial || is_blamed).then(ClockOffset::default)
}

impl NonceAndClock {
    pub(crate) fn has_nonce(&self) -> bool {
        self.nonce.is_some()
    }

    /// The time by the server's clock.
    pub(crate) fn now(&self) -> SystemTime {
        let seconds = epoch_seconds(SystemTime::now()) + self.clock.unwrap_or_default().seconds;
        UNIX_EPOCH + Duration::from_secs(seconds.try_into().unwrap_or(0))
    }
}

fn epoch_seconds(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().try_into().unwrap_or(0)
}
