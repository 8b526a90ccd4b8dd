//! Reading and writing bindings.

use pgrx::prelude::*;
use pgrx::{JsonB, pg_sys::Oid};
use rustc_hash::FxHashSet;

use crate::error::{self, OrRaise};
use crate::identity::caller;
use crate::model::check_spec::{CheckSpec, Fact};
use crate::model::keyword::Keyword;
use crate::pg::call::{Call, export};
use crate::pg::columns::Generated;
use crate::pg::expr::Expr;
use crate::pg::heap::Table;
use crate::pg::memory::{Arena, Memory};
use crate::pg::{ddl, system};
use crate::protect::binding::{self, Binding};
use crate::protect::binding_sql::BindingSql;
use crate::protect::roots::{self, Ids, Wanted};

fn written(table: &Table, binding: &Binding) -> Option<JsonB> {
    serde_json::to_value(BindingSql::new(table, binding)).ok().map(JsonB)
}

#[pg_extern(sql = false)]
fn stored_binding(relation: Oid) -> Option<JsonB> {
    let (table, arena) = (Table::open_if_there(relation)?, Arena::default());
    written(&table, &Binding::stored(arena.memory(), &table)?)
}

#[pg_extern(sql = false)]
fn has_binding(relation: Option<Oid>) -> bool {
    relation.is_some_and(roots::is_bound)
}

#[pg_extern(sql = false)]
fn has_any_policy(relation: Oid) -> bool {
    ddl::has_policy_named(relation, "")
}

#[pg_extern(sql = false)]
fn protected_parent(relation: Oid) -> Option<Oid> {
    system::parents(relation)
        .into_iter()
        .filter(|parent| roots::is_bound(*parent))
        .min_by_key(|parent| parent.to_u32())
}

/// A table and all that some steps lead to, each once, the nearest first.
fn reached(start: Oid, step: fn(Oid) -> Vec<Oid>) -> Vec<Oid> {
    let (mut found, mut seen, mut done) = (vec![start], FxHashSet::from_iter([start]), 0);
    while let Some(table) = found.get(done) {
        crate::pg::may_stop();
        found.extend(step(*table).into_iter().filter(|next| seen.insert(*next)));
        done += 1;
    }
    found
}

#[pg_extern(sql = false)]
fn family(relation: Oid) -> TableIterator<'static, (name!(member, Oid), name!(relkind, Option<i8>))> {
    let members = reached(relation, system::children).into_iter();
    TableIterator::new(members.map(|member| (member, system::kind_of(member).map(|kind| kind as i8))))
}

#[pg_extern(sql = false)]
fn ancestors(relation: Oid) -> SetOfIterator<'static, Oid> {
    SetOfIterator::new(reached(relation, system::parents))
}

#[pg_extern(sql = false)]
fn root_tables(
    all_of: Vec<String>,
    any_of: Vec<String>,
    none_of: Vec<String>,
    tenant: Option<&str>,
    documents: Option<Array<'_, &str>>,
    hold: bool,
) -> SetOfIterator<'static, Oid> {
    let words =
        |words: Vec<String>| CheckSpec::read(&[vec!["read".to_owned()], words].concat().join(" ")).or_raise();
    let (all_of, any_of, none_of) = (words(all_of), words(any_of), words(none_of));
    let documents = documents.map(|names| Ids::among(names.iter().flatten()));
    let wanted = Wanted { all_of, any_of, none_of, tenant, documents };
    SetOfIterator::new(if hold { roots::held(&wanted) } else { roots::matching(&wanted) })
}

/// An expression that was written from a table's binding, as a query evaluates it.
fn as_evaluated<'m>(memory: Memory<'m>, table: &Table, text: &str) -> Option<Expr<'m>> {
    Some(table.expand_generated(table.parse(memory, text)?, &[Generated::Virtual]))
}

export!(cc_index_key, pg_finfo_cc_index_key, index_key);

/// `cc.index_key(relation, expression)`: how to write an index's column for it, unless it is the same in every row.
fn index_key(call: Call<'_>) -> Option<String> {
    let table = Table::open_if_there(call.argument(0)?.oid()?)?;
    caller::as_owner(table.oid(), true, || {
        let key = as_evaluated(call.memory(), &table, call.required_text(1))?;
        let has = |test: fn(i16) -> bool| {
            key.contains(|node| node.as_column().is_some_and(|column| test(column.number)))
        };
        // No index can hold tableoid, which a generated column may use.
        (has(|number| number > 0) && !has(|number| number <= 0)).then(|| table.deparse_exactly(key))
    })
}

export!(cc_index_has, pg_finfo_cc_index_has, index_has);

/// `cc.index_has(relation, index, expression, as_first)`: whether that is a key column of the table's index.
fn index_has(call: Call<'_>) -> bool {
    let open = |position| Table::open_if_there(call.argument(position)?.oid()?);
    let (Some(table), Some(index)) = (open(0), open(1)) else { return false };
    let as_first = call.argument(3).and_then(|flag| flag.boolean()) == Some(true);
    caller::as_owner(table.oid(), true, || {
        index.key_position(as_evaluated(call.memory(), &table, call.required_text(2))?)
    })
    .is_some_and(|position| position == 0 || !as_first)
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
