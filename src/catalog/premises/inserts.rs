//! What inserted rows rest on: that their documents and collections stay where they are.
//!
//! Nothing is kept for each row. If others have changed the content by the commit, the audit log says what, and the
//! tables are searched for this transaction's rows that name it. See `sql/content/carried.sql`.

use std::cell::RefCell;
use std::collections::BTreeSet;

use pgrx::pg_sys::{CommandId, Oid};

use super::Subject;
use crate::catalog::generation::{self, State};
use crate::model::Id;
use crate::pg::{commit, extension, snapshot, system};

pub(super) struct Inserts {
    /// What the first insert saw.
    command: CommandId,
    content: State,
    snapshot: String,
    tables: BTreeSet<u32>,
    /// The tenants in which a row was let in by its collection, because its document was not registered.
    unregistered: BTreeSet<Id>,
}

thread_local! {
    /// A rollback to a savepoint leaves it, since the search does not find the rows that went.
    static INSERTS: RefCell<Option<Inserts>> = const { RefCell::new(None) };
}

/// Before a statement inserts into a protected table, or updates one in maintenance.
pub fn note(table: Oid) {
    if !extension::is_current() {
        return;
    }
    super::install_hooks();
    let first = INSERTS.with_borrow(Option::is_none).then(|| Inserts {
        command: commit::active_command(),
        content: generation::read().1,
        snapshot: commit::active_snapshot(),
        tables: BTreeSet::new(),
        unregistered: BTreeSet::new(),
    });
    INSERTS.with_borrow_mut(|inserts| {
        *inserts = inserts.take().or(first);
        inserts.as_mut().map(|inserts| inserts.tables.insert(table.to_u32()))
    });
}

#[inline(never)]
pub fn note_unregistered(tenant: Id) {
    INSERTS.with_borrow_mut(|inserts| inserts.as_mut().map(|inserts| inserts.unregistered.insert(tenant)));
}

pub(super) fn take() -> Option<Inserts> {
    INSERTS.take()
}

impl Inserts {
    pub(super) fn subjects(&self) -> impl Iterator<Item = Subject> {
        let families = self.tables.iter().flat_map(|table| system::with_ancestors((*table).into()));
        let arrivals = self.unregistered.iter().map(|tenant| Subject::Arrivals(*tenant));
        arrivals.chain(families.map(|table| Subject::Departures(table.to_u32())))
    }

    pub(super) fn hold(&self) -> bool {
        if commit::with_latest_before(self.command, generation::read).1 == self.content {
            return true;
        }
        let tables = serde_json::to_string(&self.tables).unwrap_or_default();
        let question = format!("cc.has_lost_rows(ARRAY{tables}::oid[], '{}', $1)", self.snapshot);
        let tenants: Vec<_> = self.unregistered.iter().copied().collect();
        let answer = extension::with_its_rights(|| snapshot::with_latest(|| super::ask(&question, &tenants)));
        answer.as_deref() == Some("false")
    }
}
