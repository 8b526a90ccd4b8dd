//! Sorting strings of bytes within a limit on memory, on disk if they do not fit.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid};

use super::datum;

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

/// Sorted strings, which are read once. After an error the server frees them, and their files.
pub(super) struct Sorted(*mut pg_sys::Tuplesortstate);

impl Sorted {
    /// All that `fill` passes to its argument.
    ///
    /// # Safety
    /// The current memory context and resource owner outlive the result's use.
    pub(super) unsafe fn new(bytes: usize, fill: impl FnOnce(&mut dyn FnMut(&[u8]))) -> Self {
        let kilobytes = i32::try_from(bytes >> 10).unwrap_or(i32::MAX);
        // SAFETY: the sort is of byteas, which are laid out as texts are. It copies what it is given.
        unsafe {
            let (of, collation) = (pg_sys::BYTEAOID, Oid::INVALID);
            let sort =
                pg_sys::tuplesort_begin_datum(of, BYTEA_LESS, collation, false, kilobytes, null_mut(), 0);
            fill(&mut |bytes| {
                let value = datum::text(bytes);
                pg_sys::tuplesort_putdatum(sort, value, false);
                pg_sys::pfree(value.cast_mut_ptr());
            });
            pg_sys::tuplesort_performsort(sort);
            Self(sort)
        }
    }

    pub(super) fn next<R>(&mut self, read: impl FnOnce(&[u8]) -> R) -> Option<R> {
        super::may_stop();
        let (mut value, mut is_null) = (Datum::null(), false);
        // SAFETY: the sort is done, and gives copies of byteas.
        unsafe {
            pg_sys::tuplesort_getdatum(
                self.0,
                true,
                #[cfg(not(feature = "pg15"))]
                true,
                &mut value,
                &mut is_null,
                null_mut(),
            )
            .then(|| {
                let result = read(datum::bytes(value));
                pg_sys::pfree(value.cast_mut_ptr());
                result
            })
        }
    }

    pub(super) fn end(self) {
        // SAFETY: nothing reads it again.
        unsafe { pg_sys::tuplesort_end(self.0) }
    }
}

/// Gives `drain`, in order, all that `fill` passes to its argument.
pub fn sort(bytes: usize, fill: impl FnOnce(&mut dyn FnMut(&[u8])), mut drain: impl FnMut(&[u8])) {
    // SAFETY: it is used only during this call.
    let mut sorted = unsafe { Sorted::new(bytes, fill) };
    while sorted.next(&mut drain).is_some() {}
    sorted.end();
}
