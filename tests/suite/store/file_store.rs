use std::{fs, time::Duration};

use tokio::io::{AsyncBufReadExt, BufReader};
use tower::BoxError;
use tower_oauth::{
    ErrorKind, OAuthClient, TokenManager, TokenStore,
    store::{FileLease, FileStore, StoreKey},
};

use crate::fixture::{users::token_of, *};

#[tokio::test]
async fn it_passes_the_shared_suite_with_files_that_only_the_owner_can_read() {
    let temp = tempfile::tempdir().unwrap();
    let dir = temp.path().join("made/on/demand");
    let store = FileStore::new(&dir);
    assert!(!dir.exists());
    store_suite::run(|| store.clone()).await;

    #[cfg(unix)]
    {
        use std::os::unix::fs::PermissionsExt;
        let mode = |path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
        let modes: Vec<_> =
            fs::read_dir(&dir).unwrap().map(|file| mode(file.unwrap().path())).collect();
        assert_eq!((mode(dir), modes), (0o700, vec![0o600; 4]));
    }
}

#[tokio::test]
async fn a_folder_that_cannot_be_made_is_no_outage() {
    let (file, provider) = (tempfile::NamedTempFile::new().unwrap(), Provider::new());
    let store = FileStore::new(file.path().join("under-a-file"));
    let tokens = TokenManager::builder(oauth(&provider).build().unwrap()).store(store).build();
    assert_eq!(tokens.token().await.unwrap().secret(), "at-1");
}

#[tokio::test]
async fn a_writer_killed_in_mid_save_leaves_the_old_record_or_the_new() {
    let key = StoreKey::new(["killed"]);
    let records = [vec![b'a'; 4 << 20], vec![b'b'; 3 << 20]];
    if let Some(dir) = child::orders() {
        let store = FileStore::new(dir);
        let lease = store.try_lease(&key, secs(60)).await.unwrap().unwrap();
        for record in records.iter().cycle().take(10_000) {
            store.save(&lease, Some(record)).await.unwrap();
            child::report("saved");
        }
        return;
    }
    let dir = tempfile::tempdir().unwrap();
    let store = FileStore::new(&dir);
    for delay in 0..15 {
        let mut writer = child::this_test(dir.path().to_str().unwrap()).spawn().unwrap();
        let mut lines = BufReader::new(writer.stdout.take().unwrap()).lines();
        while lines.next_line().await.unwrap().unwrap() != "report: saved" {}
        assert!(store.try_lease(&key, secs(60)).await.unwrap().is_none());
        tokio::time::sleep(millis(delay)).await;
        writer.kill().await.unwrap();
        assert!(records.contains(&store.load(&key).await.unwrap().unwrap()));
    }
    let lease = store.try_lease(&key, secs(60)).await.unwrap().unwrap();
    store.save(&lease, None).await.unwrap();
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 1, "only the lock is left");
}

#[tokio::test]
async fn expired_records_are_swept_and_no_others() {
    let dir = tempfile::tempdir().unwrap();
    let store = FileStore::new(&dir);
    let names =
        ["expired", "expired too", "live", "kept since", "saved by an older release", "leased"];
    let mut leases = Vec::new();
    for name in names {
        let lease = store.try_lease(&StoreKey::new([name]), secs(60)).await.unwrap().unwrap();
        store
            .save_expiring(&lease, b"record", secs(if name == "live" { 3600 } else { 0 }))
            .await
            .unwrap();
        leases.push(lease);
    }
    store.save(&leases[3], Some(b"a sign-in")).await.unwrap();
    let record = fs::File::options()
        .write(true)
        .open(dir.path().join(format!("{}.json", StoreKey::new([names[4]]))));
    record.unwrap().set_modified(std::time::SystemTime::now() + secs(1)).unwrap();
    let held = leases.pop().unwrap();
    drop(leases);

    finishes(async {
        while fs::read_dir(&dir).unwrap().count() > 8 {
            store.save_expiring(&held, b"record", secs(0)).await.unwrap();
            tokio::time::sleep(millis(100)).await;
        }
    })
    .await;
    for (n, name) in names.into_iter().enumerate() {
        assert_eq!(store.load(&StoreKey::new([name])).await.unwrap().is_some(), n >= 2, "{name}");
    }
}

#[tokio::test]
async fn the_lock_of_a_cleared_record_gets_an_end() {
    let (dir, key) = (tempfile::tempdir().unwrap(), StoreKey::new(["signed out"]));
    let store = FileStore::new(&dir);
    let lease = store.try_lease(&key, secs(60)).await.unwrap().unwrap();
    store.save(&lease, None).await.unwrap();
    // Windows lets nobody else read a file that is locked.
    drop(lease);
    let end: u64 =
        fs::read_to_string(dir.path().join(format!("{key}.lock"))).unwrap().parse().unwrap();
    assert!(end.abs_diff(std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 3600) < 60);
}

/// The first two commands are killed while they refresh, as Ctrl-C does to one that sets no handler.
#[tokio::test]
async fn after_a_command_is_killed_in_mid_refresh_the_next_refreshes_at_once() {
    let command = |url: &str, dir: &str| {
        let oauth = OAuthClient::builder(url).credentials(ID, SECRET).signed_in_as("default");
        // The lease's term is then four hours, so a command that probes the claim hangs the test.
        let tokens = TokenManager::builder(oauth.build().unwrap()).fetch_timeout(secs(36_000));
        tokens.store(FileStore::new(dir)).build()
    };
    if let Some((url, dir)) = child::orders().as_deref().and_then(|orders| orders.split_once(' ')) {
        let tokens = command(url, dir);
        tokens.token().await.unwrap();
        tokens.invalidate();
        return child::report(tokens.token().await.unwrap().secret());
    }
    let (provider, dir) = (Provider::new(), tempfile::tempdir().unwrap());
    let server = provider.serve().await;
    let (url, dir) = (server.url("/oauth/token"), dir.path().to_str().unwrap());
    command(&url, dir).sign_in(token_of(&provider, "ann")).await.unwrap();
    let start = || child::this_test(&format!("{url} {dir}")).spawn().unwrap();

    for requests in 1..=2 {
        provider.answer_next(Answer::Silence);
        let mut interrupted = start();
        until(|| provider.token_requests() >= requests).await;
        interrupted.kill().await.unwrap();
    }
    assert_eq!(finishes(child::report_of(start())).await, "at-1");
    assert_eq!(provider.grants(), ["rt-ann"; 3]);
}

#[cfg(unix)]
#[tokio::test]
#[ignore = "needs root; .ci/run runs it"]
async fn what_root_writes_keeps_the_owner_of_the_record_or_else_of_the_folder() {
    use std::os::unix::fs::{MetadataExt, chown};
    let (dir, key) = (tempfile::tempdir().unwrap(), StoreKey::new(["sudo"]));
    let [record, lock] = ["json", "lock"].map(|kind| dir.path().join(format!("{key}.{kind}")));
    let owner = |path| fs::metadata(path).map(|file| (file.uid(), file.gid())).unwrap();
    let save = async || {
        let store = FileStore::new(&dir);
        let lease = store.try_lease(&key, secs(60)).await.unwrap().unwrap();
        store.save(&lease, Some(b"record")).await.unwrap();
    };

    chown(&dir, Some(1001), Some(1002)).unwrap();
    save().await;
    assert_eq!([owner(&record), owner(&lock)], [(1001, 1002); 2]);

    chown(&dir, Some(0), Some(0)).unwrap();
    fs::remove_file(&lock).unwrap();
    save().await;
    assert_eq!([owner(&record), owner(&lock)], [(1001, 1002); 2]);
}

/// Keeps the folder's record open for 300 ms, as a virus scanner does. On Windows, `sharing` says what
/// others may do with it meanwhile.
fn scan(
    dir: &std::path::Path,
    #[cfg_attr(not(windows), expect(unused_variables))] sharing: u32,
) -> std::thread::JoinHandle<()> {
    let mut files = fs::read_dir(dir).unwrap().map(|file| file.unwrap().path());
    let record = files.find(|file| file.extension().unwrap() == "json").unwrap();
    // A draft that a killed writer has left is held too, in the way that lets it be deleted.
    fs::write(record.with_extension("tmp"), "").unwrap();
    let draft = fs::File::open(record.with_extension("tmp")).unwrap();
    let mut options = fs::File::options();
    #[cfg(windows)]
    std::os::windows::fs::OpenOptionsExt::share_mode(&mut options, sharing);
    let open = options.read(true).open(record).unwrap();
    std::thread::spawn(move || {
        std::thread::sleep(millis(300));
        drop(open);
        std::thread::sleep(millis(50));
        drop(draft);
    })
}

fn command(oauth: tower_oauth::OAuthClientBuilder, dir: &std::path::Path) -> TokenManager {
    let tokens = TokenManager::builder(oauth.build().unwrap()).fetch_timeout(PATIENCE);
    tokens.store(FileStore::new(dir)).build()
}

#[tokio::test]
async fn a_record_that_another_program_has_open_is_waited_for() {
    const NOTHING: u32 = 0;
    const READING: u32 = 1;
    for sharing in [READING, NOTHING] {
        let (provider, dir) = (Provider::new(), tempfile::tempdir().unwrap());
        let signed_in = || command(oauth(&provider).signed_in_as("default"), dir.path());
        let tokens = signed_in();
        tokens.sign_in(token_of(&provider, "ann")).await.unwrap();

        let scanner = scan(dir.path(), sharing);
        tokens.invalidate();
        assert_eq!(tokens.token().await.unwrap().secret(), "at-1");
        scanner.join().unwrap();

        let scanner = scan(dir.path(), sharing);
        signed_in().sign_in(token_of(&provider, "bob")).await.unwrap();
        scanner.join().unwrap();

        let scanner = scan(dir.path(), sharing);
        signed_in().revoke().await.unwrap();
        scanner.join().unwrap();
        assert_eq!(signed_in().token().await.unwrap_err().kind(), ErrorKind::SignInRequired);

        // This record is deleted, and not replaced.
        let dir = tempfile::tempdir().unwrap();
        let tokens = command(oauth(&provider), dir.path());
        tokens.token().await.unwrap();
        let scanner = scan(dir.path(), sharing);
        tokens.revoke().await.unwrap();
        scanner.join().unwrap();
    }
}

#[tokio::test]
async fn eight_commands_at_once_all_get_their_tokens() {
    let signed_in = |url: &str, dir: &str| {
        let oauth = OAuthClient::builder(url).credentials(ID, SECRET).signed_in_as("default");
        command(oauth, dir.as_ref())
    };
    if let Some((url, dir)) = child::orders().as_deref().and_then(|orders| orders.split_once(' ')) {
        let tokens = signed_in(url, dir);
        for _ in 0..10 {
            tokens.token().await.unwrap();
            tokens.invalidate();
        }
        tokens.flush().await;
        return child::report(tokens.stats().unsaved);
    }
    let (provider, dir) = (Provider::new(), tempfile::tempdir().unwrap());
    let server = provider.serve().await;
    let (url, dir) = (server.url("/oauth/token"), dir.path().to_str().unwrap());
    signed_in(&url, dir).sign_in(token_of(&provider, "ann")).await.unwrap();
    let start = |_| child::this_test(&format!("{url} {dir}")).spawn().unwrap();
    let commands: Vec<_> = (0..8).map(start).collect();
    for command in commands {
        assert_eq!(child::report_of(command).await, "false");
    }
    assert_eq!(provider.state().invalid_grants, 0);
}

#[cfg(windows)]
#[tokio::test]
async fn a_record_that_stays_open_is_an_error_that_says_so_and_is_not_lost() {
    use std::os::windows::fs::OpenOptionsExt;
    let (dir, key) = (tempfile::tempdir().unwrap(), StoreKey::new(["held"]));
    let store = FileStore::new(&dir);
    let lease = store.try_lease(&key, secs(60)).await.unwrap().unwrap();
    store.save(&lease, Some(b"first")).await.unwrap();
    let record = dir.path().join(format!("{key}.json"));
    let _open = fs::File::options().read(true).share_mode(1).open(record).unwrap();
    assert_says(&store.save(&lease, Some(b"second")).await.unwrap_err(), &["another program"]);
    assert_eq!(store.load(&key).await.unwrap().unwrap(), b"first");
}

#[cfg(unix)]
#[tokio::test]
async fn a_link_in_place_of_a_lock_gives_no_lease() {
    let (dir, key) = (tempfile::tempdir().unwrap(), StoreKey::new(["linked"]));
    let other = tempfile::NamedTempFile::new().unwrap();
    std::os::unix::fs::symlink(&other, dir.path().join(format!("{key}.lock"))).unwrap();
    assert!(FileStore::new(&dir).try_lease(&key, secs(60)).await.unwrap().is_none());
}

#[cfg(unix)]
#[tokio::test]
async fn a_forked_child_neither_keeps_a_lease_nor_ends_it() {
    use std::io::{Read, Write};
    if child::has_run_alone().await {
        return;
    }
    let (dir, key) = (tempfile::tempdir().unwrap(), StoreKey::new(["forked"]));
    let store = FileStore::new(&dir);
    for child_keeps_it in [true, false] {
        let lease = store.try_lease(&key, secs(60)).await.unwrap().unwrap();
        let (mut to_child, mut to_parent) = std::os::unix::net::UnixStream::pair().unwrap();
        // SAFETY: the child only frees memory, which libc allows, and makes system calls.
        let child = unsafe { libc::fork() };
        assert!(child >= 0);
        if child == 0 {
            drop(to_child);
            let _kept = child_keeps_it.then_some(lease);
            let _ = to_parent.write_all(b"!").and_then(|()| to_parent.read(&mut [0]));
            // SAFETY: it only ends the process.
            unsafe { libc::_exit(0) };
        }
        drop(to_parent);
        to_child.read_exact(&mut [0]).unwrap();
        assert!(store.try_lease(&key, secs(60)).await.unwrap().is_none(), "the child ended it");
        store.release(lease).await.unwrap();
        assert!(store.try_lease(&key, secs(60)).await.unwrap().is_some(), "the child kept it");
        drop(to_child);
        // SAFETY: the status may be null.
        unsafe { libc::waitpid(child, std::ptr::null_mut(), 0) };
    }
}

/// Stands for a store that encrypts the records of a `FileStore`.
struct Reversed(FileStore);

impl TokenStore for Reversed {
    type Lease = FileLease;

    async fn load(&self, key: &StoreKey) -> Result<Option<Vec<u8>>, BoxError> {
        Ok(self.0.load(key).await?.map(|record| record.into_iter().rev().collect()))
    }

    async fn try_lease(
        &self,
        key: &StoreKey,
        term: Duration,
    ) -> Result<Option<FileLease>, BoxError> {
        self.0.try_lease(key, term).await
    }

    async fn save(&self, lease: &FileLease, record: Option<&[u8]>) -> Result<(), BoxError> {
        let record: Option<Vec<u8>> = record.map(|bytes| bytes.iter().rev().copied().collect());
        self.0.save(lease, record.as_deref()).await
    }
}

#[test]
fn a_store_with_a_file_lease_does_not_wait_for_a_command_that_has_ended() {
    let (provider, dir) = (Provider::new(), tempfile::tempdir().unwrap());
    let command = || {
        let oauth = oauth(&provider).signed_in_as("default").build().unwrap();
        let store = Reversed(FileStore::new(&dir));
        TokenManager::builder(oauth).store(store).clock(TestClock::new()).build()
    };
    paused_runtime().block_on(async {
        let tokens = command();
        tokens.sign_in(token_of(&provider, "ann")).await.unwrap();
        provider.answer_next(Answer::Silence);
        tokens.invalidate();
        assert_eq!(tokens.token().await.unwrap_err().kind(), ErrorKind::Timeout);
    });
    paused_runtime().block_on(async {
        let (tokens, start) = (command(), tokio::time::Instant::now());
        tokens.token().await.unwrap();
        tokens.invalidate();
        assert_eq!(tokens.token().await.unwrap().secret(), "at-1");
        assert!(start.elapsed() < secs(4), "it waited {:?}", start.elapsed());
    });
}
