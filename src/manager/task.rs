//! The one task that a manager may have running, as seen from outside it.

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

use crate::common::sync::lock;

pub(super) struct Task {
    runtime: Handle,
    abort: OnceLock<AbortHandle>,
    /// Tells it of new work.
    pub(super) wake: Notify,
    heartbeat: Duration,
    /// When it last ran, and when a caller on another runtime first found that it does not.
    last_seen: Mutex<(Instant, Option<Instant>)>,
}

impl Task {
    pub(super) fn new(runtime: Handle, fetch_timeout: Duration) -> Self {
        Self {
            runtime,
            abort: OnceLock::new(),
            wake: Notify::new(),
            heartbeat: fetch_timeout / 10,
            last_seen: Mutex::new((Instant::now(), None)),
        }
    }

    /// Call this with the state unlocked: a runtime that is shutting down drops `work` on the spot.
    pub(super) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        let task = self.runtime.spawn(work);
        self.abort.get_or_init(|| task.abort_handle());
    }

    pub(super) fn abort(&self) {
        self.abort.get().inspect(|task| task.abort());
    }

    /// Shows that the task's runtime is running. It never returns.
    pub(super) async fn beat(&self) {
        loop {
            *lock(&self.last_seen) = (Instant::now(), None);
            sleep(self.heartbeat).await;
        }
    }

    pub(super) fn is_stalled(&self) -> bool {
        lock(&self.last_seen).0.elapsed() > self.heartbeat * 5
    }

    /// Whether callers on `runtime` have found it stalled for `limit`. A caller on its own runtime
    /// has no cause to give it up: it runs again as soon as that caller waits.
    pub(super) fn is_overdue(&self, runtime: &Handle, limit: Duration) -> bool {
        runtime.id() != self.runtime.id()
            && self.is_stalled()
            && lock(&self.last_seen).1.get_or_insert_with(Instant::now).elapsed() >= limit
    }
}
