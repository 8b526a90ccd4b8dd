//! The server's portals: the running statement, and cursors.

use std::cell::Cell;

use pgrx::pg_sys::{self, PortalStatus};

use super::execution::Execution;
use super::statement::{self, TableUse};
use super::{c_string, nodes, spi, string};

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

/// Whether this is a fetch from a cursor, which is a statement of its own. A loop over a query pins its cursor, and is
/// one. The cursor of a `STABLE` function shares the snapshot of the statement that is calling it, and is a part of that.
#[inline]
pub fn is_fetching(execution: Execution<'_>) -> bool {
    // SAFETY: the active portal and a query's snapshot are NULL or live.
    let (portal, snapshot) = unsafe { (pg_sys::ActivePortal.as_ref(), execution.0.snapshot.as_ref()) };
    portal.is_some_and(|portal| std::ptr::eq(portal.queryDesc, execution.0) && !portal.portalPinned)
        && snapshot.is_some_and(|snapshot| snapshot.active_count == 1)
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

    /// The one that is being opened or filled, which may be the client's own statement.
    pub fn running() -> Option<Self> {
        // SAFETY: the active portal is NULL or live, and has a name.
        unsafe {
            pg_sys::ActivePortal
                .as_ref()
                .map(|portal| Self { name: string(portal.name), opened_at: portal.creation_time })
        }
    }

    /// The same, if it is declared `WITH HOLD`.
    #[inline]
    pub fn held() -> Option<Self> {
        // SAFETY: the active portal is NULL or live.
        let options = unsafe { pg_sys::ActivePortal.as_ref() }?.cursorOptions;
        (options & pg_sys::CURSOR_OPT_HOLD as i32 != 0).then(Self::running)?
    }

    pub fn predates_library(&self) -> bool {
        self.opened_at < LOADED_AT.get()
    }

    fn portal(&self) -> Option<pg_sys::Portal> {
        // SAFETY: a lookup by name, which gives NULL or a live portal.
        unsafe {
            let portal = pg_sys::GetPortalByName(c_string(&self.name).as_ptr());
            (portal.as_ref()?.creation_time == self.opened_at).then_some(portal)
        }
    }

    pub fn is_open(&self) -> bool {
        self.portal().is_some()
    }

    /// Leaves it as an error would, unless it is running.
    pub fn end(&self) {
        // SAFETY: the portal is live, and the server does the same to one whose subtransaction fails.
        unsafe {
            if let Some(portal) =
                self.portal().filter(|portal| (**portal).status == PortalStatus::PORTAL_READY)
            {
                pg_sys::MarkPortalFailed(portal);
            }
        }
    }

    /// Once its transaction has ended: whether the server refuses to read it, by any means. It can still be closed.
    pub fn set_locked(&self, is_locked: bool) {
        use PortalStatus::{PORTAL_DONE, PORTAL_READY};
        // SAFETY: the portal is live. One that has outlasted its transaction has no executor, and the server looks at
        // its status only to run it. It never marks such a one as done itself.
        if let Some(portal) = self.portal().map(|portal| unsafe { &mut *portal })
            && portal.createSubid == 0
            && [PORTAL_DONE, PORTAL_READY].contains(&portal.status)
        {
            portal.status = if is_locked { PORTAL_DONE } else { PORTAL_READY };
        }
    }
}

/// The cursors `WITH HOLD` that are older than the library.
pub fn held_before_library() -> Vec<Cursor> {
    const NAMES: &str =
        "SELECT pg_catalog.array_agg(c.name) FROM pg_catalog.pg_cursors c WHERE c.is_holdable";
    // SAFETY: this reads the backend's own state.
    if unsafe { pg_sys::ThereAreNoReadyPortals() } {
        return Vec::new();
    }
    let cursors = spi::run(NAMES, &[], true, |names| {
        let cursors = names.texts()?.filter_map(|name| Cursor::named(&String::from_utf8_lossy(name)));
        Some(cursors.filter(Cursor::predates_library).collect())
    });
    cursors.unwrap_or_default()
}

/// The users' tables that the client's running statement names.
pub fn tables_in_use() -> Vec<TableUse> {
    // SAFETY: the active portal is NULL or live, and its list holds plans.
    unsafe {
        let plans = pg_sys::ActivePortal.as_ref().into_iter().flat_map(|portal| nodes::iter(portal.stmts));
        plans.flat_map(|plan: *mut pg_sys::PlannedStmt| statement::tables(&*plan)).collect()
    }
}
