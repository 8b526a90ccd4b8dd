//! The shared buffer in which this connection last found each page of an index.
//!
//! A search reads hundreds of pages, and spends most of its time waiting for memory. Knowing a page's buffer spares a
//! lookup, and lets the processor load the page before it is wanted. The server checks that the page is still there.

use std::cell::Cell;

use pgrx::pg_sys::{self, Buffer, Relation};

use crate::pg::prefetch;
use crate::pg::sort::work_memory;

/// One read in this many goes the usual way, which is what keeps a page in the server's cache.
const USUAL_EVERY: u32 = 61;

thread_local! {
    static READS: Cell<u32> = const { Cell::new(0) };
}

/// The list is kept with the index's description, which may drop it whenever a lock is taken. It starts with its length,
/// and stops at `work_mem`.
///
/// # Safety
/// The index is open, and the result is not kept past a call of the server.
#[inline]
unsafe fn buffers<'a>(index: Relation) -> &'a mut [Buffer] {
    // SAFETY: the caller's promise. Only `note` makes the list.
    unsafe {
        let list = (*index).rd_amcache.cast::<Buffer>();
        if list.is_null() { &mut [] } else { std::slice::from_raw_parts_mut(list.add(1), *list as usize) }
    }
}

/// # Safety
/// The index is open.
#[inline]
unsafe fn buffer(index: Relation, block: u32) -> Option<Buffer> {
    // SAFETY: the caller's promise. A temporary index's buffers are negative, and are not shared.
    unsafe { buffers(index) }.get(block as usize).copied().filter(|buffer| *buffer > 0)
}

/// Pins a page of the main fork, if it is where it was.
///
/// # Safety
/// The index is open.
#[inline]
pub(super) unsafe fn pin(index: Relation, block: u32) -> Option<Buffer> {
    READS.set((READS.get() + 1) % USUAL_EVERY);
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(feature = "pg15")]
        let file = (*index).rd_node;
        #[cfg(not(feature = "pg15"))]
        let file = (*index).rd_locator;
        let buffer = buffer(index, block).filter(|_| READS.get() != 0)?;
        pg_sys::ReadRecentBuffer(file, pg_sys::ForkNumber::MAIN_FORKNUM, block, buffer).then_some(buffer)
    }
}

/// # Safety
/// The index is open, and the page has just been found in this buffer.
pub(super) unsafe fn note(index: Relation, block: u32, buffer: Buffer) {
    // SAFETY: the caller's promise. The list is one block of the index's memory, as the server requires.
    unsafe {
        if block as usize >= buffers(index).len() {
            let most = (work_memory() / size_of::<Buffer>()).min(1 << 27);
            if block as usize >= most {
                return;
            }
            let length = (block as usize * 5 / 4 + 64).min(most) as Buffer;
            let bytes = (length as usize + 1) * size_of::<Buffer>();
            let list = pg_sys::MemoryContextAllocZero((*index).rd_indexcxt, bytes).cast::<Buffer>();
            let old = buffers(index);
            list.write(length);
            list.add(1).copy_from_nonoverlapping(old.as_ptr(), old.len());
            let old = std::mem::replace(&mut (*index).rd_amcache, list.cast());
            if !old.is_null() {
                pg_sys::pfree(old);
            }
        }
        buffers(index).get_mut(block as usize).into_iter().for_each(|place| *place = buffer);
    }
}

/// Where a page probably is. The processor starts to load its buffer's description.
///
/// # Safety
/// The index is open.
#[inline]
pub(super) unsafe fn expect(index: Relation, block: u32) -> Option<*const u8> {
    // SAFETY: the caller's promise. The two arrays never move.
    unsafe {
        let position = buffer(index, block)? as usize - 1;
        prefetch::line(pg_sys::BufferDescriptors.wrapping_add(position).cast());
        Some(pg_sys::BufferBlocks.wrapping_add(position * pg_sys::BLCKSZ as usize).cast_const().cast())
    }
}
