//! The server's portals: the running statement, and cursors.

use pgrx::pg_sys::{self, Oid};

use super::statement::{self, TableUse};
use super::{c_string, nodes, string};

/// A cursor that is open, told from any later one with its name.
#[derive(Clone, PartialEq, Eq)]
pub struct Cursor {
    pub name: String,
    /// When the client's message that opened it arrived.
    pub opened_at: i64,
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

    pub fn is_open(&self) -> bool {
        Self::named(&self.name).as_ref() == Some(self)
    }
}

/// The users' tables that the client's running statement names, each with the role that it uses them as.
pub fn tables_in_use() -> Vec<(Oid, Oid)> {
    // SAFETY: the active portal is NULL or live, and its list holds plans.
    unsafe {
        let plans = pg_sys::ActivePortal.as_ref().into_iter().flat_map(|portal| nodes::iter(portal.stmts));
        let uses = plans.flat_map(|plan: *mut pg_sys::PlannedStmt| statement::tables(&*plan));
        uses.map(|TableUse { table, as_role, .. }| (table, as_role)).collect()
    }
}
