//! The question that a caller puts to the manager's state, and the answer.

use std::sync::Arc;

use tokio::time::Instant;

use super::{
    flight::Flight,
    slot::{Generation, PreparedToken},
};
use crate::{common::time::Moment, error::Error};

/// What the state needs to know about a caller. A new request is `Caller::default()`.
#[derive(Clone, Copy, Default)]
pub(super) struct Caller {
    /// An API has just refused this token to the caller.
    pub(super) refused: Option<Generation>,
    /// The caller has waited for this token, from this moment on. It takes the token even if that
    /// expired on its way here, since the next one would too.
    pub(super) waited_for: Option<(Generation, Moment)>,
    /// The caller takes any token that can be used, rather than wait for a better one.
    pub(super) cannot_wait: bool,
}

pub(super) enum Decision {
    /// Use this token. Any new request would get the same answer before `until`.
    Use { token: Arc<PreparedToken>, until: Moment },
    /// Wait for the renewal, and then ask again.
    Wait { flight: Flight, at_most_until: Option<Instant> },
    /// There is no token, and none is being fetched. The error is that of the last fetch. Without
    /// one, there was no runtime to fetch on.
    Fail(Option<Error>),
}

impl Decision {
    pub(super) fn into_token(self) -> Option<Arc<PreparedToken>> {
        match self {
            Self::Use { token, .. } => Some(token),
            Self::Wait { .. } | Self::Fail(_) => None,
        }
    }
}
