//! Sorting that a cancel stops. Strings of bytes are sorted within a limit on memory, on disk if they do not fit.

use std::cmp::Ordering;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::{datum, may_stop};

const BYTEA_LESS: Oid = Oid::from_u32(1957);

/// The bytes that building an index may use.
pub fn maintenance_memory() -> usize {
    // SAFETY: a backend has one thread.
    (unsafe { pg_sys::maintenance_work_mem } as usize) << 10
}

/// The bytes that one node of a plan may use.
pub fn work_memory() -> usize {
    // SAFETY: a backend has one thread.
    (unsafe { pg_sys::work_mem } as usize) << 10
}

/// An unstable sort in memory, which a cancel stops.
pub fn in_place<T>(items: &mut [T], order: impl Fn(&T, &T) -> Ordering) {
    items.sort_unstable_by(|left, right| {
        may_stop();
        order(left, right)
    });
}

/// Sorted strings, which are read once. After an error the server frees them, and their files.
///
/// Each is sorted as a row of one column, since PostgreSQL 18 does not count the bytes of bare values that it sorts.
pub(super) struct Sorted {
    sort: *mut pg_sys::Tuplesortstate,
    row: *mut pg_sys::TupleTableSlot,
}

impl Sorted {
    /// All that `fill` passes to its argument.
    ///
    /// # Safety
    /// The current memory context and resource owner outlive the result's use.
    pub(super) unsafe fn new(bytes: usize, fill: impl FnOnce(&mut dyn FnMut(&[u8]))) -> Self {
        let kilobytes = i32::try_from(bytes >> 10).unwrap_or(i32::MAX);
        let (mut column, mut less, mut collation, mut nulls_first) = (1, BYTEA_LESS, Oid::INVALID, false);
        // SAFETY: the one column is a bytea, which is laid out as a text is. The sort copies what it is given.
        unsafe {
            let columns = pg_sys::CreateTemplateTupleDesc(1);
            pg_sys::TupleDescInitEntry(columns, column, std::ptr::null(), pg_sys::BYTEAOID, -1, 0);
            let sort = pg_sys::tuplesort_begin_heap(
                columns,
                1,
                &mut column,
                &mut less,
                &mut collation,
                &mut nulls_first,
                kilobytes,
                null_mut(),
                0,
            );
            let row = pg_sys::MakeSingleTupleTableSlot(columns, &raw const pg_sys::TTSOpsMinimalTuple);
            fill(&mut |bytes| {
                let value = datum::text(bytes);
                (*(*row).tts_values, *(*row).tts_isnull) = (value, false);
                pg_sys::ExecStoreVirtualTuple(row);
                pg_sys::tuplesort_puttupleslot(sort, row);
                pg_sys::ExecClearTuple(row);
                pg_sys::pfree(value.cast_mut_ptr());
            });
            pg_sys::tuplesort_performsort(sort);
            Self { sort, row }
        }
    }

    pub(super) fn next<R>(&mut self, read: impl FnOnce(&[u8]) -> R) -> Option<R> {
        may_stop();
        // SAFETY: the sort is done, and lends a row until it is asked for the next.
        unsafe {
            pg_sys::tuplesort_gettupleslot(self.sort, true, false, self.row, null_mut()).then(|| {
                pg_sys::slot_getsomeattrs_int(self.row, 1);
                read(datum::bytes(*(*self.row).tts_values))
            })
        }
    }

    pub(super) fn end(self) {
        // SAFETY: nothing uses these again.
        unsafe {
            let columns = (*self.row).tts_tupleDescriptor;
            pg_sys::ExecDropSingleTupleTableSlot(self.row);
            pg_sys::tuplesort_end(self.sort);
            pg_sys::FreeTupleDesc(columns);
        }
    }
}

/// Gives `drain`, in order, all that `fill` passes to its argument.
pub fn sort(bytes: usize, fill: impl FnOnce(&mut dyn FnMut(&[u8])), mut drain: impl FnMut(&[u8])) {
    // SAFETY: it is used only during this call.
    let mut sorted = unsafe { Sorted::new(bytes, fill) };
    while sorted.next(&mut drain).is_some() {}
    sorted.end();
}
