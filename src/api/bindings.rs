//! Reading and writing bindings.

use pgrx::prelude::*;
use pgrx::{JsonB, pg_sys::Oid};

use crate::error::{self, OrRaise};
use crate::identity::caller;
use crate::model::check_spec::{CheckSpec, Fact};
use crate::model::keyword::Keyword;
use crate::pg::call::{Call, export};
use crate::pg::columns::Generated;
use crate::pg::ddl;
use crate::pg::heap::Table;
use crate::pg::memory::Arena;
use crate::protect::binding::{self, Binding};
use crate::protect::binding_sql::BindingSql;

fn written(table: &Table, binding: &Binding) -> Option<JsonB> {
    serde_json::to_value(BindingSql::new(table, binding)).ok().map(JsonB)
}

#[pg_extern(sql = false)]
fn stored_binding(relation: Oid) -> Option<JsonB> {
    let (table, arena) = (Table::open(relation), Arena::default());
    written(&table, &Binding::stored(arena.memory(), &table)?)
}

#[pg_extern(sql = false)]
fn conventional_binding(relation: Oid) -> Option<JsonB> {
    let (table, arena) = (Table::open(relation), Arena::default());
    written(&table, &Binding::conventional(arena.memory(), &table))
}

/// For each fact that has a conventional column in a table, that column's name.
#[pg_extern(sql = false)]
fn conventional_columns(relation: Oid) -> JsonB {
    let columns = Table::open(relation).attributes();
    let column = |fact: Fact| {
        fact.conventional_columns().iter().find(|name| columns.iter().any(|column| column.name == **name))
    };
    JsonB(Fact::WORDS.iter().filter_map(|(word, fact)| Some((*word, *column(*fact)?))).collect())
}

export!(cc_can_fail, pg_finfo_cc_can_fail, can_fail);

/// `cc.can_fail(relation, fact)`: whether what a table binds to a fact is known to raise an error on some rows.
fn can_fail(call: Call<'_>) -> bool {
    let Some(table) = call.argument(0).and_then(|table| table.oid()).map(Table::open) else { return false };
    let fact = Fact::parse(call.required_text(1)).or_raise();
    let bound = Binding::stored(call.memory(), &table).and_then(|binding| binding.fact(fact));
    bound.map(|bound| table.expand_generated(bound, &[Generated::Virtual])).is_some_and(|expression| {
        expression.as_column().is_none() && caller::as_owner(table.oid(), true, || expression.can_fail(false))
    })
}

export!(cc_parse_fact, pg_finfo_cc_parse_fact, parse_fact);

/// `cc.parse_fact(relation, fact, text)` reads a fact as the caller means it, and writes it so that it means the
/// same to anyone.
fn parse_fact(call: Call<'_>) -> Option<String> {
    let (table, fact, text) =
        (Table::open(call.argument(0)?.oid()?), Fact::parse(call.text(1)?).or_raise(), call.required_text(2));
    Some(table.deparse(caller::as_caller(None, || binding::parse_fact(call.memory(), &table, fact, text))))
}

#[pg_extern(sql = false)]
fn condition(binding: JsonB, row: &str, question: &str) -> String {
    let binding: BindingSql =
        serde_json::from_value(binding.0).unwrap_or_else(|_| error::internal("a binding is malformed"));
    binding.condition(row, CheckSpec::read(question).or_raise())
}

export!(cc_links_tables, pg_finfo_cc_links_tables, links_tables);

/// Whether a DDL command makes one table a partition or a child of another.
fn links_tables(call: Call<'_>) -> bool {
    call.argument(0).is_some_and(ddl::links_tables)
}

/// The type of a bound fact, or the type under its domain.
#[pg_extern(sql = false)]
fn fact_type(relation: Oid, fact: &str) -> Option<Oid> {
    let arena = Arena::default();
    Some(Binding::of(arena.memory(), &Table::open(relation)).fact(Fact::parse(fact).or_raise())?.of().base())
}
