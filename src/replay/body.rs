use bytes::{Buf, Bytes};
use http_body_util::{
    Either, Empty, Full,
    combinators::{BoxBody, UnsyncBoxBody},
};

use super::{obstacle::Obstacle, overlap::Overlap, recording::Recording};

/// A request body that can be replayed for the retry after a 401.
///
/// ```
/// use std::path::PathBuf;
/// use tower_oauth::ReplayBody;
///
/// struct Upload { path: PathBuf, sent: u64 }
///
/// impl ReplayBody for Upload {
///     type Saved = PathBuf;
///
///     fn save(&mut self, _limit: usize) -> PathBuf {
///         self.path.clone()
///     }
///
///     fn restore(path: PathBuf) -> Option<Self> {
///         Some(Upload { path, sent: 0 })
///     }
/// }
/// ```
#[diagnostic::on_unimplemented(
    message = "`OAuthLayer` does not know how to send a `{Self}` body again after a 401",
    label = "this request's body cannot be replayed",
    note = "if the body is `Clone`, call `.clone_bodies_checked()` on the layer",
    note = "to send each request only once, call `.without_retry()` on the layer",
    note = "or box the body with `BodyExt::boxed_unsync`, or implement `tower_oauth::ReplayBody` for it",
    note = "for a tonic, axum or reqwest body, turn on the tower-oauth feature of that name"
)]
pub trait ReplayBody: Sized {
    /// What is kept while the first attempt is in flight. It is dropped with the response.
    type Saved;

    /// Saves what a retry would need. `self` is then sent as the first attempt.
    ///
    /// `limit` is the layer's `replay_limit`: the most bytes of a stream to hold in memory.
    fn save(&mut self, limit: usize) -> Self::Saved;

    /// Called when the first attempt gets a 401. Return `false` if a retry is impossible, and the
    /// caller gets the 401 without waiting for a new token.
    fn prepare(saved: &mut Self::Saved) -> bool {
        let _ = saved;
        true
    }

    /// For this crate's own recordings, whose first attempt may still be sending.
    #[doc(hidden)]
    fn overlap(saved: &Self::Saved) -> Option<Overlap> {
        let _ = saved;
        None
    }

    /// For the log: the reason if `prepare` has failed, or if `restore` is about to.
    #[doc(hidden)]
    fn obstacle(saved: &Self::Saved) -> Obstacle {
        let _ = saved;
        Obstacle::DeclinedByReplayBody
    }

    /// Builds the body of the retry. With `None`, the caller gets the 401.
    fn restore(saved: Self::Saved) -> Option<Self>;
}

macro_rules! replay_by_cloning {
    ($(impl[$($generics:tt)*] $body:ty;)*) => {$(
        impl<$($generics)*> ReplayBody for $body {
            type Saved = Self;

            fn save(&mut self, _: usize) -> Self {
                Clone::clone(self)
            }

            fn restore(saved: Self) -> Option<Self> {
                Some(saved)
            }
        }
    )*};
}

replay_by_cloning! {
    impl[D: Buf + Clone] Full<D>;
    impl[D] Empty<D>;
    impl[] String;
    impl[] &str;
    impl[] Bytes;
    impl[] Vec<u8>;
    impl[] ();
}

macro_rules! replay_by_recording {
    ($(impl[$($generics:tt)*] $body:ty;)*) => {$(
        impl<$($generics)*> ReplayBody for $body {
            type Saved = Recording<Self>;

            fn save(&mut self, limit: usize) -> Self::Saved {
                Recording::start(self, limit, Self::new)
            }

            fn prepare(saved: &mut Self::Saved) -> bool {
                saved.pause()
            }

            fn overlap(saved: &Self::Saved) -> Option<Overlap> {
                saved.overlap()
            }

            fn obstacle(saved: &Self::Saved) -> Obstacle {
                saved.obstacle()
            }

            fn restore(saved: Self::Saved) -> Option<Self> {
                saved.take_over().map(Self::new)
            }
        }
    )*};
}

replay_by_recording! {
    impl[E: 'static] BoxBody<Bytes, E>;
    impl[E: 'static] UnsyncBoxBody<Bytes, E>;
}

#[cfg(feature = "axum")]
replay_by_recording! { impl[] axum_core::body::Body; }

impl<L: ReplayBody, R: ReplayBody> ReplayBody for Either<L, R> {
    type Saved = Either<L::Saved, R::Saved>;

    fn save(&mut self, limit: usize) -> Self::Saved {
        match self {
            Self::Left(body) => Either::Left(body.save(limit)),
            Self::Right(body) => Either::Right(body.save(limit)),
        }
    }

    fn prepare(saved: &mut Self::Saved) -> bool {
        match saved {
            Either::Left(saved) => L::prepare(saved),
            Either::Right(saved) => R::prepare(saved),
        }
    }

    fn overlap(saved: &Self::Saved) -> Option<Overlap> {
        match saved {
            Either::Left(saved) => L::overlap(saved),
            Either::Right(saved) => R::overlap(saved),
        }
    }

    fn obstacle(saved: &Self::Saved) -> Obstacle {
        match saved {
            Either::Left(saved) => L::obstacle(saved),
            Either::Right(saved) => R::obstacle(saved),
        }
    }

    fn restore(saved: Self::Saved) -> Option<Self> {
        match saved {
            Either::Left(saved) => L::restore(saved).map(Self::Left),
            Either::Right(saved) => R::restore(saved).map(Self::Right),
        }
    }
}
