//! Where a table's facts are.
//!
//! A binding is stored nowhere but in the table's policy `cc_select`. So PostgreSQL itself keeps it right through
//! renames, drops, dumps and upgrades.

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use super::ALLOWS;
use super::facts::FactType;
use crate::error::{self, OrRaise};
use crate::model::check_spec::{CheckSpec, Fact, Flag, Operation};
use crate::model::keyword::Keyword;
use crate::pg::heap::Table;
use crate::pg::{self, expr, nodes, system};

pub const POLICY: &std::ffi::CStr = c"cc_select";

/// A call of `cc.allows`, taken apart. The nodes live in the memory context that it was read in.
pub struct Binding {
    pub spec: CheckSpec,
    /// The facts in the spec's order or, for a table that follows another, the references.
    pub arguments: Vec<*mut Node>,
    /// The table followed, and the number of its key column.
    pub parent: Option<(Oid, i16)>,
}

impl Binding {
    /// Reads `cc.allows(...)`, if that is what `node` is.
    ///
    /// # Safety
    /// `node` is a live expression.
    pub unsafe fn from_call(node: *mut Node) -> Option<Self> {
        unsafe {
            let arguments = nodes::items::<Node>((*nodes::call_of(node, ALLOWS)?).args);
            let (spec, arguments) = arguments.split_first()?;
            let spec = CheckSpec::read(&nodes::constant_text(*spec)?).or_raise();
            Some(Self { spec, arguments: arguments.to_vec(), parent: None })
        }
    }

    /// The binding that `cc_protect` or `cc_protect_by` gave a table.
    pub fn stored(table: &Table) -> Option<Self> {
        let condition = system::policy_condition(table.oid(), POLICY)?;
        unsafe {
            let parts = nodes::items::<Node>(pg_sys::make_ands_implicit(condition.cast()));
            let binding = Self::from_call(*parts.first()?)?;
            if !binding.spec.has(Flag::Follows) {
                return Some(binding);
            }
            // EXISTS (SELECT parent.key FROM parent WHERE ...)
            let exists = nodes::cast::<pg_sys::SubLink>(*parts.get(1)?, NodeTag::T_SubLink)?;
            let query = &*nodes::cast::<pg_sys::Query>((*exists).subselect, NodeTag::T_Query)?;
            let parent = &**nodes::items::<pg_sys::RangeTblEntry>(query.rtable).first()?;
            let key = nodes::as_var(
                (**nodes::items::<pg_sys::TargetEntry>(query.targetList).first()?).expr.cast(),
            )?;
            Some(Self { parent: Some((parent.relid, (*key).varattno)), ..binding })
        }
    }

    /// The binding that a table's column names imply.
    pub fn conventional(table: &Table) -> Self {
        let column =
            |fact: Fact| fact.conventional_columns().iter().find_map(|name| expr::column(table, name));
        let (facts, arguments): (Vec<_>, Vec<_>) =
            Fact::WORDS.iter().filter_map(|(_, fact)| Some((*fact, column(*fact)?))).unzip();
        let binding = Self { spec: CheckSpec::new(Operation::Read, facts, []), arguments, parent: None };
        if binding.arguments.is_empty() {
            error::nothing_to_bind(&pg::relation_name(table.oid()));
        }
        if binding.spec.binds(Fact::Compartment) != binding.spec.binds(Fact::Sensitivity) {
            error::half_a_label();
        }
        for (fact, declared) in binding.spec.facts().zip(binding.types()) {
            FactType::of(fact, declared);
        }
        binding
    }

    pub fn of(table: &Table) -> Self {
        Self::stored(table).unwrap_or_else(|| Self::conventional(table))
    }

    pub fn facts(&self) -> impl Iterator<Item = (Fact, *mut Node)> {
        self.spec.facts().zip(self.arguments.iter().copied())
    }

    pub fn fact(&self, wanted: Fact) -> Option<*mut Node> {
        self.facts().find(|(fact, _)| *fact == wanted).map(|(_, node)| node)
    }

    pub fn types(&self) -> Vec<Oid> {
        self.arguments.iter().map(|node| unsafe { pg_sys::exprType(*node) }).collect()
    }
}

/// Reads a fact as a user gives it: the name of a column, or else an expression.
pub fn parse_fact(table: &Table, fact: Fact, text: &str) -> *mut Node {
    let node = expr::column(table, text).or_else(|| expr::parse(table, text));
    let node = node.unwrap_or_else(|| error::bad_fact(fact, text, "it is not one expression"));
    unsafe {
        if nodes::contains(node, |node| nodes::as_var(node).is_some_and(|column| (*column).varattno <= 0)) {
            error::bad_fact(fact, text, "it uses a system column or the whole row");
        }
        if pg_sys::contain_mutable_functions(pg_sys::expression_planner(nodes::copy(node).cast()).cast()) {
            error::bad_fact(fact, text, "it is not immutable");
        }
        FactType::of(fact, pg_sys::exprType(node));
    }
    node
}
