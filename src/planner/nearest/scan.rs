//! Running the node: it ranks the places that a child finds, and fetches each row as it is asked for.

use std::collections::VecDeque;
use std::ptr::null_mut;

use pgrx::itemptr::{item_pointer_to_u64, u64_to_item_pointer};
use pgrx::pg_sys::{self, CustomScanState, ExprState, Node, NodeTag, PlanState, ScanState, TupleTableSlot};
use pgrx::{PgMemoryContexts, pg_guard};
use rustc_hash::FxHashSet;

use super::NAME;
use super::strategy::{Facts, Strategy};
use crate::error::{self, OrRaise};
use crate::model::check_spec::CheckSpec;
use crate::pg::{self, nodes};
use crate::planner::estimate;

pub static mut PLAN_METHODS: pg_sys::CustomScanMethods =
    pg_sys::CustomScanMethods { CustomName: NAME.as_ptr(), CreateCustomScanState: Some(create) };

static mut RUN_METHODS: pg_sys::CustomExecMethods = pg_sys::CustomExecMethods {
    CustomName: NAME.as_ptr(),
    BeginCustomScan: Some(begin),
    ExecCustomScan: Some(execute),
    EndCustomScan: Some(end),
    ReScanCustomScan: Some(rescan),
    MarkPosCustomScan: None,
    RestrPosCustomScan: None,
    EstimateDSMCustomScan: None,
    InitializeDSMCustomScan: None,
    ReInitializeDSMCustomScan: None,
    InitializeWorkerCustomScan: None,
    ShutdownCustomScan: None,
    ExplainCustomScan: None,
};

#[repr(C)]
struct State {
    node: CustomScanState,
    search: *mut Search,
}

#[derive(Clone, Copy)]
struct Found {
    /// In SQL's order: numbers, then NaN, then NULL.
    distance: (u8, f64),
    place: u64,
}

impl Found {
    fn order(&self, other: &Self) -> std::cmp::Ordering {
        self.distance.0.cmp(&other.distance.0).then(self.distance.1.total_cmp(&other.distance.1))
    }
}

struct Search {
    facts: Facts,
    children: Vec<*mut PlanState>,
    /// LIMIT and OFFSET.
    counts: Vec<*mut ExprState>,
    /// The scan's conditions, when a locked row has changed and must be checked again.
    recheck: *mut ExprState,
    progress: Progress,
}

#[derive(Default)]
struct Progress {
    ready: VecDeque<Found>,
    returned: FxHashSet<u64>,
    last: Option<Found>,
    is_complete: bool,
}

impl Search {
    unsafe fn wanted(&self, context: *mut pg_sys::ExprContext) -> usize {
        if !self.progress.returned.is_empty() {
            return self.progress.returned.len() * 4;
        }
        let count = |state: &*mut ExprState| {
            let mut is_null = false;
            let value = unsafe { pg_sys::ExecEvalExpr(*state, context, &mut is_null) };
            (!is_null).then(|| (value.value() as i64).max(0) as u64)
        };
        let mut counts = self.counts.iter().map(count);
        let (limit, offset) = (counts.next().flatten(), counts.next().flatten());
        let wanted =
            limit.map(|limit| limit.saturating_add(offset.unwrap_or(0))).or(self.facts.expected_rows);
        wanted.map_or(usize::MAX, |wanted| wanted.max(1) as usize)
    }

    /// Finds more rows than have been returned, or learns that there are none.
    unsafe fn refill(&mut self, node: &ScanState) {
        let wanted = unsafe { self.wanted(node.ps.ps_ExprContext) };
        let share = estimate::share(
            unsafe { (*node.ss_currentRelation).rd_id },
            CheckSpec::read(&self.facts.spec).or_raise(),
        );
        let strategy = Strategy::new(&self.facts, wanted, share);
        let mut next = strategy.first();
        while let Some(mut round) = next {
            let (settings, before) = (std::mem::take(&mut round.settings), unsafe { self.skipped() });
            let ends = |found| round.ends_at(found, found as f64 + unsafe { self.skipped() } - before);
            let mut found = pg::with_settings(&settings, || unsafe { self.rank(0, ends) });
            next = strategy.after(&round, found.len());
            if round.has_succeeded {
                found.truncate(wanted);
                self.progress.ready = self.progress.sift(found).0.into();
                if !self.progress.ready.is_empty() {
                    return;
                }
            }
        }
        // A row that the index missed, and that is nearer than one already returned, goes last. The order then
        // holds for as long as there is anything else to return.
        let (in_order, missed) =
            self.progress.sift(unsafe { self.rank(if strategy.exact_is_narrow { 2 } else { 1 }, |_| false) });
        self.progress.ready = in_order.into_iter().chain(missed).collect();
        self.progress.is_complete = true;
    }

    fn child(&self, position: usize) -> *mut PlanState {
        *self.children.get(position).unwrap_or_else(|| error::internal("a search has lost a child plan"))
    }

    /// How many rows the index scan's filter has removed so far.
    unsafe fn skipped(&self) -> f64 {
        unsafe { (*self.child(0)).instrument.as_ref() }.map_or(0.0, |counts| counts.nfiltered1)
    }

    /// Runs a child from its start until `ends` accepts the number of rows found, and sorts them.
    unsafe fn rank(&self, child: usize, mut ends: impl FnMut(usize) -> bool) -> Vec<Found> {
        let (child, mut found) = (self.child(child), Vec::new());
        unsafe {
            pg_sys::ExecReScan(child);
            while found.is_empty() || !ends(found.len()) {
                let slot = pg_sys::ExecProcNode(child);
                if slot.is_null() || u32::from((*slot).tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0 {
                    break;
                }
                // Both columns are computed, so the slot is virtual and has them in its arrays.
                let place = item_pointer_to_u64(*(*(*slot).tts_values).cast_mut_ptr());
                let distance = match f64::from_bits((*(*slot).tts_values.add(1)).value() as u64) {
                    _ if *(*slot).tts_isnull.add(1) => (2, 0.0),
                    distance if distance.is_nan() => (1, 0.0),
                    distance => (0, distance + 0.0),
                };
                found.push(Found { distance, place });
            }
        }
        found.sort_unstable_by(Found::order);
        found
    }
}

impl Progress {
    /// Splits the rows not yet returned into those that can follow the last one, and those that should have preceded it.
    fn sift(&self, found: Vec<Found>) -> (Vec<Found>, Vec<Found>) {
        let new = found.into_iter().filter(|found| !self.returned.contains(&found.place));
        new.partition(|found| self.last.is_none_or(|last| found.order(&last).is_ge()))
    }
}

unsafe fn search<'a, T>(node: *mut T) -> &'a mut Search {
    unsafe { &mut *(*node.cast::<State>()).search }
}

#[pg_guard]
unsafe extern "C-unwind" fn create(_plan: *mut pg_sys::CustomScan) -> *mut Node {
    let mut node = CustomScanState { methods: &raw const RUN_METHODS, ..Default::default() };
    node.ss.ps.type_ = NodeTag::T_CustomScanState;
    nodes::palloc(State { node, search: null_mut() }).cast()
}

#[pg_guard]
unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, estate: *mut pg_sys::EState, flags: i32) {
    unsafe {
        let (scan, plan) = (&raw mut (*node).ss, &*(*node).ss.ps.plan.cast::<pg_sys::CustomScan>());
        // The slot made for a custom scan is virtual, and could not hold a row of the table with its system columns.
        let table = (*scan).ss_currentRelation;
        pg_sys::ExecInitScanTupleSlot(estate, scan, (*table).rd_att, pg_sys::table_slot_callbacks(table));
        pg_sys::ExecAssignScanProjectionInfo(scan);

        let children = nodes::items(plan.custom_plans)
            .into_iter()
            .map(|child| pg_sys::ExecInitNode(child, estate, flags));
        let children: Vec<_> = children.collect();
        // A scan counts the rows that it filters out only if it has somewhere to.
        if let Some(index_scan) = children.first().filter(|child| (***child).instrument.is_null()) {
            (**index_scan).instrument = pg_sys::InstrAlloc(1, 0, false);
        }
        (*node).custom_ps = nodes::list(children.iter().copied());
        let mut expressions = nodes::items::<pg_sys::Expr>(plan.custom_exprs).into_iter();
        let counts =
            expressions.by_ref().take(2).map(|count| pg_sys::ExecInitExpr(count, scan.cast())).collect();
        let is_recheck = !(*estate).es_epq_active.is_null();
        let recheck =
            if is_recheck { pg_sys::ExecInitQual(nodes::list(expressions), scan.cast()) } else { null_mut() };
        let facts = nodes::items(plan.custom_private).first().and_then(|facts| nodes::constant_text(*facts));
        let facts = facts.and_then(|facts| serde_json::from_str(&facts).ok());
        let facts = facts.unwrap_or_else(|| error::internal("a search has lost its estimates"));
        let search = Search { facts, children, counts, recheck, progress: Progress::default() };
        (*node.cast::<State>()).search =
            PgMemoryContexts::CurrentMemoryContext.leak_and_drop_on_delete(search);
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn execute(node: *mut CustomScanState) -> *mut TupleTableSlot {
    unsafe { pg_sys::ExecScan(node.cast(), Some(next_row), Some(recheck)) }
}

#[pg_guard]
unsafe extern "C-unwind" fn next_row(node: *mut ScanState) -> *mut TupleTableSlot {
    unsafe {
        let (search, slot) = (search(node), (*node).ss_ScanTupleSlot);
        if search.progress.ready.is_empty() && !search.progress.is_complete {
            search.refill(&*node);
        }
        let Some(found) = search.progress.ready.pop_front() else { return pg_sys::ExecClearTuple(slot) };
        if !search.progress.is_complete {
            search.progress.returned.insert(found.place);
            search.progress.last = Some(found);
        }
        let mut place = pg_sys::ItemPointerData::default();
        u64_to_item_pointer(found.place, &mut place);
        if !pg_sys::table_tuple_fetch_row_version(
            (*node).ss_currentRelation,
            &mut place,
            (*(*node).ps.state).es_snapshot,
            slot,
        ) {
            error::internal("a row vanished from its own snapshot");
        }
        slot
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn recheck(node: *mut ScanState, slot: *mut TupleTableSlot) -> bool {
    unsafe {
        let context = (*node).ps.ps_ExprContext;
        (*context).ecxt_scantuple = slot;
        pg_sys::ExecQual(search(node).recheck, context)
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn rescan(node: *mut CustomScanState) {
    unsafe {
        let (search, changed) = (search(node), (*node).ss.ps.chgParam);
        if !changed.is_null() {
            search.children.iter().for_each(|child| pg_sys::UpdateChangedParamSet(*child, changed));
        }
        search.progress = Progress::default();
        pg_sys::ExecScanReScan(node.cast());
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    unsafe { search(node).children.iter().for_each(|child| pg_sys::ExecEndNode(*child)) }
}
