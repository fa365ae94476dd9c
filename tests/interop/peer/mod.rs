//! Short-lived processes that share a store, built from this version or from a release.

pub mod orders;

use std::process::Stdio;

use tokio::process::{Child, Command};

use crate::{setting, support::child};

#[derive(Clone, Copy, Debug)]
pub enum Version {
    /// The commit of a release.
    Released(&'static str),
    /// Runs the calling test again, which must begin with [`serve`].
    Current,
}

#[derive(Clone, Copy)]
pub struct Peer<'a> {
    /// The authorization server's base URL.
    pub server: &'a str,
    pub id: &'a str,
    pub secret: &'a str,
    /// Empty for a client that is not signed in.
    pub refresh_token: &'a str,
    /// A Redis URL or a folder.
    pub store: &'a str,
}

/// In a child, carries out its orders and returns `true`.
pub async fn serve() -> bool {
    let Some(orders) = child::orders() else { return false };
    child::report(orders::carry_out(&orders).await);
    true
}

impl Peer<'_> {
    /// The process begins when its report is awaited.
    pub fn start(self, version: Version, renewals: usize) -> Child {
        let Self { server, id, secret, refresh_token, store } = self;
        let orders =
            format!("{server}/oauth/token\n{id}\n{secret}\n{refresh_token}\n{store}\n{renewals}");
        let mut command = match version {
            Version::Current => child::this_test(&orders),
            Version::Released(commit) => {
                let mut command = Command::new(format!("{}/peer_{commit}", setting("EXAMPLES")));
                command.arg(orders).stdout(Stdio::piped()).kill_on_drop(true);
                command
            }
        };
        command.stdin(Stdio::piped()).spawn().unwrap()
    }

    /// The process's last token, or the kind of its error.
    pub async fn run(self, version: Version, renewals: usize) -> String {
        child::report_of(self.start(version, renewals)).await
    }
}
