//! The result of a function that returns a set, gathered in a store that spills to disk.

use pgrx::pg_sys::{self, Datum};

use super::call::Call;
use crate::error;

pub struct Rows {
    result: *mut pg_sys::ReturnSetInfo,
    scratch: pg_sys::MemoryContext,
}

impl Rows {
    pub fn of(call: Call) -> Self {
        // SAFETY: the server checks that the call can return a set.
        unsafe {
            pg_sys::InitMaterializedSRF(call.raw(), 0);
            let scratch = pg_sys::AllocSetContextCreateInternal(
                pg_sys::CurrentMemoryContext,
                c"chunk_clearance".as_ptr(),
                0,
                8 << 10,
                8 << 20,
            );
            Self { result: (*call.raw()).resultinfo.cast(), scratch }
        }
    }

    /// Adds the row that `columns` builds, whose values must have the declared types. Their memory is freed afterwards.
    pub fn push(&self, columns: impl FnOnce() -> Vec<Option<Datum>>) {
        pgrx::check_for_interrupts!();
        // SAFETY: the values have the declared types.
        unsafe {
            let outer = pg_sys::MemoryContextSwitchTo(self.scratch);
            let (mut values, mut nulls): (Vec<_>, Vec<_>) =
                columns().into_iter().map(|value| (value.unwrap_or(Datum::null()), value.is_none())).unzip();
            if values.len() != (*(*self.result).setDesc).natts as usize {
                error::damaged_catalog("a result has other columns than this library expects");
            }
            pg_sys::tuplestore_putvalues(
                (*self.result).setResult,
                (*self.result).setDesc,
                values.as_mut_ptr(),
                nulls.as_mut_ptr(),
            );
            pg_sys::MemoryContextSwitchTo(outer);
            pg_sys::MemoryContextReset(self.scratch);
        }
    }
}

impl From<Datum> for super::call::Returned<'_> {
    fn from(datum: Datum) -> Self {
        Self::new(datum)
    }
}
