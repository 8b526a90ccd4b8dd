//! Wrappers around the server's C interface. Nothing here knows the access model.

pub mod allocator;
pub mod call;
pub mod datum;
pub mod expr;
pub mod extension;
mod grants;
pub mod heap;
pub mod nodes;
pub mod role;
pub mod row_security;
pub mod rows;
pub mod snapshot;
pub mod spi;
pub mod symbol;
pub mod system;

use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys;

/// Text from the server, which never holds a NUL, as a C string.
pub fn c_string(text: &str) -> CString {
    CString::new(text).unwrap_or_default()
}

/// # Safety
/// `text` is NULL or a C string.
pub unsafe fn string(text: *const c_char) -> String {
    if text.is_null() {
        String::new()
    } else {
        unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned()
    }
}

pub fn quote_identifier(name: &str) -> String {
    unsafe { string(pg_sys::quote_identifier(c_string(name).as_ptr())) }
}

pub fn quote_literal(text: &str) -> String {
    unsafe { string(pg_sys::quote_literal_cstr(c_string(text).as_ptr())) }
}

pub fn relation_name(relation: pg_sys::Oid) -> String {
    unsafe { string(pg_sys::get_rel_name(relation)) }
}

pub fn relation_named(name: &str) -> pg_sys::Oid {
    let regclass = unsafe {
        pg_sys::OidInputFunctionCall(
            pg_sys::F_REGCLASSIN.into(),
            c_string(name).as_ptr().cast_mut(),
            pg_sys::Oid::INVALID,
            -1,
        )
    };
    (regclass.value() as u32).into()
}

/// A relation's name with its schema, quoted for SQL.
pub fn qualified_name(relation: pg_sys::Oid) -> String {
    let schema = unsafe { string(pg_sys::get_namespace_name(pg_sys::get_rel_namespace(relation))) };
    format!("{}.{}", quote_identifier(&schema), quote_identifier(&relation_name(relation)))
}

/// The value of a setting, if the server knows it.
pub fn setting(name: &CStr) -> Option<String> {
    let value = unsafe { pg_sys::GetConfigOption(name.as_ptr(), true, false) };
    (!value.is_null()).then(|| unsafe { string(value) })
}

/// Runs `work` with some settings changed, then restores them and any that it set. So does an error, as it aborts the (sub)transaction.
pub fn with_settings<R>(settings: &[(&CStr, String)], work: impl FnOnce() -> R) -> R {
    let level = unsafe { pg_sys::NewGUCNestLevel() };
    for (name, value) in settings {
        set(name, value, pg_sys::GucAction::GUC_ACTION_SAVE);
    }
    let result = work();
    unsafe { pg_sys::AtEOXact_GUC(false, level) };
    result
}

/// Changes a setting with the extension's authority.
pub fn set(name: &CStr, value: &str, action: pg_sys::GucAction::Type) {
    let (context, source) = (pg_sys::GucContext::PGC_SUSET, pg_sys::GucSource::PGC_S_SESSION);
    unsafe {
        pg_sys::set_config_option(
            name.as_ptr(),
            c_string(value).as_ptr(),
            context,
            source,
            action,
            true,
            0,
            false,
        )
    };
}

pub fn is_parallel_worker() -> bool {
    unsafe { pg_sys::ParallelWorkerNumber >= 0 }
}

pub fn in_parallel_mode() -> bool {
    unsafe { pg_sys::IsInParallelMode() }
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
