//! Large buffers that are used again, because the first touch of a page costs more than
//! hashing it.

use std::ops::{Deref, DerefMut};
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;

/// Below this size the allocator does as well.
const SMALLEST_BYTES: usize = 16 << 10;
/// Four sizes to each doubling, up to 56 MiB.
const CLASSES: usize = 48;
/// The most that lies unused in one class.
const SPARE_BYTES: usize = 32 << 20;

/// Locked once for a frame or a batch. The last one returned, still in cache, goes out first.
static SPARES: [Mutex<Vec<Vec<u8>>>; CLASSES] = [const { Mutex::new(Vec::new()) }; CLASSES];

/// Bytes of a fixed length. Their first content is arbitrary, so fill what you use.
#[derive(Debug, Default)]
pub struct Buffer {
    memory: Vec<u8>,
    len: usize,
}

impl Buffer {
    pub fn new(len: usize) -> Self {
        let memory = match class_of(len) {
            Some(class) => spares(class).pop().unwrap_or_else(|| vec![0; capacity_of(class)]),
            None => vec![0; len],
        };
        Self { memory, len }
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

fn spares(class: usize) -> MutexGuard<'static, Vec<Vec<u8>>> {
    SPARES[class].lock().unwrap_or_else(PoisonError::into_inner)
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if let Some(class) = class_of(self.memory.len()) {
            let mut spares = spares(class);
            if (spares.len() + 1) * capacity_of(class) <= SPARE_BYTES {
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
