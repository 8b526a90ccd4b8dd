//! Whether the catalog is whole and of one origin.
//!
//! This only finds out, cheaply, whether there is any doubt. `sql/restore/whole.sql` judges, and raises the error.

use std::ffi::CStr;
use std::ops::ControlFlow;

use crate::pg::extension::with_its_rights;
use crate::pg::heap::{self, Table};
use crate::pg::restore::SubscribedTables;
use crate::pg::spi;

/// The tables that a decision reads. A subscriber needs all of them, or none. It needs `source` too, once a
/// source has written a rule.
pub const DECIDING: [&CStr; 16] = [
    c"ace",
    c"admission",
    c"alias",
    c"builtin_role",
    c"entity",
    c"external_user",
    c"feature",
    c"issuer",
    c"key",
    c"kind",
    c"link",
    c"mapping",
    c"membership",
    c"option",
    c"resource",
    c"tenant",
];

/// Those of them that a subscriber has not copied, or is not sent. `None` if it is sent none.
pub fn uncopied() -> Option<Vec<&'static CStr>> {
    let subscribed = SubscribedTables::open()?;
    let states = DECIDING.map(|name| (name, subscribed.is_copied(Table::private(name).oid())));
    let missing = states.iter().filter(|(_, is_copied)| *is_copied != Some(true)).map(|(name, _)| *name);
    states.iter().any(|(_, is_copied)| is_copied.is_some()).then(|| missing.collect())
}

/// Whether tables have begun to arrive, and nobody has yet found that all have.
pub fn has_arrivals() -> bool {
    let (table, mut has_row) = (Table::private(c"arrival"), false);
    if table.pages() > 0 {
        heap::uncounted(|| {
            table.scan(None, &[], &mut |_| {
                has_row = true;
                ControlFlow::Break(())
            });
        });
    }
    has_row
}

/// Raises an error unless the catalog that the active snapshot sees is whole.
#[cold]
pub fn require() {
    const SQL: &str = "SELECT cc.require_whole()";
    if has_arrivals() || uncopied().is_some_and(|tables| !tables.is_empty()) {
        with_its_rights(|| spi::run(SQL, &[], true, |_| Some(())));
    }
}

/// Runs a statement that gives a boolean, with the extension's rights.
pub fn ask(sql: &str) -> bool {
    with_its_rights(|| spi::run(sql, &[], false, |answer| answer.boolean())) == Some(true)
}
