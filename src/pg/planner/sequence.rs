//! The order in which a query tests its conditions.
//!
//! PostgreSQL tests a cheap leakproof condition before a table's policies, and any leakproof one inside a view's
//! barrier. Here only an inert one keeps that place.

use pgrx::pg_sys;

use super::{Planner, Relation, Restriction};
use crate::pg::boundary::require;
use crate::pg::expr::Expr;
use crate::pg::{nodes, parameters};

impl<'m> Relation<'m> {
    /// The conditions of joins that some scan of it would test itself.
    pub fn parameterized_restrictions(self) -> Vec<Restriction<'m>> {
        // SAFETY: the relation is live, and the list holds what it knows of each set of outer relations.
        unsafe {
            nodes::iter::<pg_sys::ParamPathInfo>((*self.rel).ppilist)
                .flat_map(|known| self.restrictions_in((*known).ppi_clauses))
                .collect()
        }
    }

    /// Has a scan test `first`, which are of one level, before each of `others` that is not inert.
    ///
    /// It takes their use of indexes from them, so the relation must have all its paths.
    pub fn test_first(self, first: &[Restriction<'m>], others: &[Restriction<'m>]) {
        let Some(level) = first.first().map(|each| each.level()) else { return };
        let cost = |each: Restriction<'m>| {
            let mut cost = pg_sys::QualCost::default();
            // SAFETY: the condition is this query's. The server keeps its cost with it.
            unsafe { pg_sys::cost_qual_eval_node(&mut cost, each.info.cast(), self.planner.root) };
            cost.per_tuple
        };
        for other in others.iter().filter(|other| first.iter().all(|each| each.info != other.info)) {
            // SAFETY: the condition is live, and a plan sorts its conditions by these fields: by level, and then cost.
            unsafe {
                if other.level() > level && !(*other.info).leakproof {
                    continue;
                }
                if self.planner.is_inert(other.clause()) {
                    parameters::read_at_start(self.planner, other.clause());
                    continue;
                }
                (*other.info).leakproof = false;
                if other.level() <= level {
                    let dearest = first.iter().copied().map(cost).fold(cost(*other), f64::max);
                    ((*other.info).security_level, (*other.info).eval_cost.per_tuple) =
                        (level, dearest.next_up());
                }
            }
        }
    }
}

impl Planner<'_> {
    /// Keeps the conditions of WHERE that are not inert from the subqueries in FROM, which must not yet be merged.
    pub fn keep_out_of_subqueries(self) {
        // SAFETY: the query is the planner's own copy, and has a FROM whose condition is NULL or an expression.
        unsafe {
            let from = &mut *self.query().jointree;
            let (mut pending, mut conditions) =
                (Vec::from_iter(Expr::new(self.memory, from.quals)), Vec::new());
            let mut is_any_kept_out = false;
            while let Some(condition) = pending.pop() {
                if let parts @ [_, _, ..] = &condition.conjuncts()[..] {
                    pending.extend(parts.iter().rev());
                } else if self.is_inert(condition) {
                    parameters::read_at_start(self, condition);
                    conditions.push(condition);
                } else {
                    // The server takes any COALESCE for one that may leak.
                    let kept_out = condition.or_false();
                    require(kept_out.may_leak(), "a condition could pass a barrier");
                    conditions.push(kept_out);
                    is_any_kept_out = true;
                }
            }
            if is_any_kept_out {
                from.quals = Expr::all(self.memory, &conditions).raw();
                for entry in nodes::iter::<pg_sys::RangeTblEntry>(self.query().rtable) {
                    (*entry).security_barrier |= (*entry).rtekind == pg_sys::RTEKind::RTE_SUBQUERY;
                }
            }
        }
    }
}
