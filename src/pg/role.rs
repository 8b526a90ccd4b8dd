//! Database roles.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid};

use super::boundary::state;

pub fn current() -> Oid {
    state::GetUserId()
}

/// The role that issued the statement, outside any `SECURITY DEFINER` function.
pub fn outer() -> Oid {
    // SAFETY: this reads the backend's own state.
    unsafe { pg_sys::GetOuterUserId() }
}

/// The roles that this connection logged in as: one, or two after a superuser's `SET SESSION AUTHORIZATION`.
pub fn logins() -> impl Iterator<Item = Oid> {
    // SAFETY: this reads the backend's own state.
    let (first, second) = unsafe { (pg_sys::GetAuthenticatedUserId(), pg_sys::GetSessionUserId()) };
    [Some(first), (second != first).then_some(second)].into_iter().flatten()
}

pub fn name(role: Oid) -> String {
    // SAFETY: the server gives NULL or a C string.
    unsafe { super::string(pg_sys::GetUserNameFromId(role, true)) }
}

/// A superuser counts as a member of every role.
pub fn is_member(role: Oid, of: &CStr) -> bool {
    // SAFETY: lookups by name and number, which may find nothing.
    unsafe { pg_sys::is_member_of_role(role, pg_sys::get_role_oid(of.as_ptr(), true)) }
}

pub fn bypasses_row_security(role: Oid) -> bool {
    // SAFETY: a lookup by number, which may find nothing.
    unsafe { pg_sys::has_bypassrls_privilege(role) }
}

/// Whether row security applies to `role` on a table. `Oid::INVALID` is the current role.
pub fn is_bound(role: Oid, table: Oid) -> bool {
    // SAFETY: a lookup by number, which may find nothing.
    unsafe { pg_sys::check_enable_rls(table, role, true) == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32 }
}

/// Whether a foreign key's action, or [`run_as`], has lifted forced row security from a table's owner.
pub fn is_owner_unforced() -> bool {
    state::InNoForceRLSOperation()
}

/// Whether the current role may select every column of a table.
pub fn may_select(table: Oid) -> bool {
    has_privilege(table, pg_sys::ACL_SELECT)
}

/// Whether the current role has the privilege REFERENCES on a table.
pub fn may_reference(table: Oid) -> bool {
    has_privilege(table, pg_sys::ACL_REFERENCES)
}

fn has_privilege(table: Oid, privilege: u32) -> bool {
    let privilege = pg_sys::AclMode::from(privilege);
    // SAFETY: a lookup by number, which raises an error if it finds nothing.
    unsafe { pg_sys::pg_class_aclcheck(table, current(), privilege) == pg_sys::AclResult::ACLCHECK_OK }
}

/// Runs `work` as `role`, with further `SECURITY_*` flags. An error switches back too, as it aborts the (sub)transaction.
pub fn run_as<R>(role: Oid, flags: u32, work: impl FnOnce() -> R) -> R {
    let (mut outer, mut context) = (Oid::INVALID, 0);
    // SAFETY: they are put back below, or by the abort.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&mut outer, &mut context);
        pg_sys::SetUserIdAndSecContext(role, context | (pg_sys::SECURITY_LOCAL_USERID_CHANGE | flags) as i32);
    }
    let result = work();
    // SAFETY: these are the values saved above.
    unsafe { pg_sys::SetUserIdAndSecContext(outer, context) };
    result
}
