//! An identity binds everything that runs under it.
//!
//! PostgreSQL leaves the policies out for a superuser, for a `BYPASSRLS` role, for their views, rules and functions,
//! and for a foreign key's action. While an identity is set, the extension's conditions are put back before the query
//! is planned. What they cannot be put on is refused.

use std::ffi::CStr;

use pgrx::pg_sys::Oid;

use super::{conflicts, unforced};
use crate::maintenance::{CHECKS, is_protected};
use crate::pg::expr::Expr;
use crate::pg::heap::Table;
use crate::pg::impose::{Access, Checked, Mention};
use crate::pg::plan_marks::{self, Mark};
use crate::pg::row_security::{self, Command, Policy};
use crate::pg::scanned::Scanned;
use crate::pg::{self, role, system};
use crate::protect::binding::Binding;
use crate::{error, identity};

/// Whether a table is protected, or is a partition or a child of one that is.
pub fn holds_protected_rows(table: Oid) -> bool {
    let is_protected = |table| role::has_row_security(table) && is_protected(table);
    is_protected(table)
        || Table::open(table).is_child() && system::with_ancestors(table).into_iter().any(is_protected)
}

/// For a table that the rewriter has left with no policies.
pub fn bind(table: Mention<'_>) -> Option<Mark> {
    if !holds_protected_rows(table.table) {
        return None;
    }
    // A foreign key's check must find its rows whoever may see them, and returns none.
    let is_keys_own = table.may_be_foreign_keys_own();
    if is_keys_own && (table.access == Access::KeyLock || goes_with_its_parent(table)) {
        return Some(Mark::Excused);
    }
    // The server may have cached the query while the policies were lifted. Only a `MERGE` can need none.
    let has_lost_policies = table.access != Access::Merge
        && !table.has_conditions()
        && role::is_bound(table.as_role, table.table)
        && !pg::citus::is_distributed(table.table);
    if has_lost_policies {
        plan_marks::replan_all();
    } else if !identity::is_set() {
        return Some(open_to(table.as_role));
    }
    if !is_protected(table.table) {
        error::part_has_no_policies(&pg::relation_name(table.table));
    }
    impose(table);
    // Its action can skip no row, and so fails at any that the user may not change.
    if !is_keys_own && !table.access.is_insert() {
        filter(table, Command::Select);
    }
    conflicts::prepare(table);
    Some(Mark::Filtered)
}

fn open_to(as_role: Oid) -> Mark {
    if role::is_owner_unforced() && unforced::is_forced_on(as_role) { Mark::Lifted } else { Mark::Open }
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

/// The same as [`conditions`], of which there is always one.
fn required<'m>(table: Mention<'m>, command: Command, row: Row) -> Vec<(Option<Box<CStr>>, Expr<'m>)> {
    let conditions = Some(conditions(table, command, row)).filter(|conditions| !conditions.is_empty());
    let conditions = conditions.unwrap_or_else(|| vec![(None, Expr::truth(table.memory, false))]);
    conditions.iter().for_each(|(_, condition)| refuse_borrowed_rights(table.table, *condition));
    conditions
}

fn filter(table: Mention<'_>, command: Command) {
    required(table, command, Row::Old).into_iter().for_each(|(_, test)| table.filter(test));
}

/// Adds what the rewriter would have for a write, by a role that row security binds.
fn impose(table: Mention<'_>) {
    use {Access::*, Command::*};
    let check = |checked, command, row| {
        for (policy, test) in required(table, command, row) {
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
        KeyLock | Lock => filter(table, ForUpdate),
        Delete => filter(table, ForDelete),
        Update => {
            filter(table, ForUpdate);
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
        return;
    }
    if !holds_protected_rows(scan.table) || is_child && is_protected(named.table) {
        return;
    }
    if role::is_owner_unforced() && named.access() != Access::Read {
        return scan.mark(Mark::Excused);
    }
    if !identity::is_set() {
        scan.mark(open_to(Oid::INVALID));
    } else if is_child {
        error::parent_is_unprotected(&pg::relation_name(named.table), &pg::relation_name(scan.table));
    } else {
        let detail = "A function that the planner merges into the query reaches it past its policies.";
        error::cannot_filter(&pg::relation_name(scan.table), detail);
    }
}
