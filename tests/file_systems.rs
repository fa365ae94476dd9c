//! `FileStore` on file systems that lack something.
//!
//! The linker prefers this file's functions to libc's, so it is a binary of its own. Each is the plain
//! system call, except for a file whose path names a fault.

#![cfg(all(target_os = "linux", feature = "file-store"))]

use std::{fs, time::Duration};

use libc::c_int;
use tempfile::TempDir;
use tower_oauth::{
    TokenStore,
    store::{FileStore, StoreKey},
};

const TERM: Duration = Duration::from_secs(60);

fn path_of(fd: c_int) -> std::path::PathBuf {
    fs::read_link(format!("/proc/self/fd/{fd}")).unwrap_or_default()
}

fn is_on(file_system: &str, fd: c_int) -> bool {
    path_of(fd).to_string_lossy().contains(file_system)
}

fn fail_with(errno: c_int) -> c_int {
    // SAFETY: libc gives each thread a valid pointer to its own errno.
    unsafe { *libc::__errno_location() = errno };
    -1
}

#[unsafe(no_mangle)]
extern "C" fn fsync(fd: c_int) -> c_int {
    if is_on("no-folder-sync", fd) && path_of(fd).is_dir() {
        return fail_with(libc::EINVAL);
    }
    if is_on("no-sync-at-all", fd) {
        return fail_with(libc::EOPNOTSUPP);
    }
    if is_on("failing-disk", fd) {
        return fail_with(libc::EIO);
    }
    // SAFETY: the call takes no pointer.
    unsafe { libc::syscall(libc::SYS_fsync, fd) as c_int }
}

#[tokio::test]
async fn a_sync_that_is_not_supported_is_no_error_and_one_that_fails_is() {
    let cases = [("no-folder-sync", true), ("no-sync-at-all", true), ("failing-disk", false)];
    for (file_system, is_saved) in cases {
        let (dir, key) = (TempDir::with_prefix(file_system).unwrap(), StoreKey::new(["k"]));
        let store = FileStore::new(&dir);
        let lease = store.try_lease(&key, TERM).await.unwrap().unwrap();
        assert_eq!(store.save(&lease, Some(b"record")).await.is_ok(), is_saved, "{file_system}");
        assert_eq!(store.load(&key).await.unwrap().is_some(), is_saved, "{file_system}");
    }
}

#[unsafe(no_mangle)]
extern "C" fn flock(fd: c_int, operation: c_int) -> c_int {
    // SAFETY: the call takes no pointer.
    let is_read_only =
        unsafe { libc::fcntl(fd, libc::F_GETFL) } & libc::O_ACCMODE == libc::O_RDONLY;
    if is_on("like-nfs", fd) && operation & libc::LOCK_EX != 0 && is_read_only {
        return fail_with(libc::EBADF);
    }
    // SAFETY: the call takes no pointer.
    unsafe { libc::syscall(libc::SYS_flock, fd, operation) as c_int }
}

#[tokio::test]
async fn the_sweep_works_where_only_a_file_that_is_open_for_writing_can_be_locked() {
    let dir = TempDir::with_prefix("like-nfs").unwrap();
    let (store, expired) = (FileStore::new(&dir), StoreKey::new(["expired"]));
    fs::write(dir.path().join(format!("{expired}.json")), "record").unwrap();
    fs::write(dir.path().join(format!("{expired}.lock")), format!("{:020}", 1)).unwrap();

    // The first save in a folder starts a sweep.
    let lease = store.try_lease(&StoreKey::new(["other"]), TERM).await.unwrap().unwrap();
    store.save(&lease, Some(b"record")).await.unwrap();
    let swept = async {
        while store.load(&expired).await.unwrap().is_some() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(300), swept).await.expect("it was not swept");
}
