//! Wrappers around the server's C interface. Nothing here knows the access model.
//!
//! This is the only place for `unsafe`. What is public can be used in any way without breaking memory: lifetimes say
//! how long the server's data lasts, and types that the compiler cannot check are checked as the code runs.

#![allow(unsafe_code)]

pub mod access_method;
pub mod allocator;
pub mod array;
#[cfg(target_os = "linux")]
mod blocks;
mod boundary;
pub mod call;
pub mod citus;
pub mod columns;
pub mod commands;
pub mod commit;
mod conflict;
pub mod copy;
pub mod cursor;
mod datum;
pub mod ddl;
pub mod definers;
pub mod execution;
pub mod expr;
pub mod extension;
mod fallible;
pub mod forward;
pub mod function;
mod grants;
pub mod heap;
pub mod hooks;
pub mod impose;
pub mod index;
pub mod lift;
pub mod memory;
mod names;
mod nodes;
mod once;
pub mod overload;
pub mod parameters;
pub mod plan_marks;
pub mod planner;
pub mod prefetch;
pub mod ranked_scan;
mod record;
pub mod relayed;
pub mod restore;
pub mod role;
pub mod row_security;
pub mod rows;
pub mod scanned;
mod session;
pub mod settings;
pub mod simd;
pub mod sizes;
pub mod snapshot;
pub mod sort;
pub mod spi;
pub mod statement;
pub mod statistics;
pub mod subquery;
pub mod system;
pub mod text_search;
pub mod timescale;
pub mod transaction;
pub mod trigger;
pub mod tuple;
pub mod utility;
pub mod value;
pub mod vector;

use std::ffi::{CStr, CString, c_char};

pub use names::*;
pub use session::*;
pub use settings::{setting, with_settings};

/// Text from the server, which never holds a NUL, as a C string.
fn c_string(text: &str) -> CString {
    CString::new(text).unwrap_or_default()
}

/// # Safety
/// `text` is NULL or a C string.
unsafe fn string(text: *const c_char) -> String {
    if text.is_null() {
        String::new()
    } else {
        // SAFETY: the caller's promise.
        unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned()
    }
}
