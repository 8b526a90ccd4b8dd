//! The node's children, as a search may run them.

use std::ptr::null_mut;

use pgrx::itemptr::{item_pointer_to_u64, u64_to_item_pointer};
use pgrx::pg_sys::{
    self, CustomScanState, Datum, ExprContext, ExprState, IndexScanState, NodeTag, NullableDatum, Oid,
    PlanState,
};

use crate::error;
use crate::pg::boundary::{intact, raw, require};
use crate::pg::expr::Expr;
use crate::pg::memory::Memory;
use crate::pg::{nodes, tuple};

/// Where a row that a child has found lies in the table.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Place(u64);

/// Everything here lasts as long as the query, and this is dropped with it.
pub struct Scan {
    node: *mut CustomScanState,
    children: Vec<*mut PlanState>,
    /// The first child.
    index: *mut IndexScanState,
    /// The child that was last started.
    started: Option<*mut PlanState>,
    /// LIMIT and OFFSET.
    counts: [*mut ExprState; 2],
    query: *mut ExprState,
    query_is_varlena: bool,
    /// The query's value, which lies in the memory of `query_context`.
    query_value: Option<NullableDatum>,
    query_context: *mut ExprContext,
    distance: *mut pg_sys::FmgrInfo,
    collation: Oid,
}

impl Scan {
    /// # Safety
    /// The node is beginning, in the query's memory, and these are its first three expressions.
    pub(super) unsafe fn begin(node: *mut CustomScanState, own: [*mut pg_sys::Node; 3], flags: i32) -> Self {
        // SAFETY: the caller's promise. The first child is cast by its tag.
        unsafe {
            let (memory, estate, plan) =
                (Memory::current(), (*node).ss.ps.state, (*node).ss.ps.plan.cast::<pg_sys::CustomScan>());
            let begin = |child| intact(|| raw::ExecInitNode(child, estate, flags));
            let children: Vec<_> = nodes::items((*plan).custom_plans).into_iter().map(begin).collect();
            (*node).custom_ps = nodes::list(memory, children.iter().copied());
            let index = children
                .first()
                .and_then(|first| nodes::cast::<IndexScanState>(first.cast(), NodeTag::T_IndexScanState));
            let index = index.unwrap_or_else(|| error::internal("a search has no index scan"));
            // A scan counts the rows that it filters out only if it has somewhere to.
            if (*index).ss.ps.instrument.is_null() {
                (*index).ss.ps.instrument = pg_sys::InstrAlloc(1, 0, false);
            }
            let order =
                Expr::all_in(memory, (*(*index).ss.ps.plan.cast::<pg_sys::IndexScan>()).indexorderbyorig);
            let operation = order
                .first()
                .and_then(|order| order.operation())
                .unwrap_or_else(|| error::internal("a search has no distance"));
            let distance = memory.place(pg_sys::FmgrInfo::default());
            pg_sys::fmgr_info(operation.opfuncid, distance);
            (*distance).fn_expr = std::ptr::from_ref(operation).cast_mut().cast();
            let [_, _, query] = own;
            let query_is_varlena = pg_sys::get_typlen(pg_sys::exprType(query)) == -1;
            let [limit, offset, query] =
                own.map(|expression| intact(|| raw::ExecInitExpr(expression, node.cast())));
            Self {
                node,
                children,
                index,
                started: None,
                counts: [limit, offset],
                query,
                query_is_varlena,
                query_value: None,
                query_context: pg_sys::CreateExprContext(estate),
                distance,
                collation: operation.inputcollid,
            }
        }
    }

    pub(super) fn rescan(&mut self) {
        (self.started, self.query_value) = (None, None);
        // SAFETY: the index's key may still point to the query's value, but it is filled in again before it is used.
        unsafe {
            pg_sys::MemoryContextReset((*self.query_context).ecxt_per_tuple_memory);
            let changed = (*self.node).ss.ps.chgParam;
            if !changed.is_null() {
                self.children.iter().for_each(|child| pg_sys::UpdateChangedParamSet(*child, changed));
            }
        }
    }

    /// Puts a row in the node's slot.
    pub(super) fn fetch(&mut self, place: Place) {
        let mut pointer = pg_sys::ItemPointerData::default();
        u64_to_item_pointer(place.0, &mut pointer);
        // SAFETY: the table is open, and the server checks the place.
        let is_found = unsafe {
            let scan = &(*self.node).ss;
            pg_sys::table_tuple_fetch_row_version(
                scan.ss_currentRelation,
                &mut pointer,
                (*scan.ps.state).es_snapshot,
                scan.ss_ScanTupleSlot,
            )
        };
        require(is_found, "a row vanished from its own snapshot");
    }

    /// Runs `work` in memory that is freed before the next row.
    fn in_row_memory<R>(&mut self, work: impl FnOnce(*mut ExprContext) -> R) -> R {
        // SAFETY: the node's own context holds nothing while a row is being looked for.
        unsafe {
            let context = (*self.node).ss.ps.ps_ExprContext;
            pg_sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
            Memory::new((*context).ecxt_per_tuple_memory).enter(|| work(context))
        }
    }

    fn query(&mut self) -> NullableDatum {
        // SAFETY: the query needs only parameters, and its value stays in this memory until the next rescan.
        *self.query_value.get_or_insert_with(|| unsafe {
            Memory::new((*self.query_context).ecxt_per_tuple_memory).enter(|| {
                let mut query = tuple::evaluate(self.query, self.query_context);
                if self.query_is_varlena && !query.isnull {
                    query.value = pg_sys::pg_detoast_datum_copy(query.value.cast_mut_ptr()).into();
                }
                query
            })
        })
    }

    pub fn table(&self) -> Oid {
        // SAFETY: the table is open.
        unsafe { (*(*self.node).ss.ss_currentRelation).rd_id }
    }

    /// The values of the query's LIMIT and OFFSET, where they are known.
    pub fn limit_and_offset(&mut self) -> [Option<u64>; 2] {
        let counts = self.counts;
        // SAFETY: they need only parameters, and are bigints.
        self.in_row_memory(|context| counts.map(|count| unsafe { tuple::evaluate(count, context) }))
            .map(|count| (!count.isnull).then(|| (count.value.value() as i64).max(0) as u64))
    }

    /// How many rows the index scan's conditions have removed so far.
    pub fn filtered(&self) -> f64 {
        // SAFETY: the index scan was given counters as it began.
        unsafe { (*(*self.index).ss.ps.instrument).nfiltered1 }
    }

    /// Makes the index open afresh when it is next started. An access method reads some settings only then.
    pub fn close_index(&mut self) {
        self.started = None;
        // SAFETY: an index scan opens its index whenever it finds none open.
        unsafe {
            let open = std::mem::replace(&mut (*self.index).iss_ScanDesc, null_mut());
            if !open.is_null() {
                pg_sys::index_endscan(open);
            }
        }
    }

    /// Starts a child, counted from 0, at its first row.
    pub fn start(&mut self, position: usize) {
        let child =
            *self.children.get(position).unwrap_or_else(|| error::internal("a search has lost a child plan"));
        // SAFETY: the index scan has one key to order by, which was planned as a NULL of the query's type.
        unsafe {
            if position == 0 {
                require((*self.index).iss_NumOrderByKeys == 1, "a search has no key");
                let (query, key) = (self.query(), &mut *(*self.index).iss_OrderByKeys);
                let null = pg_sys::SK_ISNULL as i32;
                (key.sk_argument, key.sk_flags) =
                    (query.value, if query.isnull { key.sk_flags | null } else { key.sk_flags & !null });
            }
            intact(|| raw::ExecReScan(child));
        }
        self.started = Some(child);
    }

    /// The started child's next row, and its distance unless that is NULL.
    pub fn next_row(&mut self) -> Option<(Place, Option<f64>)> {
        let child = self.started?;
        // SAFETY: this is ExecProcNode, on a child that has just been rescanned. Its rows are a place and the
        // indexed value, which the distance takes with the query. Operators that an index orders by are strict.
        unsafe {
            let slot = intact(|| (*child).ExecProcNode.map_or(null_mut(), |next| next(child)));
            if slot.is_null() || u32::from((*slot).tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0 {
                self.started = None;
                return None;
            }
            if (*slot).tts_nvalid < 2 {
                pg_sys::slot_getsomeattrs_int(slot, 2);
            }
            let place = Place(item_pointer_to_u64(*(*(*slot).tts_values).cast_mut_ptr()));
            let (indexed, query): (Datum, _) = (*(*slot).tts_values.add(1), self.query());
            if *(*slot).tts_isnull.add(1) || query.isnull {
                return Some((place, None));
            }
            let (function, collation) = (self.distance, self.collation);
            let distance = self.in_row_memory(|_| {
                intact(|| raw::FunctionCall2Coll(function, collation, indexed, query.value))
            });
            Some((place, Some(f64::from_bits(distance.value() as u64))))
        }
    }
}
