//! The pool of idle connections. All clients in the process share it.

use std::{
    process,
    sync::Mutex,
    thread,
    time::{Duration, Instant, SystemTime},
};

use tokio::runtime::{self, Handle};

use super::connection::HttpConnection;
use crate::common::{origin::Origin, sync::lock};

/// Long enough for a burst of new users, and shorter than servers keep an idle connection.
const KEPT_FOR: Duration = Duration::from_secs(2);
/// A connection that is always busy is replaced this often, which looks the server's name up again.
const REUSED_FOR: Duration = Duration::from_secs(5);
const CHECK_EVERY: Duration = Duration::from_millis(500);
const MOST_KEPT: usize = 256;

static IDLE: Mutex<Idle> = Mutex::new(Idle { connections: Vec::new(), closer_in_process: None });

struct Idle {
    /// Oldest first.
    connections: Vec<(Key, Instant, HttpConnection)>,
    /// The id of the process in which the `close_old` thread is running. After a `fork`, the id
    /// differs, which shows that the child has no such thread.
    closer_in_process: Option<u32>,
}

/// Which requests may use a connection.
#[derive(PartialEq)]
pub(super) struct Key {
    /// A socket works only while the runtime that opened it is being driven, so no other runtime
    /// may use it.
    runtime: Option<runtime::Id>,
    origin: Origin<'static>,
}

impl Key {
    pub(super) fn new(origin: &Origin<'_>) -> Self {
        let runtime = Handle::try_current().ok().map(|runtime| runtime.id());
        Self { runtime, origin: origin.clone().into_owned() }
    }
}

/// When a connection was opened.
pub(super) struct Opened {
    monotonic: Instant,
    wall: SystemTime,
}

impl Opened {
    pub(super) fn now() -> Self {
        Self { monotonic: Instant::now(), wall: SystemTime::now() }
    }

    /// Reads the wall clock too, since only that one has moved when a machine resumes or a snapshot
    /// is restored. The connection is dead by then.
    fn is_recent(&self) -> bool {
        self.monotonic.elapsed() < REUSED_FOR
            && self.wall.elapsed().is_ok_and(|age| age < REUSED_FOR)
    }
}

/// Takes the most recently used connection, so that surplus ones time out.
pub(super) fn take(key: &Key) -> Option<HttpConnection> {
    let mut idle = lock(&IDLE);
    if idle.closer_in_process != Some(process::id()) {
        return None;
    }
    loop {
        let position = idle.connections.iter().rposition(|(other, ..)| other == key)?;
        let (_, idle_since, connection) = idle.connections.remove(position);
        if idle_since.elapsed() < KEPT_FOR && connection.opened.is_recent() {
            return Some(connection);
        }
    }
}

/// Closes all idle connections for `key`. If the server has closed one, it has most likely closed
/// the others too.
pub(super) fn close_all(key: &Key) {
    lock(&IDLE).connections.retain(|(other, ..)| other != key);
}

pub(super) fn keep(key: Key, connection: HttpConnection) {
    let mut idle = lock(&IDLE);
    if idle.closer_in_process != Some(process::id()) {
        // Spawn a thread and not a task, since the runtime may never be driven again.
        if thread::Builder::new().name("tower-oauth-idle".into()).spawn(close_old).is_err() {
            return;
        }
        idle.closer_in_process = Some(process::id());
        // Any connections here were inherited through a `fork`. Leak them: they are the parent's,
        // and even closing them would disturb it.
        std::mem::forget(std::mem::take(&mut idle.connections));
    }
    if idle.connections.len() == MOST_KEPT {
        idle.connections.remove(0);
    }
    idle.connections.push((key, Instant::now(), connection));
}

/// Runs until no connection is left.
fn close_old() {
    loop {
        thread::sleep(CHECK_EVERY);
        let mut idle = lock(&IDLE);
        idle.connections.retain(|(_, idle_since, _)| idle_since.elapsed() < KEPT_FOR);
        if idle.connections.is_empty() {
            idle.closer_in_process = None;
            return;
        }
    }
}
