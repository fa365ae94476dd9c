//! Marks that a thread leaves in a trace of its memory accesses, as stores to known addresses.

use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

#[derive(Clone, Copy)]
pub enum Mark {
    /// The thread's calls begin, and end.
    Begin,
    End,
    /// All calls so far were only to warm up.
    Forget,
    /// All threads have made their calls.
    Report,
}

pub static MARKS: [AtomicU8; Mark::ALL.len()] = [const { AtomicU8::new(0) }; Mark::ALL.len()];

impl Mark {
    pub const ALL: [Self; 4] = [Self::Begin, Self::End, Self::Forget, Self::Report];

    pub fn leave(self) {
        MARKS[self as usize].store(1, SeqCst);
    }
}
