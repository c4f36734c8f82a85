//! Open objects by the numbers that C holds. No number is used twice, in any table.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError};

use arma_bindings::{Failure, Result};

pub(crate) struct Table<T: ?Sized> {
    what: &'static str,
    objects: Mutex<BTreeMap<u64, Arc<T>>>,
}

/// Never 0.
pub(crate) fn fresh_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

impl<T: ?Sized> Table<T> {
    pub(crate) const fn new(what: &'static str) -> Self {
        Self { what, objects: Mutex::new(BTreeMap::new()) }
    }

    pub(crate) fn insert(&self, object: Arc<T>) -> u64 {
        let id = fresh_id();
        self.with(|objects| objects.insert(id, object));
        id
    }

    pub(crate) fn get(&self, id: u64) -> Result<Arc<T>> {
        self.with(|objects| objects.get(&id).cloned()).ok_or_else(|| Failure::closed(self.what))
    }

    pub(crate) fn remove(&self, id: u64) -> Result<Arc<T>> {
        self.with(|objects| objects.remove(&id)).ok_or_else(|| Failure::closed(self.what))
    }

    pub(crate) fn remove_if(&self, is_meant: impl Fn(&T) -> bool) {
        self.with(|objects| Vec::from_iter(objects.extract_if(.., |_, object| is_meant(object))));
    }

    fn with<R>(&self, work: impl FnOnce(&mut BTreeMap<u64, Arc<T>>) -> R) -> R {
        static HANDLERS: Once = Once::new();
        HANDLERS.call_once(|| {
            // SAFETY: the handlers are functions of this library, and do not unwind.
            _ = unsafe { libc::pthread_atfork(Some(hold), Some(let_go), Some(let_go)) }
        });
        let _no_fork = no_fork();
        work(&mut self.objects.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

thread_local!(static FORKING: RefCell<Option<MutexGuard<'static, ()>>> = const { RefCell::new(None) });

/// A fork waits for this, so that no child starts with a table locked for good.
fn no_fork() -> MutexGuard<'static, ()> {
    static LOCK: Mutex<()> = Mutex::new(());
    LOCK.lock().unwrap_or_else(PoisonError::into_inner)
}

extern "C" fn hold() {
    FORKING.try_with(|held| held.replace(Some(no_fork()))).ok();
}

extern "C" fn let_go() {
    FORKING.try_with(RefCell::take).ok();
}
