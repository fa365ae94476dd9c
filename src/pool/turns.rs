//! Whose turn it is to send a token request. Each server has a queue of its own, so that one which
//! fails delays only its own keys.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use futures_util::future::BoxFuture;
use tokio::{
    sync::{Mutex as AsyncMutex, Semaphore},
    time::{Instant, sleep_until},
};

use crate::{
    error::{Error, ErrorKind},
    manager::{FetchQueue, TokenManager, Turn},
    origin::parse_url,
    sync::lock,
};

const PAUSE_AFTER_RATE_LIMIT: Duration = Duration::from_millis(100);

/// The queues by the origin of their server. Each lives as long as one of its managers.
#[derive(Default)]
pub(super) struct ServerQueues(Mutex<HashMap<String, Weak<ServerQueue>>>);

impl ServerQueues {
    pub(super) fn queue_for(&self, manager: &TokenManager, turns: usize) -> Arc<dyn FetchQueue> {
        // Sources whose name is no URL share the queue of the empty name.
        let origin =
            parse_url("source", manager.source_name()).map(|(_, origin)| origin.to_string());
        let origin = origin.unwrap_or_default().to_ascii_lowercase();

        let mut queues = lock(&self.0);
        if let Some(queue) = queues.get(&origin).and_then(Weak::upgrade) {
            return queue;
        }
        if queues.len() == queues.capacity() {
            queues.retain(|_, queue| queue.strong_count() > 0);
        }
        let queue = Arc::new(ServerQueue {
            turns: Arc::new(Semaphore::new(turns)),
            one_at_a_time: Arc::default(),
            limited_until: Arc::default(),
        });
        queues.insert(origin, Arc::downgrade(&queue));
        queue
    }
}

/// A 429 may be a limit on the whole client, or on one user. The pool cannot tell which, so it sends
/// one request at a time until one is not limited. No key is given another key's error.
struct ServerQueue {
    turns: Arc<Semaphore>,
    one_at_a_time: Arc<AsyncMutex<()>>,
    /// Set while the server is rate-limiting: the next request goes no sooner than this.
    limited_until: Arc<Mutex<Option<Instant>>>,
}

impl FetchQueue for ServerQueue {
    fn turn(&self) -> BoxFuture<'_, Result<Turn, Error>> {
        Box::pin(async {
            // The semaphore is never closed.
            let permit = self.turns.clone().acquire_owned().await.ok();
            let mut alone = None;
            if lock(&self.limited_until).is_some() {
                let guard = self.one_at_a_time.clone().lock_owned().await;
                // The request before this one may have lifted the limit.
                let limited_until = *lock(&self.limited_until);
                if let Some(until) = limited_until {
                    if Instant::now() < until {
                        sleep_until(until).await;
                    }
                    alone = Some(guard);
                }
            }

            let limited_until = self.limited_until.clone();
            let end: Turn = Box::new(move |error| {
                let mut until = lock(&limited_until);
                if error.is_some_and(|error| error.kind() == ErrorKind::RateLimited) {
                    let pause =
                        if until.is_some() { PAUSE_AFTER_RATE_LIMIT } else { Duration::ZERO };
                    *until = Some(Instant::now() + pause);
                } else if alone.is_some() {
                    // A request that was sent before the limit was met says nothing of its end.
                    *until = None;
                }
                drop((until, alone, permit));
            });
            Ok(end)
        })
    }
}

/// The queue of a removed manager whose sign-in has passed to another. It gives no turn.
pub(super) struct Superseded;

impl FetchQueue for Superseded {
    fn turn(&self) -> BoxFuture<'_, Result<Turn, Error>> {
        let message = "this manager was removed from its pool, and another now has its sign-in";
        Box::pin(std::future::ready(Err(Error::plain(ErrorKind::Interrupted, message))))
    }
}
