//! Direct reads of the tables in schema `cc`, under the active snapshot.
//!
//! They plan nothing, check no privilege and take no transaction id, so they work on a standby and in a parallel worker.

use std::ffi::CStr;
use std::ops::ControlFlow;

use pgrx::pg_sys::{self, Datum, Oid};

use super::{datum, snapshot};
use crate::error;

const LOCK: pg_sys::LOCKMODE = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
const MOST_COLUMNS: usize = 24;

/// An open table, and the lock to release on closing it.
pub struct Table(pg_sys::Relation, pg_sys::LOCKMODE);

/// The value that one column, numbered from 1, must have.
#[derive(Clone, Copy)]
pub enum Equals<'a> {
    Bigint(i16, i64),
    Text(i16, &'a [u8]),
    Uuid(i16, u128),
}

fn private_relation(name: &CStr) -> Oid {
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
        Self(unsafe { pg_sys::relation_open(relation, LOCK) }, pg_sys::NoLock as pg_sys::LOCKMODE)
    }

    /// It is locked only while it is open, so that a long reader does not keep vacuum from shrinking it.
    pub fn private(name: &CStr) -> Self {
        Self(unsafe { pg_sys::relation_open(private_relation(name), LOCK) }, LOCK)
    }

    pub fn raw(&self) -> pg_sys::Relation {
        self.0
    }

    pub fn oid(&self) -> Oid {
        unsafe { (*self.0).rd_id }
    }

    pub fn class(&self) -> &pg_sys::FormData_pg_class {
        unsafe { &*(*self.0).rd_rel }
    }

    pub fn pages(&self) -> u32 {
        unsafe { pg_sys::RelationGetNumberOfBlocksInFork(self.0, pg_sys::ForkNumber::MAIN_FORKNUM) }
    }

    /// Visits the rows that `index` finds, or all rows, until `visit` breaks.
    pub fn scan(
        &self,
        index: Option<&CStr>,
        keys: &[Equals<'_>],
        mut visit: impl FnMut(&Row) -> ControlFlow<()>,
    ) {
        datum::in_scratch_memory(|| unsafe {
            let mut keys: Vec<_> = keys.iter().map(|key| key.scan_key()).collect();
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
            let mut row = Row::of(self);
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
                if visit(&row).is_break() {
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
            unsafe { pg_sys::relation_close(self.0, self.1) };
        }
    }
}

impl Equals<'_> {
    fn scan_key(self) -> pg_sys::ScanKeyData {
        let (column, function, value) = match self {
            Self::Bigint(column, value) => (column, pg_sys::F_INT8EQ, value.into()),
            Self::Text(column, value) => (column, pg_sys::F_TEXTEQ, datum::text(value)),
            Self::Uuid(column, value) => (column, pg_sys::F_UUID_EQ, datum::copy(&value.to_be_bytes())),
        };
        let mut key = pg_sys::ScanKeyData::default();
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

/// One row. Each getter takes a column numbered from 1, and checks its type.
pub struct Row {
    tuple: pg_sys::HeapTuple,
    types: [Oid; MOST_COLUMNS],
    values: [Datum; MOST_COLUMNS],
    nulls: [bool; MOST_COLUMNS],
}

impl Row {
    fn of(table: &Table) -> Self {
        let columns = unsafe { pgrx::PgTupleDesc::from_pg_unchecked((*table.0).rd_att) };
        if columns.len() > MOST_COLUMNS {
            error::damaged_catalog("a table has too many columns");
        }
        let mut types = [Oid::INVALID; MOST_COLUMNS];
        for (slot, column) in types.iter_mut().zip(columns.iter()) {
            *slot = column.atttypid;
        }
        Self {
            tuple: std::ptr::null_mut(),
            types,
            values: [Datum::null(); MOST_COLUMNS],
            nulls: [true; MOST_COLUMNS],
        }
    }

    fn value(&self, column: i16, expected: Oid) -> Option<Datum> {
        let position = column as usize - 1;
        if self.types.get(position) != Some(&expected) {
            error::damaged_catalog("a column has another type than this library expects");
        }
        self.values.get(position).copied().filter(|_| self.nulls.get(position) == Some(&false))
    }

    pub fn bigint(&self, column: i16) -> Option<i64> {
        self.value(column, pg_sys::INT8OID).map(|value| value.value() as i64)
    }

    pub fn integer(&self, column: i16) -> Option<i32> {
        self.value(column, pg_sys::INT4OID).map(|value| value.value() as i32)
    }

    pub fn timestamp(&self, column: i16) -> Option<i64> {
        self.value(column, pg_sys::TIMESTAMPTZOID).map(|value| value.value() as i64)
    }

    pub fn flag(&self, column: i16) -> bool {
        self.value(column, pg_sys::BOOLOID).is_some_and(|value| value.value() != 0)
    }

    pub fn uuid(&self, column: i16) -> Option<u128> {
        self.value(column, pg_sys::UUIDOID).map(|value| u128::from_be_bytes(unsafe { *value.cast_mut_ptr() }))
    }

    pub fn bytes(&self, column: i16) -> Option<&[u8]> {
        self.value(column, pg_sys::TEXTOID).map(|value| unsafe { datum::bytes(value) })
    }

    pub fn text(&self, column: i16) -> Option<Box<str>> {
        self.bytes(column).map(|bytes| String::from_utf8_lossy(bytes).into())
    }

    pub fn texts(&self, column: i16) -> Box<[Box<[u8]>]> {
        let Some(value) = self.value(column, pg_sys::TEXTARRAYOID) else { return Box::default() };
        let list = unsafe { datum::text_list(value) };
        list.unwrap_or_else(|| error::damaged_catalog("an array is not a plain list"))
            .map(Box::from)
            .collect()
    }

    pub fn bigints(&self, column: i16) -> Box<[i64]> {
        self.value(column, pg_sys::INT8ARRAYOID)
            .and_then(|value| unsafe { datum::bigint_list(value) })
            .unwrap_or_default()
    }

    /// Whether the current transaction wrote this version of the row.
    pub fn is_ours(&self) -> bool {
        unsafe { pg_sys::TransactionIdIsCurrentTransactionId((*(*self.tuple).t_data).t_choice.t_heap.t_xmin) }
    }
}
