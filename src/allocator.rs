//! The allocator, and its one setting.

use libmimalloc_sys::{mi_option_set_default, mi_option_t};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The bindings have no name for it. It lies between two that they do name.
const PURGE_DELAY: mi_option_t = libmimalloc_sys::mi_option_use_numa_nodes - 1;
const KEEP_MS: std::ffi::c_long = 60_000;

/// By default mimalloc gives freed memory back within a second, and a busy node then pays for
/// touching it anew. `MIMALLOC_PURGE_DELAY` still overrides this.
#[allow(unsafe_code)]
pub(crate) fn keep_freed_memory() {
    // SAFETY: options may be set while no other thread runs, and `main` has started none yet.
    unsafe { mi_option_set_default(PURGE_DELAY, KEEP_MS) }
}
