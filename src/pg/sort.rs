//! Sorting strings of bytes within `maintenance_work_mem`, on disk if they do not fit.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid};

use super::datum;

const BYTEA_LESS: Oid = Oid::from_u32(1957);

/// The bytes that building an index may use.
pub fn maintenance_memory() -> usize {
    // SAFETY: a backend has one thread.
    (unsafe { pg_sys::maintenance_work_mem } as usize) << 10
}

/// Gives `drain`, in order, all that `fill` passes to its argument.
pub fn sort(fill: impl FnOnce(&mut dyn FnMut(&[u8])), mut drain: impl FnMut(&[u8])) {
    // SAFETY: the sort is of byteas, which are laid out as texts are. It copies what it is given, and gives copies.
    // After an error the server frees it, and its files.
    unsafe {
        let memory = pg_sys::maintenance_work_mem;
        let sort = pg_sys::tuplesort_begin_datum(
            pg_sys::BYTEAOID,
            BYTEA_LESS,
            Oid::INVALID,
            false,
            memory,
            null_mut(),
            0,
        );
        fill(&mut |bytes| {
            let value = datum::text(bytes);
            pg_sys::tuplesort_putdatum(sort, value, false);
            pg_sys::pfree(value.cast_mut_ptr());
        });
        pg_sys::tuplesort_performsort(sort);
        let (mut value, mut is_null) = (Datum::null(), false);
        while pg_sys::tuplesort_getdatum(
            sort,
            true,
            #[cfg(not(feature = "pg15"))]
            true,
            &mut value,
            &mut is_null,
            null_mut(),
        ) {
            drain(datum::bytes(value));
            pg_sys::pfree(value.cast_mut_ptr());
        }
        pg_sys::tuplesort_end(sort);
    }
}
