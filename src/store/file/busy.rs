//! Waiting for a file that another program has open.
//!
//! Windows refuses to replace or delete such a file, and sometimes to open it. Virus scanners and sync
//! tools keep a new file open for a moment.

use std::{
    io, thread,
    time::{Duration, Instant},
};

/// Within the 2 s that a call to a store has by default, so that the caller sees the real error.
const LONGEST_WAIT: Duration = Duration::from_millis(1500);
const PAUSE: Duration = Duration::from_millis(10);

const ERROR_ACCESS_DENIED: i32 = 5;
const ERROR_SHARING_VIOLATION: i32 = 32;

/// Blocks the thread, and tries `operation` again for as long as its file may be busy.
pub(super) fn when_free<T>(operation: impl Fn() -> io::Result<T>) -> io::Result<T> {
    let start = Instant::now();
    loop {
        match operation() {
            Err(error) if may_be_busy(&error) && start.elapsed() < LONGEST_WAIT => {
                thread::sleep(PAUSE)
            }
            result => return result,
        }
    }
}

fn may_be_busy(error: &io::Error) -> bool {
    cfg!(windows)
        && matches!(error.raw_os_error(), Some(ERROR_ACCESS_DENIED | ERROR_SHARING_VIOLATION))
}
