/// Why a request's body cannot be sent again. Its `Debug` form is the `reason` in the layer's warning.
#[derive(Clone, Copy, Debug)]
pub enum Obstacle {
    OverReplayLimit,
    /// The stream returned an error, or panicked.
    StreamFailed,
    /// The retry cannot finish until the first attempt has. See `overlap.rs`.
    FirstAttemptStillSending,
    /// The body has no exact size, or its clones may share one stream.
    CloneMayBeIncomplete,
    /// The application's own `ReplayBody` said no.
    DeclinedByReplayBody,
}
