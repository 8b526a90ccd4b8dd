//! A function that hands its call on to another.

use std::cell::UnsafeCell;

use pgrx::pg_sys::{self, Datum, FmgrInfo, FunctionCallInfo};

use super::boundary::{self, require};
use super::call::{Call, FromCall};
use super::function::Function;

/// Exports `$symbol`, which runs `$before`, calls the function that it gives, and runs `$after` unless that fails.
macro_rules! export_forwarding {
    ($symbol:ident, $info:ident, $before:path, $after:path) => {
        $crate::pg::call::export!(@info $info);

        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $symbol(fcinfo: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {
            // SAFETY: the server is calling, and this function has only ever had this body.
            unsafe { $crate::pg::forward::run(&fcinfo, $before, $after) }
        }
    };
}
pub(crate) use export_forwarding;

/// A function that can stand in for the one being called, at one place in a plan.
pub struct Callee {
    caller: *mut FmgrInfo,
    function: UnsafeCell<FmgrInfo>,
}

impl<S> Call<'_, S> {
    pub fn function(self) -> Function {
        // SAFETY: the call is in progress.
        Function(unsafe { (*(*self.raw()).flinfo).fn_oid })
    }

    /// `function` must take and return the same types as the one being called.
    pub fn callee(self, function: Function) -> Callee {
        require(
            function.signature() == self.function().signature(),
            "a call is handed on to a function of other types",
        );
        let mut info = FmgrInfo::default();
        // SAFETY: the call is in progress. What is made in its `fn_mcxt` is used only through that same caller.
        unsafe {
            let caller = (*self.raw()).flinfo;
            pg_sys::fmgr_info_cxt(function.0, &mut info, (*caller).fn_mcxt);
            require(
                info.fn_retset == (*caller).fn_retset,
                "a call is handed on to a function of other types",
            );
            info.fn_expr = (*caller).fn_expr;
            Callee { caller, function: info.into() }
        }
    }
}

/// # Safety
/// As for [`super::call::run`].
pub unsafe fn run<'a, S: 'static>(
    fcinfo: &'a FunctionCallInfo,
    before: fn(Call<'a, S>) -> &'a Callee,
    after: fn(),
) -> Datum {
    // SAFETY: the caller's promise. The callee has this call's types. It runs with no guard, so that its errors
    // stay whole, and nothing here needs dropping.
    unsafe {
        let own = (**fcinfo).flinfo;
        let target = boundary::guard(|| {
            let callee = before(Call::from_call(fcinfo));
            require(callee.caller == own, "a callee belongs to another call");
            callee.function.get()
        });
        (**fcinfo).flinfo = target;
        let result = (*target).fn_addr.map_or(Datum::null(), |function| function(*fcinfo));
        (**fcinfo).flinfo = own;
        boundary::guard(after);
        result
    }
}
