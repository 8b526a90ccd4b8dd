//! The child that scans an index of `pg::index`. A search reads that index's pages itself, and has the child fetch the
//! rows that it picks. So each of those meets the scan's conditions in the ordinary way.

use std::cell::OnceCell;

use pgrx::pg_sys::{self, CustomScanState, ExprState, IndexScanState, NullableDatum};

use super::Scan;
use super::plan::is_true;
use crate::error;
use crate::pg::boundary::{intact, raw};
use crate::pg::expr::Expr;
use crate::pg::index::{self, FactsSlot, Pages, Place};
use crate::pg::memory::Memory;
use crate::pg::tuple;
use crate::pg::vector::VectorType;

pub(super) struct FedChild {
    state: *mut IndexScanState,
    query_type: VectorType,
    sieves: [Option<*mut ExprState>; 2],
    slot: OnceCell<FactsSlot>,
}

impl FedChild {
    /// # Safety
    /// The node is beginning, in the query's memory, and these are its child and its expressions.
    pub(super) unsafe fn begin(
        node: *mut CustomScanState,
        state: *mut IndexScanState,
        query: Expr<'_>,
        sieves: [*mut pg_sys::Node; 2],
    ) -> Self {
        let query_type = VectorType::of(query).unwrap_or_else(|| error::internal("a query is not a vector"));
        // SAFETY: the caller's promise. The sieves read another kind of slot than the node's other expressions. Their
        // subqueries are a policy's, which take no parameter from outside, and EXPLAIN could not name their columns.
        unsafe {
            let node = &raw mut (*node).ss.ps;
            let saved = ((*node).scanopsset, (*node).scanopsfixed, (*node).subPlan);
            ((*node).scanopsset, (*node).scanopsfixed, (*node).subPlan) = (true, false, std::ptr::null_mut());
            let sieves = sieves.map(|sieve| {
                Expr::new(query.memory(), sieve).filter(|sieve| !is_true(*sieve))?;
                Some(intact(|| raw::ExecInitExpr(sieve, node)))
            });
            ((*node).scanopsset, (*node).scanopsfixed, (*node).subPlan) = saved;
            Self { state, query_type, sieves, slot: OnceCell::new() }
        }
    }
}

/// The child, for one value of the query.
#[derive(Clone, Copy)]
pub struct Fed<'a> {
    pub(super) scan: &'a Scan,
    pub(super) child: &'a FedChild,
    pub(super) query: NullableDatum,
}

/// The child, once it has started.
#[derive(Clone, Copy)]
pub struct Started<'a>(Fed<'a>);

impl<'a> Fed<'a> {
    pub fn query(self) -> Vec<f32> {
        // SAFETY: the value has the query's type, and has been detoasted.
        unsafe { self.child.query_type.read(self.query.value) }
    }

    pub fn pages(self) -> Pages<'a> {
        // SAFETY: the child keeps its index open while the query runs.
        unsafe { Pages::new((*self.child.state).iss_RelationDesc) }
    }

    /// Whether the facts that the index has stored meet one of the sieves.
    pub fn sifts(self, sieve: usize, facts: &[u8]) -> bool {
        let Some(&Some(sieve)) = self.child.sieves.get(sieve).filter(|_| !facts.is_empty()) else {
            return true;
        };
        // SAFETY: the child keeps its index open, and the server checks the sieve's columns against it.
        unsafe {
            let IndexScanState { ss, iss_RelationDesc, .. } = &*self.child.state;
            let slot = self.child.slot.get_or_init(|| FactsSlot::new(ss.ps.state, *iss_RelationDesc));
            self.scan.in_row_memory(|context| {
                slot.fill(Memory::current(), facts);
                (*context).ecxt_scantuple = slot.slot;
                let answer = tuple::evaluate(sieve, context);
                !answer.isnull && answer.value.value() != 0
            })
        }
    }

    /// This counts as a scan of the index, and a serializable transaction locks it.
    pub fn start(self) -> Started<'a> {
        let child = self.child.state.cast();
        // SAFETY: the child has begun. It opens its scan when first asked for a row, and has none until it is fed.
        unsafe {
            intact(|| raw::ExecReScan(child));
            Scan::pull(child);
        }
        Started(self)
    }
}

impl Started<'_> {
    /// The version of an indexed row that the query sees, and its distance, if it meets the scan's conditions.
    pub fn measure(self, place: Place) -> Option<(Place, Option<f64>)> {
        let Fed { scan, child, query } = self.0;
        // SAFETY: the child's scan is open, and no parameter can have changed while the node is borrowed.
        unsafe {
            let open = Some((*child.state).iss_ScanDesc).filter(|open| !open.is_null())?;
            index::feed(open, place);
            Some(scan.measure(Scan::pull(child.state.cast())?, query))
        }
    }
}
