//! Workers that are forked from one parent.

use std::{
    io::{Read, Write},
    sync::{Arc, Mutex},
};

use futures_util::FutureExt;
use redis::{Arg, Cmd, Pipeline, RedisFuture, Value, aio::ConnectionLike};
use tower_oauth::{
    TokenStore,
    store::{RedisStore, StoreKey},
};

use crate::fixture::*;

/// Grants every lease, and keeps the arguments of the last command.
#[derive(Clone, Default)]
struct Recorder(Arc<Mutex<Vec<u8>>>);

impl ConnectionLike for Recorder {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        for argument in command.args_iter() {
            if let Arg::Simple(bytes) = argument {
                self.0.lock().unwrap().extend(bytes);
            }
        }
        Box::pin(async { Ok(Value::Int(1)) })
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        _: &'a Pipeline,
        _: usize,
        _: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        unreachable!("the store sends no pipeline")
    }

    fn get_db(&self) -> i64 {
        0
    }
}

fn command_that_takes_a_lease() -> Vec<u8> {
    let recorder = Recorder::default();
    let (store, key) = (RedisStore::new(recorder.clone()), StoreKey::new(["key"]));
    store.try_lease(&key, secs(4)).now_or_never().unwrap().unwrap();
    std::mem::take(&mut recorder.0.lock().unwrap())
}

fn in_a_forked_worker(work: fn() -> Vec<u8>) -> Vec<u8> {
    let (mut reader, mut writer) = std::io::pipe().unwrap();
    // SAFETY: the worker takes no lock that another thread may hold, and runs no destructor.
    let worker = unsafe { libc::fork() };
    if worker == 0 {
        let _ = writer.write_all(&work());
        // SAFETY: it only ends the process.
        unsafe { libc::_exit(0) };
    }
    drop(writer);
    let mut result = Vec::new();
    reader.read_to_end(&mut result).unwrap();
    // SAFETY: the status may be null.
    unsafe { libc::waitpid(worker, std::ptr::null_mut(), 0) };
    result
}

#[test]
fn forked_workers_draw_different_lease_ids() {
    let parent = command_that_takes_a_lease();
    let [first, second] = [(); 2].map(|()| in_a_forked_worker(command_that_takes_a_lease));
    assert_eq!([first.len(), second.len()], [parent.len(); 2]);
    assert!(first != second);
}
