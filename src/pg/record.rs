//! A row of a table or an index in schema `cc`, read by the names of its columns.

use std::cell::Cell;

use pgrx::pg_sys::{self, Datum, Oid};

use super::boundary::{intact, raw, require};
use super::datum;
use super::heap::Table;
use super::memory::Memory;
use crate::error;

const MOST_COLUMNS: usize = 40;

/// One row. Each getter takes a column's name, and checks its type.
pub struct Row<'m> {
    /// Where values are detoasted.
    pub(super) memory: Memory<'m>,
    /// NULL if the row comes from an index.
    tuple: pg_sys::HeapTuple,
    relation: pg_sys::Relation,
    positions: [Cell<(&'static str, usize)>; 40],
    types: [Oid; MOST_COLUMNS],
    values: [Datum; MOST_COLUMNS],
    nulls: [bool; MOST_COLUMNS],
}

impl<'m> Row<'m> {
    /// For the rows of a table or of an index.
    pub(super) fn of(table: &Table, memory: Memory<'m>) -> Self {
        // SAFETY: an open relation keeps its descriptor.
        let columns = unsafe { pgrx::PgTupleDesc::from_pg_unchecked((*table.raw()).rd_att) };
        if columns.len() > MOST_COLUMNS {
            error::damaged_catalog("a table has too many columns");
        }
        let mut types = [Oid::INVALID; MOST_COLUMNS];
        for (slot, column) in types.iter_mut().zip(columns.iter()) {
            *slot = if column.atttypid == pg_sys::VARCHAROID { pg_sys::TEXTOID } else { column.atttypid };
        }
        Self {
            memory,
            tuple: std::ptr::null_mut(),
            relation: table.raw(),
            positions: [const { Cell::new(("", usize::MAX)) }; 40],
            types,
            values: [Datum::null(); MOST_COLUMNS],
            nulls: [true; MOST_COLUMNS],
        }
    }

    /// # Safety
    /// The tuple is one of the table's, and lasts until the next is loaded.
    pub(super) unsafe fn load(&mut self, tuple: pg_sys::HeapTuple) {
        self.tuple = tuple;
        // SAFETY: the caller's promise. There is room for every column.
        unsafe {
            let (columns, values, nulls) =
                ((*self.relation).rd_att, self.values.as_mut_ptr(), self.nulls.as_mut_ptr());
            intact(|| raw::heap_deform_tuple(tuple, columns, values, nulls));
        }
    }

    /// # Safety
    /// The tuple is one of the B-tree's, and lasts until the next is loaded.
    pub(super) unsafe fn load_indexed(&mut self, tuple: pg_sys::IndexTuple) {
        // SAFETY: the caller's promise. There is room for every column.
        unsafe {
            let (columns, values, nulls) =
                ((*self.relation).rd_att, self.values.as_mut_ptr(), self.nulls.as_mut_ptr());
            intact(|| raw::index_deform_tuple(tuple, columns, values, nulls));
        }
    }

    /// A scan looks each name up once, and then knows it by its address.
    #[inline]
    pub(super) fn position(&self, column: &'static str) -> usize {
        let hash = (column.as_ptr().addr() as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 59;
        for known in self.positions.iter().skip(hash as usize) {
            match known.get() {
                (name, position) if std::ptr::eq(name, column) => return position,
                (_, usize::MAX) => {
                    known.set((column, self.find(column)));
                    return known.get().1;
                }
                _ => {}
            }
        }
        self.find(column)
    }

    #[inline(never)]
    fn find(&self, name: &str) -> usize {
        // SAFETY: a row is lent only while its table is open.
        let (columns, table) = unsafe {
            (pgrx::PgTupleDesc::from_pg_unchecked((*self.relation).rd_att), (*self.relation).rd_id)
        };
        let is_named = |column: &pg_sys::FormData_pg_attribute| {
            let stored = &column.attname.data;
            stored.get(name.len()) == Some(&0)
                && name.bytes().zip(stored).all(|(left, right)| left == *right as u8)
        };
        columns.iter().position(|column| !column.attisdropped && is_named(column)).unwrap_or_else(|| {
            error::damaged_catalog(&format!("cc.{} has no column {name}", super::relation_name(table)))
        })
    }

    pub(super) fn require_type(&self, position: usize, expected: Oid) {
        if self.types.get(position) != Some(&expected) {
            error::damaged_catalog("a column has another type than this library expects");
        }
    }

    #[inline]
    fn value(&self, column: &'static str, expected: Oid) -> Option<Datum> {
        let position = self.position(column);
        self.require_type(position, expected);
        self.values.get(position).copied().filter(|_| self.nulls.get(position) == Some(&false))
    }

    pub fn bigint(&self, column: &'static str) -> Option<i64> {
        self.value(column, pg_sys::INT8OID).map(|value| value.value() as i64)
    }

    pub fn integer(&self, column: &'static str) -> Option<i32> {
        self.value(column, pg_sys::INT4OID).map(|value| value.value() as i32)
    }

    pub fn timestamp(&self, column: &'static str) -> Option<i64> {
        self.value(column, pg_sys::TIMESTAMPTZOID).map(|value| value.value() as i64)
    }

    pub fn flag(&self, column: &'static str) -> bool {
        self.value(column, pg_sys::BOOLOID).is_some_and(|value| value.value() != 0)
    }

    pub fn uuid(&self, column: &'static str) -> Option<u128> {
        // SAFETY: it has that type, and lasts as long as the row.
        self.value(column, pg_sys::UUIDOID).map(|value| u128::from_be_bytes(unsafe { *value.cast_mut_ptr() }))
    }

    pub fn bytes(&self, column: &'static str) -> Option<&[u8]> {
        // SAFETY: it has that type, and lasts as long as the row.
        self.value(column, pg_sys::TEXTOID).map(|value| self.memory.enter(|| unsafe { datum::bytes(value) }))
    }

    pub fn text(&self, column: &'static str) -> Option<Box<str>> {
        self.bytes(column).map(|bytes| String::from_utf8_lossy(bytes).into())
    }

    pub fn texts(&self, column: &'static str) -> Box<[Box<[u8]>]> {
        let Some(value) = self.value(column, pg_sys::TEXTARRAYOID) else { return Box::default() };
        // SAFETY: it has that type, and lasts as long as the row.
        let list = self.memory.enter(|| unsafe { datum::text_list(value) });
        list.unwrap_or_else(|| error::damaged_catalog("an array is not a plain list"))
            .map(Box::from)
            .collect()
    }

    pub fn bigints(&self, column: &'static str) -> Box<[i64]> {
        self.optional_bigints(column).unwrap_or_default()
    }

    pub fn optional_bigints(&self, column: &'static str) -> Option<Box<[i64]>> {
        self.value(column, pg_sys::INT8ARRAYOID)
            // SAFETY: it has that type, and lasts as long as the row.
            .map(|value| self.memory.enter(|| unsafe { datum::bigint_list(value) }).unwrap_or_default())
    }

    /// Whether the current transaction wrote this version of the row.
    pub fn is_ours(&self) -> bool {
        require(!self.tuple.is_null(), "an index is asked who wrote a row");
        // SAFETY: a row is lent only while its tuple lasts.
        unsafe { pg_sys::TransactionIdIsCurrentTransactionId((*(*self.tuple).t_data).t_choice.t_heap.t_xmin) }
    }
}
