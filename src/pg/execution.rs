//! A statement that the executor is running.

use pgrx::pg_sys::{self, Oid};

use super::plan_marks::Mark;
use super::statement::{self, TableUse};
use super::{nodes, subquery};

#[derive(Clone, Copy)]
pub struct Execution<'a>(pub(super) &'a pg_sys::QueryDesc);

impl<'a> Execution<'a> {
    /// # Safety
    /// The executor has started the query, and does not end it during `'a`.
    pub(super) unsafe fn new(query: *mut pg_sys::QueryDesc) -> Self {
        // SAFETY: the caller's promise.
        Self(unsafe { &*query })
    }

    fn plan(self) -> &'a pg_sys::PlannedStmt {
        // SAFETY: a query has a plan, which outlives it.
        unsafe { &*self.0.plannedstmt }
    }

    /// Whether it is only being explained.
    pub fn is_explained(self) -> bool {
        // SAFETY: a query that has started has a state.
        unsafe { (*self.0.estate).es_top_eflags as u32 & pg_sys::EXEC_FLAG_EXPLAIN_ONLY != 0 }
    }

    /// Whether it is part of another statement: a parallel worker's share, or a policy's subquery that we run.
    pub fn is_part(self) -> bool {
        // SAFETY: a receiver outlives its query's start.
        let is_workers = unsafe { self.0.dest.as_ref() }
            .is_some_and(|to| to.mydest == pg_sys::CommandDest::DestTupleQueue);
        is_workers || std::ptr::eq(self.0.sourceText, subquery::SOURCE.as_ptr())
    }

    pub fn is_parallel(self) -> bool {
        self.plan().parallelModeNeeded
    }

    /// The same from its start to its end, and different for any other that is running.
    pub fn id(self) -> usize {
        std::ptr::from_ref(self.0) as usize
    }

    /// Whether it is a foreign key's check or action. No other write defers its triggers. Every `SELECT` does, so for a
    /// check the planner's word is taken.
    pub fn is_foreign_keys_own(self) -> bool {
        // SAFETY: a query that has started has a state.
        let flags = unsafe { (*self.0.estate).es_top_eflags } as u32;
        super::role::is_owner_unforced()
            && if self.plan().commandType == pg_sys::CmdType::CMD_SELECT {
                !self.plan().rowMarks.is_null() && !self.has_mark(Mark::Open)
            } else {
                flags & pg_sys::EXEC_FLAG_SKIP_TRIGGERS != 0
            }
    }

    /// Whether it writes, or sends its rows to a new table, a materialized view or `COPY TO`.
    pub fn writes_or_copies(self) -> bool {
        use pg_sys::CommandDest::{DestCopyOut, DestIntoRel, DestTransientRel};
        // SAFETY: a query's receiver is NULL or live.
        let receiver = unsafe { self.0.dest.as_ref() }.map(|receiver| receiver.mydest);
        self.plan().commandType != pg_sys::CmdType::CMD_SELECT
            || self.plan().hasModifyingCTE
            || receiver
                .is_some_and(|receiver| [DestCopyOut, DestIntoRel, DestTransientRel].contains(&receiver))
    }

    pub fn has_mark(self, mark: Mark) -> bool {
        // SAFETY: the plan is live.
        unsafe { mark.is_in(self.plan().invalItems) }
    }

    /// The users' tables that it names, directly or through a view or a policy.
    pub fn tables(self) -> Vec<TableUse> {
        statement::tables(self.plan())
    }

    /// The users' relations that it reads, each with the role that it reads them as.
    pub fn tables_read(self) -> Vec<(Oid, Oid)> {
        // SAFETY: the list has items of this type, which last as long as the plan.
        unsafe {
            #[cfg(feature = "pg15")]
            let uses = nodes::items::<pg_sys::RangeTblEntry>(self.plan().rtable);
            #[cfg(not(feature = "pg15"))]
            let uses = nodes::items::<pg_sys::RTEPermissionInfo>(self.plan().permInfos);
            let reads = uses
                .into_iter()
                .map(|used| &*used)
                .filter(|used| used.requiredPerms & pg_sys::ACL_SELECT as pg_sys::AclMode != 0);
            reads
                .filter(|used| used.relid.to_u32() >= pg_sys::FirstNormalObjectId)
                .map(|used| (used.relid, used.checkAsUser))
                .collect()
        }
    }
}
