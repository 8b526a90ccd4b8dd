//! What is held back for when memory runs out. No page of it is ever touched.
//!
//! - *Addresses*, which only a limit on the address space counts. They make room for all that can be asked for
//!   between two calls of [`super::may_stop`]: every large block may double, and the largest input may be copied.
//! - *Ballast*, from `malloc`. pgrx copies each of the server's errors, and if that fails for want of memory it tries
//!   again until the server panics. So the ballast is freed as the server raises such an error.

use std::ffi::c_void;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering::Relaxed};

use pgrx::{PgSqlErrorCode, pg_sys};

/// The fewest addresses cover blocks and inputs that are smaller than this.
const LARGE: usize = 256 << 10;
const FEWEST_ADDRESSES: usize = 4 << 20;

/// An array of short texts takes seven times the room once it has been unpacked.
const COPIES_OF_INPUT: usize = 8;

/// A memory context asks for as much as 1 MB before it gives up, and `malloc` adds to that.
const BALLAST_BYTES: usize = 2 << 20;

static ADDRESSES: AtomicPtr<c_void> = AtomicPtr::new(null_mut());
static ADDRESS_COUNT: AtomicUsize = AtomicUsize::new(0);
static BALLAST: AtomicPtr<c_void> = AtomicPtr::new(null_mut());

static IN_LARGE_BLOCKS: AtomicUsize = AtomicUsize::new(0);
/// In this transaction.
static LARGEST_INPUT: AtomicUsize = AtomicUsize::new(0);

/// Some of the reserve is missing, as all is at first.
static IS_USED: AtomicBool = AtomicBool::new(true);
/// There has been a refusal that no error has told of.
static IS_REFUSED: AtomicBool = AtomicBool::new(false);
/// Memory has run out in this transaction.
static HAS_RUN_OUT: AtomicBool = AtomicBool::new(false);

fn addresses_needed() -> usize {
    FEWEST_ADDRESSES + 2 * IN_LARGE_BLOCKS.load(Relaxed) + COPIES_OF_INPUT * LARGEST_INPUT.load(Relaxed)
}

/// Holds `count` addresses in place of those that were held. False, with none held, if they are refused.
fn hold_addresses(count: usize) -> bool {
    let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    // SAFETY: nothing lies in the old mapping, and a new one replaces no other.
    let start = unsafe {
        if let held @ 1.. = ADDRESS_COUNT.swap(0, Relaxed) {
            libc::munmap(ADDRESSES.load(Relaxed), held);
        }
        if count == 0 { null_mut() } else { libc::mmap(null_mut(), count, libc::PROT_NONE, kind, -1, 0) }
    };
    if start != libc::MAP_FAILED {
        ADDRESSES.store(start, Relaxed);
        ADDRESS_COUNT.store(count, Relaxed);
    }
    start != libc::MAP_FAILED
}

/// Holds more addresses if they are needed, unless the reserve is in use.
#[cold]
fn grow() {
    let (held, needed) = (ADDRESS_COUNT.load(Relaxed), addresses_needed());
    if held > 0 && held < needed && !hold_addresses(needed) {
        note_refusal();
    }
}

/// Takes note of a block's new size and its old one.
#[inline]
pub fn follow(taken: usize, freed: usize) {
    if taken.max(freed) >= LARGE {
        let [taken, freed] = [taken, freed].map(|bytes| if bytes >= LARGE { bytes } else { 0 });
        IN_LARGE_BLOCKS.fetch_add(taken.wrapping_sub(freed), Relaxed);
        grow();
    }
}

/// Makes room for copies of a value of the server's, or raises an error.
#[inline]
pub fn expect(bytes: usize) {
    if bytes >= LARGE && bytes > LARGEST_INPUT.load(Relaxed) {
        LARGEST_INPUT.store(bytes, Relaxed);
        grow();
        super::may_stop();
    }
}

/// Gives up the addresses, and makes an error due.
pub fn note_refusal() {
    hold_addresses(0);
    [&IS_USED, &IS_REFUSED, &HAS_RUN_OUT].into_iter().for_each(|flag| flag.store(true, Relaxed));
}

pub fn free_ballast() {
    // SAFETY: it is NULL, or came from `malloc`.
    unsafe { libc::free(BALLAST.swap(null_mut(), Relaxed)) };
    [&IS_USED, &HAS_RUN_OUT].into_iter().for_each(|flag| flag.store(true, Relaxed));
}

#[inline]
pub fn is_used() -> bool {
    IS_USED.load(Relaxed)
}

/// Takes whatever is missing, and says whether it could.
#[cold]
fn refill() -> bool {
    if BALLAST.load(Relaxed).is_null() {
        // SAFETY: any size may be asked for.
        BALLAST.store(unsafe { libc::malloc(BALLAST_BYTES) }, Relaxed);
    }
    let is_whole = !BALLAST.load(Relaxed).is_null()
        && (ADDRESS_COUNT.load(Relaxed) >= addresses_needed() || hold_addresses(addresses_needed()));
    IS_USED.store(!is_whole, Relaxed);
    is_whole
}

/// Whether an error is due, for a refusal or because the reserve cannot be had. It must then be raised.
pub fn is_short() -> bool {
    let is_short = is_used() && (IS_REFUSED.swap(false, Relaxed) || !refill());
    if is_short {
        // A block that catches the error goes on without that input.
        LARGEST_INPUT.store(0, Relaxed);
        free_ballast();
    }
    is_short
}

/// Whether memory has run out since this was last asked. A refusal that has stopped nothing is forgiven.
pub fn take_shortage() -> bool {
    IS_REFUSED.store(false, Relaxed);
    HAS_RUN_OUT.swap(false, Relaxed)
}

/// Lets go of the addresses that only the last transaction needed.
pub fn shrink() {
    LARGEST_INPUT.store(0, Relaxed);
    if ADDRESS_COUNT.load(Relaxed) > 2 * addresses_needed() && !hold_addresses(addresses_needed()) {
        IS_USED.store(true, Relaxed);
    }
}

/// Sees to it that there is ballast if there can be, and that the server frees it before any frame of ours gets its
/// error. It raises none itself.
#[inline]
pub fn watch() {
    unsafe extern "C-unwind" {
        fn geterrcode() -> i32;
    }
    unsafe extern "C-unwind" fn on_message(_argument: *mut c_void) {
        // SAFETY: the server calls this while it puts a message together.
        if unsafe { geterrcode() } == PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY as i32 {
            hold_addresses(0);
            free_ballast();
        }
    }
    static mut LAST: pg_sys::ErrorContextCallback =
        pg_sys::ErrorContextCallback { previous: null_mut(), callback: Some(on_message), arg: null_mut() };

    if is_used() && !IS_REFUSED.load(Relaxed) {
        refill();
    }
    // SAFETY: the stack is a list of live entries. Ours adds no context, and lasts as long as the process. It lies under
    // the others, so that it is still there for a function that has no guard of ours.
    unsafe {
        let mut link = &raw mut pg_sys::error_context_stack;
        while !(*link).is_null() && *link != &raw mut LAST {
            link = &raw mut (**link).previous;
        }
        *link = &raw mut LAST;
    }
}
