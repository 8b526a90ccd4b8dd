//! Direct reads of the tables in schema `cc`, under the active snapshot.
//!
//! They plan nothing, check no privilege and take no transaction id, so they work on a standby and in a parallel worker.

use std::ffi::CStr;
use std::ops::ControlFlow;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pgrx::pg_sys::{self, Oid};

use super::boundary::{intact, raw};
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
pub fn spend(more: u64) {
    EFFORT.store(effort() + more, Relaxed);
}

/// Not a generic, so that all scans share one copy of the code, which then stays in the processor's cache.
type Visit<'a> = &'a mut dyn FnMut(&Row) -> ControlFlow<()>;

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
        Self::locked(relation, pg_sys::NoLock as pg_sys::LOCKMODE)
    }

    /// It is locked only while it is open, so that a long reader does not keep vacuum from shrinking it.
    pub fn private(name: &'static CStr) -> Self {
        Self::locked(private_relation(name), LOCK)
    }

    #[inline(never)]
    fn locked(relation: Oid, released: pg_sys::LOCKMODE) -> Self {
        // SAFETY: the server raises an error unless it opens the relation.
        Self(unsafe { intact(|| raw::relation_open(relation, LOCK)) }, released)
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
    pub fn scan(&self, index: Option<&'static CStr>, keys: &[Equals<'_>], visit: Visit<'_>) {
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
            let (count, keys, snapshot) = (keys.len() as i32, keys.as_mut_ptr(), snapshot::active());
            let uses_index = index != Oid::INVALID;
            let begin =
                || intact(|| raw::systable_beginscan(self.0, index, uses_index, snapshot, count, keys));
            let scan =
                if uses_index && pg_sys::IgnoreSystemIndexes { heeding(index, begin) } else { begin() };
            loop {
                super::may_stop();
                let tuple = intact(|| raw::systable_getnext(scan));
                spend(PROBE);
                if tuple.is_null() {
                    break;
                }
                row.load(tuple);
                if outer.enter(|| visit(&row)).is_break() {
                    break;
                }
            }
            intact(|| raw::systable_endscan(scan));
        });
    }

    /// Visits the rows that a B-tree finds, in its order, until `visit` breaks. They have only the index's columns.
    ///
    /// As in an index-only scan, the table is read only where vacuum has not marked a page as visible to all.
    pub fn scan_covering(&self, index: &'static CStr, keys: &[Equals<'_>], visit: Visit<'_>) {
        self.scan_covering_loosely(index, keys, |_| false, visit);
    }

    /// The same, but a row that `may_be_unseen` accepts is visited whether or not the snapshot sees it.
    pub fn scan_covering_loosely(
        &self,
        index: &'static CStr,
        keys: &[Equals<'_>],
        may_be_unseen: fn(&Row) -> bool,
        visit: Visit<'_>,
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
            let (count, keys, snapshot) = (keys.len() as i32, keys.as_mut_ptr(), snapshot::active());
            let scan = intact(|| {
                let scan = raw::index_beginscan(
                    self.0,
                    index.0,
                    snapshot,
                    #[cfg(feature = "pg18")]
                    null_mut(),
                    count,
                    0,
                );
                (*scan).xs_want_itup = true;
                raw::index_rescan(scan, keys, count, null_mut(), 0);
                scan
            });
            let (mut map, mut slot) = (pg_sys::InvalidBuffer as pg_sys::Buffer, null_mut());
            let (map, slot) = (&raw mut map, &raw mut slot);
            while !intact(|| raw::index_getnext_tid(scan, pg_sys::ScanDirection::ForwardScanDirection))
                .is_null()
            {
                super::may_stop();
                spend(1);
                row.load_indexed((*scan).xs_itup);
                let is_wanted =
                    outer.enter(|| may_be_unseen(&row)) || intact(|| self.is_seen(scan, map, slot));
                if is_wanted && outer.enter(|| visit(&row)).is_break() {
                    break;
                }
            }
            intact(|| {
                if !(*slot).is_null() {
                    raw::ExecDropSingleTupleTableSlot(*slot);
                }
                if *map != pg_sys::InvalidBuffer as pg_sys::Buffer {
                    raw::ReleaseBuffer(*map);
                }
                raw::index_endscan(scan);
            });
        });
    }

    /// Whether the scan's snapshot sees the row of the tuple that it is on.
    ///
    /// # Safety
    /// This runs within [`intact`], on a scan of this table. `map` and `slot` are unset, or as the last call left them.
    #[inline(always)]
    unsafe fn is_seen(
        &self,
        scan: pg_sys::IndexScanDesc,
        map: *mut pg_sys::Buffer,
        slot: *mut *mut pg_sys::TupleTableSlot,
    ) -> bool {
        // SAFETY: the caller's promise.
        unsafe {
            let place = (*scan).xs_heaptid;
            let page = u32::from(place.ip_blkid.bi_hi) << 16 | u32::from(place.ip_blkid.bi_lo);
            if u32::from(raw::visibilitymap_get_status(self.0, page, map)) & pg_sys::VISIBILITYMAP_ALL_VISIBLE
                != 0
            {
                return true;
            }
            spend(PROBE / 4);
            if (*slot).is_null() {
                *slot = raw::table_slot_create(self.0, null_mut());
            }
            raw::index_fetch_heap(scan, *slot)
        }
    }

    pub fn all<T>(
        &self,
        index: Option<&'static CStr>,
        keys: &[Equals<'_>],
        mut read: impl FnMut(&Row) -> T,
    ) -> Vec<T> {
        let mut found = Vec::new();
        self.scan(index, keys, &mut |row| {
            found.push(read(row));
            ControlFlow::Continue(())
        });
        found
    }

    /// Reads the first row that `index` finds.
    pub fn one<T>(
        &self,
        index: &'static CStr,
        keys: &[Equals<'_>],
        mut read: impl FnMut(&Row) -> T,
    ) -> Option<T> {
        let mut found = None;
        self.scan(Some(index), keys, &mut |row| {
            found = Some(read(row));
            ControlFlow::Break(())
        });
        found
    }
}

/// Begins a scan of an index of ours while `ignore_system_indexes` is on. The server would scan the table instead,
/// and so ignore the index's predicate and order too.
#[cold]
fn heeding<R>(index: Oid, begin: impl FnOnce() -> R) -> R {
    struct Ignoring;
    impl Drop for Ignoring {
        fn drop(&mut self) {
            // SAFETY: a backend has one thread.
            unsafe { pg_sys::IgnoreSystemIndexes = true };
        }
    }
    // It is opened first, so that nothing is looked up in the server's own indexes meanwhile.
    let (_index, _again) = (Table::locked(index, LOCK), Ignoring);
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::IgnoreSystemIndexes = false };
    begin()
}

impl Drop for Table {
    fn drop(&mut self) {
        // After an error the server releases it.
        if !std::thread::panicking() {
            // SAFETY: it was opened with this lock, and is closed once.
            unsafe { intact(|| raw::relation_close(self.0, self.1)) };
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
        let (place, function) = (&raw mut key, function.into());
        // SAFETY: the function compares two values of the type that the column and the value have.
        unsafe { intact(|| raw::ScanKeyInit(place, column, strategy as u16, function, value)) };
        key
    }
}
