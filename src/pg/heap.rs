//! Direct reads of the tables in schema `cc`, under the active snapshot.
//!
//! They plan nothing, check no privilege and take no transaction id, so they work on a standby and in a parallel worker.

use std::cell::Cell;
use std::ffi::CStr;
use std::ops::ControlFlow;

use pgrx::pg_sys::{self, Datum, Oid};

use super::memory::{Arena, Memory};
use super::{datum, snapshot};
use crate::error;

const LOCK: pg_sys::LOCKMODE = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
const MOST_COLUMNS: usize = 40;

/// An open table, and the lock to release on closing it.
pub struct Table(pg_sys::Relation, pg_sys::LOCKMODE);

/// The value that one column must have.
#[derive(Clone, Copy)]
pub struct Equals<'a>(&'static str, Key<'a>);

/// A value to search for.
#[derive(Clone, Copy)]
pub enum Key<'a> {
    Bigint(i64),
    Text(&'a [u8]),
    Uuid(u128),
}

impl From<i64> for Key<'_> {
    fn from(value: i64) -> Self {
        Self::Bigint(value)
    }
}

impl From<u128> for Key<'_> {
    fn from(value: u128) -> Self {
        Self::Uuid(value)
    }
}

impl<'a> From<&'a [u8]> for Key<'a> {
    fn from(value: &'a [u8]) -> Self {
        Self::Text(value)
    }
}

impl<'a> From<&'a str> for Key<'a> {
    fn from(value: &'a str) -> Self {
        Self::Text(value.as_bytes())
    }
}

/// The condition that a column has a value. The scan checks the column's type.
pub fn equals<'a>(column: &'static str, value: impl Into<Key<'a>>) -> Equals<'a> {
    Equals(column, value.into())
}

fn private_relation(name: &CStr) -> Oid {
    super::extension::require_current();
    // SAFETY: lookups by name, which find nothing or raise an error.
    let found =
        unsafe { pg_sys::get_relname_relid(name.as_ptr(), pg_sys::get_namespace_oid(c"cc".as_ptr(), false)) };
    if found == Oid::INVALID {
        error::damaged_catalog(&format!("cc.{} is missing", name.to_string_lossy()))
    } else {
        found
    }
}

impl Table {
    /// It stays locked until the transaction ends.
    pub fn open(relation: Oid) -> Self {
        // SAFETY: the server raises an error unless it opens the relation.
        Self(unsafe { pg_sys::relation_open(relation, LOCK) }, pg_sys::NoLock as pg_sys::LOCKMODE)
    }

    /// It is locked only while it is open, so that a long reader does not keep vacuum from shrinking it.
    pub fn private(name: &CStr) -> Self {
        // SAFETY: as above.
        Self(unsafe { pg_sys::relation_open(private_relation(name), LOCK) }, LOCK)
    }

    pub(super) fn raw(&self) -> pg_sys::Relation {
        self.0
    }

    pub fn oid(&self) -> Oid {
        // SAFETY: the relation is open.
        unsafe { (*self.0).rd_id }
    }

    /// A copy, since the server may replace the original while the table is open.
    pub fn class(&self) -> pg_sys::FormData_pg_class {
        let mut class = pg_sys::FormData_pg_class::default();
        // SAFETY: the relation is open, and keeps the fixed part of its row, which ends with this field.
        unsafe {
            let size =
                std::mem::offset_of!(pg_sys::FormData_pg_class, relminmxid) + size_of_val(&class.relminmxid);
            (&raw mut class).cast::<u8>().copy_from_nonoverlapping((*self.0).rd_rel.cast(), size);
        }
        class
    }

    /// 0 for a relation that stores no rows.
    pub fn pages(&self) -> u32 {
        if ![pg_sys::RELKIND_RELATION, pg_sys::RELKIND_MATVIEW].contains(&(self.class().relkind as u8)) {
            return 0;
        }
        // SAFETY: the relation is open, and has storage.
        unsafe { pg_sys::RelationGetNumberOfBlocksInFork(self.0, pg_sys::ForkNumber::MAIN_FORKNUM) }
    }

    /// Visits the rows that `index` finds, or all rows, until `visit` breaks.
    pub fn scan(
        &self,
        index: Option<&CStr>,
        keys: &[Equals<'_>],
        mut visit: impl FnMut(&Row) -> ControlFlow<()>,
    ) {
        if self.class().relkind as u8 != pg_sys::RELKIND_RELATION {
            error::damaged_catalog(&format!("cc.{} is not a table", super::relation_name(self.oid())));
        }
        // SAFETY: it is used only during this call.
        let (outer, arena) = (unsafe { Memory::current() }, Arena::default());
        // SAFETY: the table is open throughout, and the keys have their columns' types. A row has room for every
        // column, and is lent only until the next is fetched.
        arena.memory().enter(|| unsafe {
            let mut row = Row::of(self, arena.memory());
            let mut keys: Vec<_> = keys.iter().map(|key| key.scan_key(&row)).collect();
            let index = index.map_or(Oid::INVALID, private_relation);
            let (count, keys) = (keys.len() as i32, keys.as_mut_ptr());
            let scan = pg_sys::systable_beginscan(
                self.0,
                index,
                index != Oid::INVALID,
                snapshot::active(),
                count,
                keys,
            );
            loop {
                pgrx::check_for_interrupts!();
                row.tuple = pg_sys::systable_getnext(scan);
                if row.tuple.is_null() {
                    break;
                }
                pg_sys::heap_deform_tuple(
                    row.tuple,
                    (*self.0).rd_att,
                    row.values.as_mut_ptr(),
                    row.nulls.as_mut_ptr(),
                );
                if outer.enter(|| visit(&row)).is_break() {
                    break;
                }
            }
            pg_sys::systable_endscan(scan);
        });
    }

    pub fn all<T>(
        &self,
        index: Option<&CStr>,
        keys: &[Equals<'_>],
        mut read: impl FnMut(&Row) -> T,
    ) -> Vec<T> {
        let mut found = Vec::new();
        self.scan(index, keys, |row| {
            found.push(read(row));
            ControlFlow::Continue(())
        });
        found
    }

    /// Reads the row with a unique key.
    pub fn one<T>(&self, index: &CStr, keys: &[Equals<'_>], mut read: impl FnMut(&Row) -> T) -> Option<T> {
        let mut found = None;
        self.scan(Some(index), keys, |row| {
            found = Some(read(row));
            ControlFlow::Break(())
        });
        found
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        // After an error the server releases it.
        if !std::thread::panicking() {
            // SAFETY: it was opened with this lock, and is closed once.
            unsafe { pg_sys::relation_close(self.0, self.1) };
        }
    }
}

impl Equals<'_> {
    fn scan_key(self, row: &Row) -> pg_sys::ScanKeyData {
        let (position, key) = (row.position(self.0), self.1);
        let (of, function, value) = match key {
            Key::Bigint(value) => (pg_sys::INT8OID, pg_sys::F_INT8EQ, value.into()),
            Key::Text(value) => (pg_sys::TEXTOID, pg_sys::F_TEXTEQ, datum::text(value)),
            Key::Uuid(value) => {
                (pg_sys::UUIDOID, pg_sys::F_UUID_EQ, row.memory.place(value.to_be_bytes()).into())
            }
        };
        row.require_type(position, of);
        let column = position as i16 + 1;
        let mut key = pg_sys::ScanKeyData::default();
        // SAFETY: the function compares two values of the type that the column and the value have.
        unsafe {
            pg_sys::ScanKeyInit(
                &mut key,
                column,
                pg_sys::BTEqualStrategyNumber as u16,
                function.into(),
                value,
            )
        };
        key
    }
}

/// One row. Each getter takes a column's name, and checks its type.
pub struct Row<'m> {
    /// Where values are detoasted.
    memory: Memory<'m>,
    tuple: pg_sys::HeapTuple,
    relation: pg_sys::Relation,
    positions: [Cell<(&'static str, usize)>; 64],
    types: [Oid; MOST_COLUMNS],
    values: [Datum; MOST_COLUMNS],
    nulls: [bool; MOST_COLUMNS],
}

impl<'m> Row<'m> {
    fn of(table: &Table, memory: Memory<'m>) -> Self {
        // SAFETY: an open relation keeps its descriptor.
        let columns = unsafe { pgrx::PgTupleDesc::from_pg_unchecked((*table.0).rd_att) };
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
            relation: table.0,
            positions: [const { Cell::new(("", usize::MAX)) }; 64],
            types,
            values: [Datum::null(); MOST_COLUMNS],
            nulls: [true; MOST_COLUMNS],
        }
    }

    /// A scan looks each name up once, and then knows it by its address.
    #[inline]
    fn position(&self, column: &'static str) -> usize {
        let hash = (column.as_ptr().addr() as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 58;
        let known = self.positions.get(hash as usize);
        match known.map(Cell::get) {
            Some((name, position)) if std::ptr::eq(name, column) => position,
            _ => {
                let position = self.find(column);
                known.inspect(|known| known.set((column, position)));
                position
            }
        }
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

    fn require_type(&self, position: usize, expected: Oid) {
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
        // SAFETY: a row is lent only while it holds a tuple.
        unsafe { pg_sys::TransactionIdIsCurrentTransactionId((*(*self.tuple).t_data).t_choice.t_heap.t_xmin) }
    }
}
