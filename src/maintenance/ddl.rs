//! The event trigger. It says what a command does, and `sql/maintenance/ddl.sql` decides.
//!
//! It also loads the library before any DDL runs, so that the planner's hooks see the validation of a foreign key.

use std::cell::Cell;

use pgrx::pg_sys::Oid;

use crate::identity::caller;
use crate::pg::call::{Call, Returned, export};
use crate::pg::row_security;
use crate::pg::statement::{self, TableUse};
use crate::pg::utility::{self, Change, Command};
use crate::{citus, error};

export!(cc_watch_ddl, pg_finfo_cc_watch_ddl, watch);

thread_local! {
    /// The start of the client's statement, and how many `ALTER TABLE` commands are running within it.
    static ALTERING: Cell<(i64, u32)> = const { Cell::new((0, 0)) };
}

fn depth() -> u32 {
    let (started_at, depth) = ALTERING.get();
    if depth > 0 && started_at == statement::started_at() { depth } else { 0 }
}

pub fn is_altering_table() -> bool {
    depth() > 0
}

/// Whether these are the tables of a foreign key's validation, which sees all rows.
pub fn is_validating(uses: &[TableUse]) -> bool {
    is_altering_table()
        && uses
            .iter()
            .all(|used| ["fk", "pk"].contains(&used.alias.as_str()) && row_security::is_owner(used.table))
}

fn watch(call: Call<'_>) -> Returned<'_> {
    let command = Command::of(call).unwrap_or_else(|| error::misplaced_trigger());
    let is_start = command.event == "ddl_command_start";
    if command.alters_table() && command.event != "sql_drop" {
        ALTERING
            .set((statement::started_at(), if is_start { depth() + 1 } else { depth().saturating_sub(1) }));
    }
    if citus::ddl::watch(&command) || statement::is_restricted_upkeep() || utility::in_extension_script() {
        return Returned::nothing();
    }
    let events = if is_start {
        command.changes().into_iter().map(describe).collect()
    } else {
        vec![(command.event.as_str(), Oid::INVALID, String::new())]
    };
    caller::enter();
    for (event, table, name) in events {
        utility::call_private("on_ddl", table, [event, &name]);
    }
    caller::leave();
    Returned::nothing()
}

fn describe<'a>(change: Change) -> (&'a str, Oid, String) {
    match change {
        Change::LoosenRowSecurity(table) => ("loosen", table, String::new()),
        Change::DisableTriggers(table) => ("disable triggers", table, String::new()),
        Change::AlterTrigger(table, name) => ("alter TRIGGER", table, name),
        Change::AlterPolicy(table, name) => ("alter POLICY", table, name),
        Change::CreateTrigger(table, name) => ("create TRIGGER", table, name),
        Change::CreatePolicy(table, name) => ("create POLICY", table, name),
        Change::AlterColumnType(table, column) => ("retype", table, column),
        Change::VacateName(table) => ("vacate", table, String::new()),
        Change::VacateSchema(schema) => ("vacate schema", Oid::INVALID, schema.unwrap_or_default()),
    }
}
