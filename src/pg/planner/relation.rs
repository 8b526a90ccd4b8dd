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
    unsafe fn restrictions_in(self, list: *mut List) -> Vec<Restriction<'m>> {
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

    /// Has the planner look for bitmap scans again, as if some conditions were others, and as if those of their parts
    /// that `is_promoted` accepts were leakproof.
    ///
    /// The scan's own conditions are then put back. Where an index is unsure of a row that it found by a promoted
    /// part, the row is tested with what `recheck` makes of that part and its level, and not with the part itself.
    pub fn offer_promoted_paths(
        self,
        stand_ins: &[(Restriction<'m>, Expr<'m>)],
        is_promoted: impl Fn(Expr<'m>) -> bool,
        recheck: impl Fn(Expr<'m>, u32) -> Expr<'m>,
    ) {
        let (root, rel) = (self.planner.root, self.rel);
        let is_promoted =
            |part: Restriction<'m>| part.level() > self.lowest_level() && is_promoted(part.clause());
        // SAFETY: every condition and path is this relation's, and live. An index clause that shares a condition
        // with the scan is given a copy before that is put back.
        unsafe {
            let saved: Vec<_> =
                stand_ins.iter().map(|(restriction, _)| (restriction.info, *restriction.info)).collect();
            for (restriction, clause) in stand_ins {
                restriction.set_clause(*clause);
                restriction
                    .parts()
                    .into_iter()
                    .filter(|part| is_promoted(*part))
                    .for_each(|part| (*part.info).leakproof = true);
            }
            // A plain index scan would recheck the index's own condition, whatever it was told.
            let plain: Vec<_> = self.indexes().into_iter().filter(|index| index.has_plain_scan()).collect();
            plain.iter().for_each(|index| (*index.info).amhasgettuple = false);
            intact(|| raw::create_index_paths(root, rel));
            plain.iter().for_each(|index| (*index.info).amhasgettuple = true);
            for clause in self.index_clauses() {
                let part = Restriction { info: (*clause).rinfo, relation: self };
                if is_promoted(part) {
                    let conditions = nodes::items::<RestrictInfo>((*clause).indexquals).into_iter();
                    (*clause).indexquals =
                        nodes::list(self.memory(), conditions.map(|each| self.memory().place(*each)));
                    (*clause).rinfo = self.restriction(recheck(part.clause(), part.level()), 0);
                    (*(*clause).rinfo).norm_selec = (*part.info).norm_selec;
                }
            }
            saved.into_iter().rev().for_each(|(info, before)| *info = before);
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
    fn parts(self) -> Vec<Self> {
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
