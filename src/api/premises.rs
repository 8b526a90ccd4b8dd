//! The write path's way to [`crate::catalog::premises`]. `sql/locks.sql` declares these.

use pgrx::prelude::*;

use crate::catalog::premises::{self, Kind, Subject, gate};
use crate::pg::transaction;

#[pg_extern(sql = false)]
fn note_premise(
    tenant: i64,
    question: String,
    answer: Option<String>,
    ids: Option<Vec<Option<i64>>>,
    of_directory: bool,
) {
    let ids = ids.into_iter().flatten().flatten().collect();
    let kind = if of_directory { Kind::OfDirectory } else { Kind::Question };
    premises::note(Subject::Catalog(tenant), question, ids, answer, kind);
}

#[pg_extern(sql = false)]
fn note_row_premise(tenant: i64, table: pg_sys::Oid, is_arrival: bool, question: String) {
    let subject = if is_arrival { Subject::Arrivals(tenant) } else { Subject::Departures(table.to_u32()) };
    premises::note(subject, question, Vec::new(), Some("false".to_owned()), Kind::Question);
}

#[pg_extern(sql = false)]
fn note_remedy(table: pg_sys::Oid, statement: String, ids: Vec<i64>) {
    premises::note(Subject::Departures(table.to_u32()), statement, ids, None, Kind::Remedy);
}

#[pg_extern(sql = false)]
fn pass_gate(tenant: i64) {
    gate::pass(tenant);
}

#[pg_extern(sql = false)]
fn shut_gate(tenant: i64) {
    gate::shut(tenant);
}

/// Whether those of the current subtransaction still hold.
#[pg_extern(sql = false)]
fn premises_hold() -> bool {
    premises::hold_since(transaction::subtransaction())
}
