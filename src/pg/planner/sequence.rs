//! The order in which a scan tests its conditions.
//!
//! PostgreSQL tests a cheap leakproof condition before the policies. Here only an inert one keeps that place.

use pgrx::pg_sys;

use super::{Relation, Restriction};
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

    /// Whether the planner may have replaced an equality of this level, or a lower one, with one that has a
    /// user's operand. From a policy's `a = b` and a query's `a = c` it makes `a = c` and `b = c`, at the policy's level.
    fn mixes_levels(self, level: u32) -> bool {
        // SAFETY: the list holds the query's sets of equal expressions.
        unsafe {
            nodes::iter::<pg_sys::EquivalenceClass>((*self.planner.root).eq_classes)
                .any(|equal| (*equal).ec_min_security <= level && level < (*equal).ec_max_security)
        }
    }
}

impl Restriction<'_> {
    /// Has the scan test this policy before each of `others` that is not inert.
    ///
    /// It takes their use of indexes from them, so the relation must have all its paths.
    pub fn precede(self, others: &[Self]) {
        let planner = self.relation.planner;
        // SAFETY: the conditions are live, and a plan reads these fields only to sort them.
        unsafe {
            for other in others {
                if other.info == self.info || (!(*other.info).leakproof && other.level() > self.level()) {
                    continue;
                }
                if planner.is_inert(other.clause()) {
                    parameters::read_at_start(planner, other.clause());
                } else {
                    (*other.info).leakproof = false;
                    if other.level() <= self.level() && self.relation.mixes_levels(self.level()) {
                        (*self.info).security_level = 0;
                        (*self.info).eval_cost = pg_sys::QualCost { startup: 0.0, per_tuple: 0.0 };
                    }
                }
            }
        }
    }
}
