//! The token, for code that cannot await.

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

use super::{decision::Caller, handle::TokenManager};
use crate::{
    error::{Error, ErrorKind},
    sync::lock,
    token::Token,
};

impl TokenManager {
    /// Returns the token if there is one that can be used, and never waits.
    ///
    /// If a fetch is due, this starts it, provided that it is called on a tokio runtime or the
    /// manager has a [`runtime`](crate::TokenManagerBuilder::runtime).
    pub fn current(&self) -> Option<Token> {
        if let Some(token) = self.token_in_slot() {
            return Some(token);
        }
        let decision = self.ask(Caller { cannot_wait: true, ..Caller::default() });
        Some(decision.into_token()?.value.clone())
    }

    /// As [`token`](Self::token), but blocks the thread. It needs no runtime: its first fetch
    /// starts one on a thread that stays for the life of the process.
    ///
    /// It finishes any renewal that it starts, so that the program can exit.
    ///
    /// # Errors
    ///
    /// As `token`, and inside an async task, which must not block. `spawn_blocking` is fine.
    /// A task under tokio's `unconstrained` cannot be told from that, and is blocked.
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
        let (tokens, (answer, answered)) = (self.clone(), mpsc::sync_channel(1));
        fallback_runtime().map_err(failed)?.spawn(async move {
            let token = tokens.token().await;
            tokens.flush().await;
            answer.send(tokens.usable_token().map_or(token, Ok))
        });
        answered.recv().map_err(|cause| failed(io::Error::other(cause)))?
    }

    fn usable_token(&self) -> Option<Token> {
        let caller = Caller { cannot_wait: true, ..Caller::default() };
        let decision = self.shared.update(|state, now| state.decide(caller, now));
        Some(decision.into_token()?.value.clone())
    }
}

/// One for the process, which never stops: a transport may keep connections on it, and a worker may
/// still be saving.
fn fallback_runtime() -> io::Result<Handle> {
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

/// tokio has no call for this that does not panic. But it limits the work of an async task in one
/// poll, to 128 steps, and sets no limit where blocking is allowed.
fn is_in_async_task() -> bool {
    let mut cx = Context::from_waker(Waker::noop());
    // Dropped without progress, the first step gives back all that were taken after it.
    let Poll::Ready(_first) = coop::poll_proceed(&mut cx) else { return true };
    (0..=u8::MAX).any(|_| coop::poll_proceed(&mut cx).map(|step| step.made_progress()).is_pending())
}
