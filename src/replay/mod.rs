//! Saving a request, so that it can be retried after a 401.
//!
//! | request body | how it is kept |
//! | --- | --- |
//! | `Full`, `Empty`, `String` | cloned, whatever its size |
//! | `BoxBody`, `UnsyncBoxBody`, and the bodies of tonic, axum and reqwest | recorded as it is read, up to the [limit](crate::OAuthLayer::replay_limit) |
//! | any other that is `Clone` | [`OAuthLayer::clone_bodies_checked`](crate::OAuthLayer::clone_bodies_checked) |
//! | a type of your own | implement [`ReplayBody`] |
//! | anything at all, sent once | [`OAuthLayer::without_retry`](crate::OAuthLayer::without_retry) |

// Start reading at `mode.rs`, which saves and restores a whole request: its head by `head.rs`, and
// its body by `body.rs`. A streamed body is wrapped by `recording.rs`, and `shared_stream.rs` lets
// both the first attempt and the retry read it.

mod body;
mod head;
mod mode;
mod obstacle;
mod overlap;
mod recording;
#[cfg(feature = "reqwest")]
mod reqwest;
mod shared_stream;
#[cfg(feature = "tonic")]
mod tonic;

pub use self::{
    body::ReplayBody,
    mode::{Auto, Checked, Cloned, NoRetry},
};
pub(crate) use self::{mode::Replay, obstacle::Obstacle};
