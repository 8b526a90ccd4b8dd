//! A binding as SQL text, and the policy conditions made from it. It mirrors the SQL type `cc.binding`.

use std::collections::BTreeMap;

use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};

use super::binding::Binding;
use crate::model::check_spec::{CheckSpec, Fact, Flag, Operation};
use crate::pg::expr::Expr;
use crate::pg::heap::Table;
use crate::pg::memory::Arena;
use crate::pg::{self, quote_identifier, quote_literal};

#[derive(Serialize, Deserialize)]
pub struct BindingSql {
    select_needs: Operation,
    flags: Vec<Flag>,
    /// Quoted for SQL, as are the key and the references.
    parent: Option<String>,
    parent_key: Option<String>,
    refs: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    author: Option<String>,
    /// An expression each, apart from `kind`, which is a name.
    #[serde(flatten)]
    facts: BTreeMap<Fact, Option<String>>,
}

impl BindingSql {
    pub fn new(table: &Table, binding: &Binding) -> Self {
        let deparse = |node| table.deparse(node);
        let text = |fact, node: Expr<'_>| {
            if fact == Fact::Kind { node.constant_text() } else { Some(table.deparse(node)) }
        };
        let parent = binding.parent.as_ref();
        Self {
            select_needs: binding.spec.operation,
            flags: binding.spec.flags().collect(),
            parent: parent.map(|parent| pg::qualified_name(parent.table)),
            parent_key: parent.map(|parent| quote_identifier(&parent.key_name())),
            refs: parent.map(|_| binding.references().map(deparse).collect()),
            author: binding.author().map(deparse),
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
            .chain(self.refs.iter().flatten().chain(&self.author).cloned());
        let mut condition = format!("cc.allows('{spec}', {})", arguments.collect::<Vec<_>>().join(", "));
        if let (Some(parent), Some(key)) = (&self.parent, &self.parent_key) {
            if pg::citus::is_distributed(pg::relation_named(parent)) {
                return condition + &self.follows_distributed(parent, key, spec);
            }
            let row = quote_identifier(row);
            let ask = |question| format!(r#"cc.row_allows("cc parent".*, '{question}')"#);
            let mut allows = ask(spec.for_parent());
            if let Some((author, question)) = self.author.as_ref().zip(spec.for_authors_parent()) {
                allows = format!("({allows} OR cc.is_author({row}.{author}) AND {})", ask(question));
            }
            let collate =
                key_collation(parent, key).map(|name| format!(" COLLATE {name}")).unwrap_or_default();
            for reference in self.refs.iter().flatten() {
                condition += &format!(
                    r#" AND EXISTS (SELECT "cc parent".{key} FROM {parent} "cc parent"
                       WHERE "cc parent".{key}{collate} OPERATOR(pg_catalog.=) {row}.{reference} AND {allows})"#
                );
            }
        }
        condition
    }

    /// The rest of a follower's condition, with no subquery.
    fn follows_distributed(&self, parent: &str, quoted_key: &str, spec: CheckSpec) -> String {
        let key = column_named(&Table::open(pg::relation_named(parent)), quoted_key).unwrap_or_default();
        let target = format!("{}::pg_catalog.regclass, {}", quote_literal(parent), quote_literal(&key));
        let follows = |reference: &String| {
            let ask = |question| format!("cc.follows(tableoid, {target}, '{question}', {reference})");
            match self.author.as_ref().zip(spec.for_authors_parent()) {
                Some((author, question)) => {
                    format!(
                        " AND ({} OR cc.is_author({author}) AND {})",
                        ask(spec.for_parent()),
                        ask(question)
                    )
                }
                None => format!(" AND {}", ask(spec.for_parent())),
            }
        };
        self.refs.iter().flatten().map(follows).collect()
    }
}

fn column_named(table: &Table, quoted: &str) -> Option<String> {
    table.attributes().into_iter().map(|column| column.name).find(|name| quote_identifier(name) == quoted)
}

/// A reference compares as its parent's key does, whatever its own collation, as it would for a foreign key.
fn key_collation(parent: &str, quoted_key: &str) -> Option<String> {
    let (parent, arena) = (Table::open(pg::relation_named(parent)), Arena::default());
    let collation = parent.column(arena.memory(), &column_named(&parent, quoted_key)?)?.collation();
    (collation != Oid::INVALID).then(|| pg::collation_name(collation))
}
