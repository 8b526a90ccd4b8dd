//! The write path's way to [`crate::catalog::premises`]. `sql/locks.sql` declares these.

use pgrx::prelude::*;

use crate::catalog::premises;
use crate::pg::transaction;

#[pg_extern(sql = false)]
fn note_premise(tenant: i64, question: String, answer: Option<String>, ids: Option<Vec<Option<i64>>>) {
    premises::note(tenant, question, ids.into_iter().flatten().flatten().collect(), answer);
}

/// Whether those of the current subtransaction still hold.
#[pg_extern(sql = false)]
fn premises_hold() -> bool {
    premises::hold_since(transaction::subtransaction())
}
