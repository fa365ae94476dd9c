//! `blocking_token`, and the background runtime that fetches for callers that have no runtime.

use std::{
    io,
    sync::{Mutex, mpsc},
    task::{Context, Poll, Waker},
    thread,
};

use tokio::{
    runtime::{Builder, Handle},
    task::coop,
};

use super::{handle::TokenManager, state::Caller};
use crate::{
    common::sync::lock,
    error::{Error, ErrorKind},
    token::Token,
};

impl TokenManager {
    /// Like [`token`](Self::token), but blocks the thread. It needs no runtime: its first fetch
    /// starts one on a thread that stays for the life of the process. That thread does not survive
    /// a `fork`, so fork before the first fetch.
    ///
    /// It waits for any renewal that it starts, so that the program can exit afterwards.
    ///
    /// # Errors
    ///
    /// The same as `token`. It also fails inside an async task, which must not block;
    /// `spawn_blocking` is fine. A task under tokio's `unconstrained` cannot be told from
    /// `spawn_blocking`, so it is blocked instead of getting the error.
    pub fn blocking_token(&self) -> Result<Token, Error> {
        if is_in_async_task() {
            return Err(Error::config(
                "`blocking_token` was called in an async task, which it could block for ever; \
                 await `token`, or call `current`",
            ));
        }
        if let Some(token) = self.token_in_slot() {
            return Ok(token);
        }
        let failed = |cause| Error::caused(ErrorKind::Interrupted, "could not run a fetch", cause);
        let tokens = self.clone();
        let (answer, answered) = mpsc::sync_channel(1);
        background_runtime().map_err(failed)?.spawn(async move {
            let token = tokens.token().await;
            tokens.flush().await;
            // A renewal may have brought a newer token during the flush.
            match tokens.unrefused_token() {
                Some(newest) => answer.send(Ok(newest)),
                None => answer.send(token.map_err(|it| tokens.shared.with_backoff_remaining(it))),
            }
        });
        answered.recv().map_err(|cause| failed(io::Error::other(cause)))?
    }

    fn unrefused_token(&self) -> Option<Token> {
        let caller = Caller::new(true, None).without_waiting_for_better();
        let decision = self.shared.update(|state, now| state.decide(caller, now));
        Some(decision.into_token()?.value.clone())
    }
}

/// Returns the process's one background runtime. It never stops, because a transport may keep
/// connections on it, and a worker may still be saving a token.
pub(super) fn background_runtime() -> io::Result<Handle> {
    static RUNTIME: Mutex<Option<Handle>> = Mutex::new(None);
    let mut known = lock(&RUNTIME);
    if let Some(runtime) = &*known {
        return Ok(runtime.clone());
    }
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    let thread = thread::Builder::new().name("tower-oauth".into());
    thread.spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(known.insert(handle).clone())
}

/// Whether this thread is polling a tokio task, and so must not block.
///
/// tokio's own check for this panics, so test its cooperative scheduling budget instead. A task
/// gets 128 units per poll, while a thread that may block has no limit. If the budget runs out
/// within 256 units, we are in a task.
fn is_in_async_task() -> bool {
    let mut cx = Context::from_waker(Waker::noop());
    // Never call `made_progress` on `_first`. Dropping it then restores the budget to what it was
    // before this function, which undoes the loop below.
    let Poll::Ready(_first) = coop::poll_proceed(&mut cx) else { return true };
    for _ in 0..=u8::MAX {
        match coop::poll_proceed(&mut cx) {
            Poll::Ready(step) => step.made_progress(),
            Poll::Pending => return true,
        }
    }
    false
}
