//! Results that the library owns, and that C reads in place.

use std::any::Any;
use std::sync::Arc;

use arma_bindings::Code;

use crate::boundary::call;
use crate::table::Table;

static MEMORY: Table<Owner> = Table::new("memory");

struct Owner(#[expect(dead_code, reason = "it is only kept alive")] Box<dyn Any>);

// SAFETY: it holds values that are `Send`, and views of them with raw pointers. It is never read, only dropped.
unsafe impl Send for Owner {}
// SAFETY: it has no methods.
unsafe impl Sync for Owner {}

/// Owns all that a result points to, until `arma_release`. It outlives the client that it came from.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Memory {
    id: u64,
}

/// Bytes in place, with no NUL after them.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Bytes {
    data: *const u8,
    size: usize,
}

impl Memory {
    /// What C points to must be on the heap, as `views` and `data` are moved.
    pub(crate) fn keep<V: 'static>(views: Vec<V>, data: impl Send + 'static) -> Self {
        Self { id: MEMORY.insert(Arc::new(Owner(Box::new((views, data))))) }
    }
}

impl From<&[u8]> for Bytes {
    fn from(bytes: &[u8]) -> Self {
        Self {
            data: if bytes.is_empty() { c"".as_ptr().cast() } else { bytes.as_ptr() },
            size: bytes.len(),
        }
    }
}

/// Frees a result.
#[unsafe(no_mangle)]
pub extern "C" fn arma_release(memory: Memory) -> Code {
    call(|| MEMORY.remove(memory.id).map(drop))
}
