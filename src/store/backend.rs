use std::{any::Any, time::Duration};

use futures_util::future::BoxFuture;
use tower::BoxError;

use crate::source::StoreKey;

/// Storage for one small record per key, with a lock on each record.
///
/// The lock is called a lease, because it may expire. Only the process that holds a record's lease
/// may write that record. [Stores](crate::docs::stores) explains how processes share a token, and
/// what happens when a store fails.
///
/// The manager does the rest: it encodes the record, puts a timeout on each call, and carries on
/// without the store when a call fails. Errors are logged, so keep the record out of them.
///
/// # Leases that expire
///
/// If leases expire, as a database's do, implement [`extend`](Self::extend) and
/// [`release`](Self::release) too. Without them a single process still saves its tokens, though
/// its `revoke` fails if the lease runs out. Several processes wait for each other's leases to run
/// out, and can send one refresh token twice.
///
/// Here each method stands for one SQL statement, which checks and changes a row atomically:
///
/// ```
/// use std::{collections::HashMap, sync::{Arc, Mutex}, time::Duration};
/// use tokio::time::Instant;
/// use tower::BoxError;
/// use tower_oauth::store::{StoreKey, TokenStore};
///
/// #[derive(Clone, Default)]
/// struct Table(Arc<Mutex<HashMap<StoreKey, Row>>>);
///
/// #[derive(Default)]
/// struct Row {
///     record: Option<Vec<u8>>,
///     /// Counts the leases that were granted, so that an earlier holder cannot write.
///     holder: u64,
///     leased_until: Option<Instant>,
/// }
///
/// impl Row {
///     fn is_leased(&self) -> bool {
///         self.leased_until.is_some_and(|end| Instant::now() < end)
///     }
/// }
///
/// struct Lease {
///     key: StoreKey,
///     holder: u64,
/// }
///
/// impl Table {
///     /// `UPDATE … WHERE key = $1 AND holder = $2 AND leased_until > now()`
///     fn update(&self, lease: &Lease, change: impl FnOnce(&mut Row)) -> Result<(), BoxError> {
///         match self.0.lock().unwrap().get_mut(&lease.key) {
///             Some(row) if row.holder == lease.holder && row.is_leased() => Ok(change(row)),
///             _ => Err("the lease has been lost".into()),
///         }
///     }
/// }
///
/// impl TokenStore for Table {
///     type Lease = Lease;
///
///     async fn load(&self, key: &StoreKey) -> Result<Option<Vec<u8>>, BoxError> {
///         Ok(self.0.lock().unwrap().get(key).and_then(|row| row.record.clone()))
///     }
///
///     async fn try_lease(&self, key: &StoreKey, term: Duration) -> Result<Option<Lease>, BoxError> {
///         let mut rows = self.0.lock().unwrap();
///         let row = rows.entry(key.clone()).or_default();
///         if row.is_leased() {
///             return Ok(None);
///         }
///         row.holder += 1;
///         row.leased_until = Some(Instant::now() + term);
///         Ok(Some(Lease { key: key.clone(), holder: row.holder }))
///     }
///
///     async fn save(&self, lease: &Lease, record: Option<&[u8]>) -> Result<(), BoxError> {
///         self.update(lease, |row| row.record = record.map(Vec::from))
///     }
///
///     async fn extend(&self, lease: &Lease, term: Duration) -> Result<(), BoxError> {
///         self.update(lease, |row| row.leased_until = Some(Instant::now() + term))
///     }
///
///     async fn release(&self, lease: Lease) -> Result<(), BoxError> {
///         self.update(&lease, |row| row.leased_until = None)
///     }
/// }
/// # // Two processes share a sign-in, and each refresh outlasts the lease's term.
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), BoxError> {
/// # let (table, sent) = (Table::default(), Arc::new(Mutex::new(Vec::new())));
/// # let process = || {
/// #     let sent = sent.clone();
/// #     let server = tower::service_fn(move |request: http::Request<http_body_util::Full<bytes::Bytes>>| {
/// #         let sent = sent.clone();
/// #         async move {
/// #             let form = http_body_util::BodyExt::collect(request.into_body()).await?.to_bytes();
/// #             sent.lock().unwrap().push(form);
/// #             let n = sent.lock().unwrap().len();
/// #             tokio::time::sleep(Duration::from_secs(9)).await;
/// #             let reply = format!(r#"{{"access_token":"at-{n}","refresh_token":"rt-{n}"}}"#);
/// #             Ok::<_, BoxError>(http::Response::new(reply))
/// #         }
/// #     });
/// #     let oauth = tower_oauth::OAuthClient::builder("https://auth.test/token").public_client("id");
/// #     let oauth = oauth.refresh_token("rt-0").transport(server).build().unwrap();
/// #     tower_oauth::TokenManager::builder(oauth).store(table.clone()).build()
/// # };
/// # let (one, other) = (process(), process());
/// # for expected in ["at-1", "at-2"] {
/// #     let (ours, theirs) = tokio::try_join!(one.token(), other.token())?;
/// #     assert_eq!([ours.secret(), theirs.secret()], [expected; 2]);
/// #     assert!(table.0.lock().unwrap().values().all(|row| !row.is_leased()));
/// #     one.invalidate();
/// #     other.invalidate();
/// # }
/// # let sent = sent.lock().unwrap();
/// # assert!(sent.len() == 2 && str::from_utf8(&sent[1])?.contains("rt-1"));
/// # Ok(()) }
/// ```
///
/// A store that only one process uses, such as a keyring, can grant every lease: make the key itself
/// the lease, and implement only `load`, `try_lease` and `save`.
pub trait TokenStore: Send + Sync + 'static {
    /// The right to write one key's record.
    ///
    /// A lease must also end if [`release`](Self::release) is never called: when it is dropped,
    /// when its process dies, or when its term (its time to live) runs out.
    type Lease: Send + Sync + 'static;

    /// Reads the record, if there is one.
    fn load(
        &self,
        key: &StoreKey,
    ) -> impl Future<Output = Result<Option<Vec<u8>>, BoxError>> + Send;

    /// Takes the lease for at least `term`. Returns `None`, without waiting, if it is already held.
    fn try_lease(
        &self,
        key: &StoreKey,
        term: Duration,
    ) -> impl Future<Output = Result<Option<Self::Lease>, BoxError>> + Send;

    /// Replaces the record atomically, or deletes it if `record` is `None`. Must fail if the lease
    /// has been lost.
    fn save(
        &self,
        lease: &Self::Lease,
        record: Option<&[u8]>,
    ) -> impl Future<Output = Result<(), BoxError>> + Send;

    /// Like [`save`](Self::save), but with a time to live: the store may delete the record after
    /// `keep_for`. A record that holds a user's sign-in is never saved this way.
    ///
    /// The default implementation ignores `keep_for` and calls `save`.
    fn save_expiring(
        &self,
        lease: &Self::Lease,
        record: &[u8],
        keep_for: Duration,
    ) -> impl Future<Output = Result<(), BoxError>> + Send {
        let _ = keep_for;
        self.save(lease, Some(record))
    }

    /// Makes the lease last for `term` from now. Must fail if the lease has been lost.
    ///
    /// The default implementation does nothing, which suits only leases that do not expire.
    fn extend(
        &self,
        lease: &Self::Lease,
        term: Duration,
    ) -> impl Future<Output = Result<(), BoxError>> + Send {
        let _ = (lease, term);
        async { Ok(()) }
    }

    /// Releases the lease. The default implementation drops it, so a lease that does not end when it
    /// is dropped keeps other processes waiting for the rest of its term.
    fn release(&self, lease: Self::Lease) -> impl Future<Output = Result<(), BoxError>> + Send {
        drop(lease);
        async { Ok(()) }
    }
}

/// A type-erased `TokenStore::Lease`.
pub(crate) type AnyLease = Box<dyn Any + Send + Sync>;

type StoreFuture<'a, T> = BoxFuture<'a, Result<T, BoxError>>;

/// A [`TokenStore`] as a trait object, so that the manager's type need not name its store.
pub(crate) trait DynStore: Send + Sync {
    fn load<'a>(&'a self, key: &'a StoreKey) -> StoreFuture<'a, Option<Vec<u8>>>;
    fn try_lease<'a>(
        &'a self,
        key: &'a StoreKey,
        term: Duration,
    ) -> StoreFuture<'a, Option<AnyLease>>;
    fn save<'a>(&'a self, lease: &'a AnyLease, record: Option<&'a [u8]>) -> StoreFuture<'a, ()>;
    fn save_expiring<'a>(
        &'a self,
        lease: &'a AnyLease,
        record: &'a [u8],
        keep_for: Duration,
    ) -> StoreFuture<'a, ()>;
    fn extend<'a>(&'a self, lease: &'a AnyLease, term: Duration) -> StoreFuture<'a, ()>;
    fn release(&self, lease: AnyLease) -> StoreFuture<'_, ()>;
    fn lease_kind(&self) -> LeaseKind;
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum LeaseKind {
    /// A lease with a TTL. A process can lose it while still alive, if its heartbeat is late.
    Expiring,
    /// An OS file lock, which a process keeps until it releases the lock or dies.
    #[cfg_attr(not(any(feature = "file-store", test)), expect(dead_code))]
    Lock,
}

pub(crate) fn erase(store: impl TokenStore) -> Box<dyn DynStore> {
    Box::new(ErasedStore(store))
}

struct ErasedStore<S>(S);

const FOREIGN_LEASE: &str = "the lease is from another store";

impl<S: TokenStore> DynStore for ErasedStore<S> {
    fn load<'a>(&'a self, key: &'a StoreKey) -> StoreFuture<'a, Option<Vec<u8>>> {
        Box::pin(async move { self.0.load(key).await })
    }

    fn try_lease<'a>(
        &'a self,
        key: &'a StoreKey,
        term: Duration,
    ) -> StoreFuture<'a, Option<AnyLease>> {
        Box::pin(async move {
            let lease = self.0.try_lease(key, term).await?;
            Ok(lease.map(|lease| Box::new(lease) as AnyLease))
        })
    }

    fn save<'a>(&'a self, lease: &'a AnyLease, record: Option<&'a [u8]>) -> StoreFuture<'a, ()> {
        Box::pin(
            async move { self.0.save(lease.downcast_ref().ok_or(FOREIGN_LEASE)?, record).await },
        )
    }

    fn save_expiring<'a>(
        &'a self,
        lease: &'a AnyLease,
        record: &'a [u8],
        keep_for: Duration,
    ) -> StoreFuture<'a, ()> {
        Box::pin(async move {
            self.0.save_expiring(lease.downcast_ref().ok_or(FOREIGN_LEASE)?, record, keep_for).await
        })
    }

    fn extend<'a>(&'a self, lease: &'a AnyLease, term: Duration) -> StoreFuture<'a, ()> {
        Box::pin(
            async move { self.0.extend(lease.downcast_ref().ok_or(FOREIGN_LEASE)?, term).await },
        )
    }

    fn release(&self, lease: AnyLease) -> StoreFuture<'_, ()> {
        Box::pin(async move { self.0.release(*lease.downcast().or(Err(FOREIGN_LEASE))?).await })
    }

    fn lease_kind(&self) -> LeaseKind {
        #[cfg(feature = "file-store")]
        if std::any::TypeId::of::<S::Lease>() == std::any::TypeId::of::<super::FileLease>() {
            return LeaseKind::Lock;
        }
        LeaseKind::Expiring
    }
}
