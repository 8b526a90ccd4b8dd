//! Memory for the moment between a refusal and its error: shared mappings of files that have no name.
//!
//! Neither `vm.overcommit_memory = 2` nor a limit on a process's data counts those. Nothing here allocates or fails
//! with an error.

use std::alloc::Layout;
use std::cell::Cell;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Small blocks share a mapping of this size. Each further one is twice as large.
const SMALLEST: usize = 256 << 10;

/// One mapping, whose blocks are given out in order. It goes with the last of them.
#[derive(Clone, Copy)]
struct Extent {
    start: *mut u8,
    size: usize,
    taken: usize,
    blocks: usize,
}

thread_local! {
    static EXTENTS: [Cell<Option<Extent>>; 32] = const { [const { Cell::new(None) }; 32] };
}

/// How many there are, which is quicker to read.
static COUNT: AtomicUsize = AtomicUsize::new(0);

impl Extent {
    fn new(size: usize) -> Option<Self> {
        // The process runs in the data directory. Backups leave out a file whose name starts so.
        let mut name = *b"pgsql_tmp_cc_XXXXXX\0";
        let length = libc::off_t::try_from(size).ok()?;
        // SAFETY: the name is a C string that may be written, the file is ours, and a new mapping replaces no other.
        unsafe {
            let file = Some(libc::mkstemp(name.as_mut_ptr().cast())).filter(|file| *file >= 0)?;
            libc::unlink(name.as_ptr().cast());
            // A full disk must show now, and not as a signal when a page is written.
            #[cfg(target_os = "linux")]
            let grow = || libc::posix_fallocate(file, 0, length);
            #[cfg(not(target_os = "linux"))]
            let grow = || libc::ftruncate(file, length);
            let has_room = std::iter::repeat_with(grow).find(|code| *code != libc::EINTR) == Some(0);
            let access = libc::PROT_READ | libc::PROT_WRITE;
            let start = has_room.then(|| libc::mmap(null_mut(), size, access, libc::MAP_SHARED, file, 0));
            libc::close(file);
            let start = start.filter(|start| *start != libc::MAP_FAILED)?.cast();
            Some(Self { start, size, taken: 0, blocks: 0 })
        }
    }

    fn holds(self, block: *mut u8) -> bool {
        block.addr().wrapping_sub(self.start.addr()) < self.size
    }
}

fn take_from(place: &Cell<Option<Extent>>, layout: Layout) -> Option<*mut u8> {
    let extent = place.get()?;
    let offset = (extent.start.addr() + extent.taken).next_multiple_of(layout.align()) - extent.start.addr();
    let taken = offset.checked_add(layout.size()).filter(|taken| *taken <= extent.size)?;
    place.set(Some(Extent { taken, blocks: extent.blocks + 1, ..extent }));
    Some(extent.start.wrapping_add(offset))
}

pub fn take(layout: Layout) -> Option<*mut u8> {
    EXTENTS.with(|extents| {
        extents.iter().find_map(|place| take_from(place, layout)).or_else(|| {
            let (place, count) = (extents.iter().find(|place| place.get().is_none())?, COUNT.load(Relaxed));
            place.set(Some(Extent::new((layout.size() + layout.align()).max(SMALLEST << count.min(12)))?));
            COUNT.store(count + 1, Relaxed);
            take_from(place, layout)
        })
    })
}

#[inline]
pub fn holds(block: *mut u8) -> bool {
    #[cold]
    fn search(block: *mut u8) -> bool {
        EXTENTS.with(|extents| extents.iter().filter_map(Cell::get).any(|extent| extent.holds(block)))
    }
    COUNT.load(Relaxed) > 0 && search(block)
}

/// # Safety
/// The block came from [`take`], and is not used again.
#[cold]
pub unsafe fn give_back(block: *mut u8) {
    EXTENTS.with(|extents| {
        for place in extents {
            match place.get().filter(|extent| extent.holds(block)) {
                Some(Extent { start, size, blocks: 1, .. }) => {
                    place.set(None);
                    COUNT.fetch_sub(1, Relaxed);
                    // SAFETY: the mapping has no other block.
                    unsafe { libc::munmap(start.cast(), size) };
                }
                Some(extent) => place.set(Some(Extent { blocks: extent.blocks - 1, ..extent })),
                None => {}
            }
        }
    });
}
