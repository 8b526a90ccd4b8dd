//! What a statement does with tables, as it starts to run.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::boundary::guard;
use super::heap::Table;
use super::{nodes, snapshot};

/// One mention of a table in a statement.
pub struct TableUse {
    pub table: Oid,
    /// The role whose rights apply, or `Oid::INVALID` for the current one.
    pub as_role: Oid,
    /// Whether a policy reads it, and not the statement itself.
    pub is_policys: bool,
    /// False for the target of a plain `INSERT`.
    pub scans: bool,
    pub inserts: bool,
    /// Also true for a table whose rows it only locks.
    pub updates: bool,
}

/// The users' tables that a plan names, directly or through a view or a policy.
pub(super) fn tables(plan: &pg_sys::PlannedStmt) -> Vec<TableUse> {
    // SAFETY: the plan is live, and its range table holds entries. An entry's `perminfoindex` is 0 or a position in `permInfos`.
    unsafe {
        let read = |entry: *mut pg_sys::RangeTblEntry| {
            let entry = entry.as_ref().filter(|entry| entry.relid.to_u32() >= pg_sys::FirstNormalObjectId)?;
            // Such an entry is the EXCLUDED of an upsert.
            (entry.relkind as u8 != pg_sys::RELKIND_COMPOSITE_TYPE).then_some(())?;
            #[cfg(feature = "pg15")]
            let rights = Some(entry).filter(|entry| entry.requiredPerms != 0)?;
            #[cfg(not(feature = "pg15"))]
            let rights = &*nodes::iter::<pg_sys::RTEPermissionInfo>(plan.permInfos)
                .nth((entry.perminfoindex as usize).checked_sub(1)?)?;
            let needs = |right: u32| rights.requiredPerms & pg_sys::AclMode::from(right) != 0;
            let (changes, inserts) =
                (needs(pg_sys::ACL_UPDATE | pg_sys::ACL_DELETE), needs(pg_sys::ACL_INSERT));
            Some(TableUse {
                table: entry.relid,
                as_role: rights.checkAsUser,
                is_policys: !entry.inFromCl && needs(pg_sys::ACL_SELECT) && !changes && !inserts,
                scans: !inserts || changes || plan.commandType == pg_sys::CmdType::CMD_MERGE,
                inserts,
                updates: needs(pg_sys::ACL_UPDATE),
            })
        };
        nodes::iter(plan.rtable).filter_map(read).collect()
    }
}

/// Whether this runs as a table's owner within a security-restricted operation, as the extension's own DDL does.
pub fn is_restricted_upkeep() -> bool {
    // SAFETY: this reads a flag.
    super::role::is_owner_unforced() && unsafe { pg_sys::InSecurityRestrictedOperation() }
}

/// When the client's current message arrived.
pub fn started_at() -> i64 {
    // SAFETY: this reads a variable.
    unsafe { pg_sys::GetCurrentStatementStartTimestamp() }
}

/// Whether a function or a block is running, and not merely the client's own statement.
pub fn is_nested() -> bool {
    depth() > 0
}

/// Where a command runs, to tell its own queries from those of the functions that it calls.
pub struct Site {
    depth: usize,
    snapshot: usize,
}

impl Site {
    pub fn here() -> Self {
        // SAFETY: there is an active snapshot.
        let snapshot = unsafe { pg_sys::ActiveSnapshotSet().then(|| pg_sys::GetActiveSnapshot().addr()) };
        Self { depth: depth(), snapshot: snapshot.unwrap_or_default() }
    }

    /// Whether a query is being planned or run right below it, under a snapshot of its own. A procedural language
    /// adds a level, and a built-in function that is given a query takes no snapshot.
    pub fn runs_query(&self) -> bool {
        let here = Self::here();
        here.depth == self.depth + 1 && here.snapshot != self.snapshot
    }
}

/// How many functions, blocks and queries of theirs are running.
fn depth() -> usize {
    unsafe extern "C-unwind" {
        /// It describes the parameters of the client's statement.
        fn ParamsErrorCallback(argument: *mut std::ffi::c_void);
    }
    let of_client: unsafe extern "C-unwind" fn(*mut std::ffi::c_void) = ParamsErrorCallback;
    // SAFETY: each level is NULL, or lies in a frame that is still running.
    let levels = unsafe {
        std::iter::successors(pg_sys::error_context_stack.as_ref(), |level| level.previous.as_ref())
    };
    // The allocator's own level describes nothing.
    levels
        .filter(|level| !level.arg.is_null())
        .filter(|level| level.callback.is_some_and(|callback| !std::ptr::fn_addr_eq(callback, of_client)))
        .count()
}

pub fn may_write() -> bool {
    // SAFETY: these read flags.
    unsafe { !pg_sys::XactReadOnly && !pg_sys::IsInParallelMode() }
}

/// Whether a table itself stores a row that the active snapshot sees, whatever its policies say.
pub fn has_rows(table: Oid) -> bool {
    let table = Table::open(table);
    // SAFETY: the table is open and has storage, and the scan and the slot end before it closes.
    table.class().relkind as u8 == pg_sys::RELKIND_RELATION
        && unsafe {
            let scan = pg_sys::table_beginscan(table.raw(), snapshot::active(), 0, null_mut());
            let slot = pg_sys::table_slot_create(table.raw(), null_mut());
            let found =
                pg_sys::table_scan_getnextslot(scan, pg_sys::ScanDirection::ForwardScanDirection, slot);
            pg_sys::ExecDropSingleTupleTableSlot(slot);
            pg_sys::table_endscan(scan);
            found
        }
}

/// Calls `handler` when a transaction has been rolled back.
pub fn on_abort(handler: fn()) {
    unsafe extern "C-unwind" fn callback(event: pg_sys::XactEvent::Type, handler: *mut std::ffi::c_void) {
        if event == pg_sys::XactEvent::XACT_EVENT_ABORT {
            // SAFETY: the server is calling, with the argument that was registered below.
            unsafe { guard(std::mem::transmute::<*mut std::ffi::c_void, fn()>(handler)) };
        }
    }
    // SAFETY: the callback and the handler live as long as the process.
    unsafe { pg_sys::RegisterXactCallback(Some(callback), handler as *mut std::ffi::c_void) };
}
