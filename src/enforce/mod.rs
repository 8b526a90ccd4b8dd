//! What every statement on a protected table is held to, beyond what its policies can say.

mod bypass;
mod conflicts;
mod cursors;
pub mod open_plans;
mod unforced;
mod writes;

use pgrx::pg_sys::Oid;

use crate::catalog::premises::inserts;
use crate::catalog::view::View;
use crate::citus::ticket;
use crate::maintenance::{is_protected, mode};
use crate::pg::copy::Route;
use crate::pg::execution::Execution;
use crate::pg::impose::{self, Access, Mention};
use crate::pg::plan_marks::Mark;
use crate::pg::statement::TableUse;
use crate::pg::{self, commands, hooks, role, row_security, scanned};
use crate::protect::ALLOWS;
use crate::{error, identity, settings};

/// Comes after maintenance has lifted its conditions, and before the planner's hooks.
pub fn install_hooks() {
    impose::on_mention(before_planning);
    // This is asked for each function that is looked up, and opening a ticket looks some up.
    impose::keep_functions_apart(|| {
        role::bypasses_row_security(role::current()) && (ticket::is_presented() || identity::is_stated())
    });
    scanned::on_scan(bypass::check_scan);
    scanned::on_scan(writes::demand);
    hooks::on_executor_start(start);
    open_plans::install_hooks();
    unforced::install_hooks();
    commands::on_copy(route_copy);
    cursors::install_hook();
}

/// Before a call says who is asking.
pub fn before_identity() {
    open_plans::refuse_running();
    cursors::note_older();
}

fn before_planning(table: Mention<'_>) -> Option<Mark> {
    table.set_lookups_apart(ALLOWS);
    // A write through a view may have the view's conditions and no others.
    if table.has_conditions() && (table.access == Access::Read || role::is_bound(table.as_role, table.table))
    {
        writes::prepare(table);
        None
    } else {
        bypass::bind(table)
    }
}

/// A statement on a protected table runs under an identity, in maintenance, or for a reader who is said to be anonymous.
fn start(execution: Execution<'_>) {
    if execution.is_explained() || execution.is_part() {
        return;
    }
    cursors::note(execution);
    open_plans::check_owners_cursor(execution);
    if execution.writes_or_copies() {
        // In maintenance an update can change a row's facts, which is as good as inserting it.
        let adds = |used: &&TableUse| used.inserts || used.updates && settings::maintenance().is_some();
        execution.tables().iter().filter(adds).for_each(|used| note_insert(used.table));
    }
    if identity::is_sealed() && settings::maintenance().is_none() {
        return;
    }
    open_plans::check_cursor(execution);
    let mut uses = execution.tables();
    uses.retain(|used| {
        (role::is_bound(used.as_role, used.table) || identity::is_anonymous()) && is_protected(used.table)
    });
    if uses.is_empty() {
        return;
    }
    let is_validating = execution.has_mark(Mark::Validating);
    if identity::maintenance::reason().is_some() {
        // A plan may have been made, and lifted, while this was still allowed.
        uses.iter().for_each(|used| mode::require_allowed_for(used.table));
    } else if ticket::is_presented() {
        // A ticket that does not hold is an error, whether or not any row is met.
        identity::current(&View::current());
    } else if ticket::is_required() && !is_validating {
        // With no rows for an answer, moving a shard would lose them.
        error::no_ticket();
    } else {
        // An anonymous reader gets no rows. An owner who took that for the whole table would go on to drop it.
        let is_anonymous = identity::is_anonymous() || !settings::require_identity();
        let is_migrating = |used: &TableUse| {
            used.scans && execution.writes_or_copies() && row_security::is_owner(used.table)
        };
        uses.retain(|used| !is_parent_lookup(used) && (!is_anonymous || is_migrating(used)));
        // Foreign keys and the extension's own upkeep work as the table's owner, for nobody.
        if let Some(used) = uses.first()
            && !role::is_owner_unforced()
            && !is_validating
            && identity::current(&View::current()).is_none()
            && !uses.iter().all(|used| crate::citus::ddl::finds_table_empty(execution, used.table))
        {
            error::no_identity(&pg::relation_name(used.table));
        }
    }
}

/// A role that bypasses row security, with no identity, is held to nothing. A worker of Citus has no audit log to ask.
fn note_insert(table: Oid) {
    if is_protected(table)
        && !ticket::is_presented()
        && (identity::maintenance::reason().is_some() || identity::is_set())
        && !pg::citus::is_distributed(table)
    {
        inserts::note(table);
    }
}

/// Whether it is a follower's policy that reads this table, as its parent.
pub fn is_parent_lookup(used: &TableUse) -> bool {
    used.is_policys
}

fn route_copy(table: Oid, is_load: bool) -> Route {
    // Citus runs the COPY of a distributed table itself.
    let escapes_policies = || {
        if role::is_bound(Oid::INVALID, table) {
            pg::citus::is_distributed(table)
        } else {
            identity::is_set()
        }
    };
    if is_load && is_protected(table) && mode::covers(table) {
        note_insert(table);
        Route::Unchecked
    } else if !bypass::holds_protected_rows(table) || !escapes_policies() {
        Route::Usual
    } else if is_load {
        error::copy_under_identity(&pg::relation_name(table))
    } else {
        Route::Planned
    }
}
