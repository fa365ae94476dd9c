//! A source of one's own, in which one call panics or never returns.

use std::{
    future::pending,
    panic::resume_unwind,
    sync::{Arc, Mutex},
};

use tokio::time::sleep;
use tower_oauth::{Error, ErrorKind, Token, TokenKind, TokenManager, TokenSource, store::StoreKey};

use crate::fixture::{memory_store::*, *};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Call {
    Fetch,
    Refresh,
    Revoke,
    ReadCredential,
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    Panics,
    Hangs,
}

#[derive(Clone, Default)]
struct Source {
    fault: Arc<Mutex<Option<(Call, Fault)>>>,
    initial_refresh_token: Option<&'static str>,
}

impl Source {
    async fn enter(&self, call: Call) {
        let fault = self.fault.lock().unwrap().filter(|&(faulty, _)| faulty == call);
        match fault {
            Some((_, Fault::Panics)) => resume_unwind(Box::new(())),
            Some((_, Fault::Hangs)) => pending().await,
            None => {}
        }
    }

    fn set_fault(&self, fault: Option<(Call, Fault)>) {
        *self.fault.lock().unwrap() = fault;
    }

    fn manager(&self) -> TokenManager {
        TokenManager::builder(self.clone()).store(Memory::default()).clock(TestClock::new()).build()
    }
}

impl TokenSource for Source {
    async fn fetch(&self) -> Result<Token, Error> {
        self.enter(Call::Fetch).await;
        Ok(Token::new("fetched")?.with_refresh_token("refresh"))
    }

    async fn refresh(&self, _: &str) -> Result<Token, Error> {
        self.enter(Call::Refresh).await;
        Token::new("refreshed")
    }

    async fn revoke(&self, _: &str, _: TokenKind) -> Result<(), Error> {
        self.enter(Call::Revoke).await;
        Ok(())
    }

    async fn with_current_credential(&self) -> Result<Option<(Self, [u8; 32])>, Error> {
        self.enter(Call::ReadCredential).await;
        Ok(None)
    }

    fn initial_refresh_token(&self) -> Option<&str> {
        self.initial_refresh_token
    }

    fn store_key(&self) -> Option<StoreKey> {
        Some(StoreKey::new(["faulty"]))
    }
}

#[tokio::test(start_paused = true)]
async fn each_call_that_panics_or_hangs_is_an_error_and_the_manager_recovers() {
    for call in [Call::Fetch, Call::Refresh, Call::Revoke, Call::ReadCredential] {
        for fault in [Fault::Panics, Fault::Hangs] {
            let initial_refresh_token = (call != Call::Fetch).then_some("first");
            let source = Source { initial_refresh_token, ..Source::default() };
            let tokens = source.manager();
            let attempt = async || match call {
                Call::Revoke => finishes(tokens.revoke()).await,
                _ => finishes(tokens.token()).await.map(drop),
            };
            source.set_fault(Some((call, fault)));
            let error = attempt().await.unwrap_err();
            match fault {
                Fault::Panics => {
                    assert_eq!(error.kind(), ErrorKind::Interrupted, "{call:?}");
                    assert_eq!(error.to_string(), "the token source panicked", "{call:?}");
                }
                Fault::Hangs => assert_eq!(error.kind(), ErrorKind::Timeout, "{call:?}"),
            }
            source.set_fault(None);
            sleep(secs(120)).await;
            attempt().await.unwrap_or_else(|error| panic!("{call:?}, {fault:?}: {error}"));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_panics_or_hangs_is_followed_by_the_grant_in_the_same_fetch() {
    for fault in [Fault::Panics, Fault::Hangs] {
        let source = Source::default();
        let tokens = source.manager();
        tokens.token().await.unwrap();
        tokens.invalidate();
        source.set_fault(Some((Call::Refresh, fault)));
        assert_eq!(tokens.token().await.unwrap().secret(), "fetched", "{fault:?}");
    }
}
