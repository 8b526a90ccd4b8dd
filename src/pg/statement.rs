//! What a statement does with tables, as it starts to run.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::boundary::guard;
use super::execution::Execution;
use super::heap::Table;
use super::{nodes, snapshot, string};

/// One mention of a table in a statement.
pub struct TableUse {
    pub table: Oid,
    /// The role whose rights apply, or `Oid::INVALID` for the current one.
    pub as_role: Oid,
    pub alias: String,
    /// False for the target of a plain `INSERT`.
    pub scans: bool,
    /// The numbers of the columns that are read. 0 is the whole row.
    pub columns: Vec<i32>,
}

pub struct Statement<'a>(&'a pg_sys::QueryDesc, &'a pg_sys::PlannedStmt);

impl<'a> Statement<'a> {
    pub fn of(execution: Execution<'a>) -> Self {
        // SAFETY: a query has a plan, which outlives it.
        Self(execution.0, unsafe { &*execution.0.plannedstmt })
    }

    /// The users' tables that it names, directly or through a view or a policy.
    pub fn tables(&self) -> Vec<TableUse> {
        // SAFETY: the plan is live, and its range table holds entries, each relation's with a name.
        let entries = unsafe { nodes::items::<pg_sys::RangeTblEntry>(self.1.rtable) };
        // SAFETY: as above, and an entry's `perminfoindex` is 0 or a position in `permInfos`.
        let read = |entry: *mut pg_sys::RangeTblEntry| unsafe {
            let entry = entry.as_ref().filter(|entry| entry.relid.to_u32() >= pg_sys::FirstNormalObjectId)?;
            #[cfg(feature = "pg15")]
            let rights = Some(entry).filter(|entry| entry.requiredPerms != 0)?;
            #[cfg(not(feature = "pg15"))]
            let rights = &**nodes::items::<pg_sys::RTEPermissionInfo>(self.1.permInfos)
                .get((entry.perminfoindex as usize).checked_sub(1)?)?;
            let next = |after: &i32| {
                Some(pg_sys::bms_next_member(rights.selectedCols, *after)).filter(|next| *next >= 0)
            };
            let members = std::iter::successors(next(&-1), next);
            let needs = |right: u32| rights.requiredPerms & pg_sys::AclMode::from(right) != 0;
            let (changes, inserts) =
                (needs(pg_sys::ACL_UPDATE | pg_sys::ACL_DELETE), needs(pg_sys::ACL_INSERT));
            Some(TableUse {
                table: entry.relid,
                as_role: rights.checkAsUser,
                alias: string((*entry.eref).aliasname),
                scans: !inserts || changes || self.1.commandType == pg_sys::CmdType::CMD_MERGE,
                columns: members.map(|member| member + pg_sys::FirstLowInvalidHeapAttributeNumber).collect(),
            })
        };
        entries.into_iter().filter_map(read).collect()
    }

    /// Whether it writes, or sends its rows to a new table, a materialized view or `COPY TO`.
    pub fn writes_or_copies(&self) -> bool {
        use pg_sys::CommandDest::{DestCopyOut, DestIntoRel, DestTransientRel};
        // SAFETY: a query's receiver is NULL or live.
        let receiver = unsafe { self.0.dest.as_ref() }.map(|receiver| receiver.mydest);
        self.1.commandType != pg_sys::CmdType::CMD_SELECT
            || self.1.hasModifyingCTE
            || receiver
                .is_some_and(|receiver| [DestCopyOut, DestIntoRel, DestTransientRel].contains(&receiver))
    }

    /// Whether the client sent it by itself: outside a transaction block, a function and a cursor.
    pub fn stands_alone(&self) -> bool {
        // SAFETY: the active portal is NULL or live. A client's own is unnamed, and not yet running as its query starts.
        unsafe {
            !super::transaction::is_block()
                && pg_sys::ActivePortal.as_ref().is_some_and(|portal| {
                    portal.status != pg_sys::PortalStatus::PORTAL_ACTIVE && *portal.name == 0
                })
        }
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

pub fn may_write() -> bool {
    // SAFETY: these read flags.
    unsafe { !pg_sys::XactReadOnly && !pg_sys::IsInParallelMode() }
}

/// A table, and its partitions and children at any depth.
pub fn family(table: Oid) -> Vec<Oid> {
    unsafe extern "C-unwind" {
        fn find_all_inheritors(
            parent: Oid,
            lock: pg_sys::LOCKMODE,
            parents: *mut *mut pg_sys::List,
        ) -> *mut pg_sys::List;
    }
    // SAFETY: the result is a list of oids that starts with the table, so it is never empty.
    unsafe {
        let lock = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
        let list = &*pg_sys::ffi::pg_guard_ffi_boundary(|| find_all_inheritors(table, lock, null_mut()));
        std::slice::from_raw_parts(list.elements, list.length as usize)
            .iter()
            .map(|cell| cell.oid_value)
            .collect()
    }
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
