//! What happens once for each statement that reads a protected table: `cc.require_identity` and `log_reads`.

use std::cell::Cell;
use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid, panic::pgrx_extern_c_guard};

use super::{CAN_READ, binding};
use crate::catalog::view::View;
use crate::pg::heap::Table;
use crate::pg::{self, nodes, role};
use crate::{error, identity, settings};

static mut NEXT_HOOK: pg_sys::ExecutorStart_hook_type = None;

thread_local! {
    static UNLOGGED: Cell<bool> = const { Cell::new(false) };
}

pub fn install_hook() {
    unsafe {
        NEXT_HOOK = pg_sys::ExecutorStart_hook;
        pg_sys::ExecutorStart_hook = Some(executor_start);
    }
}

/// Runs a query that is part of checking a row, and so no read of the user's.
pub fn unlogged<R>(work: impl FnOnce() -> R) -> R {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            UNLOGGED.set(self.0);
        }
    }
    let _restore = Restore(UNLOGGED.replace(true));
    work()
}

// Every statement passes through here. It calls on without pgrx's guard, which would strip fields from its errors.
unsafe extern "C-unwind" fn executor_start(query: *mut pg_sys::QueryDesc, flags: i32) {
    unsafe extern "C-unwind" {
        fn standard_ExecutorStart(query: *mut pg_sys::QueryDesc, flags: i32);
    }
    unsafe {
        NEXT_HOOK.unwrap_or(standard_ExecutorStart)(query, flags);
        if flags as u32 & pg_sys::EXEC_FLAG_EXPLAIN_ONLY == 0 && !pg::is_parallel_worker() && !UNLOGGED.get()
        {
            pgrx_extern_c_guard(|| note(&*(*query).plannedstmt));
        }
    }
}

fn note(statement: &pg_sys::PlannedStmt) {
    let mut tables = tables_read(statement);
    tables.retain(|(table, _)| is_protected(*table));
    // Foreign keys and the extension's own upkeep read as the table's owner, for nobody.
    if tables.is_empty() || unsafe { pg_sys::InNoForceRLSOperation() } {
        return;
    }
    let view = View::current();
    if settings::require_identity()
        && identity::current(&view).is_none()
        && tables.iter().any(|(table, as_role)| role::is_bound(*as_role, *table))
    {
        error::no_identity();
    }
    if view.directory.logs_reads() {
        let request = identity::current(&view).map(|identity| identity.request);
        let name = |id| view.directory.entity(id).map(|entity| entity.name.clone());
        let names: std::collections::BTreeSet<_> =
            tables.iter().map(|(table, _)| pg::qualified_name(*table)).collect();
        let line = serde_json::json!({
            "event": "cc.read",
            "user_id": request.as_ref().and_then(|request| name(request.user)),
            "key_name": request.as_ref().and_then(|request| name(request.key?)),
            "external_user": request.as_ref().and_then(|request| Some(request.external.clone()?.1)),
            "db_role": role::name(role::current()),
            "tables": names,
        });
        pg::log(&line.to_string());
    }
}

/// The relations that a statement reads, each with the role that it reads them as.
fn tables_read(statement: &pg_sys::PlannedStmt) -> Vec<(Oid, Oid)> {
    #[cfg(feature = "pg15")]
    let uses = unsafe { nodes::items::<pg_sys::RangeTblEntry>(statement.rtable) };
    #[cfg(not(feature = "pg15"))]
    let uses = unsafe { nodes::items::<pg_sys::RTEPermissionInfo>(statement.permInfos) };
    let reads = uses
        .into_iter()
        .map(|used| unsafe { &*used })
        .filter(|used| used.requiredPerms as u32 & pg_sys::ACL_SELECT != 0);
    reads
        .filter(|used| used.relid.to_u32() >= pg_sys::FirstNormalObjectId)
        .map(|used| (used.relid, used.checkAsUser))
        .collect()
}

fn is_protected(table: Oid) -> bool {
    let table = Table::open(table);
    unsafe {
        (*table.raw()).rd_rsdesc.as_ref().is_some_and(|security| {
            nodes::items::<pg_sys::RowSecurityPolicy>(security.policies).into_iter().any(|policy| {
                let calls = |symbol| {
                    nodes::contains((*policy).qual.cast(), |node| nodes::call_of(node, symbol).is_some())
                };
                calls(if CStr::from_ptr((*policy).policy_name) == binding::POLICY {
                    super::ALLOWS
                } else {
                    CAN_READ
                })
            })
        })
    }
}
