//! A custom scan that returns a table's rows in order of a distance.
//!
//! Its children are scans of the same table: through an index in order of that distance, through one that is fed the
//! rows to fetch, or in no order. Each yields only a row's place and the indexed value. A [`Search`] runs them as it
//! sees fit, and says which row is next.

mod fed;
mod plan;
mod run;
mod scan;

use std::cell::OnceCell;
use std::ffi::CStr;

pub use fed::Fed;
use pgrx::pg_sys;
pub use plan::{Children, Costs, FedIndex, offer};
pub use scan::Scan;

use super::index::Place;

pub trait Search {
    fn next(&mut self, scan: &mut Scan) -> Option<Place>;

    /// The next row wanted is the first again, perhaps for another query.
    fn restart(&mut self);
}

/// Makes a search from the text that was given to [`offer`].
pub type Begin = fn(&str) -> Box<dyn Search>;

struct Methods {
    begin: Begin,
    path: pg_sys::CustomPathMethods,
    plan: pg_sys::CustomScanMethods,
    run: pg_sys::CustomExecMethods,
}

thread_local! {
    static METHODS: OnceCell<&'static Methods> = const { OnceCell::new() };
}

fn methods() -> &'static Methods {
    METHODS
        .with(|methods| methods.get().copied())
        .unwrap_or_else(|| crate::error::internal("no search is registered"))
}

/// `name` is what EXPLAIN shows. There can be one such node.
pub fn register(name: &'static CStr, begin: Begin) {
    let new = Methods {
        begin,
        path: pg_sys::CustomPathMethods {
            CustomName: name.as_ptr(),
            PlanCustomPath: Some(plan::plan),
            ..Default::default()
        },
        plan: pg_sys::CustomScanMethods {
            CustomName: name.as_ptr(),
            CreateCustomScanState: Some(run::create),
        },
        run: run::methods(name),
    };
    let methods = METHODS.with(|methods| *methods.get_or_init(|| Box::leak(Box::new(new))));
    // SAFETY: the methods last as long as the process.
    unsafe { pg_sys::RegisterCustomScanMethods(&methods.plan) };
}
