//! Keeping readers' caches, and writers' snapshots, honest, through restores too.

use pgrx::prelude::*;

use crate::catalog::generation::{self, Topic};
use crate::catalog::{journal, lapses, memory, wholeness};
use crate::error::{self, OrRaise};
use crate::model::keyword::Keyword;
use crate::pg::call::{Call, Returned, export};
use crate::pg::restore::{self, Upcoming};
use crate::pg::trigger::Change;
use crate::pg::{self, snapshot, statement, utility};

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
        let table = pg::relation_name(event.table());
        let is_named = event.change().is_some_and(|change| names_subject(&table, change));
        for row in [event.row()].into_iter().chain(event.updated_row().map(Some)) {
            let subject = row.filter(|_| is_named).and_then(|row| row.id());
            journal::note(topic, if table == "source" { Some(lapses::SUBJECT) } else { subject });
        }
    }
    event.proceed()
}

export!(cc_watch_rows, pg_finfo_cc_watch_rows, watch_rows);

/// The trigger around each statement on a table that a dump brings. `sql/restore/arrival.sql` does the work.
fn watch_rows(call: Call<'_>) -> Returned<'_> {
    let event = call.trigger().unwrap_or_else(|| error::misplaced_trigger());
    // Our own functions all set such a path. Anything else is a restore, or a superuser's work by hand.
    let is_ours = pg::setting(c"search_path").is_some_and(|path| path.ends_with(", pg_temp"));
    let means = match (restore::is_subscription_worker(), restore::is_restoring()) {
        (true, _) => Some("subscription"),
        (false, true) => Some(if restore::is_copying() { "COPY" } else { "INSERT" }),
        (false, false) => None,
    };
    let moment = if event.is_before() { "before" } else { "after" };
    match means {
        Some(means) if !is_ours && restore::inserts(call) => {
            utility::call_private("on_arrival", event.table(), [moment, means]);
        }
        None if is_ours && event.is_before() && is_in_doubt() => {
            utility::call_private("before_change", event.table(), ["", ""]);
        }
        _ => {}
    }
    Returned::nothing()
}

fn is_in_doubt() -> bool {
    wholeness::has_arrivals() || wholeness::uncopied().is_some()
}

export!(cc_watch_restore, pg_finfo_cc_watch_restore, watch_restore);

/// The event trigger before the commands by which a restore would harm the catalog, or could not replace it.
fn watch_restore(call: Call<'_>) -> Returned<'_> {
    let command = Upcoming::of(call).unwrap_or_else(|| error::misplaced_trigger());
    // The catalog's triggers stay as they are. Without them no reader would learn of a change.
    command.keep_triggers_in("cc");
    if restore::is_restoring() && restore::is_superuser() {
        command.keep_extension("chunk_clearance", || wholeness::ask("SELECT cc.empty_if_needed()"));
        if wholeness::has_arrivals() {
            wholeness::ask("SELECT cc.open_if_whole()");
        }
    }
    Returned::nothing()
}

export!(cc_watch_functions, pg_finfo_cc_watch_functions, watch_functions);

/// The event trigger around `CREATE FUNCTION`, by which a dump of the schema brings back what migrations set up.
fn watch_functions(call: Call<'_>) -> Returned<'_> {
    if let Some(name) = restore::function_created_in(call, "cc")
        && !statement::is_restricted_upkeep()
        && !utility::in_extension_script()
    {
        match (Upcoming::of(call).is_some(), restore::is_superuser()) {
            (true, false) => utility::call_private("refuse_keeper", pg_sys::Oid::INVALID, [&name, ""]),
            (false, true) => utility::call_private("on_new_function", pg_sys::Oid::INVALID, [&name, ""]),
            _ => {}
        }
    }
    Returned::nothing()
}

#[pg_extern(sql = false)]
fn session_is_restoring() -> bool {
    restore::is_restoring()
}

#[pg_extern(sql = false)]
fn is_subscription_worker() -> bool {
    restore::is_subscription_worker()
}

#[pg_extern(sql = false)]
fn copied_columns() -> Option<Vec<String>> {
    restore::copied_columns()
}

#[pg_extern(sql = false)]
fn deciding_tables() -> Vec<String> {
    wholeness::DECIDING.iter().map(|name| name.to_string_lossy().into()).collect()
}

#[pg_extern(sql = false)]
fn uncopied_tables() -> Option<Vec<String>> {
    Some(wholeness::uncopied()?.iter().map(|name| name.to_string_lossy().into()).collect())
}

/// Refuses to go on in a transaction whose snapshot misses changes to a topic.
#[pg_extern(sql = false)]
fn require_fresh(topic: &str) {
    if generation::is_stale(Topic::parse(topic).or_raise()) {
        error::stale_snapshot();
    }
}

/// `cc.now()`, whose type is `timestamptz`.
#[pg_extern(sql = false)]
fn statement_time() -> i64 {
    snapshot::statement_start()
}

#[pg_extern(sql = false)]
fn cache_bytes() -> i64 {
    memory::used() as i64
}
