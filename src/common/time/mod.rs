//! Clocks, dates, timeouts and jitter.
//!
//! `clock.rs` has `Moment`, by which every token's expiry is judged. `date.rs` reads the dates that
//! servers write. `timeout.rs` has timeouts for runtimes that pause, and for other executors.

mod clock;
mod date;
mod timeout;

use std::time::Duration;

pub use self::clock::Clock;
pub(crate) use self::{
    clock::{Clocks, Moment, nanos},
    date::{parse_date, server_time},
    timeout::{Stopwatch, portable_sleep, portable_timeout, running_timeout},
};

/// Within a tenth of `time`, so that processes which fail together drift apart.
pub(crate) fn jitter(time: Duration) -> Duration {
    time.mul_f64(0.9 + 0.2 * fastrand::f64())
}
