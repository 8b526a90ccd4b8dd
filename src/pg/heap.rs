//! Direct reads of the tables in schema `cc`, under the active snapshot.
//!
//! They plan nothing, check no privilege and take no transaction id, so they work on a standby and in a parallel worker.

use std::ffi::CStr;
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pgrx::pg_sys::{self, Oid};

use super::extension::private_relation;
use super::memory::{Arena, Memory};
pub use super::record::Row;
use super::{datum, snapshot};
use crate::error;

const LOCK: pg_sys::LOCKMODE = pg_sys::AccessShareLock as pg_sys::LOCKMODE;

/// What starting a scan costs, or fetching a row from a table, in rows read from an index alone.
pub const PROBE: u64 = 16;

static EFFORT: AtomicU64 = AtomicU64::new(0);

/// All the reading that this process has done, in the unit of [`PROBE`].
#[inline]
pub fn effort() -> u64 {
    EFFORT.load(Relaxed)
}

/// Runs `work`, and leaves its reading out of [`effort`].
pub fn uncounted<R>(work: impl FnOnce() -> R) -> R {
    let (before, result) = (effort(), work());
    EFFORT.store(before, Relaxed);
    result
}

#[inline]
fn spend(more: u64) {
    EFFORT.store(effort() + more, Relaxed);
}

/// An open table, and the lock to release on closing it.
pub struct Table(pg_sys::Relation, pg_sys::LOCKMODE);

/// The value that one column must have, or must follow.
#[derive(Clone, Copy)]
pub struct Equals<'a>(&'static str, Key<'a>);

/// A value to search for.
#[derive(Clone, Copy)]
pub enum Key<'a> {
    Bigint(i64),
    Text(&'a [u8]),
    /// Any text that sorts after this, byte by byte.
    After(&'a [u8]),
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

impl Table {
    /// It stays locked until the transaction ends.
    pub fn open(relation: Oid) -> Self {
        // SAFETY: the server raises an error unless it opens the relation.
        Self(unsafe { pg_sys::relation_open(relation, LOCK) }, pg_sys::NoLock as pg_sys::LOCKMODE)
    }

    /// It is locked only while it is open, so that a long reader does not keep vacuum from shrinking it.
    pub fn private(name: &'static CStr) -> Self {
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
        index: Option<&'static CStr>,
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
                let tuple = pg_sys::systable_getnext(scan);
                spend(PROBE);
                if tuple.is_null() {
                    break;
                }
                row.load(tuple);
                if outer.enter(|| visit(&row)).is_break() {
                    break;
                }
            }
            pg_sys::systable_endscan(scan);
        });
    }

    /// Visits the rows that a B-tree finds, in its order, until `visit` breaks. They have only the index's columns.
    ///
    /// As in an index-only scan, the table is read only where vacuum has not marked a page as visible to all.
    pub fn scan_covering(
        &self,
        index: &'static CStr,
        keys: &[Equals<'_>],
        mut visit: impl FnMut(&Row) -> ControlFlow<()>,
    ) {
        let index = Self::private(index);
        // SAFETY: the relation is open, and has this row of pg_index if it is an index.
        let shape = unsafe { (*index.0).rd_index.as_ref() }.map(|shape| (shape.indrelid, shape.indnkeyatts));
        let Some((_, key_columns)) =
            shape.filter(|(table, _)| *table == self.oid() && index.class().relam == pg_sys::BTREE_AM_OID)
        else {
            error::damaged_catalog("an index is not a B-tree of its table")
        };
        // SAFETY: it is used only during this call.
        let (outer, arena) = (unsafe { Memory::current() }, Arena::default());
        spend(PROBE);
        // SAFETY: both relations are open throughout, and the keys have the types of their key columns. A row is
        // lent only until the next is fetched. After an error the server releases the scan and the buffer.
        arena.memory().enter(|| unsafe {
            let mut row = Row::of(&index, arena.memory());
            let mut keys: Vec<_> = keys.iter().map(|key| key.scan_key(&row)).collect();
            if keys.iter().any(|key| key.sk_attno > key_columns) {
                error::damaged_catalog("an index cannot be searched as this library expects");
            }
            let (count, none) = (keys.len() as i32, std::ptr::null_mut());
            #[cfg(feature = "pg18")]
            let scan =
                pg_sys::index_beginscan(self.0, index.0, snapshot::active(), std::ptr::null_mut(), count, 0);
            #[cfg(not(feature = "pg18"))]
            let scan = pg_sys::index_beginscan(self.0, index.0, snapshot::active(), count, 0);
            (*scan).xs_want_itup = true;
            pg_sys::index_rescan(scan, keys.as_mut_ptr(), count, none, 0);
            let (mut map, mut slot) = (pg_sys::InvalidBuffer as pg_sys::Buffer, None);
            let forward = pg_sys::ScanDirection::ForwardScanDirection;
            while let Some(place) = pg_sys::index_getnext_tid(scan, forward).as_ref() {
                pgrx::check_for_interrupts!();
                spend(1);
                let page = u32::from(place.ip_blkid.bi_hi) << 16 | u32::from(place.ip_blkid.bi_lo);
                let status = pg_sys::visibilitymap_get_status(self.0, page, &mut map);
                if u32::from(status) & pg_sys::VISIBILITYMAP_ALL_VISIBLE == 0 {
                    spend(PROBE / 4);
                    let slot =
                        slot.get_or_insert_with(|| pg_sys::table_slot_create(self.0, std::ptr::null_mut()));
                    if !pg_sys::index_fetch_heap(scan, *slot) {
                        continue;
                    }
                }
                row.load_indexed((*scan).xs_itup);
                if outer.enter(|| visit(&row)).is_break() {
                    break;
                }
            }
            slot.into_iter().for_each(|slot| pg_sys::ExecDropSingleTupleTableSlot(slot));
            if map != pg_sys::InvalidBuffer as pg_sys::Buffer {
                pg_sys::ReleaseBuffer(map);
            }
            pg_sys::index_endscan(scan);
        });
    }

    pub fn all<T>(
        &self,
        index: Option<&'static CStr>,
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
    pub fn one<T>(
        &self,
        index: &'static CStr,
        keys: &[Equals<'_>],
        mut read: impl FnMut(&Row) -> T,
    ) -> Option<T> {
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
            Key::After(value) => (pg_sys::TEXTOID, pg_sys::F_TEXT_GT, datum::text(value)),
            Key::Uuid(value) => {
                (pg_sys::UUIDOID, pg_sys::F_UUID_EQ, row.memory.place(value.to_be_bytes()).into())
            }
        };
        row.require_type(position, of);
        let column = position as i16 + 1;
        let strategy = match key {
            Key::After(_) => pg_sys::BTGreaterStrategyNumber,
            _ => pg_sys::BTEqualStrategyNumber,
        };
        let mut key = pg_sys::ScanKeyData::default();
        // SAFETY: the function compares two values of the type that the column and the value have.
        unsafe { pg_sys::ScanKeyInit(&mut key, column, strategy as u16, function.into(), value) };
        key
    }
}
