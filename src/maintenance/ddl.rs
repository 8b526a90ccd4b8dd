//! The event trigger. It says what a command does, and `sql/maintenance/ddl.sql` decides.
//!
//! It also loads the library before any DDL runs, so that the planner's hooks see the validation of a foreign key.

use std::cell::RefCell;
use std::ffi::CStr;

use pgrx::pg_sys::{Oid, SubTransactionId};

use crate::enforce::open_plans;
use crate::identity::{self, caller};
use crate::pg::call::{Call, Returned, export};
use crate::pg::ddl::{self, Scope};
use crate::pg::heap::Table;
use crate::pg::utility::{self, Change, Command};
use crate::pg::{self, extension, plan_marks, restore, snapshot, statement, system, transaction};
use crate::{citus, error};

export!(cc_watch_ddl, pg_finfo_cc_watch_ddl, watch);

thread_local! {
    static RUNNING: RefCell<Vec<Running>> = const { RefCell::new(Vec::new()) };
}

/// A command, from its start to its end or its failure.
struct Running {
    /// When the client's message arrived, and the command's id.
    key: (i64, usize),
    subtransaction: SubTransactionId,
    site: statement::Site,
    alters_table: bool,
    /// How many plans had read protected rows with no check when it started.
    open_runs: u64,
    /// The tables that it names.
    tables: Vec<Oid>,
    /// If it may affect a protected table: a `cc.command`, with the openings that were there before it.
    described: Option<String>,
}

/// Whether the query at hand is one that `ALTER TABLE` runs itself, and not a constraint's or a default's function.
pub fn is_alter_tables_query() -> bool {
    RUNNING.with_borrow(|all| {
        all.last().is_some_and(|last| {
            last.alters_table && last.key.0 == statement::started_at() && last.site.runs_query()
        })
    })
}

/// No event trigger fires for a command that fails.
pub(super) fn forget_since(subtransaction: SubTransactionId) {
    while let Some(failed) =
        RUNNING.with_borrow_mut(|all| all.pop_if(|last| last.subtransaction >= subtransaction))
    {
        failed.forget_plans();
    }
}

impl Running {
    fn begin(command: &Command<'_>) {
        let running = Self {
            key: (statement::started_at(), command.id()),
            subtransaction: transaction::subtransaction(),
            site: statement::Site::here(),
            alters_table: command.alters_table(),
            open_runs: open_plans::runs(),
            tables: Vec::new(),
            described: None,
        };
        RUNNING.with_borrow_mut(|all| {
            // A command that drops the event triggers has no end either.
            all.retain(|other| other.key.0 == running.key.0);
            all.push(running);
        });
    }

    fn end(command: &Command<'_>) -> Option<Self> {
        let key = (statement::started_at(), command.id());
        let ended = RUNNING.with_borrow_mut(|all| {
            all.iter()
                .rposition(|running| running.key == key)
                .and_then(|position| all.drain(position..).next())
        });
        ended.inspect(Self::forget_plans)
    }

    fn forget_plans(&self) {
        if self.alters_table {
            plan_marks::replan();
        }
    }
}

fn watch(call: Call<'_>) -> Returned<'_> {
    let command = Command::of(call).unwrap_or_else(|| error::misplaced_trigger());
    let (is_start, is_end) = (command.event == "ddl_command_start", command.event == "ddl_command_end");
    if is_start {
        Running::begin(&command);
    }
    let ended = is_end.then(|| Running::end(&command)).flatten();
    if citus::ddl::watch(&command) || statement::is_restricted_upkeep() || utility::in_extension_script() {
        return Returned::nothing();
    }
    let is_restoring = restore::is_restoring();
    if is_start && !is_restoring {
        command.await_tables();
    }
    caller::enter();
    caller::see_latest();
    if !extension::is_current() {
        await_update(&command);
    } else if is_start {
        start(&command, is_restoring);
    } else if is_end {
        end(&command, ended, is_restoring);
    } else if command.event == "sql_drop" || identity::is_set() {
        tell((&command.event, Oid::INVALID, String::new()));
    }
    caller::leave();
    Returned::nothing()
}

/// An event of `cc.on_ddl`, its table, and a name.
type Event<'a> = (&'a str, Oid, String);

fn tell((event, table, name): Event<'_>) {
    utility::call_private("on_ddl", table, [event, &name]);
}

/// True for every protected table and partition, and for few others.
fn may_be_ours(table: Oid) -> bool {
    table != Oid::INVALID
        && system::with_ancestors(table).into_iter().any(|table| ddl::has_policy_named(table, "cc_"))
}

/// Whether a table of schema `cc` has rows. One that has none spares most commands any SQL.
fn has_any(table: &'static CStr) -> bool {
    snapshot::with_latest(|| statement::has_rows(Table::private(table).oid()))
}

/// Between installing the library and updating the database, the SQL that decides is another release's.
/// So DDL on a protected table has to wait, and all else goes on.
fn await_update(command: &Command<'_>) {
    if command.event == "ddl_command_start" {
        let changed = command.changes().into_iter().filter_map(|change| before(command, change));
        let mut tables = Vec::from_iter(changed.map(|(_, table, _)| table));
        if let Scope::Tables(named) = command.scope() {
            tables.extend(named);
        }
        if tables.into_iter().any(may_be_ours) {
            extension::require_current();
        }
    } else if command.event == "ddl_command_end" {
        // A new table may have taken a protected one's name.
        tell((&command.event, Oid::INVALID, String::new()));
    }
}

fn start(command: &Command<'_>, is_restoring: bool) {
    let scope = command.scope();
    let tables = if let Scope::Tables(tables) = &scope { tables.clone() } else { Vec::new() };
    let described = watched(command, scope, is_restoring);
    RUNNING.with_borrow_mut(|all| {
        all.last_mut().map(|last| (last.tables, last.described) = (tables, described))
    });
    command.changes().into_iter().filter_map(|change| before(command, change)).for_each(tell);
}

/// The command as a `cc.command`, unless it cannot concern a protected table.
fn watched(command: &Command<'_>, scope: Scope, is_restoring: bool) -> Option<String> {
    let are_ours = |tables: &[Oid]| tables.iter().any(|table| may_be_ours(*table));
    let is_handwriting = || ["cc_can_read", "cc_can_write"].iter().any(|name| command.policy_calls(&[name]));
    let (tables, plain_name) = match scope {
        Scope::Tables(tables) if are_ours(&tables) || is_handwriting() => (Some(tables), None),
        Scope::Tables(_) => return None,
        _ if is_restoring => return None,
        Scope::Plain { name, reads, calls } if !are_ours(&reads) => {
            (calls || has_any(c"vacated_name")).then_some((None, Some(name)))?
        }
        _ => (None, None),
    };
    let mut described = describe(command, tables, plain_name);
    if !is_restoring {
        let known = utility::ask_private("known_openings", &described.to_string());
        let known: Option<Vec<serde_json::Value>> = serde_json::from_str(&known).unwrap_or(Some(Vec::new()));
        described.as_object_mut()?.insert("known".to_owned(), known?.into());
    }
    Some(described.to_string())
}

fn describe(
    command: &Command<'_>,
    tables: Option<Vec<Oid>>,
    plain_name: Option<String>,
) -> serde_json::Value {
    let found = |tables: Vec<Oid>| {
        Vec::from_iter(tables.into_iter().filter(|table| *table != Oid::INVALID).map(Oid::to_u32))
    };
    serde_json::json!({
        "tag": command.tag(), "tables": tables.map(found), "plain_name": plain_name, "renames": command.renames()
    })
}

fn fills_view(command: &Command<'_>) -> bool {
    ["CREATE MATERIALIZED VIEW", "REFRESH MATERIALIZED VIEW"].contains(&command.tag().as_str())
}

fn end(command: &Command<'_>, ended: Option<Running>, is_restoring: bool) {
    let has_read_openly = ended.as_ref().is_some_and(|ended| ended.open_runs != open_plans::runs());
    if is_restoring {
        match (command.tag().as_str(), &ended) {
            ("CREATE VIEW", _) => tell(("restored view", Oid::INVALID, String::new())),
            ("CREATE RULE", _) => tell(("restored rule", Oid::INVALID, String::new())),
            ("GRANT", Some(ended)) => {
                ended.tables.iter().for_each(|table| tell(("restored grant", *table, String::new())));
            }
            _ => {}
        }
    }
    let watched = ended.and_then(|Running { tables, described, .. }| {
        // Another transaction may have protected a table while the command waited for it.
        let is_new = described.is_none() && !is_restoring && tables.iter().any(|table| may_be_ours(*table));
        described.or_else(|| is_new.then(|| describe(command, Some(tables), None).to_string()))
    });
    for change in command.changes() {
        if let Change::CreateTrigger(table, _)
        | Change::AlterTrigger(table, _)
        | Change::EnableTriggers(table, _) = change
        {
            if command.trigger_function().is_some() {
                tell(("new trigger", table, String::new()));
                // The workers do not have it yet. Where Citus makes a table anew, it goes on to enable each trigger.
                if pg::citus::is_distributed(table) {
                    continue;
                }
            }
            tell(("wake triggers", table, String::new()));
        }
    }
    if let Some(watched) = &watched {
        tell(("follow up", Oid::INVALID, watched.clone()));
    }
    if has_any(c"vacated_name") || has_any(c"declaration") {
        tell(("ddl_command_end", Oid::INVALID, if command.renames() { "renames" } else { "" }.to_owned()));
    }
    if !is_restoring && has_read_openly && fills_view(command) {
        tell(("filled", Oid::INVALID, String::new()));
    }
    if is_restoring {
        command.changes().into_iter().filter_map(after_restoring).for_each(tell);
    } else if let Some(watched) = watched {
        tell(("check", Oid::INVALID, watched));
    }
}

fn before<'a>(command: &Command<'_>, change: Change) -> Option<Event<'a>> {
    let is_in_request = |table| may_be_ours(table) && identity::is_set();
    Some(match change {
        Change::LoosenRowSecurity(table) => ("loosen", table, String::new()),
        Change::DisableTriggers(table) => ("disable triggers", table, String::new()),
        Change::AlterTrigger(table, name) => ("alter TRIGGER", table, name),
        Change::EnableTriggers(table, Some(name)) => ("enable trigger", table, name),
        Change::AlterPolicy(table, name) if may_be_ours(table) => ("alter POLICY", table, name),
        Change::CreateTrigger(table, name) => ("create TRIGGER", table, name),
        Change::CreatePolicy(table, name) if may_be_ours(table) => ("create POLICY", table, name),
        Change::AlterColumnType(table, column) if may_be_ours(table) || has_any(c"declaration") => {
            ("retype", table, column)
        }
        Change::RenameColumn(table, column) if may_be_ours(table) => ("rename column", table, column),
        Change::VacateName(table) if may_be_ours(table) => {
            ("vacate", table, if command.renames() { "rename" } else { "drop" }.to_owned())
        }
        Change::VacateSchema(schema) => ("vacate schema", Oid::INVALID, schema.unwrap_or_default()),
        Change::RenameSchema(old, new) => {
            ("rename schema", Oid::INVALID, serde_json::json!([old, new]).to_string())
        }
        Change::DropCascade(kind, name) => ("cascade", Oid::INVALID, format!("{kind} {name}")),
        Change::UseAllRows(table, action) if is_in_request(table) => ("all rows", table, action.to_owned()),
        Change::ValidateConstraint(table, name) if is_in_request(table) => ("validate", table, name),
        Change::CreateIndex(table) if is_in_request(table) && command.builds_telling_index(table) => {
            ("all rows", table, "build an index that could show the rows of".to_owned())
        }
        Change::CreateStatistics(table)
            if is_in_request(table) && command.makes_telling_statistics(table) =>
        {
            ("all rows", table, "create statistics that could show the rows of".to_owned())
        }
        Change::UseAllValues(of) if identity::is_set() => ("all values", of, String::new()),
        Change::RefreshView(view) if identity::is_set() => ("refresh", view, String::new()),
        _ => return None,
    })
}

fn after_restoring<'a>(change: Change) -> Option<Event<'a>> {
    let (event, table) = match change {
        Change::ForceRowSecurity(table) => ("restored FORCE", table),
        Change::EnableRowSecurity(table) => ("restored ENABLE", table),
        Change::CreatePolicy(table, name) if table != Oid::INVALID => {
            return Some(("restored policy", table, name));
        }
        Change::DropPolicy(table) | Change::CreateTrigger(table, _) => ("restored fixture", table),
        _ => return None,
    };
    (table != Oid::INVALID).then(|| (event, table, String::new()))
}
