//! Which scopes a refresh asks for.

pub(super) const OFFLINE_ACCESS: &str = "offline_access";

/// Some servers separate scopes with commas.
pub(super) fn split(scopes: &str) -> impl Iterator<Item = &str> {
    scopes.split([' ', ',']).filter(|scope| !scope.is_empty())
}

/// Returns the scopes for a refresh, which must ask for no more than was `granted`.
pub(super) fn for_refresh(wanted: &str, granted: &str) -> String {
    if granted.trim().is_empty() || split(wanted).all(|scope| is_granted(scope, granted)) {
        return wanted.to_owned();
    }
    all_granted(wanted, granted)
}

/// Returns all that was `granted`, in a form that the server takes back.
pub(super) fn all_granted(wanted: &str, granted: &str) -> String {
    let still_wanted = split(wanted).filter(|scope| is_granted(scope, granted));
    // `.default` stands for all of an API's scopes, and a request that names one beside it is refused.
    if split(wanted).any(is_default) {
        return still_wanted.collect::<Vec<_>>().join(" ");
    }
    // The server may have its own names for what was wanted, so its list is sent back to it.
    let listed = granted.split_whitespace().filter(|scope| !is_default(scope));
    let unlisted = still_wanted.filter(|&scope| !split(granted).any(|it| it == scope));
    listed.chain(unlisted).collect::<Vec<_>>().join(" ")
}

/// Entra ID does not always list the first two, but the refresh token shows that they were granted.
fn is_granted(scope: &str, granted: &str) -> bool {
    scope == OFFLINE_ACCESS || is_default(scope) || split(granted).any(|it| it == scope)
}

fn is_default(scope: &str) -> bool {
    scope == ".default" || scope.ends_with("/.default")
}
