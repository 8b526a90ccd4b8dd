//! An allocator that maps each large block apart from the heap.
//!
//! A reader's list is several arrays that grow in turn. On glibc's heap each would move past the others, and leave
//! behind as much resident memory as the list takes.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::c_void;
use std::ptr::null_mut;

const LARGE: usize = 1 << 20;

/// No system has smaller pages.
const PAGE: usize = 4096;

pub struct Blocks;

fn is_mapped(size: usize, align: usize) -> bool {
    size >= LARGE && align <= PAGE
}

fn unless_failed(block: *mut c_void) -> *mut u8 {
    if block == libc::MAP_FAILED { null_mut() } else { block.cast() }
}

// SAFETY: a block's layout says where it came from, and it goes back there. A mapping starts on a page.
unsafe impl GlobalAlloc for Blocks {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: the caller keeps the same contract, and a new mapping replaces no other.
        unsafe {
            if is_mapped(layout.size(), layout.align()) {
                unless_failed(libc::mmap(null_mut(), layout.size(), access, kind, -1, 0))
            } else {
                System.alloc(layout)
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block was allocated here with this layout.
        unsafe {
            if is_mapped(layout.size(), layout.align()) {
                libc::munmap(block.cast(), layout.size());
            } else {
                System.dealloc(block, layout);
            }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the block was allocated here with this layout, and the caller promises that the new one is valid.
        unsafe {
            match (is_mapped(layout.size(), layout.align()), is_mapped(size, layout.align())) {
                (false, false) => System.realloc(block, layout, size),
                (true, true) => {
                    unless_failed(libc::mremap(block.cast(), layout.size(), size, libc::MREMAP_MAYMOVE))
                }
                _ => {
                    let new = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
                    if !new.is_null() {
                        new.copy_from_nonoverlapping(block, size.min(layout.size()));
                        self.dealloc(block, layout);
                    }
                    new
                }
            }
        }
    }
}

#[test]
fn a_block_keeps_its_contents_as_it_grows_and_shrinks() {
    let mut numbers: Vec<u32> = Vec::new();
    for bytes in [LARGE / 2, LARGE - 4, LARGE, LARGE + 4, 5 * LARGE, 2 * LARGE, LARGE - 4, 3 * LARGE, 8] {
        let count = bytes / size_of::<u32>();
        numbers.truncate(count);
        numbers.shrink_to_fit();
        numbers.reserve_exact(count - numbers.len());
        numbers.extend(numbers.len() as u32..count as u32);
        assert!(numbers.iter().copied().eq(0..count as u32), "at {bytes} bytes");
        assert!(bytes < LARGE || numbers.as_ptr().addr().is_multiple_of(PAGE));
    }
}
