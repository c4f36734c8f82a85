//! Large buffers that are used again, because the first touch of a page costs more than
//! hashing it.
//!
//! A buffer goes back to the thread that made it. So it stays on that thread's NUMA node, and a thread
//! meets only those that it has sent buffers to.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Weak};
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;

/// Below this size the allocator does as well.
const SMALLEST_BYTES: usize = 16 << 10;
/// Four sizes to each doubling, up to 56 MiB.
const CLASSES: usize = 48;
/// The most that lies unused in one class of one thread.
const SPARE_BYTES: usize = 32 << 20;

/// Locked once for a frame or a batch. The last one returned, still in cache, goes out first.
type Spares = Mutex<Vec<Vec<u8>>>;

thread_local!(static SPARES: [Arc<Spares>; CLASSES] = std::array::from_fn(|_| Arc::default()));

/// Bytes of a fixed length. Their first content is arbitrary, so fill what you use.
#[derive(Debug, Default)]
pub struct Buffer {
    memory: Vec<u8>,
    len: usize,
    home: Weak<Spares>,
}

impl Buffer {
    pub fn new(len: usize) -> Self {
        let Some(class) = class_of(len) else {
            return Self { memory: vec![0; len], len, home: Weak::new() };
        };
        let take =
            |all: &[Arc<Spares>; CLASSES]| (lock(&all[class]).pop(), Arc::downgrade(&all[class]));
        let (spare, home) = SPARES.try_with(take).unwrap_or_default();
        Self { memory: spare.unwrap_or_else(|| vec![0; capacity_of(class)]), len, home }
    }

    /// Changes the length, keeping the content that fits.
    pub fn resize(&mut self, len: usize) {
        if len > self.memory.len() {
            let mut larger = Self::new(len);
            larger[..self.len].copy_from_slice(self);
            *self = larger;
        }
        self.len = len;
    }

    /// Makes the bytes shareable. The memory comes back when the last share is dropped.
    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

fn class_of(len: usize) -> Option<usize> {
    (len >= SMALLEST_BYTES).then(|| (0..CLASSES).find(|class| capacity_of(*class) >= len))?
}

fn capacity_of(class: usize) -> usize {
    (SMALLEST_BYTES << (class / 4)) / 4 * (4 + class % 4)
}

fn lock(spares: &Spares) -> MutexGuard<'_, Vec<Vec<u8>>> {
    spares.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if let Some(home) = self.home.upgrade() {
            let mut spares = lock(&home);
            if (spares.len() + 1) * self.memory.len() <= SPARE_BYTES {
                spares.push(std::mem::take(&mut self.memory));
            }
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[..self.len]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
