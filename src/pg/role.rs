//! Database roles.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid};

pub fn current() -> Oid {
    unsafe { pg_sys::GetUserId() }
}

/// The role that issued the statement, outside any `SECURITY DEFINER` function.
pub fn outer() -> Oid {
    unsafe { pg_sys::GetOuterUserId() }
}

/// The roles that this connection logged in as: one, or two after a superuser's `SET SESSION AUTHORIZATION`.
pub fn logins() -> impl Iterator<Item = Oid> {
    let (first, second) = unsafe { (pg_sys::GetAuthenticatedUserId(), pg_sys::GetSessionUserId()) };
    [Some(first), (second != first).then_some(second)].into_iter().flatten()
}

pub fn name(role: Oid) -> String {
    unsafe { super::string(pg_sys::GetUserNameFromId(role, true)) }
}

/// A superuser counts as a member of every role.
pub fn is_member(role: Oid, of: &CStr) -> bool {
    unsafe { pg_sys::is_member_of_role(role, pg_sys::get_role_oid(of.as_ptr(), true)) }
}

pub fn bypasses_row_security(role: Oid) -> bool {
    unsafe { pg_sys::has_bypassrls_privilege(role) }
}

/// Whether row security applies to `role` on a table. `Oid::INVALID` is the current role.
pub fn is_bound(role: Oid, table: Oid) -> bool {
    unsafe { pg_sys::check_enable_rls(table, role, true) == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32 }
}

/// Runs `work` as `role`, with further `SECURITY_*` flags. An error switches back too, as it aborts the (sub)transaction.
pub fn run_as<R>(role: Oid, flags: u32, work: impl FnOnce() -> R) -> R {
    let (mut outer, mut context) = (Oid::INVALID, 0);
    unsafe {
        pg_sys::GetUserIdAndSecContext(&mut outer, &mut context);
        pg_sys::SetUserIdAndSecContext(role, context | (pg_sys::SECURITY_LOCAL_USERID_CHANGE | flags) as i32);
    }
    let result = work();
    unsafe { pg_sys::SetUserIdAndSecContext(outer, context) };
    result
}
