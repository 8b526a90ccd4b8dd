//! SQL run under the active snapshot. pgrx's own interface takes a transaction id and fresh snapshots.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid};

use crate::error;

/// A statement planned once, and kept until this is dropped.
pub struct Statement(pg_sys::SPIPlanPtr);

impl Statement {
    pub fn prepare(sql: &str, types: &[Oid]) -> Self {
        let mut types = types.to_vec();
        unsafe {
            pg_sys::SPI_connect();
            let plan =
                pg_sys::SPI_prepare(super::c_string(sql).as_ptr(), types.len() as i32, types.as_mut_ptr());
            if plan.is_null() {
                error::internal("could not prepare a statement");
            }
            pg_sys::SPI_keepplan(plan);
            pg_sys::SPI_finish();
            Self(plan)
        }
    }

    /// Runs the statement, and gives `read` the type and value of the first column of its first row, if not NULL.
    ///
    /// # Safety
    /// The arguments have the types that the statement was prepared with.
    pub unsafe fn run<R>(
        &self,
        arguments: &[Option<Datum>],
        read_only: bool,
        read: impl FnOnce(Oid, Datum) -> Option<R>,
    ) -> Option<R> {
        let mut values: Vec<_> = arguments.iter().map(|value| value.unwrap_or(Datum::null())).collect();
        let nulls: Vec<_> = arguments.iter().map(|value| if value.is_some() { b' ' } else { b'n' }).collect();
        unsafe {
            pg_sys::SPI_connect();
            let (values, nulls, snapshot) =
                (values.as_mut_ptr(), nulls.as_ptr().cast(), super::snapshot::active());
            if pg_sys::SPI_execute_snapshot(self.0, values, nulls, snapshot, null_mut(), read_only, true, 0)
                < 0
            {
                error::internal("could not run a statement");
            }
            let result = pg_sys::SPI_tuptable.as_ref().filter(|rows| rows.numvals > 0).and_then(|rows| {
                let mut is_null = false;
                let value = pg_sys::SPI_getbinval(*rows.vals, rows.tupdesc, 1, &mut is_null);
                if is_null { None } else { read(pg_sys::SPI_gettypeid(rows.tupdesc, 1), value) }
            });
            pg_sys::SPI_finish();
            result
        }
    }
}

impl Drop for Statement {
    fn drop(&mut self) {
        // After an error it is leaked rather than call the server while unwinding.
        if !std::thread::panicking() {
            unsafe { pg_sys::SPI_freeplan(self.0) };
        }
    }
}
