//! A client's refresh token, and every way in which it can change.
//!
//! A refresh token is *irreplaceable* if the client has no other grant to get an access token with,
//! as with a user's sign-in. Such a token is removed only by rotation, a new sign-in or a
//! revocation, and never because of an error.

use std::sync::Mutex;

use secrecy::{ExposeSecret, SecretString};

use crate::{common::sync::lock, error::Error};

pub(crate) struct RefreshToken {
    is_irreplaceable: bool,
    held: Mutex<Option<Held>>,
    /// The scopes that the server last granted. A refresh must not ask for more.
    granted: Mutex<Option<String>>,
}

#[derive(Clone)]
pub(crate) struct Held {
    pub(crate) secret: SecretString,
    pub(crate) holders: Holders,
    status: SendStatus,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Holders {
    OnlyThisProcess,
    /// Other processes may have the token too, so it may be sent only under the store's lease.
    Shared,
}

#[derive(Clone, Copy, PartialEq)]
enum SendStatus {
    Ready,
    /// The token has been sent, and no reply to that request has been recorded.
    Sent,
    /// The authorization server has rejected the token as invalid.
    Invalid,
}

impl Held {
    pub(crate) fn new(secret: SecretString, holders: Holders) -> Self {
        Self { secret, holders, status: SendStatus::Ready }
    }

    pub(crate) fn is_invalid(&self) -> bool {
        self.status == SendStatus::Invalid
    }
}

impl RefreshToken {
    pub(crate) fn new(initial: Option<&str>, needs_sign_in: bool) -> Self {
        let held = initial.map(|secret| Held::new(secret.into(), Holders::Shared));
        Self {
            is_irreplaceable: needs_sign_in || held.is_some(),
            held: Mutex::new(held),
            granted: Mutex::default(),
        }
    }

    pub(crate) fn is_irreplaceable(&self) -> bool {
        self.is_irreplaceable
    }

    pub(crate) fn get(&self) -> Option<SecretString> {
        lock(&self.held).as_ref().map(|held| held.secret.clone())
    }

    pub(crate) fn snapshot(&self) -> Option<Held> {
        lock(&self.held).clone()
    }

    /// Whether only this process has the user's refresh token, so that exiting would lose the
    /// sign-in.
    pub(crate) fn is_only_copy(&self) -> bool {
        self.is_irreplaceable && self.is(|held| held.holders == Holders::OnlyThisProcess)
    }

    #[cfg(feature = "pool")]
    pub(crate) fn is_invalid(&self) -> bool {
        self.is(Held::is_invalid)
    }

    /// Whether an irreplaceable token has been sent and the reply is still unread. That reply may
    /// hold the rotated token, so dropping the request could lose the sign-in.
    pub(crate) fn awaits_reply(&self) -> bool {
        self.is_irreplaceable && self.is(|held| held.status == SendStatus::Sent)
    }

    pub(crate) fn set_holders(&self, holders: Holders) {
        if let Some(held) = &mut *lock(&self.held) {
            held.holders = holders;
        }
    }

    pub(crate) fn granted(&self) -> Option<String> {
        lock(&self.granted).clone()
    }

    /// Records the scopes in a token reply. A reply without any leaves the recorded ones unchanged.
    pub(crate) fn note_granted(&self, scope: Option<&str>) {
        if let Some(scope) = scope {
            *lock(&self.granted) = Some(scope.to_owned());
        }
    }

    /// Returns the token to send, and marks it as `Sent`. If it is still `Sent` from a request that
    /// was cancelled, it may already be spent. It is then sent again only if the client has no
    /// other grant.
    pub(crate) fn send(&self) -> Option<SecretString> {
        let mut held = lock(&self.held);
        let held = held.as_mut().filter(|held| match held.status {
            SendStatus::Ready => true,
            SendStatus::Sent => self.is_irreplaceable,
            SendStatus::Invalid => false,
        })?;
        held.status = SendStatus::Sent;
        Some(held.secret.clone())
    }

    /// Notes how the server answered the token that was sent.
    pub(crate) fn note_reply(&self, error: Option<&Error>) {
        let is_invalid = error.is_some_and(Error::ends_refresh_token);
        if let Some(held) = &mut *lock(&self.held) {
            held.status = if is_invalid { SendStatus::Invalid } else { SendStatus::Ready };
        }
    }

    /// Stores a refresh token from a reply or from the store. Returns whether it differs from the
    /// current one.
    pub(crate) fn replace(&self, successor: &SecretString, holders: Holders) -> bool {
        let mut held = lock(&self.held);
        match &mut *held {
            Some(held) if held.secret.expose_secret() == successor.expose_secret() => {
                if holders == Holders::Shared {
                    held.holders = holders;
                }
                false
            }
            held => {
                *held = Some(Held::new(successor.clone(), holders));
                true
            }
        }
    }

    /// Replaces the token and its scopes with those of a sign-in that was made in this process.
    pub(crate) fn start_sign_in(&self, secret: Option<SecretString>, granted: Option<&str>) {
        *lock(&self.held) = secret.map(|secret| Held::new(secret, Holders::OnlyThisProcess));
        *lock(&self.granted) = granted.map(String::from);
    }

    /// Removes and returns the token, unless it is irreplaceable.
    pub(crate) fn discard(&self) -> Option<SecretString> {
        if self.is_irreplaceable { None } else { self.take() }
    }

    /// Removes the token, since its sign-in has ended or is to be revoked.
    pub(crate) fn take(&self) -> Option<SecretString> {
        *lock(&self.granted) = None;
        lock(&self.held).take().map(|held| held.secret)
    }

    fn is(&self, test: impl FnOnce(&Held) -> bool) -> bool {
        lock(&self.held).as_ref().is_some_and(test)
    }
}
