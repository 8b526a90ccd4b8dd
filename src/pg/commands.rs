//! The hook on commands: the statements that do not go through the executor.

use std::ffi::c_char;

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::boundary::guard;
use super::nodes;
use super::relayed::Relayed;
use super::utility::table;

static mut NEXT_HOOK: pg_sys::ProcessUtility_hook_type = None;
static mut SPARES_OWNER: fn(Oid) -> bool = |_| false;
static mut BEFORE: Option<fn(Relayed<'_>)> = None;

/// Before each command, once [`on_copy_from`] has set the hook. Citus has its own already, and so comes next.
pub fn on_command(handler: fn(Relayed<'_>)) {
    // SAFETY: a backend has one thread.
    unsafe { BEFORE = Some(handler) };
}

/// Asks `spares_owner` at each `COPY FROM` whether forced row security should leave the table's owner alone.
pub fn on_copy_from(spares_owner: fn(Oid) -> bool) {
    // SAFETY: a backend has one thread, and the library is loaded once.
    unsafe {
        (NEXT_HOOK, SPARES_OWNER) = (pg_sys::ProcessUtility_hook, spares_owner);
        pg_sys::ProcessUtility_hook = Some(process_utility);
    }
}

// It calls on without a guard, which would strip fields from the statement's errors. Nothing here needs dropping.
#[allow(clippy::too_many_arguments)]
unsafe extern "C-unwind" fn process_utility(
    statement: *mut pg_sys::PlannedStmt,
    text: *const c_char,
    is_read_only: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    receiver: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    unsafe extern "C-unwind" {
        fn standard_ProcessUtility(
            statement: *mut pg_sys::PlannedStmt,
            text: *const c_char,
            is_read_only: bool,
            context: pg_sys::ProcessUtilityContext::Type,
            parameters: pg_sys::ParamListInfo,
            environment: *mut pg_sys::QueryEnvironment,
            receiver: *mut pg_sys::DestReceiver,
            completion: *mut pg_sys::QueryCompletion,
        );
    }
    // SAFETY: the server passes a live statement. An error restores the security context, as it aborts.
    unsafe {
        if let Some(before) = BEFORE {
            guard(|| before(Relayed::new(&*statement, text, context)));
        }
        let copy = nodes::cast::<pg_sys::CopyStmt>((*statement).utilityStmt, NodeTag::T_CopyStmt);
        let is_spared =
            copy.is_some_and(|copy| (*copy).is_from && guard(|| SPARES_OWNER(table((*copy).relation))));
        let (mut role, mut security) = (Oid::INVALID, 0);
        if is_spared {
            pg_sys::GetUserIdAndSecContext(&mut role, &mut security);
            pg_sys::SetUserIdAndSecContext(role, security | pg_sys::SECURITY_NOFORCE_RLS as i32);
        }
        let next = NEXT_HOOK.unwrap_or(standard_ProcessUtility);
        next(statement, text, is_read_only, context, parameters, environment, receiver, completion);
        if is_spared {
            pg_sys::SetUserIdAndSecContext(role, security);
        }
    }
}
