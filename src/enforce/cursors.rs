//! A cursor gives its rows only to whom they were read for.
//!
//! One `WITH HOLD` keeps them past its transaction, and PL/pgSQL and the wire protocol read them with no hook. So it is
//! locked for as long as anyone else is asking.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::bypass::holds_protected_rows;
use crate::catalog::reader::Request;
use crate::catalog::view::View;
use crate::identity::{self, caller};
use crate::pg::cursor::{self, Cursor};
use crate::pg::execution::Execution;
use crate::pg::{commands, lift, snapshot};
use crate::{error, settings};

#[derive(Clone, PartialEq, Eq)]
enum Reader {
    User(Rc<Request>),
    /// The user of a mapped role.
    Mapped(Rc<Request>),
    Anonymous,
    Maintenance,
    Nobody,
}

thread_local! {
    static HELD: RefCell<Vec<(Cursor, Reader)>> = const { RefCell::new(Vec::new()) };
    /// Those that read for a table's owner, each with its [`caller::lifts`].
    static LIFTED: RefCell<Vec<(Cursor, usize)>> = const { RefCell::new(Vec::new()) };
    static KNOWS_OLDER: Cell<bool> = const { Cell::new(false) };
}

pub fn install_hook() {
    cursor::note_library_loaded();
    commands::on_fetch(check_fetch);
    identity::on_change(|| {
        end_lifted();
        lock_others(settings::maintenance().is_some());
    });
    lift::on_setting(lock_others);
}

fn reader() -> Reader {
    match identity::is_set().then(|| identity::current(&View::current())).flatten() {
        Some(identity) if identity.is_mapped => Reader::Mapped(identity.request),
        Some(identity) => Reader::User(identity.request),
        None if identity::is_anonymous() => Reader::Anonymous,
        None if identity::maintenance::is_on() => Reader::Maintenance,
        None => Reader::Nobody,
    }
}

fn may_read(reader: &Reader, filled_for: &Reader) -> bool {
    reader == filled_for || (filled_for, reader) == (&Reader::Nobody, &Reader::Maintenance)
}

/// For the cursor's own query, and for those of the functions that it calls.
#[inline]
pub fn note(execution: Execution<'_>) {
    let is_protected = || execution.tables().iter().any(|used| holds_protected_rows(used.table));
    if caller::is_identity_suspended() {
        if !execution.is_ours()
            && let Some(lifted) = Cursor::running().map(|cursor| (cursor, caller::lifts()))
            && !LIFTED.with_borrow(|all| all.contains(&lifted))
            && is_protected()
        {
            LIFTED.with_borrow_mut(|all| all.push(lifted));
        }
    } else if let Some(cursor) = Cursor::held()
        && is_protected()
    {
        let reader = reader();
        HELD.with_borrow_mut(|held| {
            held.retain(|(other, _)| *other != cursor && other.is_open());
            held.push((cursor, reader));
        });
    }
}

/// Before an identity is set. Nothing is known of a cursor that is older than the library, but that it had none.
pub fn note_older() {
    if !KNOWS_OLDER.get() {
        let older = cursor::held_before_library();
        HELD.with_borrow_mut(|held| {
            let unknown = older.into_iter().filter(|cursor| held.iter().all(|(other, _)| other != cursor));
            let unknown = Vec::from_iter(unknown.map(|cursor| (cursor, Reader::Nobody)));
            held.extend(unknown);
        });
        KNOWS_OLDER.set(true);
    }
}

fn end_lifted() {
    while let Some((cursor, _)) = LIFTED.with_borrow_mut(|all| all.pop_if(|(_, at)| *at > caller::lifts())) {
        cursor.end();
    }
}

/// This runs as a transaction ends too, so it goes by what calls and settings have said, and reads no catalog.
fn lock_others(is_maintenance: bool) {
    HELD.with_borrow(|held| {
        for (cursor, filled_for) in held {
            let reader = match (identity::named(), filled_for) {
                (Some(request), _) => Reader::User(request),
                _ if identity::names_nobody() => Reader::Anonymous,
                (None, Reader::Mapped(_)) => filled_for.clone(),
                _ if is_maintenance => Reader::Maintenance,
                _ => Reader::Nobody,
            };
            cursor.set_locked(caller::is_identity_suspended() || !may_read(&reader, filled_for));
        }
    });
}

/// `FETCH` and `MOVE` get an error that says why.
fn check_fetch(name: &str) {
    let Some(cursor) = Cursor::named(name) else { return };
    let noted = HELD.with_borrow(|held| held.iter().find(|(other, _)| *other == cursor).cloned());
    let filled_for = noted.map(|(_, reader)| reader).or(cursor.predates_library().then_some(Reader::Nobody));
    if filled_for.is_some_and(|filled_for| !may_read(&snapshot::with_latest(reader), &filled_for)) {
        error::cursor_is_anothers(name);
    }
}
