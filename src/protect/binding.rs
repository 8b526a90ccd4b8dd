//! Where a table's facts are.
//!
//! A binding is stored nowhere but in the table's policy `cc_select`. So PostgreSQL itself keeps it right through
//! renames, drops, dumps and upgrades.

use pgrx::pg_sys::Oid;

use super::{ALLOWS, FOLLOWS, facts};
use crate::error::{self, OrRaise};
use crate::model::check_spec::{CheckSpec, Fact, Flag, Operation};
use crate::model::keyword::Keyword;
use crate::pg::columns::Generated;
use crate::pg::expr::Expr;
use crate::pg::heap::Table;
use crate::pg::memory::Memory;
use crate::pg::subquery::Subquery;
use crate::pg::tuple::Evaluator;
use crate::pg::value::Type;
use crate::pg::{self, system};

pub const POLICY: &std::ffi::CStr = c"cc_select";

/// A call of `cc.allows`, taken apart.
pub struct Binding<'m> {
    pub spec: CheckSpec,
    /// The facts in the spec's order or, for a table that follows another, the references and any author.
    pub arguments: Vec<Expr<'m>>,
    pub parent: Option<Parent<'m>>,
}

/// The table that another follows.
pub struct Parent<'m> {
    pub table: Oid,
    key: i16,
    /// The key's column.
    pub key_column: Expr<'m>,
    /// For each reference: `SELECT key FROM parent WHERE key = reference AND cc.row_allows(...)`.
    /// There is none if the parent is distributed: see `parent_shards.rs`.
    pub lookups: Vec<Subquery<'m>>,
}

impl Parent<'_> {
    pub fn key_name(&self) -> String {
        pg::column_name(self.table, self.key)
    }

    /// The collation under which the policy compares the key with the reference at a position.
    pub fn collation(&self, position: usize) -> Option<Oid> {
        self.lookups.get(position)?.condition().conjuncts().first()?.input_collation()
    }
}

/// Why a table's column names imply no binding.
enum Unbound {
    NoColumn,
    HalfALabel,
    Type(Fact, Type),
}

impl<'m> Binding<'m> {
    /// Reads `cc.allows(...)`, if that is what `node` is.
    pub fn from_call(node: Expr<'m>) -> Option<Self> {
        let arguments = node.calls(ALLOWS).then(|| node.operands())?;
        let (spec, arguments) = arguments.split_first()?;
        let spec = CheckSpec::read(&spec.constant_text()?).ok()?;
        Some(Self { spec, arguments: arguments.to_vec(), parent: None })
    }

    /// The binding that `cc_protect` or `cc_protect_by` gave a table.
    pub fn stored(memory: Memory<'m>, table: &Table) -> Option<Self> {
        Self::stored_on(memory, table.oid())
    }

    /// The same, with no lock on the table.
    pub fn stored_on(memory: Memory<'m>, table: Oid) -> Option<Self> {
        let parts = system::policy_condition(memory, table, POLICY)?.conjuncts();
        let (check, rest) = parts.split_first().filter(|(check, _)| check.calls(ALLOWS))?;
        // A word that this release does not know must not pass for no binding.
        CheckSpec::read(&check.operands().first()?.constant_text()?).or_raise();
        let binding = Self::from_call(*check)?;
        if !binding.spec.has(Flag::Follows) {
            return Some(binding);
        }
        let lookups: Vec<_> = rest.iter().map_while(|part| part.as_exists()).collect();
        let (table, key_column) = match lookups.first() {
            Some(first) => (first.table(), first.column()),
            None => distributed_parent(memory, *rest.first()?)?,
        };
        let parent = Parent { table, key: key_column.as_column()?.number, key_column, lookups };
        Some(Self { parent: Some(parent), ..binding })
    }

    fn implied(memory: Memory<'m>, table: &Table) -> Result<Self, Unbound> {
        let column =
            |fact: Fact| fact.conventional_columns().iter().find_map(|name| table.column(memory, name));
        let (facts, arguments): (Vec<_>, Vec<_>) =
            Fact::WORDS.iter().filter_map(|(_, fact)| Some((*fact, column(*fact)?))).unzip();
        let binding = Self { spec: CheckSpec::new(Operation::Read, facts, []), arguments, parent: None };
        let misfit = binding.facts().find(|(fact, column)| !facts::may_have(*fact, column.of()));
        match misfit {
            _ if binding.arguments.is_empty() => Err(Unbound::NoColumn),
            _ if binding.spec.binds(Fact::Compartment) != binding.spec.binds(Fact::Sensitivity) => {
                Err(Unbound::HalfALabel)
            }
            Some((fact, column)) => Err(Unbound::Type(fact, column.of())),
            None => Ok(binding),
        }
    }

    /// The binding that a table's column names imply.
    pub fn conventional(memory: Memory<'m>, table: &Table) -> Self {
        Self::implied(memory, table).unwrap_or_else(|problem| match problem {
            Unbound::NoColumn => error::nothing_to_bind(&pg::relation_name(table.oid())),
            Unbound::HalfALabel => error::half_a_label(),
            Unbound::Type(fact, of) => error::bad_fact_type(fact, &of.name()),
        })
    }

    pub fn of(memory: Memory<'m>, table: &Table) -> Self {
        Self::stored(memory, table).unwrap_or_else(|| Self::conventional(memory, table))
    }

    /// As [`Self::of`], for the planner, which must raise no error that running the query might not.
    pub fn find(memory: Memory<'m>, table: &Table) -> Option<Self> {
        Self::stored(memory, table).or_else(|| Self::implied(memory, table).ok())
    }

    /// The columns that refer to the parent, for a table that follows another.
    pub fn references(&self) -> impl Iterator<Item = Expr<'m>> {
        let count = if self.parent.is_some() { self.spec.references(self.arguments.len()) } else { 0 };
        self.arguments.iter().copied().take(count)
    }

    pub fn author(&self) -> Option<Expr<'m>> {
        self.arguments.last().copied().filter(|_| self.spec.has(Flag::Authored))
    }

    pub fn facts(&self) -> impl Iterator<Item = (Fact, Expr<'m>)> {
        self.spec.facts().zip(self.arguments.iter().copied())
    }

    pub fn fact(&self, wanted: Fact) -> Option<Expr<'m>> {
        self.facts().find(|(fact, _)| *fact == wanted).map(|(_, node)| node)
    }

    /// Gives the arguments for a row from anywhere, which may lack the values of its generated columns.
    pub fn evaluator(&self, table: &Table) -> Evaluator {
        let expand = |node: &Expr<'m>| table.expand_generated(*node, Generated::ALL);
        Evaluator::new(table, &self.arguments.iter().map(expand).collect::<Vec<_>>())
    }
}

/// The table and the key that a call of `cc.follows` names.
fn distributed_parent<'m>(memory: Memory<'m>, call: Expr<'m>) -> Option<(Oid, Expr<'m>)> {
    let arguments = call.calls(FOLLOWS).then(|| call.operands())?;
    let (table, key) =
        (arguments.get(1)?.read_constant(|table| table.oid())?, arguments.get(2)?.constant_text()?);
    Some((table, Table::open(table).column(memory, &key)?))
}

/// Reads a fact as a user gives it: the name of a column, or else an expression.
pub fn parse_fact<'m>(memory: Memory<'m>, table: &Table, fact: Fact, text: &str) -> Expr<'m> {
    let node = table.column(memory, text).or_else(|| table.parse(memory, text));
    let node = node.unwrap_or_else(|| error::bad_fact(fact, text, "it is not one expression"));
    if node.contains(|node| node.as_column().is_some_and(|column| column.number <= 0)) {
        error::bad_fact(fact, text, "it uses a system column or the whole row");
    }
    if !node.is_immutable() {
        error::bad_fact(fact, text, "it is not immutable");
    }
    facts::require_type(fact, node.of());
    node
}
