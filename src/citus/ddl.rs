//! DDL that Citus repeats on shards, and on each worker's copy of a table.

use std::cell::Cell;

use pgrx::pg_sys::Oid;

use super::ticket;
use crate::error;
use crate::maintenance::is_protected;
use crate::pg::execution::Execution;
use crate::pg::heap::Table;
use crate::pg::utility::{self, Change, Command};
use crate::pg::{self, citus, role, row_security, snapshot};

const CHECKS: [&str; 4] = ["cc_select", "cc_insert", "cc_update", "cc_delete"];

thread_local! {
    static MAY_HAVE_CHANGED: Cell<bool> = const { Cell::new(true) };
}

pub fn note_change() {
    MAY_HAVE_CHANGED.set(true);
}

/// Distributing a table fires no event trigger on that table, so what it would open is refused before the commit.
pub fn check_distributions() {
    if snapshot::transaction_has_written() && MAY_HAVE_CHANGED.take() && !ticket::is_required() {
        snapshot::with_latest(|| {
            if citus::has_distributed() && citus::has_our_extension() && pg::extension::is_current() {
                super::with_extensions_rights("SELECT cc.check_distributions()", &[]);
            }
        });
    }
}

/// Returns whether the command comes from the coordinator, which has decided on it already.
pub fn watch(command: &Command<'_>) -> bool {
    if !citus::is_loaded() {
        return false;
    }
    let is_relayed = citus::opened_for().is_some();
    let is_start = command.event == "ddl_command_start";
    for change in command.changes() {
        match change {
            // Citus leaves out AS RESTRICTIVE, and any other policy could then widen the check.
            Change::CreatePolicy(_, name)
                if is_start && CHECKS.contains(&name.as_str()) && command.policy_calls(&["cc", "allows"]) =>
            {
                command.restrict_policy();
            }
            // These take a row by its table's name, which a shard does not have.
            Change::CreatePolicy(table, _)
                if is_start
                    && (is_relayed || citus::is_distributed(table))
                    && ["cc_can_read", "cc_can_write"].iter().any(|name| command.policy_calls(&[name])) =>
            {
                error::distributed_handwritten_policy()
            }
            Change::CreateTrigger(table, name) | Change::AlterTrigger(table, name) if is_start => {
                match command.trigger_function().as_deref() {
                    // It would fire on a worker, and the coordinator would never hear of the change.
                    Some("cc.follow_table") if is_relayed || citus::is_distributed(table) => {
                        error::distributed_source()
                    }
                    Some("cc.receive") if is_relayed && citus::is_worker() => {
                        utility::call_private("on_new_inbox", table, ["create TRIGGER", &name]);
                    }
                    _ => {}
                }
            }
            _ => {}
        }
    }
    is_relayed
}

/// Before Citus distributes a table, as it does each new partition, it asks in the owner's name whether that has rows.
/// One with no pages has none to hide.
pub fn finds_table_empty(execution: Execution<'_>, table: Oid) -> bool {
    citus::is_loaded()
        && execution.looks_for_any_row()
        && row_security::is_owner(table)
        && !citus::is_distributed(table)
        && Table::open(table).pages() == 0
}

/// On a worker, refuses the owner of a protected table that does not bind its owner, as a shard on its way in does not.
pub fn require_forced(table: Oid) {
    if ticket::is_required()
        && is_protected(table)
        && !Table::open(table).class().relforcerowsecurity
        && row_security::is_owner(table)
        && !role::bypasses_row_security(role::current())
        && ticket::as_owner().is_none()
    {
        error::shard_is_unforced(&pg::relation_name(table));
    }
}
