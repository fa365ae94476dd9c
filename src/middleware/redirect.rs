//! Noticing that reqwest has followed a redirect which turned the request into a GET.
//!
//! A retry is safe only because a 401 means that the API did nothing. That is false here:
//!
//! 1. The API accepts `POST /orders`, and answers 303 with the address of a receipt.
//! 2. reqwest follows the redirect with a GET, below the layer.
//! 3. The GET is answered with 401. A retry would place the order again.
//!
//! The response does not show the redirect's status, and after a 307 or 308 the retry is safe. Only
//! `reqwest_redirect_policy` sees the status, and it cannot tell which request it is called for.
//! But it runs inside the poll of that request's future. So it leaves a note in a thread-local,
//! which `RedirectWatch::during` reads after each poll.

use std::cell::Cell;

use http::Method;

/// Which methods a redirect turns into GET. Each variant includes those of the one before.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rewrites {
    Nothing,
    /// 301 and 302.
    Post,
    /// 303.
    AllButHead,
}

thread_local! {
    static FOLLOWED: Cell<Rewrites> = const { Cell::new(Rewrites::Nothing) };
}

/// Tells the `RedirectWatch` that is polling on this thread, if any, of a redirect with `status`.
#[cfg(feature = "reqwest")]
pub(super) fn note_followed(status: http::StatusCode) {
    let rewrites = match status.as_u16() {
        301 | 302 => Rewrites::Post,
        303 => Rewrites::AllButHead,
        _ => return,
    };
    FOLLOWED.set(FOLLOWED.get().max(rewrites));
}

/// The redirects that were followed for one attempt.
pub(super) struct RedirectWatch {
    followed: Rewrites,
    /// The first variant that changes this attempt's method. `None` for GET and HEAD.
    changed_by: Option<Rewrites>,
}

impl RedirectWatch {
    pub(super) const NONE: Self = Self { followed: Rewrites::Nothing, changed_by: None };

    #[inline]
    pub(super) fn for_method(method: &Method) -> Self {
        let changed_by = match *method {
            Method::GET | Method::HEAD => None,
            Method::POST => Some(Rewrites::Post),
            _ => Some(Rewrites::AllButHead),
        };
        Self { changed_by, ..Self::NONE }
    }

    /// Runs `poll`, which polls the inner service's future, and records the redirects that it
    /// follows.
    #[inline(always)]
    pub(super) fn during<T>(&mut self, poll: impl FnOnce() -> T) -> T {
        let earlier = FOLLOWED.replace(Rewrites::Nothing);
        let result = poll();
        let followed = FOLLOWED.get();
        self.followed = self.followed.max(followed);
        // Leave both notes behind, since another `OAuthLayer` above this one may be watching too.
        FOLLOWED.set(earlier.max(followed));
        result
    }

    pub(super) fn turned_into_get(&self) -> bool {
        self.changed_by.is_some_and(|changed_by| self.followed >= changed_by)
    }
}
