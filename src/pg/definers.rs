//! Which `SECURITY DEFINER` function is running.

use std::cell::RefCell;

use pgrx::pg_catalog::pg_proc::PgProc;
use pgrx::pg_sys::{self, Datum, FmgrHookEventType, FmgrInfo, Oid};

use super::hooks::Chain;

type FunctionHook = unsafe extern "C-unwind" fn(FmgrHookEventType::Type, *mut FmgrInfo, *mut Datum);

thread_local! {
    static CALLS: Chain<(), FunctionHook> = const { Chain::new() };
    static RUNNING: RefCell<Vec<Oid>> = const { RefCell::new(Vec::new()) };
}

/// The server tells this hook of every function that is `SECURITY DEFINER` or has a `SET` clause, however it ends.
pub fn install_hook() {
    unsafe extern "C-unwind" fn hook(event: FmgrHookEventType::Type, call: *mut FmgrInfo, state: *mut Datum) {
        // SAFETY: the server's arguments are live, and are passed on.
        unsafe {
            if let Some(next) = Chain::next(&CALLS) {
                next(event, call, state);
            }
            RUNNING.with_borrow_mut(|running| match event {
                FmgrHookEventType::FHET_START => running.push((*call).fn_oid),
                _ => drop(running.pop()),
            });
        }
    }
    // SAFETY: a backend has one thread.
    Chain::join(&CALLS, (), || unsafe { (&raw mut pg_sys::fmgr_hook).replace(Some(hook)) });
}

/// How many there are of [`running`].
pub fn depth() -> usize {
    RUNNING.with_borrow(Vec::len)
}

/// Whether one that has begun since that depth lends its owner's rights.
pub fn any_since(depth: usize) -> bool {
    running().into_iter().skip(depth).any(|function| PgProc::new(function).is_none_or(|it| it.prosecdef()))
}

/// Those that have begun since the library was loaded, and not yet ended.
pub fn running() -> Vec<Oid> {
    RUNNING.with_borrow(Clone::clone)
}
