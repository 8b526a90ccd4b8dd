//! Knows a function by its link symbol, which survives a rename and which only a superuser can give.

use std::cell::Cell;

use pgrx::pg_sys::{self, Datum, Oid};

use super::datum;

const FUNCTIONS: i32 = pg_sys::SysCacheIdentifier::PROCOID as i32;
const C_LANGUAGE: u32 = 13;

thread_local! {
    /// The last match. A query on a protected table asks about the same function several times.
    static LAST: Cell<Option<(Oid, &'static str)>> = const { Cell::new(None) };
}

pub fn install_hook() {
    unsafe extern "C-unwind" fn forget(_argument: Datum, _cache: i32, _hash: u32) {
        LAST.set(None);
    }
    unsafe { pg_sys::CacheRegisterSyscacheCallback(FUNCTIONS, Some(forget), Datum::null()) };
}

/// Whether `function` is written in C with this link symbol.
#[inline]
pub fn has_symbol(function: Oid, symbol: &'static str) -> bool {
    function.to_u32() >= pg_sys::FirstNormalObjectId
        && (LAST.get() == Some((function, symbol)) || look_up(function, symbol))
}

#[inline(never)]
fn look_up(function: Oid, symbol: &'static str) -> bool {
    unsafe {
        let tuple = pg_sys::SearchSysCache1(FUNCTIONS, function.into());
        if tuple.is_null() {
            return false;
        }
        let column = |number: u32| pg_sys::SysCacheGetAttr(FUNCTIONS, tuple, number as i16, &mut false);
        let matches = column(pg_sys::Anum_pg_proc_prolang).value() as u32 == C_LANGUAGE
            && datum::bytes(column(pg_sys::Anum_pg_proc_prosrc)) == symbol.as_bytes();
        pg_sys::ReleaseSysCache(tuple);
        if matches {
            LAST.set(Some((function, symbol)));
        }
        matches
    }
}
