//! A short notation for the rules' table tests: records and processes as lists of `name=value`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use secrecy::ExposeSecret;

use super::{
    known::{Known, KnownSignIn, Unsaved},
    rules::{Custody, Process, Rules, Urgency},
};
use crate::{
    common::time::{Clock, Clocks},
    error::{Error, ErrorKind},
    policy::Policy,
    refresh_token::{Held, Holders},
    store::{
        backend::LeaseKind,
        credential::CredentialCheck,
        record::{Claim, Record, SignInId, StoredToken},
        waiting::Reading,
    },
    token::Token,
};

const OUR_ID: u32 = 1;
const HOUR: Duration = Duration::from_secs(3600);

struct FrozenClock;

impl Clock for FrozenClock {
    fn monotonic(&self) -> Duration {
        Duration::ZERO
    }

    fn wall(&self) -> SystemTime {
        in_seconds(0)
    }
}

pub(super) fn in_seconds(seconds: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(1_800_000_000 + seconds)
}

fn pairs(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.split_whitespace().map(|pair| pair.split_once('=').unwrap())
}

fn access_token(secret: &str) -> StoredToken {
    let issued_at = if secret == "expired" { in_seconds(0) - HOUR } else { in_seconds(0) };
    StoredToken { token: Token::new(secret).unwrap(), issued_at, lifetime: HOUR, target: None }
}

/// Sign-ins with greater numbers are later.
fn id(number: &str) -> SignInId {
    SignInId(number.parse::<u64>().unwrap() << 32)
}

/// Builds a `Record` from `name=value` pairs:
///
/// - `at` and `rt` are the access token and the refresh token, and `id` is the sign-in id.
/// - `wait` is the `Retry-After`, in seconds from now.
/// - `claim`, `owner` and `waiter` say who owns the claim, the tokens and the `Retry-After`: `us`
///   or `them`.
pub(super) fn record(text: &str) -> Record {
    let mut record = Record::default();
    for (name, value) in pairs(text) {
        match name {
            "at" => record.access = Some(access_token(value)),
            "rt" => record.refresh_token = Some(value.into()),
            "id" => record.sign_in_id = Some(id(value)),
            "claim" => {
                let by = if value == "us" { OUR_ID } else { OUR_ID + 1 };
                record.claim =
                    Some(Claim { by, until: in_seconds(9), term: HOUR, probed_until: None });
            }
            "owner" => record.credential_check = Some(value.into()),
            "wait" => record.retry_after_until = Some(in_seconds(value.parse().unwrap())),
            "waiter" => record.retry_after_check = Some(value.into()),
            _ => panic!("a record has no `{name}`"),
        }
    }
    record
}

/// The reverse of [`record`].
pub(super) fn describe(record: &Record) -> String {
    let seconds =
        |end: SystemTime| end.duration_since(in_seconds(0)).unwrap().as_secs().to_string();
    let fields = [
        ("at", record.access.as_ref().map(|stored| stored.token.secret().to_owned())),
        ("rt", record.refresh_token.as_ref().map(|token| token.expose_secret().to_owned())),
        ("id", record.sign_in_id.map(|id| (id.0 >> 32).to_string())),
        ("claim", record.claim.map(|claim| if claim.by == OUR_ID { "us" } else { "them" }.into())),
        ("owner", record.credential_check.clone()),
        ("wait", record.retry_after_until.map(seconds)),
        ("waiter", record.retry_after_check.clone()),
    ];
    let present = fields.into_iter().filter_map(|(name, value)| Some(format!("{name}={}", value?)));
    present.collect::<Vec<_>>().join(" ")
}

/// Builds a `Process` from `name=value` pairs, and calls `rule` with it:
///
/// - `shared` or `own` is its refresh token. Other processes may hold a `shared` one too.
/// - `had_at` and `had_rt` are an access token and a refresh token that it has had before.
/// - `stored`, `saving` or `unsaved` is its sign-in id, in that state of `KnownSignIn`.
/// - `lease=lock` makes the lease an OS lock, as in a `FileStore`.
pub(super) fn process<T>(text: &str, rule: impl FnOnce(&Process<'_>) -> T) -> T {
    let (mut known, mut refresh_token, mut lease_kind) =
        (Known::default(), None, LeaseKind::Expiring);
    for (name, value) in pairs(text) {
        match name {
            "shared" => refresh_token = Some(Held::new(value.into(), Holders::Shared)),
            "own" => refresh_token = Some(Held::new(value.into(), Holders::OnlyThisProcess)),
            "had_at" => assert!(known.access_tokens.insert(value)),
            "had_rt" => assert!(known.refresh_tokens.insert(value)),
            "stored" => known.sign_in = KnownSignIn::Stored((value != "none").then(|| id(value))),
            "saving" => known.sign_in = KnownSignIn::Saving(id(value)),
            "unsaved" => known.sign_in = KnownSignIn::Unsaved(id(value)),
            "lease" if value == "lock" => lease_kind = LeaseKind::Lock,
            _ => panic!("a process has no `{name}`"),
        }
    }
    rule(&Process {
        id: OUR_ID,
        now: Clocks::custom(FrozenClock).now(),
        credential: &CredentialCheck(Some("us".into())),
        target: None,
        known: &known,
        refresh_token,
        policy: &Policy::default(),
        lease_kind,
    })
}

pub(super) fn reading_of(rules: &dyn Rules, stored: &str, known: &str) -> String {
    match process(known, |process| rules.reading(&record(stored), process)) {
        Reading::Answer(Ok(issued)) => format!("use {}", issued.token.secret()),
        Reading::Answer(Err(error)) => format!("{:?}", error.kind()),
        Reading::NeedsLease => "lease".into(),
        Reading::NeedsAbandonedLease => "abandoned lease".into(),
    }
}

pub(super) fn claiming_of(
    rules: &dyn Rules,
    stored: &str,
    known: &str,
    urgency: Urgency,
) -> String {
    match process(known, |process| rules.claiming(record(stored), process, urgency)) {
        Ok((record, custody)) => format!("{}, {custody:?}", describe(&record)),
        Err(error) => format!("{:?}", error.kind()),
    }
}

pub(super) fn custody_without_store(rules: &dyn Rules, known: &str) -> Option<Custody> {
    let store_error = Error::plain(ErrorKind::Store, "down");
    process(known, |process| rules.without_store(store_error, process)).ok()
}

pub(super) fn saving_of(
    rules: &dyn Rules,
    stored: &str,
    known: &str,
    access: Option<&str>,
) -> String {
    let (_, written) = process(known, |process| {
        let (credential, access) = (process.credential.clone(), access.map(access_token));
        rules.saving(
            &record(stored),
            process,
            Unsaved { credential, access, retry_after_until: None },
        )
    });
    written.map_or("nothing".into(), |record| describe(&record))
}
