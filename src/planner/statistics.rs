//! Statistics of a whole table are made from its hidden rows too, so they are for the roles with indexed filters.
//!
//! The planner's include whole values, which estimates and the choice of a plan would give away.
//! A BM25 score tells how many rows have a word.

use pgrx::pg_sys::Oid;

use super::filters::{role_has_filters, role_has_filters_in};
use crate::maintenance::is_protected;
use crate::pg::access_method::{self, AccessMethod};
use crate::pg::function::Function;
use crate::pg::scanned::{self, Scanned};
use crate::pg::statistics::{self, Analyzed};
use crate::pg::{self, role};
use crate::{error, identity};

pub fn install_hooks() {
    statistics::hide_values(hides_values);
    scanned::on_scan(hide_extended);
    access_method::on_function_use(refuse_scores);
}

/// Whether the table may have rows that the current role is not shown.
fn hides_rows(table: Oid) -> bool {
    is_protected(table)
        && (role::is_bound(Oid::INVALID, table) || identity::is_stated())
        && identity::maintenance::reason().is_none()
}

/// The choice of a table's B-tree needs the statistics of its keys, and its own counts tell as much of them.
/// The tables behind our views are planned as large, whatever they hold.
fn hides_values(column: Analyzed<'_>) -> bool {
    if hides_rows(column.table) {
        !role_has_filters_in(column.planner) && !column.is_key()
    } else {
        column.is_private() && !role_has_filters_in(column.planner)
    }
}

fn hide_extended(scan: Scanned<'_>) {
    if scan.has_extended_statistics() && hides_rows(scan.table) && !role_has_filters_in(scan.planner()) {
        scan.forget_extended_statistics();
    }
}

/// A score's index is named by a value, so it may be any whose table the role can query.
fn refuse_scores(function: Function) {
    if let Some(method) = AccessMethod::named(c"bm25")
        && method.provides(function)
        && !role_has_filters()
        && let Some((index, table)) =
            method.readable_indexes().into_iter().find(|(_, table)| hides_rows(*table))
    {
        error::scores_by_hidden_rows(&pg::relation_name(index), &pg::relation_name(table));
    }
}
