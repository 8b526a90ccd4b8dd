//! A scan of one table, and the conditions on it.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, NodeTag, Oid, RelOptInfo, RestrictInfo};

use super::{Index, Planner};
use crate::pg::boundary::{intact, raw, require};
use crate::pg::expr::Expr;
use crate::pg::memory::Memory;
use crate::pg::{nodes, role};

#[derive(Clone, Copy)]
pub struct Relation<'m> {
    pub(super) planner: Planner<'m>,
    pub(super) rel: *mut RelOptInfo,
    pub(super) table: Oid,
}

/// One condition on a scan.
#[derive(Clone, Copy)]
pub struct Restriction<'m> {
    pub(super) info: *mut RestrictInfo,
    pub(super) relation: Relation<'m>,
}

impl<'m> Relation<'m> {
    pub fn planner(self) -> Planner<'m> {
        self.planner
    }

    pub fn memory(self) -> Memory<'m> {
        self.planner.memory
    }

    pub fn table(self) -> Oid {
        self.table
    }

    /// Its position in the query.
    pub fn position(self) -> usize {
        // SAFETY: the relation is live.
        unsafe { (*self.rel).relid as usize }
    }

    /// How many rows the table has, by the planner's estimate.
    pub fn table_rows(self) -> f64 {
        // SAFETY: the relation is live.
        unsafe { (*self.rel).tuples }
    }

    /// How many rows pass the conditions, by the planner's estimate.
    pub fn rows(self) -> f64 {
        // SAFETY: the relation is live.
        unsafe { (*self.rel).rows }
    }

    /// Whether each scan of it needs values from another relation.
    pub fn is_lateral(self) -> bool {
        // SAFETY: the relation is live.
        unsafe { !(*self.rel).lateral_relids.is_null() }
    }

    /// Whether it has `TABLESAMPLE`, and so only one way to be scanned.
    pub fn is_sampled(self) -> bool {
        // SAFETY: the relation has an entry at its position.
        unsafe { !(**(*self.planner.root).simple_rte_array.add(self.position())).tablesample.is_null() }
    }

    /// The role whose privileges and policies apply: a view's owner, or the current role.
    pub fn role(self) -> Oid {
        // SAFETY: the relation is live.
        Some(unsafe { (*self.rel).userid }).filter(|role| *role != Oid::INVALID).unwrap_or_else(role::current)
    }

    /// The level of the query's own conditions. Those of policies are lower, and are tested first.
    pub fn users_level(self) -> u32 {
        // SAFETY: the root is live.
        unsafe { (*self.planner.root).qual_security_level }
    }

    pub fn lowest_level(self) -> u32 {
        // SAFETY: the relation is live.
        unsafe { (*self.rel).baserestrict_min_security }
    }

    /// # Safety
    /// `list` is one of this relation's lists of conditions.
    pub(super) unsafe fn restrictions_in(self, list: *mut List) -> Vec<Restriction<'m>> {
        // SAFETY: the caller's promise.
        unsafe { nodes::items(list) }.into_iter().map(|info| Restriction { info, relation: self }).collect()
    }

    pub fn restrictions(self) -> Vec<Restriction<'m>> {
        // SAFETY: the relation is live, and the list is its own.
        unsafe { self.restrictions_in((*self.rel).baserestrictinfo) }
    }

    pub fn join_restrictions(self) -> Vec<Restriction<'m>> {
        // SAFETY: the relation is live, and the list is its own.
        unsafe { self.restrictions_in((*self.rel).joininfo) }
    }

    pub fn indexes(self) -> Vec<Index<'m>> {
        // SAFETY: the relation is live, and the list holds its indexes.
        unsafe { nodes::items((*self.rel).indexlist) }
            .into_iter()
            .map(|info| Index { info, relation: self })
            .collect()
    }

    /// The share of rows that pass all of these.
    pub fn selectivity(self, restrictions: &[Restriction<'m>]) -> f64 {
        let (root, list) =
            (self.planner.root, nodes::list(self.memory(), restrictions.iter().map(|each| each.info)));
        // SAFETY: the conditions are this query's.
        unsafe {
            intact(|| raw::clauselist_selectivity(root, list, 0, pg_sys::JoinType::JOIN_INNER, null_mut()))
        }
    }

    /// A condition that is not yet on the scan.
    pub(super) fn restriction(self, clause: Expr<'m>, level: u32) -> *mut RestrictInfo {
        require(clause.conjuncts().len() == 1, "a condition on a scan is a conjunction");
        let (root, clause, none) = (self.planner.root, clause.condition().raw().cast(), null_mut());
        // SAFETY: the clause is a boolean in the planner's memory.
        unsafe {
            #[cfg(feature = "pg15")]
            return pg_sys::make_restrictinfo(root, clause, true, false, false, level, none, none, none);
            #[cfg(not(feature = "pg15"))]
            pg_sys::make_restrictinfo(root, clause, true, false, false, false, level, none, none, none)
        }
    }
}

impl<'m> Restriction<'m> {
    pub fn clause(self) -> Expr<'m> {
        // SAFETY: the condition is live, and has a clause.
        unsafe { Expr::new(self.relation.memory(), (*self.info).clause.cast()) }
            .unwrap_or_else(|| crate::error::internal("a condition is empty"))
    }

    pub fn level(self) -> u32 {
        // SAFETY: the condition is live.
        unsafe { (*self.info).security_level }
    }

    /// Whether row security keeps it from an index, as it must not be tested before the conditions of a lower level.
    pub fn waits_for_policies(self) -> bool {
        // SAFETY: the condition is live.
        self.level() > self.relation.lowest_level() && !unsafe { (*self.info).leakproof }
    }

    /// Swaps the clause for one over the same columns.
    pub fn set_clause(self, clause: Expr<'m>) {
        let new = self.relation.restriction(clause, self.level());
        // SAFETY: both are live, and the fields that describe the clause are changed together.
        unsafe {
            let (old, new) = (&mut *self.info, &*new);
            require(
                pg_sys::bms_equal(old.clause_relids, new.clause_relids),
                "a condition is swapped for one on other tables",
            );
            (old.clause, old.orclause, old.leakproof) = (new.clause, new.orclause, new.leakproof);
            (old.left_relids, old.right_relids) = (new.left_relids, new.right_relids);
        }
    }

    /// This, and the conditions that it joins with AND and OR, at any depth.
    pub(super) fn parts(self) -> Vec<Self> {
        let (mut parts, mut pending) = (Vec::new(), vec![self.info.cast::<pg_sys::Node>()]);
        while let Some(node) = pending.pop() {
            // SAFETY: `orclause` is NULL, or a tree of ANDs and ORs whose leaves are conditions.
            unsafe {
                if let Some(info) = nodes::cast::<RestrictInfo>(node, NodeTag::T_RestrictInfo) {
                    parts.push(Self { info, ..self });
                    pending.push((*info).orclause.cast());
                } else if let Some(boolean) = nodes::cast::<pg_sys::BoolExpr>(node, NodeTag::T_BoolExpr) {
                    pending.extend(nodes::items((*boolean).args));
                }
            }
        }
        parts
    }
}
