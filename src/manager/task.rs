//! A handle to the worker's tokio task, through which callers wake it, detect a stall, and abort
//! it.

use std::{
    sync::{Mutex, OnceLock},
    time::Duration,
};

use tokio::{
    runtime::Handle,
    sync::Notify,
    task::AbortHandle,
    time::{Instant, sleep},
};

use crate::{common::sync::lock, policy::Policy};

pub(super) struct Task {
    runtime: Handle,
    abort: OnceLock<AbortHandle>,
    /// Wakes the task when there is new work.
    pub(super) wake: Notify,
    heartbeat: Duration,
    stall_limit: Duration,
    liveness: Mutex<Liveness>,
}

struct Liveness {
    last_ran_at: Instant,
    /// When a caller on another runtime first noticed that the heartbeat had stopped. The next
    /// heartbeat resets it.
    found_stalled_at: Option<Instant>,
}

impl Liveness {
    fn now() -> Self {
        Self { last_ran_at: Instant::now(), found_stalled_at: None }
    }
}

impl Task {
    pub(super) fn new(runtime: Handle, policy: &Policy) -> Self {
        Self {
            runtime,
            abort: OnceLock::new(),
            wake: Notify::new(),
            heartbeat: policy.heartbeat(),
            stall_limit: policy.stall_limit(),
            liveness: Mutex::new(Liveness::now()),
        }
    }

    /// Spawns the worker. Call this with the `State` unlocked: a runtime that is shutting down
    /// drops `work` inside `spawn`, and `Worker::drop` locks the `State`, which would deadlock.
    pub(super) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        let task = self.runtime.spawn(work);
        self.abort.get_or_init(|| task.abort_handle());
    }

    pub(super) fn abort(&self) {
        if let Some(task) = self.abort.get() {
            task.abort();
        }
    }

    /// Updates `last_ran_at` at every heartbeat, to show that the worker's runtime is being driven.
    /// Never returns.
    pub(super) async fn run_heartbeat(&self) {
        loop {
            *lock(&self.liveness) = Liveness::now();
            sleep(self.heartbeat).await;
        }
    }

    pub(super) fn is_stalled(&self) -> bool {
        lock(&self.liveness).last_ran_at.elapsed() > self.stall_limit
    }

    /// Whether a caller on `runtime` should abort this worker, because it was first found stalled
    /// at least `limit` ago. Always `false` on the worker's own runtime: the caller is driving that
    /// runtime, so the worker resumes as soon as the caller awaits.
    pub(super) fn is_overdue(&self, runtime: &Handle, limit: Duration) -> bool {
        if runtime.id() == self.runtime.id() || !self.is_stalled() {
            return false;
        }
        lock(&self.liveness).found_stalled_at.get_or_insert_with(Instant::now).elapsed() >= limit
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    use futures_util::FutureExt;

    #[tokio::test(start_paused = true)]
    async fn stalls_with_a_heartbeat_between_them_do_not_add_up() {
        let other = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let task = Task::new(Handle::current(), &Policy::default());
        let is_overdue = || task.is_overdue(other.handle(), Duration::from_secs(100));
        let mut found = Vec::new();
        for _ in 0..2 {
            task.run_heartbeat().now_or_never();
            for _ in 0..2 {
                sleep(Duration::from_secs(60)).await;
                found.push(is_overdue());
            }
        }
        sleep(Duration::from_secs(60)).await;
        found.push(is_overdue());
        other.shutdown_background();
        assert_eq!(found, [false, false, false, false, true]);
    }
}
