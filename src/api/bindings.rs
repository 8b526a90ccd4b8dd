//! Reading and writing bindings, and running SQL on protected tables with no more rights than is due.

use pgrx::prelude::*;
use pgrx::{JsonB, pg_sys::Oid};

use super::questions;
use crate::error::{self, OrRaise};
use crate::identity::caller;
use crate::model::check_spec::{CheckSpec, Fact};
use crate::model::keyword::Keyword;
use crate::pg::call::{Call, export};
use crate::pg::heap::Table;
use crate::pg::spi::Statement;
use crate::pg::{datum, expr, nodes, snapshot};
use crate::protect::binding::{self, Binding};
use crate::protect::binding_sql::BindingSql;
use crate::protect::check::Check;
use crate::protect::guard;

fn written(table: &Table, binding: &Binding) -> Option<JsonB> {
    serde_json::to_value(BindingSql::new(table, binding)).ok().map(JsonB)
}

#[pg_extern(sql = false)]
fn stored_binding(relation: Oid) -> Option<JsonB> {
    let table = Table::open(relation);
    written(&table, &Binding::stored(&table)?)
}

#[pg_extern(sql = false)]
fn conventional_binding(relation: Oid) -> Option<JsonB> {
    let table = Table::open(relation);
    written(&table, &Binding::conventional(&table))
}

/// Reads a fact as the caller means it, and writes it so that it means the same to anyone.
#[pg_extern(sql = false)]
fn parse_fact(relation: Oid, fact: &str, text: &str) -> String {
    let (table, fact) = (Table::open(relation), Fact::parse(fact).or_raise());
    let node = caller::as_caller(None, || binding::parse_fact(&table, fact, text));
    unsafe { expr::deparse(&table, node) }
}

#[pg_extern(sql = false)]
fn condition(binding: JsonB, row: &str, question: &str) -> String {
    let binding: BindingSql =
        serde_json::from_value(binding.0).unwrap_or_else(|_| error::internal("a binding is malformed"));
    binding.condition(row, CheckSpec::read(question).or_raise())
}

/// Runs a statement, and returns its first value if that is text.
fn run(sql: &str) -> Option<String> {
    let text = |of, value| {
        (of == pg_sys::TEXTOID).then(|| String::from_utf8_lossy(unsafe { datum::bytes(value) }).into_owned())
    };
    unsafe { Statement::prepare(sql, &[]).run(&[], false, text) }
}

/// Runs a statement on all of a table's latest rows, hidden ones too, as its owner.
///
/// A statement that evaluates a binding must be `restricted`. One that fires triggers cannot be.
#[pg_extern(sql = false)]
fn as_owner(relation: Oid, sql: &str, restricted: bool) -> Option<String> {
    caller::as_owner(relation, restricted, || snapshot::with_latest(|| run(sql)))
}

#[pg_extern(sql = false)]
fn is_guarded(relation: Oid) -> bool {
    guard::is_guarded(relation)
}

/// Runs a statement under the policies, as the caller. It may insert rows that `recipient` owns.
#[pg_extern(sql = false)]
fn as_caller(sql: &str, recipient: Option<&str>) -> Option<String> {
    caller::as_caller(recipient, || snapshot::with_latest(|| run(sql)))
}

export!(cc_allows_user, pg_finfo_cc_allows_user, allows_user);

/// `cc.allows_user(user, spec, facts...)`: the row check for any user. NULL is the current identity, as of the latest state.
fn allows_user(call: Call) -> bool {
    let user = call.argument(0).map(|user| user.value() as i64);
    let allows = || unsafe {
        let (check, asked) = call.state(|| (Check::of_call(call, 1), None));
        if check.is_stale() || *asked != user {
            check.ask_as(|| questions::reader(user));
            *asked = user;
        }
        check.allows(call.arguments().get(2..).unwrap_or_default())
    };
    if user.is_none() { snapshot::with_latest(allows) } else { allows() }
}

export!(cc_links_tables, pg_finfo_cc_links_tables, links_tables);

/// Whether a DDL command makes one table a partition or a child of another.
fn links_tables(call: Call) -> bool {
    use pg_sys::{AlterTableType::*, NodeTag};
    let Some(command) = call.argument(0) else { return false };
    unsafe {
        let tree = (*command.cast_mut_ptr::<pg_sys::CollectedCommand>()).parsetree;
        let links =
            |step: *mut pg_sys::AlterTableCmd| [AT_AttachPartition, AT_AddInherit].contains(&(*step).subtype);
        nodes::cast::<pg_sys::CreateStmt>(tree, NodeTag::T_CreateStmt)
            .is_some_and(|create| !(*create).inhRelations.is_null())
            || nodes::cast::<pg_sys::AlterTableStmt>(tree, NodeTag::T_AlterTableStmt)
                .is_some_and(|alter| nodes::items((*alter).cmds).into_iter().any(links))
    }
}

/// The type of a bound fact, or the type under its domain.
#[pg_extern(sql = false)]
fn fact_type(relation: Oid, fact: &str) -> Option<Oid> {
    let node = Binding::of(&Table::open(relation)).fact(Fact::parse(fact).or_raise())?;
    Some(unsafe { nodes::base_type(node) })
}
