//! A sign-in or a sign-out while other processes run, or while the store or the secret fails.

use std::{
    future::ready,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use tokio::time::{sleep, timeout};
use tower_oauth::{ErrorKind, Token, TokenManager};

use crate::fixture::{
    memory_store::*,
    users::{process, token_of, who},
    *,
};

#[tokio::test(start_paused = true)]
async fn a_sign_out_does_not_bring_back_the_person_before() {
    let fleet = Fleet::new();
    let running = process(&fleet);
    running.tokens.sign_in(token_of(&fleet.provider, "alice")).await.unwrap();
    process(&fleet).tokens.sign_in(token_of(&fleet.provider, "bob")).await.unwrap();
    process(&fleet).tokens.revoke().await.unwrap();
    sleep(secs(4000)).await;
    let _ = running.tokens.token().await;
    let later = who(&process(&fleet).tokens).await;
    assert_eq!((later, fleet.provider.grants()), (Err(ErrorKind::SignInRequired), vec![]));
}

#[tokio::test(start_paused = true)]
async fn no_spent_token_is_sent_again_after_a_sign_out() {
    let fleet = Fleet::new();
    let running = process(&fleet);
    running.tokens.sign_in(token_of(&fleet.provider, "alice")).await.unwrap();
    sleep(secs(4000)).await;
    process(&fleet).accepted_token().await;
    process(&fleet).tokens.revoke().await.unwrap();
    let _ = running.tokens.token().await;
    assert_eq!(fleet.provider.grants(), ["rt-alice"]);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_lost_its_lease_does_not_undo_a_sign_out() {
    let fleet = Fleet::new();
    let running = process(&fleet);
    running.tokens.sign_in(token_of(&fleet.provider, "alice")).await.unwrap();
    running.tokens.invalidate();
    fleet.provider.state().latency = millis(900);
    let sign_out = async {
        sleep(millis(100)).await;
        fleet.provider.state().latency = millis(0);
        fleet.store.contents().leases.clear();
        process(&fleet).tokens.revoke().await.unwrap();
    };
    let _ = tokio::join!(running.tokens.token(), sign_out);
    running.tokens.flush().await;
    assert_eq!(who(&process(&fleet).tokens).await, Err(ErrorKind::SignInRequired));
}

#[tokio::test(start_paused = true)]
async fn a_failed_sign_in_does_not_replace_a_later_one_that_was_saved() {
    let fleet = Fleet::new();
    let first = process(&fleet);
    fleet.store.contents().health = Health::Down;
    first.tokens.sign_in(token_of(&fleet.provider, "alice")).await.unwrap_err();
    sleep(millis(60_100)).await;
    fleet.store.contents().health = Health::Well;
    process(&fleet).tokens.sign_in(token_of(&fleet.provider, "bob")).await.unwrap();
    sleep(secs(10)).await;
    assert_eq!(who(&process(&fleet).tokens).await.unwrap(), "bob");
}

#[tokio::test(start_paused = true)]
async fn a_failed_sign_in_that_has_expired_does_not_erase_a_later_one() {
    let fleet = Fleet::new();
    let first = process(&fleet);
    fleet.store.contents().health = Health::Down;
    first.tokens.sign_in(Token::new("alice").unwrap().with_lifetime(secs(60))).await.unwrap_err();
    sleep(secs(200)).await;
    fleet.store.contents().health = Health::Well;
    sleep(secs(86_400)).await;
    assert!(!first.tokens.stats().unsaved);
    process(&fleet).tokens.sign_in(token_of(&fleet.provider, "bob")).await.unwrap();
    let _ = first.tokens.token().await;
    first.tokens.flush().await;
    assert_eq!(who(&process(&fleet).tokens).await, Ok("bob".into()), "{}", fleet.store.record());
}

fn with_vault(fleet: &Fleet, is_up: &Arc<AtomicBool>) -> Rig {
    let is_up = is_up.clone();
    let secret = move || ready(is_up.load(SeqCst).then(|| SECRET.to_owned()).ok_or("vault down"));
    fleet.process_with(|oauth| oauth.signed_in_as("default").credentials_with(ID, secret))
}

#[tokio::test(start_paused = true)]
async fn a_sign_in_outlives_a_secret_that_cannot_be_read_for_a_moment() {
    let (fleet, is_up) = (Fleet::new(), Arc::new(AtomicBool::new(false)));
    let signing = with_vault(&fleet, &is_up);
    let result = signing.tokens.sign_in(token_of(&fleet.provider, "alice")).await;
    is_up.store(true, SeqCst);
    sleep(secs(60)).await;
    assert_eq!(who(&signing.tokens).await, Ok("alice".into()), "{result:?}");
}

#[tokio::test(start_paused = true)]
async fn revoke_empties_the_record_although_the_secret_cannot_be_read() {
    let (fleet, is_up) = (Fleet::new(), Arc::new(AtomicBool::new(true)));
    let signing = with_vault(&fleet, &is_up);
    signing.tokens.sign_in(token_of(&fleet.provider, "alice")).await.unwrap();
    is_up.store(false, SeqCst);
    signing.tokens.revoke().await.unwrap_err();
    assert_eq!(who(&process(&fleet).tokens).await, Err(ErrorKind::SignInRequired));
}

#[tokio::test(start_paused = true)]
async fn the_callback_gets_no_token_of_a_person_who_has_been_replaced() {
    let fleet = Fleet::new();
    let (saved, is_up) = (Arc::new(Mutex::new(Vec::new())), Arc::new(AtomicBool::new(true)));
    let replica = |is_up: Arc<AtomicBool>| {
        let saved = saved.clone();
        TokenManager::builder(oauth(&fleet.provider).signed_in_as("default").build().unwrap())
            .store(fleet.store.clone())
            .clock(fleet.clock.clone())
            .on_refresh_token(move |token| {
                ready(is_up.load(SeqCst).then(|| saved.lock().unwrap().push(token)).ok_or("down"))
            })
            .build()
    };
    let running = replica(is_up.clone());
    running.sign_in(token_of(&fleet.provider, "alice")).await.unwrap();
    is_up.store(false, SeqCst);
    running.invalidate();
    running.token().await.unwrap();
    replica(Arc::new(true.into())).sign_in(token_of(&fleet.provider, "bob")).await.unwrap();
    running.invalidate();
    assert_eq!(who(&running).await.unwrap(), "bob");
    is_up.store(true, SeqCst);
    sleep(secs(30)).await;
    assert_eq!(*saved.lock().unwrap(), ["rt-alice", "rt-bob"]);
}

#[tokio::test(start_paused = true)]
async fn a_process_that_has_seen_the_sign_out_stops_using_the_access_token() {
    let fleet = Fleet::new();
    let running = process(&fleet);
    running.tokens.sign_in(token_of(&fleet.provider, "alice")).await.unwrap();
    fleet.provider.state().outage = Some(Answer::new(501, ""));
    process(&fleet).tokens.revoke().await.unwrap_err();
    sleep(secs(3570)).await;
    let _ = running.tokens.token().await;
    sleep(secs(5)).await;
    assert_eq!(who(&running.tokens).await, Err(ErrorKind::SignInRequired));
}

#[tokio::test(start_paused = true)]
async fn a_sign_in_behind_a_hanging_refresh_is_saved_or_is_a_store_error() {
    let fleet = Fleet::new();
    let running = process(&fleet);
    running.tokens.sign_in(token_of(&fleet.provider, "alice")).await.unwrap();
    fleet.provider.answer_next(Answer::Silence);
    running.tokens.invalidate();
    let _ = timeout(secs(1), running.tokens.token()).await;
    let result = running.tokens.sign_in(token_of(&fleet.provider, "bob")).await;
    let (unsaved, now) = (running.tokens.stats().unsaved, who(&running.tokens).await);
    assert_eq!(now, Ok("bob".into()), "{result:?}, unsaved: {unsaved}");
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_has_long_been_asked_finds_a_new_sign_in_within_a_second() {
    for has_expired_sign_in in [false, true] {
        let fleet = Fleet::new();
        let replica = process(&fleet);
        if has_expired_sign_in {
            replica.tokens.sign_in(token_of(&fleet.provider, "alice")).await.unwrap();
            fleet.provider.state().refresh_tokens.clear();
            sleep(secs(4000)).await;
        }
        for _ in 0..400 {
            assert_eq!(who(&replica.tokens).await, Err(ErrorKind::SignInRequired));
            sleep(millis(100)).await;
        }
        process(&fleet).tokens.sign_in(token_of(&fleet.provider, "bob")).await.unwrap();
        sleep(millis(1100)).await;
        assert_eq!(who(&replica.tokens).await.unwrap(), "bob");
        assert_eq!(fleet.provider.token_requests(), usize::from(has_expired_sign_in));
    }
}

#[tokio::test(start_paused = true)]
async fn a_token_that_was_saved_while_the_clock_was_ahead_is_due_and_is_not_lost() {
    for (hours_ahead, is_lasting, expected) in
        [(0, false, "ann"), (8, false, "at-1"), (8, true, "ann")]
    {
        let (fleet, ahead) = (Fleet::new(), secs(hours_ahead * 3600 + 30));
        let token = token_of(&fleet.provider, "ann");
        let token = if is_lasting { token.with_refresh_token("") } else { token };
        fleet.clock.jump_wall(|now| now + ahead);
        process(&fleet).tokens.sign_in(token).await.unwrap();
        fleet.clock.jump_wall(|now| now - ahead);
        for _ in 0..2 {
            assert_eq!(who(&process(&fleet).tokens).await.unwrap(), expected);
        }
    }
}
