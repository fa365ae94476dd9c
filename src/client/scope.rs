//! Which scopes a refresh asks for.

pub(super) const OFFLINE_ACCESS: &str = "offline_access";

/// Some servers separate scopes with commas.
pub(super) fn split(scopes: &str) -> impl Iterator<Item = &str> {
    scopes.split([' ', ',']).filter(|scope| !scope.is_empty())
}

/// Returns the scopes for a refresh, which must ask for no more than was `granted`.
pub(super) fn for_refresh(wanted: &str, granted: Option<&str>) -> String {
    let granted = granted.unwrap_or("").trim();
    // Entra ID does not always list these two, but the refresh token shows that they were granted.
    let is_granted = |scope: &str| {
        scope == OFFLINE_ACCESS || is_default(scope) || split(granted).any(|it| it == scope)
    };
    if granted.is_empty() || split(wanted).all(is_granted) {
        return wanted.to_owned();
    }
    // `.default` stands for all of an API's scopes, and a request that names one beside it is refused.
    if split(wanted).any(is_default) {
        return split(wanted).filter(|scope| is_granted(scope)).collect::<Vec<_>>().join(" ");
    }
    // The server may have its own names for what was wanted, so its list is sent back to it.
    let mut scopes: Vec<_> = granted.split(' ').filter(|scope| !is_default(scope)).collect();
    let has_offline_access = |scopes| split(scopes).any(|scope| scope == OFFLINE_ACCESS);
    if has_offline_access(wanted) && !has_offline_access(granted) {
        scopes.push(OFFLINE_ACCESS);
    }
    scopes.join(" ")
}

fn is_default(scope: &str) -> bool {
    scope == ".default" || scope.ends_with("/.default")
}
