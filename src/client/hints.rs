//! Telling the user what to try when the server has refused a request.

use std::time::Duration;

use super::{draft::Draft, reply::Reply};
use crate::error::{Error, ErrorKind};

/// A difference between clocks that is larger than servers usually tolerate.
const SUSPICIOUS_CLOCK_SKEW: Duration = Duration::from_secs(10);

impl Draft {
    /// Adds to a refusal what this request suggests as its cause.
    pub(super) fn explain(&self, mut error: Error, reply: &Reply) -> Error {
        if error.kind() != ErrorKind::Rejected {
            return error;
        }
        let skew = reply.clock_skew(self.now);
        if self.is_signed && skew > SUSPICIOUS_CLOCK_SKEW {
            error = error.with_hint(&format!(
                "this machine's clock is {} s from the server's, so the signed assertion may \
                 look expired or early",
                skew.as_secs()
            ));
        }
        if error.oauth_code().is_none() && self.has_field("grant_type", "refresh_token") {
            error = error.with_hint("the refresh token may have expired or been revoked");
        }
        // Servers have many words for a wrong secret, so this does not depend on the code.
        if self.has_space_in_secret {
            return error.with_hint(
                "the client secret starts or ends with a space, as `echo secret > file` \
                 leaves on Windows; it was sent as it is",
            );
        }
        let blames_client = matches!(
            error.oauth_code(),
            None | Some("invalid_client" | "unauthorized_client" | "access_denied")
        );
        match self.hint {
            Some(hint) if blames_client => error.with_hint(hint),
            _ => error,
        }
    }
}
