//! Prints the token from the URL given, or the error.

use tower_oauth::{OAuthClient, TokenManager};

fn main() {
    #[cfg(feature = "own-provider")]
    #[allow(deprecated)]
    provider::crypto::ring::default_provider().install_default().unwrap();

    let oauth = OAuthClient::builder(std::env::args().nth(1).unwrap()).credentials("id", "secret");
    match oauth.build().and_then(|oauth| TokenManager::new(oauth).blocking_token()) {
        Ok(token) => println!("{}", token.secret()),
        Err(error) => println!("{error}"),
    }
}
