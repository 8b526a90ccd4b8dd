//! `cc_can_read(row)`, `cc_can_write(row)` and `cc.row_allows(row, question)`.
//!
//! The planner reduces these to the bound columns. What it cannot reduce, such as a row of a table that follows
//! another, is answered here, from the same binding.

use std::cell::RefCell;

use pgrx::pg_sys::Oid;

use super::binding::Binding;
use super::check::Check;
use super::parent_shards::Lookup;
use super::{ROW_ALLOWS, facts};
use crate::catalog::key::Key;
use crate::catalog::version::CacheVersion;
use crate::error::{self, OrRaise};
use crate::identity;
use crate::model::check_spec::{CheckSpec, Operation};
use crate::pg::call::{Call, export};
use crate::pg::expr::Expr;
use crate::pg::heap::Table;
use crate::pg::memory::Arena;
use crate::pg::role;
use crate::pg::subquery::{Plan, Subquery};
use crate::pg::tuple::{Evaluator, Tuple};
use crate::pg::value::{Value, Values};

export!(cc_can_read, pg_finfo_cc_can_read, can_read);
export!(cc_can_write, pg_finfo_cc_can_write, can_write);
export!(cc_row_allows, pg_finfo_cc_row_allows, row_allows);

export!(cc_is_author, pg_finfo_cc_is_author, is_author);

/// `cc.is_author(id)`: whether a row's author is the current user.
fn is_author(call: Call<'_>) -> bool {
    is_current_user(call.argument(0))
}

fn is_current_user(id: Option<Value<'_>>) -> bool {
    let is_theirs =
        |name: &str| id.is_some_and(|id| facts::Value(id).key() == Key::from_text(name.as_bytes()));
    identity::reader().is_some_and(|reader| reader.user.name_on_rows().is_some_and(is_theirs))
}

/// What `cc_can_write` asks.
pub fn write_question() -> CheckSpec {
    CheckSpec::new(Operation::Update, [], [])
}

/// A table's policy, made ready for rows that no scan has read.
struct Prepared {
    /// PL/pgSQL keeps this across statements, between which the binding or the role may change.
    version: CacheVersion,
    table: Oid,
    role: Oid,
    arguments: Evaluator,
    check: Check,
    /// For each reference, the search for a parent row that allows what is asked.
    parents: Vec<Search>,
    /// The same for the row's author, of whom less is asked.
    authors_parents: Option<Vec<Search>>,
}

enum Search {
    Subquery(Plan),
    /// With the position of its reference.
    Shard(usize, Lookup),
}

impl Search {
    fn has_row(&self, arguments: Values<'_>) -> bool {
        match self {
            Self::Subquery(plan) => plan.has_row(arguments),
            Self::Shard(position, lookup) => lookup.allows(arguments.get(*position)),
        }
    }
}

type RowCall<'a> = Call<'a, RefCell<RowCheck>>;

fn can_read(call: RowCall<'_>) -> bool {
    ask(call, || None)
}

fn can_write(call: RowCall<'_>) -> bool {
    ask(call, || Some(write_question()))
}

fn row_allows(call: RowCall<'_>) -> bool {
    ask(call, || {
        let question = call.text(1).filter(|_| call.is_constant(1)).unwrap_or_else(|| error::bad_check());
        Some(CheckSpec::read(question).or_raise())
    })
}

fn ask(call: RowCall<'_>, question: impl FnOnce() -> Option<CheckSpec>) -> bool {
    let Some(row) = call.argument(0) else { return false };
    let table = Table::open(row.of().relation().unwrap_or_else(|| error::not_a_row()));
    let mut check = call.state(RefCell::default).borrow_mut();
    table.with_row(row, |row| check.allows(&table, row, question))
}

/// One question, asked of rows that no scan has read.
#[derive(Default)]
pub struct RowCheck(Option<Prepared>);

impl RowCheck {
    /// With no question, asks what a SELECT would.
    pub fn allows(
        &mut self,
        table: &Table,
        row: Tuple<'_>,
        question: impl FnOnce() -> Option<CheckSpec>,
    ) -> bool {
        self.0.take_if(|kept| {
            !kept.version.holds() || (kept.table, kept.role) != (table.oid(), role::current())
        });
        let prepared = self.0.get_or_insert_with(|| Prepared::new(table, question()));
        let arguments = prepared.arguments.evaluate(row);
        let all_allow =
            |parents: &Vec<Search>| parents.iter().all(|parent| parent.has_row(arguments.values()));
        let is_authors = || is_current_user(arguments.values().iter().last().flatten());
        prepared.check.answer(arguments.values())
            && (all_allow(&prepared.parents)
                || prepared
                    .authors_parents
                    .as_ref()
                    .is_some_and(|parents| is_authors() && all_allow(parents)))
    }
}

impl Prepared {
    fn new(table: &Table, question: Option<CheckSpec>) -> Self {
        let (arena, version, role) = (Arena::default(), CacheVersion::now(), role::current());
        let binding = Binding::of(arena.memory(), table);
        let spec = question.map_or(binding.spec, |question| binding.spec.asked(question));
        let plans = |question| {
            let Some(parent) = &binding.parent else { return Vec::new() };
            let search = |(position, reference): (usize, Expr<'_>)| match parent.lookups.get(position) {
                Some(lookup) => Search::Subquery(lookup.plan(condition(*lookup, &binding, question), role)),
                None => {
                    let (key, of) = (parent.key_name(), reference.of().oid());
                    Search::Shard(position, Lookup::new(table.oid(), parent.table, &key, question, of))
                }
            };
            binding.references().enumerate().map(search).collect()
        };
        let (parents, authors_parents) = (plans(spec.for_parent()), spec.for_authors_parent().map(plans));
        let arguments = binding.evaluator(table);
        Self {
            version,
            table: table.oid(),
            role,
            check: Check::new(spec, arguments.types()),
            arguments,
            parents,
            authors_parents,
        }
    }
}

/// A lookup's condition, with the references as parameters, and this question for the parent.
fn condition<'m>(lookup: Subquery<'m>, binding: &Binding<'m>, question: CheckSpec) -> Expr<'m> {
    lookup.condition().rewrite(|node| {
        if node.calls(ROW_ALLOWS) {
            let question = Expr::text(node.memory(), &question.to_string());
            return Some(Expr::call(node.memory(), node.function()?, &[*node.operands().first()?, question]));
        }
        let number = node.as_column().filter(|column| column.levels_up == 1)?.number;
        let is_same =
            |reference: &Expr<'_>| reference.as_column().is_some_and(|column| column.number == number);
        Some(node.as_parameter(binding.arguments.iter().position(is_same)?))
    })
}
