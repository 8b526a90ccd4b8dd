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

pub fn is_superuser(role: Oid) -> bool {
    // SAFETY: a lookup by number, which may find nothing.
    unsafe { pg_sys::superuser_arg(role) }
}

/// Whether a table's own privileges name this role, and not merely one that it is a member of.
pub fn is_grantee(role: Oid, table: Oid) -> bool {
    let cache = pg_sys::SysCacheIdentifier::RELOID as i32;
    let (mut is_null, mut roles) = (true, std::ptr::null_mut());
    // SAFETY: the row is held while its column relacl is read, and the server gives an array of that many roles.
    unsafe {
        let Some(row) = pg_sys::SearchSysCache1(cache, table.into()).as_mut() else { return false };
        let grants = pg_sys::SysCacheGetAttr(cache, row, pg_sys::Anum_pg_class_relacl as i16, &mut is_null);
        let count = if is_null {
            0
        } else {
            pg_sys::aclmembers(pg_sys::pg_detoast_datum(grants.cast_mut_ptr()).cast(), &mut roles)
        };
        pg_sys::ReleaseSysCache(row);
        (0..count as usize).any(|position| *roles.add(position) == role)
    }
}

/// Calls `handler` when a role, a membership or a table may have changed. It may only forget things.
pub fn on_change(handler: fn()) {
    extern "C-unwind" fn callback(handler: pg_sys::Datum, _cache: i32, _hash: u32) {
        // SAFETY: the argument is the function that was registered below.
        unsafe { std::mem::transmute::<usize, fn()>(handler.value())() };
    }
    use pg_sys::SysCacheIdentifier::{AUTHMEMROLEMEM, AUTHOID, RELOID};
    for cache in [AUTHOID, AUTHMEMROLEMEM, RELOID] {
        // SAFETY: the callback and the handler live as long as the process.
        unsafe {
            pg_sys::CacheRegisterSyscacheCallback(cache as i32, Some(callback), (handler as usize).into())
        };
    }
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

/// Whether row security is enabled on a table. It takes no lock.
pub fn has_row_security(table: Oid) -> bool {
    // SAFETY: a lookup by number, which may find nothing.
    unsafe {
        pg_sys::check_enable_rls(table, Oid::INVALID, true) != pg_sys::CheckEnableRlsResult::RLS_NONE as i32
    }
}

/// Whether a foreign key's action, or [`run_as`], has lifted forced row security from a table's owner.
pub fn is_owner_unforced() -> bool {
    state::InNoForceRLSOperation()
}

/// Whether the current role may select every column of a table.
pub fn may_select(table: Oid) -> bool {
    has_privilege(table, pg_sys::ACL_SELECT)
}

/// Whether the current role may insert into every column of a table.
pub fn may_insert(table: Oid) -> bool {
    has_privilege(table, pg_sys::ACL_INSERT)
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
