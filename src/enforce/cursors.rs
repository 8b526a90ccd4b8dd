//! A cursor `WITH HOLD` keeps its rows past their transaction, and gives them only to whom they were read for.

use std::cell::RefCell;
use std::rc::Rc;

use super::bypass::holds_protected_rows;
use crate::catalog::reader::Request;
use crate::catalog::view::View;
use crate::pg::cursor::{self, Cursor};
use crate::pg::execution::Execution;
use crate::pg::{commands, snapshot};
use crate::{error, identity};

#[derive(Clone, PartialEq, Eq)]
enum Reader {
    User(Rc<Request>),
    Anonymous,
    Maintenance,
    Nobody,
}

thread_local! {
    static HELD: RefCell<Vec<(Cursor, Reader)>> = const { RefCell::new(Vec::new()) };
}

pub fn install_hook() {
    cursor::note_library_loaded();
    commands::on_fetch(check_fetch);
}

fn reader() -> Reader {
    match identity::is_set().then(|| identity::current(&View::current())).flatten() {
        Some(identity) => Reader::User(identity.request),
        None if identity::is_anonymous() => Reader::Anonymous,
        None if identity::maintenance::is_on() => Reader::Maintenance,
        None => Reader::Nobody,
    }
}

/// For the cursor's own query, and for those of the functions that it calls.
#[inline]
pub fn note(execution: Execution<'_>) {
    if let Some(cursor) = Cursor::held()
        && execution.tables().iter().any(|used| holds_protected_rows(used.table))
        && !identity::caller::is_identity_suspended()
    {
        let mut held = HELD.take();
        held.retain(|(other, _)| *other != cursor && other.is_open());
        held.push((cursor, reader()));
        HELD.set(held);
    }
}

fn check_fetch(name: &str) {
    let Some(cursor) = Cursor::named(name) else { return };
    let noted = HELD.with_borrow(|held| held.iter().find(|(other, _)| *other == cursor).cloned());
    // Nothing is known of a cursor that is older than the library, but that it was opened with no identity.
    let filled_for = noted.map(|(_, reader)| reader).or(cursor.predates_library().then_some(Reader::Nobody));
    if let Some(filled_for) = filled_for {
        let reader = snapshot::with_latest(reader);
        if reader != filled_for && (filled_for != Reader::Nobody || reader != Reader::Maintenance) {
            error::cursor_is_anothers(name);
        }
    }
}
