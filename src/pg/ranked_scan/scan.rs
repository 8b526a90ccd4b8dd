//! The node's children, as a search may run them.

use std::ptr::null_mut;

use pgrx::pg_sys::{
    self, CustomScanState, Datum, ExprContext, ExprState, IndexScanState, NodeTag, NullableDatum, Oid,
    PlanState,
};

use super::fed::{Fed, FedChild};
use crate::error;
use crate::pg::boundary::{intact, raw, require};
use crate::pg::expr::Expr;
use crate::pg::index::Place;
use crate::pg::memory::Memory;
use crate::pg::sort::{Sorted, work_memory};
use crate::pg::{may_stop, nodes, tuple};

/// Everything here lasts as long as the query, and this is dropped with it.
pub struct Scan {
    node: *mut CustomScanState,
    children: Vec<*mut PlanState>,
    ordered: Option<*mut IndexScanState>,
    fed: Option<FedChild>,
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
    sorted: Option<Sorted>,
}

impl Scan {
    /// # Safety
    /// The node is beginning, in the query's memory. These are its first expressions, and the children that it has.
    pub(super) unsafe fn begin(
        node: *mut CustomScanState,
        [limit, offset, operation, lasting, passing]: [*mut pg_sys::Node; 5],
        [has_ordered, has_fed]: [bool; 2],
        flags: i32,
    ) -> Self {
        // SAFETY: the caller's promise. The index scans are cast by their tags.
        unsafe {
            let (memory, estate, plan) =
                (Memory::current(), (*node).ss.ps.state, (*node).ss.ps.plan.cast::<pg_sys::CustomScan>());
            let begin = |child| intact(|| raw::ExecInitNode(child, estate, flags));
            let children: Vec<_> = nodes::items((*plan).custom_plans).into_iter().map(begin).collect();
            (*node).custom_ps = nodes::list(memory, children.iter().copied());
            let index_scan = |position: usize| {
                let child = children.get(position);
                (child
                    .and_then(|child| nodes::cast::<IndexScanState>(child.cast(), NodeTag::T_IndexScanState)))
                .unwrap_or_else(|| error::internal("a search has no index scan"))
            };
            let ordered = has_ordered.then(|| index_scan(0));
            // A scan counts the rows that it filters out only if it has somewhere to.
            if let Some(index) = ordered.filter(|index| (**index).ss.ps.instrument.is_null()) {
                (*index).ss.ps.instrument = pg_sys::InstrAlloc(1, 0, false);
            }
            let (operation, query) = Expr::new(memory, operation)
                .and_then(|distance| Some((distance.operation()?, *distance.operands().last()?)))
                .unwrap_or_else(|| error::internal("a search has no distance"));
            let distance = memory.place(pg_sys::FmgrInfo::default());
            pg_sys::fmgr_info(operation.opfuncid, distance);
            (*distance).fn_expr = std::ptr::from_ref(operation).cast_mut().cast();
            let fed = has_fed
                .then(|| FedChild::begin(node, index_scan(has_ordered.into()), query, [lasting, passing]));
            let query_is_varlena = pg_sys::get_typlen(query.of().oid()) == -1;
            let [limit, offset, query] = [limit, offset, query.raw()]
                .map(|expression| intact(|| raw::ExecInitExpr(expression, node.cast())));
            Self {
                node,
                children,
                ordered,
                fed,
                started: None,
                counts: [limit, offset],
                query,
                query_is_varlena,
                query_value: None,
                query_context: pg_sys::CreateExprContext(estate),
                distance,
                collation: operation.inputcollid,
                sorted: None,
            }
        }
    }

    pub(super) fn rescan(&mut self) {
        (self.started, self.query_value) = (None, None);
        self.end_sort();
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
        let mut pointer = place.pointer();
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
    pub(super) fn in_row_memory<R>(&self, work: impl FnOnce(*mut ExprContext) -> R) -> R {
        // SAFETY: the node's own context holds nothing while a row is being looked for.
        unsafe {
            let context = (*self.node).ss.ps.ps_ExprContext;
            if !(*(*context).ecxt_per_tuple_memory).isReset {
                pg_sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
            }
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

    /// The values of the query's LIMIT and OFFSET, where they are known. A LIMIT of NULL is the greatest.
    pub fn limit_and_offset(&mut self) -> [Option<u64>; 2] {
        let counts = self.counts;
        // SAFETY: they need only parameters, and are bigints.
        let [limit, offset] = self
            .in_row_memory(|context| counts.map(|count| unsafe { tuple::evaluate(count, context) }))
            .map(|count| (!count.isnull).then(|| (count.value.value() as i64).max(0) as u64));
        // SAFETY: the state has its expression, which is a constant NULL where the value is not known.
        let is_known = unsafe { !pgrx::is_a((*counts[0]).expr.cast(), pg_sys::NodeTag::T_Const) };
        [limit.or(is_known.then_some(u64::MAX)), offset]
    }

    fn ordered(&self) -> *mut IndexScanState {
        self.ordered.unwrap_or_else(|| error::internal("a search has no ordered scan"))
    }

    /// How many rows the ordered scan's conditions have removed so far.
    pub fn filtered(&self) -> f64 {
        // SAFETY: the scan was given counters as it began.
        unsafe { (*(*self.ordered()).ss.ps.instrument).nfiltered1 }
    }

    /// Makes the ordered scan open its index afresh. An access method reads some settings only then.
    pub fn close_index(&mut self) {
        self.started = None;
        // SAFETY: an index scan opens its index whenever it finds none open.
        unsafe {
            let open = std::mem::replace(&mut (*self.ordered()).iss_ScanDesc, null_mut());
            if !open.is_null() {
                pg_sys::index_endscan(open);
            }
        }
    }

    fn start(&mut self, child: *mut PlanState) {
        // SAFETY: the child has begun.
        unsafe { intact(|| raw::ExecReScan(child)) };
        self.started = Some(child);
    }

    pub fn start_ordered(&mut self) {
        let index = self.ordered();
        // SAFETY: the scan has one key to order by, which was planned as a NULL of the query's type.
        unsafe {
            require((*index).iss_NumOrderByKeys == 1, "a search has no key");
            let (query, key) = (self.query(), &mut *(*index).iss_OrderByKeys);
            let null = pg_sys::SK_ISNULL as i32;
            (key.sk_argument, key.sk_flags) =
                (query.value, if query.isnull { key.sk_flags | null } else { key.sk_flags & !null });
        }
        self.start(index.cast());
    }

    /// Starts one of the exact scans, counted from 0.
    pub fn start_exact(&mut self, position: usize) {
        let child = self
            .children
            .get(usize::from(self.ordered.is_some()) + usize::from(self.fed.is_some()) + position);
        self.start(*child.unwrap_or_else(|| error::internal("a search has lost a child plan")));
    }

    /// `None` if there is no such child, or the query is NULL.
    pub fn fed(&mut self) -> Option<Fed<'_>> {
        self.fed.as_ref()?;
        let query = Some(self.query()).filter(|query| !query.isnull)?;
        Some(Fed { scan: self, child: self.fed.as_ref()?, query })
    }

    /// The started child's next row, and its distance unless that is NULL.
    pub fn next_row(&mut self) -> Option<(Place, Option<f64>)> {
        let child = self.started?;
        may_stop();
        // SAFETY: the child has been rescanned, and has not ended since.
        let row = unsafe { Self::pull(child) }.map(|row| {
            let query = self.query();
            // SAFETY: it is the child's current row, and the query's value.
            unsafe { self.measure(row, query) }
        });
        self.started = self.started.filter(|_| row.is_some());
        row
    }

    /// Sorts the keys of the started child's rows, within `work_mem`. A row that has no key is left out.
    pub fn sort_rows<K: AsRef<[u8]>>(&mut self, key: impl Fn((Place, Option<f64>)) -> Option<K>) {
        self.end_sort();
        // SAFETY: the node runs in the query's memory and under its resource owner, as a Sort does.
        let sorted = unsafe {
            Sorted::new(work_memory(), |put| {
                std::iter::from_fn(|| self.next_row()).filter_map(key).for_each(|key| put(key.as_ref()));
            })
        };
        self.sorted = Some(sorted);
    }

    /// Lends `read` the next of those keys.
    pub fn next_sorted<R>(&mut self, read: impl FnOnce(&[u8]) -> R) -> Option<R> {
        self.sorted.as_mut()?.next(read)
    }

    pub(super) fn end_sort(&mut self) {
        if let Some(sorted) = self.sorted.take() {
            sorted.end();
        }
    }

    /// This is ExecProcNode.
    ///
    /// # Safety
    /// `child` is one of the node's, and has been rescanned since any parameter changed.
    pub(super) unsafe fn pull(child: *mut PlanState) -> Option<*mut pg_sys::TupleTableSlot> {
        // SAFETY: the caller's promise.
        unsafe {
            let slot = intact(|| (*child).ExecProcNode.map_or(null_mut(), |next| next(child)));
            (!slot.is_null() && u32::from((*slot).tts_flags) & pg_sys::TTS_FLAG_EMPTY == 0).then_some(slot)
        }
    }

    /// # Safety
    /// The slot holds a child's current row, and `query` is the query's value.
    pub(super) unsafe fn measure(
        &self,
        slot: *mut pg_sys::TupleTableSlot,
        query: NullableDatum,
    ) -> (Place, Option<f64>) {
        // SAFETY: the caller's promise. A row is a place and the indexed value, which the distance takes with the
        // query. Operators that an index orders by are strict.
        unsafe {
            if (*slot).tts_nvalid < 2 {
                pg_sys::slot_getsomeattrs_int(slot, 2);
            }
            let place = Place::new(*(*(*slot).tts_values).cast_mut_ptr());
            let indexed: Datum = *(*slot).tts_values.add(1);
            if *(*slot).tts_isnull.add(1) || query.isnull {
                return (place, None);
            }
            let (function, collation) = (self.distance, self.collation);
            let distance = self.in_row_memory(|_| {
                intact(|| raw::FunctionCall2Coll(function, collation, indexed, query.value))
            });
            (place, Some(f64::from_bits(distance.value() as u64)))
        }
    }
}
