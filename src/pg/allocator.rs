//! Counts all that this library allocates outside the server's memory contexts.

#[cfg(not(target_os = "linux"))]
use std::alloc::System as Blocks;
use std::alloc::{GlobalAlloc, Layout};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[cfg(target_os = "linux")]
use super::blocks::Blocks;

/// What `malloc` adds to each block.
pub const OVERHEAD: usize = 16;

static USED: AtomicUsize = AtomicUsize::new(0);
/// The most used since memory was last given back.
static PEAK: AtomicUsize = AtomicUsize::new(0);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// A backend has one thread, so this needs no locked instruction.
fn count(bytes: usize) {
    let now = used().wrapping_add(bytes);
    USED.store(now, Relaxed);
    PEAK.store(PEAK.load(Relaxed).max(now), Relaxed);
}

// SAFETY: every request goes to `Blocks` unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() + OVERHEAD);
        // SAFETY: the caller keeps the same contract.
        unsafe { Blocks.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count((layout.size() + OVERHEAD).wrapping_neg());
        // SAFETY: the caller keeps the same contract.
        unsafe { Blocks.dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size.wrapping_sub(layout.size()));
        // SAFETY: the caller keeps the same contract.
        unsafe { Blocks.realloc(block, layout, size) }
    }
}

/// The bytes in use.
pub fn used() -> usize {
    USED.load(Relaxed)
}

/// Returns freed memory to the system, once there is much. glibc would keep what lies between blocks still in use.
pub fn give_back() {
    const MUCH: usize = 4 << 20;
    if PEAK.load(Relaxed) > used() + MUCH {
        PEAK.store(used(), Relaxed);
        #[cfg(all(target_os = "linux", target_env = "gnu"))]
        // SAFETY: it touches only memory that is free.
        unsafe {
            libc::malloc_trim(0)
        };
    }
}
