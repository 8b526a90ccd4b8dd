//! An identity binds everything that runs under it.
//!
//! PostgreSQL leaves the policies out for a superuser, for a `BYPASSRLS` role, for their views, rules and functions,
//! and for a foreign key's action. While an identity is set, the extension's conditions are put back before the query
//! is planned. What they cannot be put on is refused.

use std::ffi::CStr;

use pgrx::pg_sys::Oid;

use super::conflicts;
use crate::maintenance::{CHECKS, is_protected};
use crate::pg::execution::Execution;
use crate::pg::expr::Expr;
use crate::pg::heap::Table;
use crate::pg::impose::{Access, Checked, Mention};
use crate::pg::plan_marks::{self, Mark};
use crate::pg::row_security::{self, Command, Policy};
use crate::pg::scanned::Scanned;
use crate::pg::statement::TableUse;
use crate::pg::{self, cursor, role, spi, system};
use crate::protect::binding::Binding;
use crate::{error, identity};

/// Whether a table is protected, or is a partition or a child of one that is.
pub fn holds_protected_rows(table: Oid) -> bool {
    let is_protected = |table| role::has_row_security(table) && is_protected(table);
    is_protected(table)
        || Table::open(table).is_child() && system::with_ancestors(table).into_iter().any(is_protected)
}

/// A foreign key must find its rows whoever may see them. It returns none.
fn is_key_check(access: Access) -> bool {
    access == Access::KeyLock && role::is_owner_unforced()
}

/// For a table that the rewriter has left with no policies.
pub fn bind(table: Mention<'_>) -> Option<Mark> {
    if is_key_check(table.access) || !holds_protected_rows(table.table) {
        return None;
    }
    if !identity::is_set() {
        return Some(Mark::Open);
    }
    if !is_protected(table.table) {
        error::part_has_no_policies(&pg::relation_name(table.table));
    }
    if pg::citus::is_distributed(table.table) {
        error::cannot_filter(&pg::relation_name(table.table), "Its workers would leave its policies out.");
    }
    if is_cascade(table.access) && goes_with_its_parent(table) {
        return Some(Mark::Filtered);
    }
    impose(table);
    conflicts::prepare(table);
    Some(Mark::Filtered)
}

/// A foreign key's action cannot skip a row, so it fails at one that the user may not change.
pub fn is_cascade(access: Access) -> bool {
    matches!(access, Access::Update | Access::Delete) && role::is_owner_unforced()
}

/// Whether rows are found by their reference to a parent, whose own change has been checked.
fn goes_with_its_parent(table: Mention<'_>) -> bool {
    let binding = Binding::stored(table.memory, &Table::open(table.table));
    let references: Vec<_> = binding
        .iter()
        .flat_map(Binding::references)
        .filter_map(|column| Some(column.as_column()?.number))
        .collect();
    let searched = table.searched_columns();
    !searched.is_empty() && searched.iter().all(|column| references.contains(column))
}

/// Adds what the rewriter would have for a role that row security binds.
fn impose(table: Mention<'_>) {
    use {Access::*, Command::*};
    let conditions = |command, row| {
        let conditions = Some(conditions(table, command, row)).filter(|conditions| !conditions.is_empty());
        let conditions = conditions.unwrap_or_else(|| vec![(None, Expr::truth(table.memory, false))]);
        conditions.iter().for_each(|(_, condition)| refuse_borrowed_rights(table.table, *condition));
        conditions
    };
    let filter = |command| conditions(command, Row::Old).into_iter().for_each(|(_, test)| table.filter(test));
    let check = |checked, command, row| {
        for (policy, test) in conditions(command, row) {
            table.check(checked, policy.as_deref(), test);
        }
    };
    let check_written = |checked, command| {
        check(checked, command, Row::New);
        if table.selects {
            check(checked, Select, Row::Old);
        }
    };
    match table.access {
        Read => {}
        KeyLock | Lock => filter(ForUpdate),
        Delete => filter(ForDelete),
        Update => {
            filter(ForUpdate);
            check_written(Checked::Updated, ForUpdate);
        }
        Insert | InsertOrSkip => check_written(Checked::Inserted, ForInsert),
        InsertOrUpdate => {
            check_written(Checked::Inserted, ForInsert);
            check(Checked::Conflicting, ForUpdate, Row::Old);
            check(Checked::Conflicting, Select, Row::Old);
            check_written(Checked::Updated, ForUpdate);
        }
        Merge => {
            check(Checked::Inserted, ForInsert, Row::New);
            check(Checked::MergedByUpdate, ForUpdate, Row::Old);
            check(Checked::MergedByDelete, ForDelete, Row::Old);
            check_written(Checked::Updated, ForUpdate);
        }
    }
    if !table.access.is_insert() && !is_cascade(table.access) {
        filter(Select);
    }
}

/// A policy's `USING` is for the old row, and its `WITH CHECK` for the new one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Row {
    Old,
    New,
}

/// What the policies that ask the extension require for a command. A restrictive one comes with its name.
pub fn conditions<'m>(table: Mention<'m>, command: Command, row: Row) -> Vec<(Option<Box<CStr>>, Expr<'m>)> {
    let condition = |policy: &Policy<'_>| {
        let check = policy.with_check(table.memory).filter(|_| row == Row::New);
        let condition = check.or_else(|| policy.using(table.memory))?;
        condition.contains(|node| CHECKS.iter().any(|check| node.calls(check))).then_some(condition)
    };
    row_security::ask(table.table, |policies| {
        let (mut required, mut enough) = (Vec::new(), Vec::new());
        for policy in policies.iter().filter(|policy| policy.covers(command) && policy.name() != c"cc_permit")
        {
            if policy.is_permissive() {
                enough.extend(condition(policy));
            } else {
                required.extend(condition(policy).map(|condition| (Some(policy.name().into()), condition)));
            }
        }
        required.extend((!enough.is_empty()).then(|| (None, Expr::any(table.memory, &enough))));
        required
    })
}

/// A condition is its table owner's SQL, and would run with the rights of a role that bypasses row security.
fn refuse_borrowed_rights(table: Oid, condition: Expr<'_>) {
    let is_others = |node: Expr<'_>| node.application().is_some_and(|(function, _)| !function.is_trusted());
    if role::bypasses_row_security(role::current())
        && (condition.is_volatile() || condition.contains(is_others))
    {
        let detail = "Its policies call a function that is volatile, or that another role could redefine.";
        error::cannot_filter(&pg::relation_name(table), detail);
    }
}

/// Finds what [`bind`] could not see: a function's query that the planner has merged, and a parent's children.
pub fn check_scan(scan: Scanned<'_>) {
    let named = scan.named_parent().unwrap_or(scan);
    let is_child = named.table != scan.table;
    if named.has_conditions() && !is_child {
        if identity::maintenance::reason().is_some() {
            scan.mark(Mark::Open);
        }
        return;
    }
    let is_excused = is_key_check(named.access()) || is_cascade(named.access());
    if is_excused || !holds_protected_rows(scan.table) || is_child && is_protected(named.table) {
        return;
    }
    if !identity::is_set() {
        scan.mark(Mark::Open);
    } else if is_child {
        error::parent_is_unprotected(&pg::relation_name(named.table), &pg::relation_name(scan.table));
    } else {
        let detail = "A function that the planner merges into the query reaches it past its policies.";
        error::cannot_filter(&pg::relation_name(scan.table), detail);
    }
}

fn is_bypassed(used: &TableUse) -> bool {
    !role::is_bound(used.as_role, used.table) && holds_protected_rows(used.table)
}

/// Refuses a plan that was made with no identity, such as that of a cursor, once there is one.
pub fn check_plan(execution: Execution<'_>) {
    let is_unseen = || {
        cursor::may_predate_library()
            && !(execution.has_mark(Mark::Filtered) || execution.is_part() || role::is_owner_unforced())
            && execution.tables().iter().any(is_bypassed)
    };
    if !execution.has_mark(Mark::Open) && !is_unseen() {
        return;
    }
    if identity::is_set() {
        plan_marks::replan();
        error::began_with_no_identity();
    }
    if is_for_an_ordinary_role()
        && let Some(used) = execution.tables().into_iter().find(is_bypassed)
    {
        error::no_identity(&pg::relation_name(used.table));
    }
}

/// Whether a `SECURITY DEFINER` function lends its owner's rights to a role that row security binds, and that is not
/// in maintenance. Such a function is refused when it is made, unless it builds the table's name as it runs.
fn is_for_an_ordinary_role() -> bool {
    let is_accepted = || {
        let accepted = "SELECT true FROM cc.accepted_finding a WHERE a.code = 'definer_function'";
        pg::extension::with_its_rights(|| spi::run(accepted, &[], true, |found| found.boolean())).is_some()
    };
    role::bypasses_row_security(role::current())
        && !role::bypasses_row_security(role::outer())
        && !role::is_owner_unforced()
        && !identity::maintenance::is_on()
        && !is_accepted()
}

/// Refuses to set an identity in the middle of a statement that reads past the policies.
pub fn refuse_running_bypass() {
    if !identity::is_sealed() && cursor::tables_in_use().iter().any(is_bypassed) {
        error::began_with_no_identity();
    }
}
