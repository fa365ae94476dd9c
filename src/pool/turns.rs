//! Limits a pool's concurrent token requests. Each server has a queue of its own, so a server that
//! is failing delays only its own keys.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use futures_util::future::BoxFuture;
use tokio::{
    sync::{Mutex as AsyncMutex, Semaphore, oneshot},
    time::{Instant, sleep_until, timeout_at},
};

use crate::{
    common::{origin::parse_url, sync::lock},
    error::{Error, ErrorKind},
    manager::{FetchQueue, Need, TokenManager, Turn},
};

const RATE_LIMIT_BACKOFF: Duration = Duration::from_millis(100);
/// The longest that an unanswered trial (see `ServerQueue`) delays the next request.
const LONGEST_WAIT_FOR_TRIAL: Duration = Duration::from_secs(3);
/// How many managers may hold a store lease, per concurrent token request. A lease may be an open
/// file, and it locks other processes out of the record, so only managers near the front of a queue
/// get one. There are more leases than turns so that a slow store leaves no turn unused.
const LEASES_PER_TURN: usize = 4;

#[derive(Default)]
pub(super) struct ServerQueues {
    /// The references are weak, so a queue is freed with the last manager that uses it.
    by_origin: Mutex<HashMap<String, Weak<ServerQueue>>>,
    running: Arc<RunningRequests>,
}

impl ServerQueues {
    pub(super) fn queue_for(&self, manager: &TokenManager, turns: usize) -> Arc<dyn FetchQueue> {
        // Sources whose name is not a URL share one queue, keyed by the empty string.
        let origin =
            parse_url("source", manager.source_name()).map(|(_, origin)| origin.to_string());
        let origin = origin.unwrap_or_default().to_ascii_lowercase();

        let mut queues = lock(&self.by_origin);
        if let Some(queue) = queues.get(&origin).and_then(Weak::upgrade) {
            return queue;
        }
        if queues.len() == queues.capacity() {
            queues.retain(|_, queue| queue.strong_count() > 0);
        }
        let leases = turns.saturating_mul(LEASES_PER_TURN).min(Semaphore::MAX_PERMITS);
        let queue = Arc::new(ServerQueue {
            turns: Arc::new(Semaphore::new(turns)),
            leases: Arc::new(Semaphore::new(leases)),
            trial: AsyncMutex::default(),
            limited_until: Arc::default(),
            running: self.running.clone(),
        });
        queues.insert(origin, Arc::downgrade(&queue));
        queue
    }
}

/// The queue for one server's token requests.
///
/// A 429 may be a limit on the whole client, or on one user, and the pool cannot tell which. So
/// after a 429 it sends one request at a time, called a trial, until one is not rate-limited. A key
/// only ever gets the error of its own request.
struct ServerQueue {
    turns: Arc<Semaphore>,
    leases: Arc<Semaphore>,
    /// When the last trial began, and a channel that closes when it ends.
    trial: AsyncMutex<Option<(Instant, oneshot::Receiver<()>)>>,
    /// Set while the server is rate-limiting: the next request goes no sooner than this.
    limited_until: Arc<Mutex<Option<Instant>>>,
    running: Arc<RunningRequests>,
}

impl ServerQueue {
    async fn turn_for_request(&self) -> Turn {
        // The semaphores are never closed.
        let permit = self.turns.clone().acquire_owned().await.ok();
        let alone = self.wait_while_rate_limited().await;
        let running = self.running.begin();
        let limited_until = self.limited_until.clone();
        Box::new(move |error| {
            let mut until = lock(&limited_until);
            if error.is_some_and(|error| error.kind() == ErrorKind::RateLimited) {
                let backoff = if until.is_some() { RATE_LIMIT_BACKOFF } else { Duration::ZERO };
                *until = Some(Instant::now() + backoff);
            } else if alone.is_some() {
                // Only a trial can lift the limit. Any other request was sent before the first 429,
                // so its result does not show that the rate limiting has ended.
                *until = None;
            }
            drop((until, running, alone, permit));
        })
    }

    /// While the server is rate-limiting, waits until this request may be the next trial, and
    /// returns a sender whose drop lets the following one go. Returns `None` if there is no limit.
    async fn wait_while_rate_limited(&self) -> Option<oneshot::Sender<()>> {
        if lock(&self.limited_until).is_none() {
            return None;
        }
        let mut trial = self.trial.lock().await;
        if let Some((began_at, ended)) = &mut *trial {
            let _ = timeout_at(*began_at + LONGEST_WAIT_FOR_TRIAL, ended).await;
        }
        *trial = None;
        // The previous trial may have lifted the limit while we waited.
        let until = (*lock(&self.limited_until))?;
        if Instant::now() < until {
            sleep_until(until).await;
        }
        let (end, ended) = oneshot::channel();
        *trial = Some((Instant::now(), ended));
        Some(end)
    }

    async fn turn_for_lease(&self) -> Turn {
        let permit = self.leases.clone().acquire_owned().await.ok();
        Box::new(move |_| drop(permit))
    }
}

impl FetchQueue for ServerQueue {
    fn turn(&self, need: Need) -> BoxFuture<'_, Result<Turn, Error>> {
        Box::pin(async move {
            Ok(match need {
                Need::Request => self.turn_for_request().await,
                Need::Lease => self.turn_for_lease().await,
            })
        })
    }

    fn oldest_request(&self) -> Option<Instant> {
        lock(&self.running.0).first_key_value().map(|(_, &began_at)| began_at)
    }
}

/// The start time of each of the pool's unanswered token requests. The keys are rising sequence
/// numbers, so the first entry is the oldest.
#[derive(Default)]
struct RunningRequests(Mutex<BTreeMap<u64, Instant>>);

/// A guard that keeps a request in `RunningRequests` until it is dropped.
struct RunningRequest(Arc<RunningRequests>, u64);

impl RunningRequests {
    fn begin(self: &Arc<Self>) -> RunningRequest {
        let mut running = lock(&self.0);
        let number = running.last_key_value().map_or(0, |(last, _)| last + 1);
        running.insert(number, Instant::now());
        RunningRequest(self.clone(), number)
    }
}

impl Drop for RunningRequest {
    fn drop(&mut self) {
        lock(&self.0.0).remove(&self.1);
    }
}

/// The queue given to a removed manager once a new manager takes over its sign-in. Every turn
/// fails, so the old manager cannot spend the refresh token that the new one needs.
pub(super) struct Superseded;

impl FetchQueue for Superseded {
    fn oldest_request(&self) -> Option<Instant> {
        None
    }

    fn turn(&self, _: Need) -> BoxFuture<'_, Result<Turn, Error>> {
        let message = "this manager was removed from its pool, and another now has its sign-in";
        Box::pin(std::future::ready(Err(Error::plain(ErrorKind::Interrupted, message))))
    }
}
