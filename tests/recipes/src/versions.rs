//! The page has to name the versions that its code runs with.

const PAGE: &str = include_str!("../../../docs/other-clients.md");
const LOCK: &str = include_str!("../Cargo.lock");

#[test]
fn every_version_on_the_page_is_in_the_lock_file() {
    let blocks = PAGE.split("```").filter_map(|block| block.strip_prefix("toml\n"));
    let dependencies: Vec<_> =
        blocks.flat_map(str::lines).filter_map(|line| line.split_once(" = ")).collect();
    assert!(!dependencies.is_empty());
    for (name, requirement) in dependencies {
        let version = requirement.split('"').nth(1).unwrap();
        let entry = format!("name = \"{name}\"\nversion = \"{version}.");
        assert!(LOCK.contains(&entry), "the tests do not use {name} {version}");
    }
}
