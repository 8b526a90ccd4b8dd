//! Keeping readers' caches, and writers' snapshots, honest.

use pgrx::prelude::*;

use crate::catalog::generation::{self, Topic};
use crate::catalog::{journal, memory};
use crate::error::{self, OrRaise};
use crate::model::keyword::Keyword;
use crate::pg;
use crate::pg::call::{Call, export};

export!(cc_touch, pg_finfo_cc_touch, touch);

/// The trigger on each table of the directory.
fn touch(_: Call) -> pg_sys::Datum {
    generation::advance(Topic::Directory);
    pg_sys::Datum::null()
}

export!(cc_note_change, pg_finfo_cc_note_change, note_change);

/// The trigger before each change to a resource or an entry, whose first column is the resource's id.
fn note_change(call: Call) -> pg_sys::Datum {
    let event = call.trigger().unwrap_or_else(|| error::misplaced_trigger());
    // A resource that is gone cannot be looked up to learn which name it had.
    let is_resource = || unsafe { pg::relation_name((*event.tg_relation).rd_id) } == "resource";
    let vanishes = call.row_trigger(pg_sys::TRIGGER_EVENT_DELETE).is_some() && is_resource();
    let id = (!event.tg_trigslot.is_null() && !vanishes)
        .then(|| unsafe { pg_sys::slot_getattr(event.tg_trigslot, 1, &mut false) });
    journal::note(id.map(|id| id.value() as i64));
    if event.tg_newtuple.is_null() { event.tg_trigtuple } else { event.tg_newtuple }.into()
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
