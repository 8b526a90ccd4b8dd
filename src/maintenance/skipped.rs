//! Statements that meet a protected table with no identity, and so skip all its rows.
//!
//! A migration that copied nothing would go on to drop the original. So the connection remembers what it skipped,
//! for as long as it lasts, and `sql/maintenance/ddl.sql` refuses to drop that.

use std::cell::RefCell;
use std::collections::BTreeSet;

use pgrx::pg_sys::Oid;
use pgrx::prelude::*;

use crate::catalog::view::View;
use crate::pg::statement::{self, Statement, TableUse};
use crate::{error, identity, pg, settings};

const EVERY_COLUMN: i32 = 0;

thread_local! {
    /// Tables, each with the number of a column.
    static SKIPPED: RefCell<BTreeSet<(u32, i32)>> = const { RefCell::new(BTreeSet::new()) };
}

/// `uses` are those of protected tables whose row security applies.
pub fn note(statement: &Statement<'_>, uses: &[TableUse]) {
    // Foreign keys and the extension's own upkeep work as the table's owner, for nobody.
    if uses.is_empty() || pg::role::is_owner_unforced() || identity::current(&View::current()).is_some() {
        return;
    }
    if settings::require_identity() {
        error::no_identity();
    }
    let is_write = statement.writes_or_copies();
    // A read in a transaction or a function may feed a write, as a loop over an ORM's objects does.
    if !is_write && statement.stands_alone() || super::ddl::is_validating(uses) {
        return;
    }
    let mut warned = BTreeSet::new();
    for used in uses.iter().filter(|used| used.scans && (is_write || !used.columns.is_empty())) {
        // An application that serves anonymous requests pays for this once.
        if !is_write && used.columns.iter().all(|column| is_noted(used.table, *column)) {
            continue;
        }
        let family = statement::family(used.table);
        if !family.iter().copied().any(statement::has_rows) && !pg::citus::is_distributed(used.table) {
            continue;
        }
        SKIPPED.with_borrow_mut(|skipped| {
            for member in family {
                // A partition may number its columns differently.
                let columns =
                    if is_write || member != used.table { &[EVERY_COLUMN][..] } else { &used.columns };
                skipped.extend(columns.iter().map(|column| (member.to_u32(), *column)));
            }
        });
        if is_write && warned.insert(used.table.to_u32()) {
            error::warn_rows_skipped(&pg::relation_name(used.table));
        }
    }
}

fn is_noted(table: Oid, column: i32) -> bool {
    SKIPPED.with_borrow(|skipped| {
        [column, EVERY_COLUMN].iter().any(|column| skipped.contains(&(table.to_u32(), *column)))
    })
}

/// A write or a copy in maintenance makes up for those that skipped the table's rows.
pub fn forget(statement: &Statement<'_>, uses: &[TableUse]) {
    if statement.writes_or_copies() && SKIPPED.with_borrow(|skipped| !skipped.is_empty()) {
        let redone = uses.iter().filter(|used| used.scans && !super::is_parent_lookup(used));
        let redone: Vec<_> = redone.flat_map(|used| statement::family(used.table)).collect();
        SKIPPED.with_borrow_mut(|skipped| skipped.retain(|(table, _)| !redone.contains(&Oid::from(*table))));
    }
}

/// Whether this connection has skipped the rows of a column or, for column 0, of any column of a table.
#[pg_extern(sql = false)]
fn was_skipped(relation: Oid, column: i32) -> bool {
    let table = relation.to_u32();
    SKIPPED.with_borrow(|skipped| {
        let mut columns = skipped.range((table, i32::MIN)..=(table, i32::MAX)).map(|(_, column)| *column);
        columns.any(|skipped| column == EVERY_COLUMN || skipped == EVERY_COLUMN || skipped == column)
    })
}
