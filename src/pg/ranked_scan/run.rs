//! The node's callbacks. The executor calls each with the state that [`create`] made, and never two at once.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, CustomScanState, NodeTag, ScanState, TupleTableSlot};

use super::Search;
use super::plan::is_true;
use super::scan::Scan;
use crate::error;
use crate::pg::boundary::{guard, raw};
use crate::pg::expr::Expr;
use crate::pg::memory::Memory;
use crate::pg::{nodes, tuple};

#[repr(C)]
struct State {
    node: CustomScanState,
    running: *mut Running,
}

struct Running {
    scan: Scan,
    search: Box<dyn Search>,
    /// The scan's conditions, when a locked row has changed and must be checked again.
    recheck: *mut pg_sys::ExprState,
}

pub(super) fn methods(name: &'static CStr) -> pg_sys::CustomExecMethods {
    pg_sys::CustomExecMethods {
        CustomName: name.as_ptr(),
        BeginCustomScan: Some(begin),
        ExecCustomScan: Some(execute),
        EndCustomScan: Some(end),
        ReScanCustomScan: Some(rescan),
        ..Default::default()
    }
}

/// # Safety
/// `node` is a [`State`] that has begun, and nothing else borrows what it runs.
unsafe fn running<'a, T>(node: *mut T) -> &'a mut Running {
    // SAFETY: the caller's promise.
    unsafe { &mut *(*node.cast::<State>()).running }
}

pub(super) unsafe extern "C-unwind" fn create(_plan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    // SAFETY: the server is calling, in the query's memory.
    unsafe {
        guard(|| {
            let mut node = CustomScanState { methods: &super::methods().run, ..Default::default() };
            node.ss.ps.type_ = NodeTag::T_CustomScanState;
            Memory::current().place(State { node, running: null_mut() }).cast()
        })
    }
}

unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, estate: *mut pg_sys::EState, flags: i32) {
    // SAFETY: the server is calling, in the query's memory, and has opened the table.
    unsafe {
        guard(|| {
            let (memory, state, plan) =
                (Memory::current(), &raw mut (*node).ss, &*(*node).ss.ps.plan.cast::<pg_sys::CustomScan>());
            // The slot made for a custom scan is virtual, and could not hold a row of the table with its system columns.
            let table = (*state).ss_currentRelation;
            pg_sys::ExecInitScanTupleSlot(
                estate,
                state,
                (*table).rd_att,
                pg_sys::table_slot_callbacks(table),
            );
            pg_sys::ExecAssignScanProjectionInfo(state);

            let expressions = nodes::items::<pg_sys::Node>(plan.custom_exprs);
            let private = Expr::all_in(memory, plan.custom_private);
            let (Some((own, conditions)), &[text, has_ordered, has_fed]) =
                (expressions.split_first_chunk(), &private[..])
            else {
                error::internal("a search has lost part of its plan")
            };
            let is_recheck = !(*estate).es_epq_active.is_null();
            let conditions = conditions.iter().copied().filter(|_| is_recheck);
            let running = Running {
                scan: Scan::begin(node, *own, [has_ordered, has_fed].map(is_true), flags),
                search: (super::methods().begin)(&text.constant_text().unwrap_or_default()),
                recheck: pg_sys::ExecInitQual(nodes::list(memory, conditions), state.cast()),
            };
            (*node.cast::<State>()).running =
                PgMemoryContexts::CurrentMemoryContext.leak_and_drop_on_delete(running);
        });
    }
}

unsafe extern "C-unwind" fn execute(node: *mut CustomScanState) -> *mut TupleTableSlot {
    // SAFETY: the server is calling. An error from the projection passes this frame, which holds nothing.
    unsafe { raw::ExecScan(node.cast(), Some(next_row), Some(recheck)) }
}

unsafe extern "C-unwind" fn next_row(node: *mut ScanState) -> *mut TupleTableSlot {
    // SAFETY: the server is calling, and the slot is for a row of the table.
    unsafe {
        guard(|| {
            let (running, slot) = (running(node), (*node).ss_ScanTupleSlot);
            match running.search.next(&mut running.scan) {
                Some(place) => running.scan.fetch(place),
                None => _ = pg_sys::ExecClearTuple(slot),
            }
            slot
        })
    }
}

unsafe extern "C-unwind" fn recheck(node: *mut ScanState, slot: *mut TupleTableSlot) -> bool {
    // SAFETY: the server is calling, with a row of the table. This is ExecQual.
    unsafe {
        guard(|| {
            let (context, conditions) = ((*node).ps.ps_ExprContext, running(node).recheck);
            (*context).ecxt_scantuple = slot;
            let passes = || tuple::evaluate(conditions, context).value.value() != 0;
            conditions.is_null() || Memory::new((*context).ecxt_per_tuple_memory).enter(passes)
        })
    }
}

unsafe extern "C-unwind" fn rescan(node: *mut CustomScanState) {
    // SAFETY: the server is calling.
    unsafe {
        guard(|| {
            let running = running(node);
            running.scan.rescan();
            running.search.restart();
            pg_sys::ExecScanReScan(node.cast());
        });
    }
}

unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    // SAFETY: the server is calling, and the children have begun.
    unsafe {
        guard(|| {
            running(node).scan.end_sort();
            nodes::items((*node).custom_ps).into_iter().for_each(|child| pg_sys::ExecEndNode(child));
        })
    }
}
