//! The process that the library runs in.

mod plans;

use std::ffi::c_char;

use pgrx::pg_sys;
pub use plans::{count_as_caller, replan_callers_later};

pub use super::allocator::may_stop;
use super::c_string;

pub fn is_parallel_worker() -> bool {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::ParallelWorkerNumber >= 0 }
}

pub fn in_parallel_mode() -> bool {
    // SAFETY: this reads the backend's own state.
    unsafe { pg_sys::IsInParallelMode() }
}

/// A number for this database that its physical copies share, and logical ones do not.
pub fn database_identity() -> i64 {
    // SAFETY: both are set before any library runs in a backend.
    unsafe { pg_sys::GetSystemIdentifier() as i64 ^ i64::from(pg_sys::MyDatabaseId.to_u32()) }
}

/// Whether `bytes` more of stack could be used within `max_stack_depth`.
#[inline(never)]
pub fn has_stack(bytes: usize) -> bool {
    const STEP: usize = 16 << 10;
    let frame = std::mem::MaybeUninit::<[u8; STEP]>::uninit();
    // SAFETY: this only measures the stack.
    let fits = !unsafe { pg_sys::stack_is_too_deep() } && (bytes <= STEP || has_stack(bytes - STEP));
    std::hint::black_box(&frame);
    fits
}

/// Raises the server's error if the stack is past `max_stack_depth`.
pub fn check_stack_depth() {
    // SAFETY: this only measures the stack.
    unsafe { pg_sys::check_stack_depth() }
}

/// Writes one line to the server log, and nothing to the client. The statement, which may hold a secret, is left out.
pub fn log(line: &str) {
    unsafe extern "C-unwind" {
        fn errstart(level: i32, domain: *const c_char) -> bool;
        fn errmsg_internal(format: *const c_char, ...) -> i32;
        fn errhidestmt(hide: bool) -> i32;
        fn errhidecontext(hide: bool) -> i32;
        fn errfinish(file: *const c_char, line: i32, function: *const c_char);
    }
    let line = c_string(line);
    let line = line.as_ptr();
    // SAFETY: these are the steps of ereport, and the format takes one C string.
    unsafe {
        pg_sys::ffi::pg_guard_ffi_boundary(|| {
            if errstart(pg_sys::LOG_SERVER_ONLY as i32, std::ptr::null()) {
                errmsg_internal(c"%s".as_ptr(), line);
                errhidestmt(true);
                errhidecontext(true);
                errfinish(c"chunk_clearance".as_ptr(), 0, c"log_reads".as_ptr());
            }
        });
    }
}
