//! The overloads of sql/ids.sql, which take integers and uuids for ids.
//!
//! The planner replaces a call of one with a call of the function that takes text. So that function's privileges,
//! checks and warnings hold, whatever the types.

use pgrx::pg_sys::{self, Oid};

use crate::error;
use crate::pg::call::{Call, Returned, export};
use crate::pg::overload::Overloaded;

export!(cc_ids, pg_finfo_cc_ids, unplanned);
export!(cc_ids_support, pg_finfo_cc_ids_support, support);

fn unplanned(_call: Call<'_>) -> bool {
    error::internal("a function was called with no plan, so its ids must be text")
}

fn support(call: Call<'_>) -> Returned<'_> {
    let Some(overloaded) = Overloaded::to_simplify(call) else { return Returned::nothing() };
    let texts = |types: Vec<Oid>| types.into_iter().filter(|of| *of == pg_sys::TEXTOID).count();
    let namesakes = overloaded.namesakes().into_iter().filter(|function| !function.has_symbol("cc_ids"));
    let original = namesakes.max_by_key(|function| texts(function.signature().0));
    let original = original.unwrap_or_else(|| error::damaged_catalog("a function is missing"));
    overloaded.redirect(original)
}
