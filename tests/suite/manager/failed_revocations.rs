//! What `revoke` spends on a server that does not revoke, and what it reports.

use tokio::time::Instant;
use tower_oauth::ErrorKind;

use crate::fixture::{memory_store::*, *};

#[tokio::test(start_paused = true)]
async fn all_tokens_of_a_revocation_share_one_fetch_timeout() {
    for rig in [Rig::new(), Fleet::new().process()] {
        rig.tokens.token().await.unwrap();
        rig.provider.state().outage = Some(Answer::Silence);
        let start = Instant::now();
        assert_eq!(finishes(rig.tokens.revoke()).await.unwrap_err().kind(), ErrorKind::Timeout);
        assert_eq!(start.elapsed().as_secs(), 10);
    }
}

#[tokio::test(start_paused = true)]
async fn only_the_last_64_tokens_that_could_not_be_revoked_are_kept() {
    let Rig { provider, tokens, .. } = Rig::new();
    for _ in 0..33 {
        tokens.token().await.unwrap();
        provider.state().outage = Some(Answer::Reset);
        tokens.revoke().await.unwrap_err();
        provider.state().outage = None;
    }
    tokens.revoke().await.unwrap();
    let state = provider.state();
    assert_eq!(Vec::from_iter(state.access_tokens.keys()), ["at-1"]);
    assert_eq!(Vec::from_iter(&state.refresh_tokens), ["rt-1"]);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_token_that_cannot_be_revoked_does_not_cover_its_access_token() {
    let Rig { provider, tokens, .. } = Rig::new();
    tokens.token().await.unwrap();
    provider.state().script.extend([501, 403, 501].map(|status| Answer::new(status, "")));
    for _ in 0..2 {
        assert_eq!(tokens.revoke().await.unwrap_err().kind(), ErrorKind::Unsupported);
    }
    assert_eq!(provider.state().revocations.len(), 3);
}
