//! DDL that Citus repeats on shards, and on each worker's copy of a table.

use crate::error;
use crate::pg::citus;
use crate::pg::utility::{self, Change, Command};

const CHECKS: [&str; 4] = ["cc_select", "cc_insert", "cc_update", "cc_delete"];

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
            Change::CreatePolicy(_, name) if is_start && CHECKS.contains(&name.as_str()) => {
                command.restrict_policy_that_calls(["cc", "allows"]);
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
