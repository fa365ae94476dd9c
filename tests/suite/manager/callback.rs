//! An `on_refresh_token` that does not save.

use std::{
    future::pending,
    panic::resume_unwind,
    sync::{Arc, Mutex},
};

use tokio::time::sleep;
use tower_oauth::{ErrorKind, Token, TokenManager};

use crate::fixture::{
    memory_store::*,
    users::{process, token_of},
    *,
};

#[derive(Clone, Copy, Debug)]
enum Fault {
    Fails,
    Panics,
    Hangs,
}

const FAULTS: [Fault; 3] = [Fault::Fails, Fault::Panics, Fault::Hangs];

struct Database {
    fault: Option<Fault>,
    saved: Vec<String>,
}

/// Signs Ann in while the callback has `fault`. Later calls of the callback work.
async fn with_unsaved_sign_in(fleet: &Fleet, fault: Fault) -> (TokenManager, Arc<Mutex<Database>>) {
    let database = Arc::new(Mutex::new(Database { fault: Some(fault), saved: Vec::new() }));
    let connection = database.clone();
    let save = move |token| {
        let mut database = connection.lock().unwrap();
        let fault = database.fault;
        if fault.is_none() {
            database.saved.push(token);
        }
        async move {
            match fault {
                None => Ok(()),
                Some(Fault::Fails) => Err("the database is down"),
                Some(Fault::Panics) => resume_unwind(Box::new(())),
                Some(Fault::Hangs) => pending().await,
            }
        }
    };
    let oauth = oauth(&fleet.provider).signed_in_as("default").build().unwrap();
    let builder = TokenManager::builder(oauth).store(fleet.store.clone());
    let tokens = builder.clock(fleet.clock.clone()).on_refresh_token(save).build();
    let result = finishes(tokens.sign_in(token_of(&fleet.provider, "ann"))).await;
    assert_eq!(result.unwrap_err().kind(), ErrorKind::Store, "{fault:?}");
    assert!(tokens.stats().unsaved, "{fault:?}");
    database.lock().unwrap().fault = None;
    (tokens, database)
}

#[tokio::test(start_paused = true)]
async fn a_call_that_fails_panics_or_hangs_is_made_again() {
    for fault in FAULTS {
        let (tokens, database) = with_unsaved_sign_in(&Fleet::new(), fault).await;
        sleep(secs(100)).await;
        assert_eq!(database.lock().unwrap().saved, ["rt-ann"], "{fault:?}");
        assert!(!tokens.stats().unsaved, "{fault:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_token_is_not_offered_again_once_its_sign_in_has_ended() {
    for fault in FAULTS {
        for ending in ["sign-out", "sign-in", "sign-out elsewhere", "sign-in elsewhere"] {
            let fleet = Fleet::new();
            let (tokens, database) = with_unsaved_sign_in(&fleet, fault).await;
            let is_elsewhere = ending.ends_with("elsewhere");
            let ender = if is_elsewhere { process(&fleet).tokens } else { tokens.clone() };
            if ending.starts_with("sign-out") {
                ender.revoke().await.unwrap();
            } else {
                ender.sign_in(Token::new("bob").unwrap()).await.unwrap();
            }
            if is_elsewhere {
                tokens.invalidate();
                let _ = tokens.token().await;
            }
            sleep(secs(100)).await;
            assert_eq!(database.lock().unwrap().saved, [""; 0], "{fault:?}, {ending}");
        }
    }
}
