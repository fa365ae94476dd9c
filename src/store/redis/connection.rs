//! One multiplexed connection to Redis. Any number of commands can use it at once, and those that
//! arrive while it is still connecting wait for it.

use std::sync::Arc;

use redis::{Cmd, RedisError, Value, aio::MultiplexedConnection};
use tokio::{sync::watch, task::AbortHandle, time::Instant};

use super::{endpoint::RedisEndpoint, silence::SilenceDetector};
use crate::error::describe_chain;

pub(super) struct RedisConnection {
    opened: watch::Receiver<Option<Result<MultiplexedConnection, String>>>,
    opening: AbortHandle,
    pub(super) silence: SilenceDetector,
}

pub(super) enum CommandError {
    /// Redis answered with an error that it would give on another connection too.
    Rejected(String),
    /// The connection failed, or leads to a replica. A retry on a new connection may succeed.
    Broken(String),
}

impl RedisConnection {
    /// Connects in a spawned task, so that connecting continues for the other commands if the one
    /// that started it is cancelled.
    pub(super) fn open(endpoint: Arc<RedisEndpoint>) -> Self {
        let (sender, opened) = watch::channel(None);
        let opening = tokio::spawn(async move {
            let result = endpoint.connect().await.map_err(|error| describe_chain(&*error));
            sender.send_replace(Some(result));
        });
        Self { opened, opening: opening.abort_handle(), silence: SilenceDetector::default() }
    }

    pub(super) async fn send(&self, command: &Cmd) -> Result<Value, CommandError> {
        let mut connection = self.opened().await.map_err(CommandError::Broken)?;
        let sent = Instant::now();
        let result = command.query_async(&mut connection).await.map_err(CommandError::from);
        if !matches!(result, Err(CommandError::Broken(_))) {
            self.silence.note_answer(sent.elapsed());
        }
        result
    }

    async fn opened(&self) -> Result<MultiplexedConnection, String> {
        let mut opened = self.opened.clone();
        let result = opened.wait_for(Option::is_some).await.ok().and_then(|result| result.clone());
        result.unwrap_or_else(|| Err("the task that was connecting has ended".into()))
    }
}

impl Drop for RedisConnection {
    fn drop(&mut self) {
        self.opening.abort();
    }
}

impl From<RedisError> for CommandError {
    fn from(error: RedisError) -> Self {
        // `READONLY` and `MASTERDOWN` mean that we are connected to a replica, as after a failover.
        // Treat them as `Broken`, since a new connection to the same address may reach the new
        // primary. Check the error's text too: Redis before 7 gives all script errors one code, and
        // puts the real code in the text.
        let is_replica = |text: &str| text.contains("READONLY") || text.contains("MASTERDOWN");
        match error.code() {
            Some(code) if !is_replica(code) && !error.detail().is_some_and(is_replica) => {
                Self::Rejected(describe_chain(&error))
            }
            _ => Self::Broken(describe_chain(&error)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_error_from_a_replica_calls_for_another_connection() {
        let cases = [
            ("READONLY You can't write against a read only replica.", true),
            ("MASTERDOWN Link with MASTER is down.", true),
            ("ERR Error running script: -READONLY You can't write against a replica.", true),
            ("ERR Error running script: -MASTERDOWN Link with MASTER is down.", true),
            ("NOREPLICAS Not enough good replicas to write.", false),
            ("OOM command not allowed when used memory > 'maxmemory'.", false),
            ("NOPERM this user has no permissions to run the 'eval' command", false),
        ];
        for (answer, is_broken) in cases {
            let value = redis::parse_redis_value(format!("-{answer}\r\n").as_bytes());
            let error = CommandError::from(value.and_then(Value::extract_error).unwrap_err());
            assert_eq!(matches!(error, CommandError::Broken(_)), is_broken, "{answer}");
        }
    }
}
