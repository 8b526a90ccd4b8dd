//! The way into every function that `cc.publish` makes public.
//!
//! It refuses NULL for an argument that needs a value, notes the calling role, and calls the function of the same
//! name in schema `cc`, which runs with the extension's rights and which nobody may call directly.

use pgrx::pg_sys::{self, Datum, FmgrInfo, FunctionCallInfo, Node, NodeTag, panic::pgrx_extern_c_guard};

use crate::error;
use crate::identity::caller;
use crate::pg::call::Call;
use crate::pg::{self, nodes};

struct Target {
    function: FmgrInfo,
    /// For each argument that cannot be NULL, its position and name.
    required: Vec<(usize, String)>,
}

#[unsafe(no_mangle)]
pub extern "C" fn pg_finfo_cc_gateway() -> &'static pg_sys::Pg_finfo_record {
    &pg_sys::Pg_finfo_record { api_version: 1 }
}

// The target is called without pgrx's guard, which would strip fields from its errors. Nothing here needs dropping.
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn cc_gateway(fcinfo: FunctionCallInfo) -> Datum {
    unsafe {
        let (own, target) = ((*fcinfo).flinfo, pgrx_extern_c_guard(|| enter(Call::new(fcinfo))));
        (*fcinfo).flinfo = target;
        let result = (*target).fn_addr.map_or(Datum::null(), |function| function(fcinfo));
        (*fcinfo).flinfo = own;
        caller::leave();
        result
    }
}

unsafe fn enter(call: Call) -> *mut FmgrInfo {
    pg::extension::require_current();
    let target = unsafe { call.state(|| Target::of(&*(*call.raw()).flinfo)) };
    if let Some((_, name)) = target.required.iter().find(|(position, _)| call.argument(*position).is_none()) {
        error::null_argument(name);
    }
    caller::enter();
    &raw mut target.function
}

impl Target {
    unsafe fn of(public: &FmgrInfo) -> Self {
        unsafe {
            let (mut types, mut names, mut modes) =
                (std::ptr::null_mut(), std::ptr::null_mut(), std::ptr::null_mut());
            let (cache, count) = (pg_sys::SysCacheIdentifier::PROCOID as i32, public.fn_nargs as usize);
            let tuple = pg_sys::SearchSysCache1(cache, public.fn_oid.into());
            pg_sys::get_func_arg_info(tuple, &mut types, &mut names, &mut modes);
            let mut is_null = false;
            let defaults = pg_sys::SysCacheGetAttr(
                cache,
                tuple,
                pg_sys::Anum_pg_proc_proargdefaults as i16,
                &mut is_null,
            );
            let defaults: Vec<*mut Node> = if is_null {
                Vec::new()
            } else {
                nodes::items(pg_sys::stringToNode(pg_sys::text_to_cstring(defaults.cast_mut_ptr())).cast())
            };
            pg_sys::ReleaseSysCache(tuple);

            let defaults_to_null = |position: usize| {
                let default = (position + defaults.len())
                    .checked_sub(count)
                    .and_then(|position| defaults.get(position));
                default
                    .and_then(|node| nodes::cast::<pg_sys::Const>(*node, NodeTag::T_Const))
                    .is_some_and(|value| (*value).constisnull)
            };
            let required = (0..count).filter(|position| !defaults_to_null(*position));
            let required = required.map(|position| (position, pg::string(*names.add(position)))).collect();

            let name = pg::string(pg_sys::get_func_name(public.fn_oid));
            let mut function = FmgrInfo::default();
            let private = nodes::private_function(&name, std::slice::from_raw_parts(types, count));
            pg_sys::fmgr_info_cxt(private, &mut function, public.fn_mcxt);
            function.fn_expr = public.fn_expr;
            Self { function, required }
        }
    }
}
