//! The trigger that refuses a new parent key which rows already reference.
//!
//! Whoever wrote the parent would decide who reads those rows. It fires before the row lands, or the rest of the
//! statement could read them first.

use pgrx::pg_sys::Oid;

use super::binding::Binding;
use super::{guard, parent_shards};
use crate::catalog::view::View;
use crate::error;
use crate::identity::{self, caller};
use crate::pg::call::{Call, Returned, export};
use crate::pg::expr::Expr;
use crate::pg::heap::Table;
use crate::pg::memory::Arena;
use crate::pg::spi::{Argument, Statement};
use crate::pg::trigger::Change;
use crate::pg::tuple::Evaluator;
use crate::pg::value::Value;
use crate::pg::{self, restore, snapshot, system};

export!(cc_guard_new_key, pg_finfo_cc_guard_new_key, guard_new_key);

/// A search of one table for a key, as its owner.
struct Search {
    table: Oid,
    statement: Statement,
}

impl Search {
    /// `sql` is written under the `search_path` that it is read under.
    fn new(table: Oid, key: Expr<'_>, sql: impl FnOnce() -> String) -> Self {
        Self {
            table,
            statement: caller::as_owner(table, true, || Statement::prepare(&sql(), &[key.of().oid()])),
        }
    }

    fn finds(&self, key: Value<'_>) -> bool {
        let run = || self.statement.run(&[Argument::Value(key)], false, |_| Some(()));
        caller::as_owner(self.table, true, || snapshot::with_latest(run)).is_some()
    }
}

struct Follower {
    /// Gives the key of the row that is being written.
    key: Evaluator,
    references: Search,
    /// Finds and locks a row that has the key already, where a unique index will then stop the new one.
    holder: Option<Search>,
}

fn guard_new_key(call: Call<'_, Vec<Follower>>) -> Returned<'_> {
    let event = call.trigger().filter(|event| event.change() == Some(Change::Insert));
    let Some((event, Some(row))) = event.map(|event| (event, event.row())) else {
        error::misplaced_trigger()
    };
    if !restore::is_subscription_worker() && identity::current(&View::current()).is_some() {
        guard::require_final_row(event);
        for follower in call.state(|| followers(&Table::open(event.table()))) {
            if let Some(key) = follower.key.evaluate(row).values().get(0)
                && follower.references.finds(key)
                && !follower.holder.as_ref().is_some_and(|holder| holder.finds(key))
            {
                error::key_is_referenced();
            }
        }
    }
    event.proceed()
}

/// The condition that a column equals the key under a collation.
fn is_key(table: &Table, column: Expr<'_>, collation: Oid) -> String {
    let collate = (collation != Oid::INVALID).then(|| format!(" COLLATE {}", pg::collation_name(collation)));
    format!("{}{} OPERATOR(pg_catalog.=) $1", table.deparse(column), collate.unwrap_or_default())
}

fn followers(table: &Table) -> Vec<Follower> {
    let (family, arena) = (system::with_ancestors(table.oid()), Arena::default());
    // The followers of a Citus shard name its table.
    let distributed: Vec<_> = family.iter().filter_map(|member| parent_shards::table_of(*member)).collect();
    let candidates =
        family.iter().chain(&distributed).flat_map(|member| system::tables_with_policies_on(*member));
    let follower = |candidate: Oid| {
        let candidate = Table::open(candidate);
        if candidate.class().relispartition || system::is_others_temporary(candidate.oid()) {
            return None;
        }
        let binding = Binding::stored(arena.memory(), &candidate)?;
        let parent = binding.parent.as_ref()?;
        let followed = match distributed.contains(&parent.table) {
            true => parent_shards::beside(candidate.oid(), parent.table),
            false => Some(parent.table),
        };
        let followed = followed.filter(|followed| family.contains(followed))?;
        let key = table.column(arena.memory(), &parent.key_name())?;
        let references = Search::new(candidate.oid(), key, || {
            let is_reference = |(position, reference): (usize, Expr<'_>)| {
                // All deterministic collations agree on what is equal, and the reference's own has the index.
                let policys = parent.collation(position).unwrap_or(key.collation());
                let collation =
                    if system::is_deterministic(policys) { reference.collation() } else { policys };
                reference.as_column().map(|_| is_key(&candidate, reference, collation))
            };
            let any: Vec<_> = binding
                .references()
                .enumerate()
                .filter_map(is_reference)
                .chain(["false".to_owned()])
                .collect();
            format!(
                "SELECT 1 FROM {} WHERE {} LIMIT 1",
                pg::qualified_name(candidate.oid()),
                any.join(" OR ")
            )
        });
        let is_parents = table.oid() == followed || table.class().relispartition;
        let holder =
            table.unique_collation(key.as_column()?.number).filter(|_| is_parents).map(|collation| {
                let name = pg::qualified_name(table.oid());
                Search::new(table.oid(), key, || {
                    format!("SELECT 1 FROM ONLY {name} WHERE {} FOR KEY SHARE", is_key(table, key, collation))
                })
            });
        Some(Follower { key: Evaluator::new(table, &[key]), references, holder })
    };
    candidates.filter_map(follower).collect()
}
