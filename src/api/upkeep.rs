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

/// The trigger before each change to the directory.
fn touch(call: Call<'_>) -> Returned<'_> {
    note(call, Topic::Directory, |table, _| matches!(table, "entity" | "membership" | "admission"))
}

export!(cc_note_change, pg_finfo_cc_note_change, note_change);

/// The trigger before each change to a resource, an entry or a link.
fn note_change(call: Call<'_>) -> Returned<'_> {
    // A resource that is gone cannot be looked up to learn which name it had.
    note(call, Topic::Content, |table, change| (table, change) != ("resource", Change::Delete))
}

/// `names_subject` says whether the first column of a table is all that a change to it concerns.
fn note(call: Call<'_>, topic: Topic, names_subject: fn(&str, Change) -> bool) -> Returned<'_> {
    let event = call.trigger().unwrap_or_else(|| error::misplaced_trigger());
    if !journal::has_given_up(topic) {
        let is_named =
            event.change().is_some_and(|change| names_subject(&pg::relation_name(event.table()), change));
        for row in [event.row()].into_iter().chain(event.updated_row().map(Some)) {
            journal::note(topic, row.filter(|_| is_named).and_then(|row| row.id()));
        }
    }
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
