//! What the doctor asks about a `cc_nearest` index.

use pgrx::prelude::*;

use crate::codes;
use crate::pg::heap::Table;

/// NULL for any other relation.
#[pg_extern(sql = false)]
fn nearest_pages(index: pg_sys::Oid) -> Option<Vec<i64>> {
    Some(codes::page_counts(Table::open(index).index_pages(codes::HANDLER)?).map(i64::from).to_vec())
}
