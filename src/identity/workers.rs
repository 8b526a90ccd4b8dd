//! Carries the identity to parallel workers, which inherit settings and no other memory.
//!
//! The leader writes `cc.identity` just before each parallel plan runs, and never reads it. So whatever
//! `RESET` or a rollback does to the setting in between has no effect, and nobody else may set it.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_void};
use std::rc::Rc;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, panic::pgrx_extern_c_guard};

use crate::catalog::reader::Request;
use crate::pg;

const NAME: &CStr = c"cc.identity";

static mut VALUE: *mut c_char = std::ptr::null_mut();
static mut NEXT_HOOK: pg_sys::ExecutorRun_hook_type = None;

thread_local! {
    static PUBLISHING: Cell<bool> = const { Cell::new(false) };
    static INHERITED: Option<Rc<Request>> = serde_json::from_str(&unsafe { pg::string(VALUE) }).ok().map(Rc::new);
}

pub fn define_setting() {
    let flags = pg_sys::GUC_NO_SHOW_ALL
        | pg_sys::GUC_NO_RESET_ALL
        | pg_sys::GUC_NOT_IN_SAMPLE
        | pg_sys::GUC_DISALLOW_IN_FILE
        | pg_sys::GUC_SUPERUSER_ONLY;
    unsafe {
        pg_sys::DefineCustomStringVariable(
            NAME.as_ptr(),
            c"Internal: passes the identity to parallel workers.".as_ptr(),
            std::ptr::null(),
            &raw mut VALUE,
            c"".as_ptr(),
            pg_sys::GucContext::PGC_SUSET,
            flags as i32,
            Some(check),
            None,
            None,
        );
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn check(
    value: *mut *mut c_char,
    _extra: *mut *mut c_void,
    _source: pg_sys::GucSource::Type,
) -> bool {
    unsafe { (*value).is_null() || **value == 0 || PUBLISHING.take() || pg_sys::InitializingParallelWorker }
}

pub(super) fn inherited() -> Option<Rc<Request>> {
    INHERITED.with(Clone::clone)
}

fn publish() {
    let request = super::sealed().and_then(|request| serde_json::to_string(&*request).ok());
    PUBLISHING.set(request.is_some());
    pg::set(NAME, &request.unwrap_or_default(), pg_sys::GucAction::GUC_ACTION_LOCAL);
}

pub(super) fn install_hook() {
    unsafe {
        NEXT_HOOK = pg_sys::ExecutorRun_hook;
        pg_sys::ExecutorRun_hook = Some(executor_run);
    }
}

// Every statement passes through here. It calls on without pgrx's guard, which would strip fields from its errors.
unsafe extern "C-unwind" fn executor_run(
    query: *mut pg_sys::QueryDesc,
    direction: pg_sys::ScanDirection::Type,
    count: u64,
    #[cfg(not(feature = "pg18"))] once: bool,
) {
    unsafe extern "C-unwind" {
        fn standard_ExecutorRun(
            query: *mut pg_sys::QueryDesc,
            direction: pg_sys::ScanDirection::Type,
            count: u64,
            #[cfg(not(feature = "pg18"))] once: bool,
        );
    }
    unsafe {
        if (*(*query).plannedstmt).parallelModeNeeded {
            pgrx_extern_c_guard(|| (!pg::in_parallel_mode()).then(publish));
        }
        NEXT_HOOK.unwrap_or(standard_ExecutorRun)(
            query,
            direction,
            count,
            #[cfg(not(feature = "pg18"))]
            once,
        );
    }
}
