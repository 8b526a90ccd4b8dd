//! The server's portals: the running statement, and cursors.

use std::cell::Cell;

use pgrx::pg_sys;

use super::execution::Execution;
use super::statement::{self, TableUse};
use super::{c_string, nodes, string};

thread_local! {
    static LOADED_AT: Cell<i64> = const { Cell::new(0) };
}

pub fn note_library_loaded() {
    LOADED_AT.set(statement::started_at());
}

/// Whether the running statement may have been planned before the library was loaded.
#[inline]
pub fn may_predate_library() -> bool {
    // SAFETY: the active portal is NULL or live.
    unsafe { pg_sys::ActivePortal.as_ref() }.is_some_and(|portal| portal.creation_time <= LOADED_AT.get())
}

/// Whether this is a fetch from a cursor, which is a statement of its own. A loop over a query pins its cursor, and is one.
#[inline]
pub fn is_fetching(execution: Execution<'_>) -> bool {
    // SAFETY: the active portal is NULL or live.
    unsafe { pg_sys::ActivePortal.as_ref() }
        .is_some_and(|portal| std::ptr::eq(portal.queryDesc, execution.0) && !portal.portalPinned)
}

/// A cursor that is open, told from any later one with its name.
#[derive(Clone, PartialEq, Eq)]
pub struct Cursor {
    name: String,
    /// When the client's message that opened it arrived.
    opened_at: i64,
}

impl Cursor {
    pub fn named(name: &str) -> Option<Self> {
        // SAFETY: a lookup by name, which gives NULL or a live portal.
        let portal = unsafe { pg_sys::GetPortalByName(c_string(name).as_ptr()).as_ref() }?;
        Some(Self { name: name.to_owned(), opened_at: portal.creation_time })
    }

    /// The one that is being filled, if it is declared `WITH HOLD`.
    #[inline]
    pub fn held() -> Option<Self> {
        // SAFETY: the active portal is NULL or live, and has a name.
        unsafe {
            let portal = pg_sys::ActivePortal.as_ref()?;
            (portal.cursorOptions & pg_sys::CURSOR_OPT_HOLD as i32 != 0)
                .then(|| Self { name: string(portal.name), opened_at: portal.creation_time })
        }
    }

    pub fn predates_library(&self) -> bool {
        self.opened_at < LOADED_AT.get()
    }

    pub fn is_open(&self) -> bool {
        Self::named(&self.name).as_ref() == Some(self)
    }
}

/// The users' tables that the client's running statement names.
pub fn tables_in_use() -> Vec<TableUse> {
    // SAFETY: the active portal is NULL or live, and its list holds plans.
    unsafe {
        let plans = pg_sys::ActivePortal.as_ref().into_iter().flat_map(|portal| nodes::iter(portal.stmts));
        plans.flat_map(|plan: *mut pg_sys::PlannedStmt| statement::tables(&*plan)).collect()
    }
}
