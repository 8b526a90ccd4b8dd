//! A binding as SQL text, and the policy conditions made from it. It mirrors the SQL type `cc.binding`.

use std::collections::BTreeMap;

use pgrx::pg_sys;
use serde::{Deserialize, Serialize};

use super::binding::Binding;
use crate::model::check_spec::{CheckSpec, Fact, Flag, Operation};
use crate::pg::heap::Table;
use crate::pg::{self, expr, nodes, quote_identifier, quote_literal};

#[derive(Serialize, Deserialize)]
pub struct BindingSql {
    select_needs: Operation,
    flags: Vec<Flag>,
    /// Quoted for SQL, as are the key and the references.
    parent: Option<String>,
    parent_key: Option<String>,
    refs: Option<Vec<String>>,
    /// An expression each, apart from `kind`, which is a name.
    #[serde(flatten)]
    facts: BTreeMap<Fact, Option<String>>,
}

impl BindingSql {
    pub fn new(table: &Table, binding: &Binding) -> Self {
        let deparse = |node| unsafe { expr::deparse(table, node) };
        let text = |fact, node| {
            if fact == Fact::Kind { unsafe { nodes::constant_text(node) } } else { Some(deparse(node)) }
        };
        let key = |(parent, column)| {
            quote_identifier(&unsafe { pg::string(pg_sys::get_attname(parent, column, false)) })
        };
        Self {
            select_needs: binding.spec.operation,
            flags: binding.spec.flags().collect(),
            parent: binding.parent.map(|(parent, _)| pg::qualified_name(parent)),
            parent_key: binding.parent.map(key),
            refs: binding.parent.map(|_| binding.arguments.iter().copied().map(deparse).collect()),
            facts: binding.facts().map(|(fact, node)| (fact, text(fact, node))).collect(),
        }
    }

    /// The condition that a row named `row` must meet.
    pub fn condition(&self, row: &str, question: CheckSpec) -> String {
        let facts = || self.facts.iter().filter_map(|(fact, text)| Some((*fact, text.as_ref()?)));
        let spec =
            CheckSpec::new(self.select_needs, facts().map(|(fact, _)| fact), self.flags.iter().copied())
                .asked(question);
        let arguments = facts()
            .map(|(fact, text)| {
                if fact == Fact::Kind {
                    format!("{}::pg_catalog.text", quote_literal(text))
                } else {
                    text.clone()
                }
            })
            .chain(self.refs.iter().flatten().cloned());
        let mut condition = format!("cc.allows('{spec}', {})", arguments.collect::<Vec<_>>().join(", "));
        if let (Some(parent), Some(key)) = (&self.parent, &self.parent_key) {
            let (row, asked) = (quote_identifier(row), question_for_parent(spec));
            for reference in self.refs.iter().flatten() {
                condition += &format!(
                    r#" AND EXISTS (SELECT "cc parent".{key} FROM {parent} "cc parent"
                       WHERE "cc parent".{key} OPERATOR(pg_catalog.=) {row}.{reference} AND cc.row_allows("cc parent".*, '{asked}'))"#
                );
            }
        }
        condition
    }
}

fn question_for_parent(spec: CheckSpec) -> CheckSpec {
    let operation = match spec.operation {
        Operation::Read | Operation::List => Operation::Read,
        Operation::Insert if spec.has(Flag::ReadersInsert) && !spec.has(Flag::Graph) => Operation::Read,
        Operation::Insert | Operation::Update | Operation::Updated => Operation::Update,
        Operation::Delete | Operation::Purge => spec.operation,
    };
    CheckSpec::new(operation, [], spec.flags().filter(|flag| *flag == Flag::Graph))
}
