//! The allocator, its one exception, and its one setting.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::null_mut;

use arma_engine::runtime::IO_MEMORY_BYTES;
use libmimalloc_sys::{mi_option_set_default, mi_option_t};
use mimalloc::MiMalloc;
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

/// mimalloc, but for the buffers that each executor registers with its rings. The kernel charges a
/// whole huge page of memlock for those if they lie in one, so they get a mapping of their own.
struct Allocator;

fn is_for_rings(layout: Layout) -> bool {
    layout.align() == 4096 && layout.size() == IO_MEMORY_BYTES
}

#[expect(unsafe_code, reason = "an allocator cannot be written without it")]
// SAFETY: a block goes back to where it came from, as its layout decides both. A mapping is aligned
// to a page, and is zeroed.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are those that mimalloc needs.
        if is_for_rings(layout) { map_small_pages() } else { unsafe { MiMalloc.alloc(layout) } }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        if is_for_rings(layout) {
            map_small_pages()
        } else {
            // SAFETY: as in `alloc`.
            unsafe { MiMalloc.alloc_zeroed(layout) }
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block came from `alloc` with this layout.
        unsafe {
            if is_for_rings(layout) {
                munmap(block.cast(), layout.size()).ok();
            } else {
                MiMalloc.dealloc(block, layout)
            }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises that the new layout is valid. A new block does not overlap the old.
        unsafe {
            let wanted = Layout::from_size_align_unchecked(size, layout.align());
            if !is_for_rings(layout) && !is_for_rings(wanted) {
                return MiMalloc.realloc(block, layout, size);
            }
            let new = self.alloc(wanted);
            if !new.is_null() {
                new.copy_from_nonoverlapping(block, size.min(layout.size()));
                self.dealloc(block, layout);
            }
            new
        }
    }
}

#[expect(unsafe_code, reason = "mapping memory is")]
fn map_small_pages() -> *mut u8 {
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the mapping is new, so nothing else refers to it.
    unsafe {
        let Ok(block) = mmap_anonymous(null_mut(), IO_MEMORY_BYTES, access, MapFlags::PRIVATE)
        else {
            return null_mut();
        };
        madvise(block, IO_MEMORY_BYTES, Advice::LinuxNoHugepage).ok();
        block.cast()
    }
}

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
