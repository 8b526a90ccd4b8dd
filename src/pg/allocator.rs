//! All that this library allocates outside the server's memory contexts. It is counted, and running out is an error.
//!
//! Rust ends the process when an allocator refuses, and an allocator may not unwind. So this one does not refuse. What
//! the system will not give comes from an [`overdraft`], for which a [`reserve`] keeps room, and the next
//! [`may_stop`] raises the error.

mod overdraft;
mod reserve;

#[cfg(not(target_os = "linux"))]
use std::alloc::System as Blocks;
use std::alloc::{GlobalAlloc, Layout};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use pgrx::pg_sys::{self, panic::ErrorReport};
use pgrx::{PgLogLevel, PgSqlErrorCode};
pub use reserve::expect;
pub(super) use reserve::watch;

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
#[inline]
fn count(taken: usize, freed: usize) {
    let now = used().wrapping_add(taken).wrapping_sub(freed);
    USED.store(now, Relaxed);
    PEAK.store(PEAK.load(Relaxed).max(now), Relaxed);
    reserve::follow(taken, freed);
}

/// A block that the system has just refused.
///
/// # Safety
/// As for [`GlobalAlloc::alloc`].
#[cold]
unsafe fn borrowed(layout: Layout) -> *mut u8 {
    let given = |block: *mut u8| (!block.is_null()).then_some(block);
    // SAFETY: the caller's promise.
    let ask_again = || given(unsafe { Blocks.alloc(layout) });
    reserve::note_refusal();
    ask_again().or_else(|| overdraft::take(layout)).unwrap_or_else(|| {
        reserve::free_ballast();
        ask_again().unwrap_or_default()
    })
}

// SAFETY: a block comes from `Blocks` or from the overdraft, which knows its own, and goes back there.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        let block = unsafe {
            let block = Blocks.alloc(layout);
            if block.is_null() { borrowed(layout) } else { block }
        };
        if !block.is_null() {
            count(layout.size() + OVERHEAD, 0);
        }
        block
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(0, layout.size() + OVERHEAD);
        // SAFETY: the caller keeps the same contract.
        unsafe {
            if overdraft::holds(block) { overdraft::give_back(block) } else { Blocks.dealloc(block, layout) }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller keeps the same contract. A block that could not be resized is left as it was.
        unsafe {
            if !overdraft::holds(block) {
                let resized = Blocks.realloc(block, layout, size);
                if !resized.is_null() {
                    count(size + OVERHEAD, layout.size() + OVERHEAD);
                    return resized;
                }
            }
            let new = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !new.is_null() {
                new.copy_from_nonoverlapping(block, size.min(layout.size()));
                self.dealloc(block, layout);
            }
            new
        }
    }
}

/// The bytes in use.
pub fn used() -> usize {
    USED.load(Relaxed)
}

/// Raises the error of a cancel, a timeout or a lack of memory, if one is due. Every loop whose length an input or the
/// data decides passes through here. In unit tests, which have no server, it does nothing.
#[inline]
pub fn may_stop() {
    #[cold]
    #[inline(never)]
    fn stop() {
        // SAFETY: this is CHECK_FOR_INTERRUPTS. The server holds those off wherever it could not take an error.
        let is_held_off = unsafe {
            pg_sys::ProcessInterrupts();
            pg_sys::InterruptHoldoffCount > 0 || pg_sys::CritSectionCount > 0
        };
        if !is_held_off && reserve::is_short() {
            ErrorReport::new(PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY, "out of memory", "chunk_clearance")
                .set_detail("The system refused memory to chunk_clearance.")
                .set_hint(
                    "Pass less at a time, lower cc.cache_size or work_mem, or give the server more memory.",
                )
                .report(PgLogLevel::ERROR);
        }
    }
    // SAFETY: a signal's handler writes the flag, so it is read afresh.
    let is_interrupted = || unsafe { (&raw const pg_sys::InterruptPending).read_volatile() } != 0;
    if !cfg!(test) && (is_interrupted() || reserve::is_used()) {
        stop();
    }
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

/// Starts afresh once a transaction has ended. If it ran out of memory, `forget` first drops what is cached.
pub fn settle(forget: impl FnOnce()) {
    if reserve::take_shortage() {
        forget();
    }
    give_back();
    reserve::shrink();
}
