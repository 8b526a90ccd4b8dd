//! Errors on their way between the server's frames and ours.
//!
//! pgrx turns a server error into a panic, and raises a new one from it. That loses any SQLSTATE that pgrx does not
//! know, and fields such as the constraint's name. So whatever may run a user's code is called through [`intact`],
//! which leaves the error where it is while our frames unwind, and [`guard`] then lets it go on.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pgrx::pg_sys::{self, panic::ErrorReport, panic::pgrx_extern_c_guard};

/// The server's functions that may run a user's code, without pgrx's wrappers. Call them through [`intact`].
///
/// Those that read the catalog are here too, since each use of a wrapper inlines some 2 kB of code.
pub(super) mod raw {
    use std::ffi::{c_char, c_long};

    use pgrx::pg_sys::*;

    unsafe extern "C-unwind" {
        pub fn pg_re_throw() -> !;
        pub fn ReThrowError(error: *mut ErrorData) -> !;
        pub fn transformExpr(state: *mut ParseState, node: *mut Node, kind: ParseExprKind::Type)
        -> *mut Node;
        pub fn expression_planner(node: *mut Node) -> *mut Node;
        pub fn eval_const_expressions(root: *mut PlannerInfo, node: *mut Node) -> *mut Node;
        pub fn create_index_paths(root: *mut PlannerInfo, rel: *mut RelOptInfo);
        pub fn clauselist_selectivity(
            root: *mut PlannerInfo,
            clauses: *mut List,
            relation: i32,
            join: JoinType::Type,
            special: *mut SpecialJoinInfo,
        ) -> f64;
        pub fn restriction_selectivity(
            root: *mut PlannerInfo,
            operator: Oid,
            arguments: *mut List,
            collation: Oid,
            relation: i32,
        ) -> f64;
        pub fn pg_plan_query(
            query: *mut Query,
            text: *const c_char,
            options: i32,
            values: ParamListInfo,
        ) -> *mut PlannedStmt;
        pub fn ExecutorStart(query: *mut QueryDesc, flags: i32);
        pub fn ExecutorRun(
            query: *mut QueryDesc,
            direction: ScanDirection::Type,
            count: u64,
            #[cfg(not(feature = "pg18"))] once: bool,
        );
        pub fn ExecInitExpr(node: *mut Node, parent: *mut PlanState) -> *mut ExprState;
        pub fn ExecInitNode(plan: *mut Plan, state: *mut EState, flags: i32) -> *mut PlanState;
        pub fn ExecReScan(node: *mut PlanState);
        pub fn ExecScan(
            node: *mut ScanState,
            next: ExecScanAccessMtd,
            recheck: ExecScanRecheckMtd,
        ) -> *mut TupleTableSlot;
        pub fn FunctionCall2Coll(function: *mut FmgrInfo, collation: Oid, left: Datum, right: Datum)
        -> Datum;
        pub fn SPI_prepare(sql: *const c_char, count: i32, types: *mut Oid) -> SPIPlanPtr;
        pub fn SPI_execute_snapshot(
            plan: SPIPlanPtr,
            values: *mut Datum,
            nulls: *const c_char,
            snapshot: Snapshot,
            crosscheck: Snapshot,
            read_only: bool,
            fire_triggers: bool,
            count: c_long,
        ) -> i32;

        pub fn AllocSetContextCreateInternal(
            parent: MemoryContext,
            name: *const c_char,
            least: Size,
            first_block: Size,
            largest_block: Size,
        ) -> MemoryContext;
        pub fn relation_open(relation: Oid, lock: LOCKMODE) -> Relation;
        pub fn relation_close(relation: Relation, lock: LOCKMODE);
        pub fn ScanKeyInit(key: ScanKey, column: i16, strategy: u16, function: Oid, value: Datum);
        pub fn cstring_to_text_with_len(bytes: *const c_char, length: i32) -> *mut varlena;
        pub fn systable_beginscan(
            table: Relation,
            index: Oid,
            uses_index: bool,
            snapshot: Snapshot,
            count: i32,
            keys: ScanKey,
        ) -> SysScanDesc;
        pub fn systable_getnext(scan: SysScanDesc) -> HeapTuple;
        pub fn systable_endscan(scan: SysScanDesc);
        pub fn heap_deform_tuple(tuple: HeapTuple, columns: TupleDesc, values: *mut Datum, nulls: *mut bool);
        pub fn index_beginscan(
            table: Relation,
            index: Relation,
            snapshot: Snapshot,
            #[cfg(feature = "pg18")] counters: *mut IndexScanInstrumentation,
            keys: i32,
            orders: i32,
        ) -> IndexScanDesc;
        pub fn index_rescan(
            scan: IndexScanDesc,
            keys: ScanKey,
            count: i32,
            orders: ScanKey,
            order_count: i32,
        );
        pub fn index_getnext_tid(scan: IndexScanDesc, direction: ScanDirection::Type) -> ItemPointer;
        pub fn index_fetch_heap(scan: IndexScanDesc, slot: *mut TupleTableSlot) -> bool;
        pub fn index_endscan(scan: IndexScanDesc);
        pub fn index_deform_tuple(
            tuple: IndexTuple,
            columns: TupleDesc,
            values: *mut Datum,
            nulls: *mut bool,
        );
        pub fn visibilitymap_get_status(table: Relation, page: BlockNumber, map: *mut Buffer) -> u8;
        pub fn table_slot_create(table: Relation, list: *mut *mut List) -> *mut TupleTableSlot;
        pub fn ExecDropSingleTupleTableSlot(slot: *mut TupleTableSlot);
        pub fn ReleaseBuffer(buffer: Buffer);
    }
}

/// The server's functions that only read the backend's own state. They cannot fail, and so need no guard.
pub(super) mod state {
    use pgrx::pg_sys::{Oid, Snapshot, SubTransactionId, TransactionId};

    unsafe extern "C" {
        pub safe fn GetUserId() -> Oid;
        pub safe fn InNoForceRLSOperation() -> bool;
        pub safe fn IsTransactionBlock() -> bool;
        pub safe fn GetCurrentSubTransactionId() -> SubTransactionId;
        pub safe fn GetTopTransactionIdIfAny() -> TransactionId;
        pub safe fn GetCurrentStatementStartTimestamp() -> i64;
        pub safe fn ActiveSnapshotSet() -> bool;
        /// There must be one.
        pub fn GetActiveSnapshot() -> Snapshot;
    }
}

/// Calls the server. If that raises an error, our frames unwind and the error is kept whole for [`guard`].
///
/// # Safety
/// `call` only calls C functions: it does not panic, and holds nothing that needs dropping.
#[inline]
pub(super) unsafe fn intact<R: Copy>(call: impl FnOnce() -> R + Copy) -> R {
    let mut result = None;
    // SAFETY: this is PG_TRY. The jump skips only `call`, and what was saved is put back on either path.
    unsafe {
        let saved = (pg_sys::PG_exception_stack, pg_sys::error_context_stack);
        let memory = pg_sys::CurrentMemoryContext;
        let jumped = cee_scape::call_with_sigsetjmp(false, |place| {
            pg_sys::PG_exception_stack = std::ptr::from_ref(place).cast_mut().cast();
            result = Some(call());
            0
        });
        (pg_sys::PG_exception_stack, pg_sys::error_context_stack) = saved;
        match result {
            Some(result) if jumped == 0 => result,
            _ => {
                pg_sys::CurrentMemoryContext = memory;
                unwind()
            }
        }
    }
}

/// The payload says as much as pgrx can, in case it is one of pgrx's own guards that catches it.
///
/// # Safety
/// An error has been raised, and not flushed.
#[cold]
#[inline(never)]
unsafe fn unwind() -> ! {
    // SAFETY: the caller's promise. The error's texts are NULL or C strings.
    let report = unsafe {
        let error = &*pg_sys::CopyErrorData();
        let mut report =
            ErrorReport::new(error.sqlerrcode.into(), super::string(error.message), "chunk_clearance");
        if !error.detail.is_null() {
            report = report.set_detail(super::string(error.detail));
        }
        if error.hint.is_null() { report } else { report.set_hint(super::string(error.hint)) }
    };
    resume_unwind(Box::new(report))
}

/// Whether a panic stands for an error that is still with the server. Nothing else panics with a bare report.
pub(super) fn is_intact(payload: &(dyn Any + Send)) -> bool {
    payload.is::<ErrorReport>()
}

/// Runs Rust code that the server has called, and turns a panic into an error.
///
/// # Safety
/// No Rust frame between this one and the server holds anything that needs dropping.
#[inline]
pub unsafe fn guard<R>(work: impl FnOnce() -> R) -> R {
    super::allocator::watch();
    let attempt = || match catch_unwind(AssertUnwindSafe(work)) {
        Ok(result) => Some(result),
        Err(payload) if is_intact(&*payload) => None,
        Err(payload) => resume_unwind(payload),
    };
    // SAFETY: the caller's promise, and `None` means that the server still has the error.
    unsafe { pgrx_extern_c_guard(attempt).unwrap_or_else(|| raw::pg_re_throw()) }
}

/// Raises an internal error unless a wrapper is being used as it must be.
#[inline]
pub(super) fn require(holds: bool, problem: &str) {
    if !holds {
        crate::error::internal(problem);
    }
}
