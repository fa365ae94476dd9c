//! Shared ownership whose clones write no memory that another thread writes.
//!
//! Cloning an `Arc` on every request makes all cores fight over its count. Here threads take turns
//! at a fixed number of stripes, and each stripe has a count of its own.

use std::{
    cell::Cell,
    ops::Deref,
    sync::{
        Arc, LazyLock, Mutex, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread::available_parallelism,
};

use crate::common::sync::{Padded, lock};

/// The number of stripes for a manager in a pool, where there may be very many managers.
pub(crate) const FEW: usize = 4;

/// A power of two at which two busy threads seldom share a stripe.
pub(crate) fn count() -> usize {
    static COUNT: LazyLock<usize> = LazyLock::new(|| {
        (available_parallelism().map_or(1, usize::from) * 2).clamp(8, 256).next_power_of_two()
    });
    *COUNT
}

/// This thread's stripe among `count`, a power of two. It works in a thread-local's destructor too.
#[inline]
pub(crate) fn index(count: usize) -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(1);
    thread_local!(static NUMBER: Cell<usize> = const { Cell::new(0) });
    if NUMBER.get() == 0 {
        NUMBER.set(NEXT.fetch_add(1, Relaxed));
    }
    NUMBER.get() & (count - 1)
}

struct Common<T> {
    value: T,
    /// Weak, so that the value is dropped with its last handle.
    stripes: Box<[Padded<WeakStripe<T>>]>,
}

type WeakStripe<T> = Mutex<Weak<Stripe<T>>>;

#[repr(align(128))]
struct Stripe<T> {
    common: Arc<Common<T>>,
    index: Option<usize>,
}

/// A reference that counts in the stripe of the thread that made it.
pub(crate) struct LocalArc<T>(Arc<Stripe<T>>);

impl<T> Clone for LocalArc<T> {
    #[inline]
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Deref for LocalArc<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0.common.value
    }
}

pub(crate) struct StripedArc<T> {
    own: LocalArc<T>,
    /// The stripes that were opened for this handle's clones. Keeping them spares the next
    /// short-lived clone from opening its stripe again.
    opened: Mutex<Vec<LocalArc<T>>>,
}

impl<T> StripedArc<T> {
    pub(crate) fn new(value: T) -> Self {
        let stripes = (0..count()).map(|_| Padded::default()).collect();
        let common = Arc::new(Common { value, stripes });
        Self { own: LocalArc(Arc::new(Stripe { common, index: None })), opened: Mutex::default() }
    }

    #[inline]
    pub(crate) fn local(&self) -> LocalArc<T> {
        let index = index(self.own.0.common.stripes.len());
        if self.own.0.index == Some(index) { self.own.clone() } else { self.stripe(index) }
    }

    /// Opens this stripe, or finds it open. If another thread is doing the same, this does not
    /// wait, and shares the handle's own count instead.
    fn stripe(&self, index: usize) -> LocalArc<T> {
        let common = &self.own.0.common;
        let Ok(mut known) = common.stripes[index].0.try_lock() else { return self.own.clone() };
        LocalArc(known.upgrade().unwrap_or_else(|| {
            let stripe = Arc::new(Stripe { common: common.clone(), index: Some(index) });
            *known = Arc::downgrade(&stripe);
            lock(&self.opened).push(LocalArc(stripe.clone()));
            stripe
        }))
    }
}

impl<T> Clone for StripedArc<T> {
    #[inline]
    fn clone(&self) -> Self {
        Self { own: self.local(), opened: Mutex::default() }
    }
}

impl<T> Deref for StripedArc<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.own
    }
}
