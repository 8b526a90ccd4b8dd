//! Keeping readers' caches, and writers' snapshots, honest.

use pgrx::prelude::*;

use crate::catalog::generation::{self, Topic};
use crate::catalog::{journal, memory};
use crate::error::{self, OrRaise};
use crate::model::keyword::Keyword;
use crate::pg;
use crate::pg::call::{Call, Returned, export};
use crate::pg::trigger::Change;

export!(cc_touch, pg_finfo_cc_touch, touch);

/// The trigger on each table of the directory.
fn touch(_: Call<'_>) -> Returned<'_> {
    generation::advance(Topic::Directory);
    Returned::nothing()
}

export!(cc_note_change, pg_finfo_cc_note_change, note_change);

/// The trigger before each change to a resource or an entry, whose first column is the resource's id.
fn note_change(call: Call<'_>) -> Returned<'_> {
    let event = call.trigger().unwrap_or_else(|| error::misplaced_trigger());
    // A resource that is gone cannot be looked up to learn which name it had.
    let vanishes = event.change() == Some(Change::Delete) && pg::relation_name(event.table()) == "resource";
    journal::note(event.row().filter(|_| !vanishes).and_then(|row| row.id()));
    event.proceed()
}

/// Refuses to go on in a transaction whose snapshot misses changes to a topic.
#[pg_extern(sql = false)]
fn require_fresh(topic: &str) {
    if generation::is_stale(Topic::parse(topic).or_raise()) {
        error::stale_snapshot();
    }
}

#[pg_extern(sql = false)]
fn cache_bytes() -> i64 {
    memory::used() as i64
}
