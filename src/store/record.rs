//! The record and its JSON encoding, which `docs/stored-format.md` specifies. `store/mod.rs`
//! defines the terms lease, claim, probe and sign-out marker.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use secrecy::{ExposeSecret, SecretString, zeroize::Zeroizing};
use serde_json::{Map, Value};

use super::unique_id::unique_id;
use crate::{
    common::{json, text, time::Moment},
    policy::LONGEST_LIFETIME,
    token::{Dating, Issued, Token},
};

const VERSION: u64 = 1;

/// How far another host's clock may run ahead of ours before we distrust the times that it wrote.
pub(super) const CLOCK_SKEW: Duration = Duration::from_secs(60);

/// How much longer a record with a TTL is kept if it holds a refresh token, which is still useful
/// after the access token has expired.
const REFRESH_TOKEN_KEPT_FOR: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Clone, Default)]
pub(super) struct Record {
    pub(super) access: Option<StoredToken>,
    pub(super) refresh_token: Option<SecretString>,
    /// When the server's `Retry-After` ends. Stored as `hold_off_until_ms`.
    pub(super) retry_after_until: Option<SystemTime>,
    pub(super) claim: Option<Claim>,
    /// The `CredentialCheck` of the client that saved the tokens.
    pub(super) credential_check: Option<String>,
    /// The `CredentialCheck` of the client that received the `Retry-After`. Stored as
    /// `hold_off_check`.
    pub(super) retry_after_check: Option<String>,
    pub(super) sign_in_id: Option<SignInId>,
    /// Set on the empty record that `BoundedStore::load` returns in place of one that it could not
    /// decode, and that may have held tokens. Never stored.
    pub(super) was_damaged: bool,
}

/// Identifies a sign-in or a sign-out. The record gets a new id whenever the user signs in or out,
/// which is how other processes notice. The high bits are the time in milliseconds, so that two ids
/// can be ordered.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct SignInId(pub(super) u64);

impl SignInId {
    const RANDOM_BITS: u32 = 20;

    pub(super) fn new(now: Moment) -> Self {
        let millis = now.system_time().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
        Self(((millis as u64) << Self::RANDOM_BITS) | (unique_id() % (1 << Self::RANDOM_BITS)))
    }

    /// Whether `self` was created after `other`. Returns false if `self` is dated more than
    /// `CLOCK_SKEW` in the future: the clock that made it is wrong, so the order is unknown.
    pub(super) fn is_later_than(self, other: Self, now: Moment) -> bool {
        let millis = |id: Self| id.0 >> Self::RANDOM_BITS;
        millis(other) < millis(self) && millis(self) <= millis(Self::new(now.plus(CLOCK_SKEW)))
    }
}

/// An entry in the record which says that a process (the claimant) has begun a fetch, and has not
/// saved the result.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Claim {
    /// The claimant's `Process::id`.
    pub(super) by: u32,
    /// The latest time at which the fetch can end.
    pub(super) until: SystemTime,
    /// The term of the claimant's lease. A claimant that is alive and has lost the lease takes it
    /// back well within one term, if the lease is free.
    pub(super) term: Duration,
    /// Set by a process that is probing whether the claimant is alive. Until this time, only the
    /// prober and the claimant may take the lease.
    pub(super) probed_until: Option<SystemTime>,
}

#[derive(Clone)]
pub(super) struct StoredToken {
    pub(super) token: Token,
    pub(super) issued_at: SystemTime,
    pub(super) lifetime: Duration,
    /// The `StoreKey::target` of the client that fetched the token.
    pub(super) target: Option<String>,
}

pub(super) enum Unreadable {
    /// Holds the reason. It is logged, so it never quotes the record.
    Damaged(String),
    /// Holds the record's format version, which is newer than `VERSION`.
    Newer(u64),
}

impl Record {
    pub(super) fn has_token(&self) -> bool {
        self.access.is_some() || self.refresh_token.is_some()
    }

    /// The access token, unless it was fetched for an API other than `target`. A token with no
    /// target, such as one that an earlier release saved, may be used by any client.
    pub(super) fn access_for(&self, target: Option<&str>) -> Option<&StoredToken> {
        self.access
            .as_ref()
            .filter(|stored| stored.target.is_none() || stored.target.as_deref() == target)
    }

    /// The TTL for the record of a client that has a grant of its own. It covers the access token,
    /// the `Retry-After` and the claim, plus `REFRESH_TOKEN_KEPT_FOR` if there is a refresh token.
    pub(super) fn useful_for(&self, now: SystemTime) -> Duration {
        let token_ends = self.access.as_ref().map(|stored| stored.issued_at + stored.lifetime);
        let end = token_ends.max(self.retry_after_until).max(self.claim.map(|claim| claim.until));
        let left = end.and_then(|end| end.duration_since(now).ok()).unwrap_or_default();
        let extra =
            if self.refresh_token.is_some() { REFRESH_TOKEN_KEPT_FOR } else { Duration::ZERO };
        left.min(LONGEST_LIFETIME) + extra
    }

    /// Returns the record as JSON, or `None` if it is empty and should be deleted.
    pub(super) fn encode(&self) -> Option<Zeroizing<String>> {
        let mut fields = Map::new();
        let mut put = |name: &str, value: Option<Value>| {
            fields.extend(value.map(|value| (name.to_owned(), value)));
        };
        if let Some(stored) = &self.access {
            let token = &stored.token;
            let expires_at = stored.issued_at + stored.lifetime;
            put("access_token", Some(token.secret().into()));
            put("issued_at_ms", Some(to_millis(stored.issued_at)));
            put("expires_at_ms", Some(to_millis(expires_at)));
            put("scope", token.scope().map(Value::from));
            put("target", stored.target.as_deref().map(Value::from));
            put("extra", Some(token.extras().clone().into()));
        }
        let refresh_token = self.refresh_token.as_ref();
        put("refresh_token", refresh_token.map(|secret| secret.expose_secret().into()));
        put("sign_in_id", self.sign_in_id.map(|SignInId(id)| format!("{id:016x}").into()));
        // `decode`, in earlier releases too, treats a record as damaged if it has neither a token
        // nor `hold_off_until_ms`. A record with only a claim or a sign-out marker would look like
        // that. So with either of those, `hold_off_until_ms` is always written, as 0 if there is no
        // `Retry-After`.
        let has_newer_field =
            self.claim.is_some() || (self.sign_in_id.is_some() && !self.has_token());
        let retry_after_until = self.retry_after_until.or(has_newer_field.then_some(UNIX_EPOCH));
        put("hold_off_until_ms", retry_after_until.map(to_millis));
        put("claimed_by", self.claim.map(|claim| claim.by.into()));
        put("claim_term_ms", self.claim.map(|claim| (claim.term.as_millis() as u64).into()));
        put("claimed_until_ms", self.claim.map(|claim| to_millis(claim.until)));
        put(
            "claim_probed_until_ms",
            self.claim.and_then(|claim| claim.probed_until).map(to_millis),
        );
        let credential_check = self.credential_check.as_deref().filter(|_| self.has_token());
        put("credential_check", credential_check.map(Value::from));
        let retry_after_check =
            self.retry_after_check.as_deref().filter(|_| self.retry_after_until.is_some());
        put("hold_off_check", retry_after_check.map(Value::from));
        if fields.is_empty() {
            return None;
        }
        fields.insert("version".into(), VERSION.into());
        Some(Value::Object(fields).to_string().into())
    }

    /// Parses a record from JSON. An invalid field other than `version` is skipped and the rest is
    /// kept, since a partly damaged record may still hold the user's only refresh token.
    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Unreadable> {
        let object = json::read_object(&text::decode(bytes)).map_err(Unreadable::Damaged)?;
        let fields = Value::Object(object.fields);
        match fields["version"].as_u64() {
            Some(VERSION) => {}
            Some(version) if version > VERSION => return Err(Unreadable::Newer(version)),
            _ => return Err(Unreadable::Damaged("it has no valid `version`".into())),
        }
        let refresh_token = fields["refresh_token"].as_str().filter(|token| !token.is_empty());
        let claimed_by = fields["claimed_by"].as_u64().and_then(|by| by.try_into().ok());
        let term = Duration::from_millis(fields["claim_term_ms"].as_u64().unwrap_or(0));
        let claim = claimed_by.zip(from_millis(&fields["claimed_until_ms"]));
        let probed_until = from_millis(&fields["claim_probed_until_ms"]);
        let record = Self {
            claim: claim.map(|(by, until)| Claim { by, until, term, probed_until }),
            credential_check: fields["credential_check"].as_str().map(String::from),
            retry_after_check: fields["hold_off_check"].as_str().map(String::from),
            sign_in_id: fields["sign_in_id"]
                .as_str()
                .and_then(|id| u64::from_str_radix(id, 16).ok().map(SignInId)),
            access: StoredToken::decode(&fields),
            refresh_token: refresh_token.map(Into::into),
            retry_after_until: from_millis(&fields["hold_off_until_ms"]),
            was_damaged: false,
        };
        if !record.has_token() && record.retry_after_until.is_none() {
            return Err(Unreadable::Damaged("it has no usable token".into()));
        }
        Ok(record)
    }
}

impl StoredToken {
    pub(super) fn new(issued: &Issued, target: Option<&str>) -> Self {
        Self {
            token: issued.token.clone(),
            issued_at: issued.requested_at.system_time(),
            lifetime: issued.lifetime,
            target: target.map(String::from),
        }
    }

    /// Converts the stored wall-clock times to this host's clocks. `None` if the token has expired.
    pub(super) fn to_issued(&self, now: Moment) -> Option<Issued> {
        let age = now.system_time().duration_since(self.issued_at).unwrap_or_default();
        let is_ahead = self.issued_at > now.system_time() + CLOCK_SKEW;
        (age < self.lifetime).then(|| Issued {
            token: self.token.clone(),
            requested_at: now.minus(age),
            lifetime: self.lifetime,
            dating: if is_ahead { Dating::StoredInTheFuture } else { Dating::Stored },
        })
    }

    fn decode(fields: &Value) -> Option<Self> {
        let mut token = Token::new(fields["access_token"].as_str()?).ok()?;
        if let Some(scope) = fields["scope"].as_str() {
            token = token.with_scope(scope);
        }
        let issued_at = from_millis(&fields["issued_at_ms"])?;
        let lifetime = from_millis(&fields["expires_at_ms"])?.duration_since(issued_at).ok()?;
        Some(Self {
            token: token.with_extras(fields["extra"].as_object().cloned().unwrap_or_default()),
            issued_at,
            lifetime: lifetime.min(LONGEST_LIFETIME),
            target: fields["target"].as_str().map(String::from),
        })
    }
}

/// Rounds `time` as `encode` does, so that it compares equal to the value that is read back.
pub(super) fn whole_millis(time: SystemTime) -> SystemTime {
    from_millis(&to_millis(time)).unwrap_or(time)
}

/// Converts `time` to milliseconds since the Unix epoch. Rounds up, so that a stored `Retry-After`
/// never ends early.
fn to_millis(time: SystemTime) -> Value {
    let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    u64::try_from(since_epoch.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX).into()
}

fn from_millis(value: &Value) -> Option<SystemTime> {
    let time = UNIX_EPOCH.checked_add(Duration::from_millis(value.as_u64()?))?;
    time.checked_add(LONGEST_LIFETIME).map(|_| time)
}
