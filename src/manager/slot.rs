//! The lock-free place where requests find the token.

use std::{
    ops::Deref,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use arc_swap::{ArcSwapOption, Guard};
use bytes::Bytes;
use http::HeaderValue;
use secrecy::zeroize::Zeroizing;

use crate::{
    common::{
        stripes,
        time::{Clocks, Moment},
    },
    token::Token,
};

/// Numbers a manager's tokens from 1, so that a request can name its token without holding it.
pub(crate) type Generation = u64;

/// A token that is lent to a request which is about to be sent. Unlike a clone of the `Arc`, it writes
/// no memory that other threads use.
pub(crate) struct TokenGuard(Guard<Option<Arc<CachedDecision>>>);

impl From<Arc<PreparedToken>> for TokenGuard {
    fn from(token: Arc<PreparedToken>) -> Self {
        Self(Guard::from_inner(Some(Arc::new(CachedDecision { token, until: Moment::default() }))))
    }
}

impl Deref for TokenGuard {
    type Target = PreparedToken;

    #[inline]
    fn deref(&self) -> &PreparedToken {
        &self.0.as_ref().expect("a guard is made only for a slot that holds a token").token
    }
}

/// A token with its `Authorization` header, ready to be sent from many threads.
pub(crate) struct PreparedToken {
    pub(crate) value: Token,
    pub(crate) generation: Generation,
    text: Arc<Zeroizing<String>>,
    /// Cloning a header value writes its reference count, so each stripe has its own.
    headers: Box<[OnceLock<HeaderValue>]>,
}

impl PreparedToken {
    pub(super) fn new(token: Token, generation: Generation, stripes: usize) -> Arc<Self> {
        let headers = (0..stripes).map(|_| OnceLock::new()).collect();
        let text = Arc::new(Zeroizing::new([token.scheme(), " ", token.secret()].concat()));
        Arc::new(Self { value: token, generation, text, headers })
    }

    #[inline]
    pub(crate) fn header(&self) -> HeaderValue {
        let header = &self.headers[stripes::index(self.headers.len())];
        header.get_or_init(|| self.new_header()).clone()
    }

    #[cold]
    fn new_header(&self) -> HeaderValue {
        let text = HeaderText(self.text.clone());
        let mut header = HeaderValue::from_maybe_shared(Bytes::from_owner(text))
            .expect("`Token::new` admits only printable ASCII");
        header.set_sensitive(true);
        header
    }
}

/// `Bytes` keeps its reference count before the owner, so aligning the owner gives the count a cache
/// line of its own.
#[repr(align(64))]
struct HeaderText(Arc<Zeroizing<String>>);

impl AsRef<[u8]> for HeaderText {
    fn as_ref(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

/// A token that requests may use, without asking the manager's state, until a given moment.
struct CachedDecision {
    token: Arc<PreparedToken>,
    until: Moment,
}

#[derive(Default)]
#[repr(align(64))]
pub(super) struct Slot {
    cached: ArcSwapOption<CachedDecision>,
    /// The token whose acceptance the budget wants to hear of, or 0.
    awaiting_acceptance: AtomicU64,
}

impl Slot {
    #[inline(always)]
    pub(super) fn read(&self, clocks: &Clocks) -> Option<TokenGuard> {
        let cached = self.cached.load();
        let until = cached.as_ref()?.until;
        if clocks.coarse_now().reached(until) { None } else { Some(TokenGuard(cached)) }
    }

    #[inline]
    pub(super) fn awaits_acceptance(&self, token: Generation) -> bool {
        self.awaiting_acceptance.load(Relaxed) == token
    }

    /// Must be called with the state locked, so that decisions appear in the order they were made.
    pub(super) fn publish(
        &self,
        decision: Option<(Arc<PreparedToken>, Moment)>,
        awaiting_acceptance: Generation,
    ) {
        // Nothing is written unless it changes, since every request reads this cache line.
        if !self.awaits_acceptance(awaiting_acceptance) {
            self.awaiting_acceptance.store(awaiting_acceptance, Relaxed);
        }
        let new = decision.map(|(token, until)| CachedDecision { token, until });
        let identity = |cached: &CachedDecision| (Arc::as_ptr(&cached.token), cached.until);
        if self.cached.load().as_deref().map(identity) != new.as_ref().map(identity) {
            self.cached.store(new.map(Arc::new));
        }
    }
}
