//! One row of a user's table, and expressions evaluated on it.

use std::marker::PhantomData;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, NullableDatum, Oid, TupleTableSlot};

use super::boundary::{intact, raw, require};
use super::expr::Expr;
use super::heap::Table;
use super::memory::Arena;
use super::nodes;
use super::value::{Type, Value, Values};

#[derive(Clone, Copy)]
pub struct Tuple<'a> {
    table: Oid,
    slot: *mut TupleTableSlot,
    lifetime: PhantomData<&'a ()>,
}

impl Tuple<'_> {
    /// # Safety
    /// The slot holds the same row of that table throughout the result's lifetime.
    pub(super) unsafe fn new(table: Oid, slot: *mut TupleTableSlot) -> Self {
        Self { table, slot, lifetime: PhantomData }
    }

    pub(super) fn slot(self) -> *mut TupleTableSlot {
        self.slot
    }

    /// The first column, if that is a `bigint`.
    pub fn id(self) -> Option<i64> {
        let mut is_null = false;
        // SAFETY: the slot holds a row, which has a first column if its descriptor does.
        unsafe {
            let columns = pgrx::PgTupleDesc::from_pg_unchecked((*self.slot).tts_tupleDescriptor);
            columns.get(0).filter(|column| column.atttypid == pg_sys::INT8OID)?;
            Some(pg_sys::slot_getattr(self.slot, 1, &mut is_null).value() as i64).filter(|_| !is_null)
        }
    }
}

impl Table {
    /// Lends `visit` a value of the table's row type as a row.
    pub fn with_row<R>(&self, row: Value<'_>, visit: impl FnOnce(Tuple<'_>) -> R) -> R {
        require(row.of().relation() == Some(self.oid()), "a row is of another table");
        // SAFETY: the value is a row of this table, which is open until the slot has been dropped.
        unsafe {
            let slot =
                pg_sys::MakeSingleTupleTableSlot((*self.raw()).rd_att, &raw const pg_sys::TTSOpsVirtual);
            pg_sys::ExecStoreHeapTupleDatum(
                pg_sys::pg_detoast_datum(row.datum().cast_mut_ptr()).into(),
                slot,
            );
            let result = visit(Tuple::new(self.oid(), slot));
            pg_sys::ExecDropSingleTupleTableSlot(slot);
            result
        }
    }

    /// The number of pages that [`Self::sample`] can read: none, unless this is a heap.
    pub fn sample_pages(&self) -> u32 {
        if self.class().relam == pg_sys::HEAP_TABLE_AM_OID { self.pages() } else { 0 }
    }

    /// Visits the rows that are now at some places, each a page and a line on it, whoever may see them.
    ///
    /// It is no read of the transaction's: it uses no snapshot, so it takes no predicate lock and meets no conflict.
    pub fn sample(&self, places: impl Iterator<Item = (u32, u16)>, mut visit: impl FnMut(Tuple<'_>)) {
        let pages = self.sample_pages();
        // SAFETY: the table is open, and a heap if any page is read. The server checks each line's number.
        unsafe {
            let slot = pg_sys::table_slot_create(self.raw(), null_mut());
            for (page, line) in places.filter(|(page, line)| *page < pages && *line > 0) {
                let mut place = pg_sys::ItemPointerData::default();
                pgrx::itemptr::item_pointer_set_all(&mut place, page, line);
                if pg_sys::table_tuple_fetch_row_version(
                    self.raw(),
                    &mut place,
                    &raw mut pg_sys::SnapshotSelfData,
                    slot,
                ) {
                    visit(Tuple::new(self.oid(), slot));
                }
            }
            pg_sys::ExecDropSingleTupleTableSlot(slot);
        }
    }
}

/// Evaluates an expression in the current memory context.
///
/// # Safety
/// `state` is ready to run, and `context` has the rows and parameters that it needs.
pub(super) unsafe fn evaluate(
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
) -> NullableDatum {
    // SAFETY: the caller's promise. This is ExecEvalExpr.
    unsafe {
        intact(|| {
            let mut isnull = true;
            let value = (*state).evalfunc.map_or(Datum::null(), |run| run(state, context, &mut isnull));
            NullableDatum { value, isnull }
        })
    }
}

/// Expressions over one table's row, made ready to run.
pub struct Evaluator {
    table: Oid,
    types: Box<[Type]>,
    states: Vec<*mut pg_sys::ExprState>,
    context: *mut pg_sys::ExprContext,
    _arena: Arena,
}

/// What an [`Evaluator`] found on one row.
pub struct Evaluated<'a> {
    types: &'a [Type],
    datums: Vec<NullableDatum>,
}

impl Evaluator {
    pub fn new(table: &Table, expressions: &[Expr<'_>]) -> Self {
        let arena = Arena::default();
        let prepare = |expression: &Expr<'_>| {
            require(expression.is_over_one_row(), "an expression needs more than a row");
            // SAFETY: the expression is live, and needs no plan. Its copy and its state last as long as the arena.
            unsafe {
                let node = nodes::copy(arena.memory(), expression.raw());
                intact(|| raw::ExecInitExpr(raw::expression_planner(node), null_mut()))
            }
        };
        let (states, context) = arena.memory().enter(|| {
            // SAFETY: this only allocates.
            (expressions.iter().map(prepare).collect(), unsafe { pg_sys::CreateStandaloneExprContext() })
        });
        let types = expressions.iter().map(|expression| expression.of()).collect();
        Self { table: table.oid(), types, states, context, _arena: arena }
    }

    pub fn types(&self) -> &[Type] {
        &self.types
    }

    pub fn evaluate<'a>(&'a self, row: Tuple<'a>) -> Evaluated<'a> {
        require(row.table == self.table, "a row is of another table");
        // SAFETY: the expressions need only this row, and the server checks their columns' types against it.
        let value = |state: &*mut pg_sys::ExprState| unsafe {
            (*self.context).ecxt_scantuple = row.slot;
            evaluate(*state, self.context)
        };
        Evaluated { types: &self.types, datums: self.states.iter().map(value).collect() }
    }
}

impl Evaluated<'_> {
    pub fn values(&self) -> Values<'_> {
        // SAFETY: each has its expression's type, and lies in the row, the evaluator or the current memory context.
        unsafe { Values::new(self.types, &self.datums) }
    }
}
