//! Finding the check among the conditions of a scan.

use crate::model::check_spec::CheckSpec;
use crate::pg::expr::Expr;
use crate::pg::planner::{Planner, Relation, Restriction};
use crate::protect::binding::Binding;
use crate::protect::{ALLOWS, CAN_READ, CAN_WRITE, ROW_ALLOWS};

/// Whether a condition calls a check, in any of its forms, or has a subquery that does.
pub fn has_check<'m>(planner: Planner<'m>, condition: Expr<'m>) -> bool {
    let mut pending = vec![condition];
    while let Some(condition) = pending.pop() {
        let is_check = |node: Expr<'m>| {
            pending.extend(planner.conditions_below(node));
            [ALLOWS, CAN_READ, CAN_WRITE, ROW_ALLOWS].into_iter().any(|symbol| node.calls(symbol))
        };
        if condition.contains(is_check) {
            return true;
        }
    }
    false
}

/// A scan of one table, while it is being planned.
#[derive(Clone, Copy)]
pub struct Scan<'m>(pub Relation<'m>);

impl<'m> Scan<'m> {
    pub fn has_policies(self) -> bool {
        self.0.lowest_level() < self.0.users_level()
    }

    /// The conditions of the table's policies or, with no row security, those of the query.
    fn guard_restrictions(self) -> impl Iterator<Item = Restriction<'m>> {
        let restrictions = self.0.restrictions().into_iter();
        restrictions.filter(move |each| !self.has_policies() || each.level() < self.0.users_level())
    }

    fn guards(self) -> impl Iterator<Item = Expr<'m>> {
        self.guard_restrictions().map(Restriction::clause)
    }

    /// Whether a check may hide some of the rows.
    pub fn is_checked(self) -> bool {
        self.0.restrictions().into_iter().any(|restriction| has_check(self.0.planner(), restriction.clause()))
    }

    /// Whether one of the table's policies has a check.
    pub fn is_protected(self) -> bool {
        self.has_policies() && !self.first_checks().is_empty()
    }

    /// The guards that have a check, of the lowest level that has any.
    pub fn first_checks(self) -> Vec<Restriction<'m>> {
        let mut checks: Vec<_> =
            self.guard_restrictions().filter(|each| has_check(self.0.planner(), each.clause())).collect();
        let lowest = checks.iter().map(|each| each.level()).min();
        checks.retain(|each| Some(each.level()) == lowest);
        checks
    }

    /// The check that every row must pass.
    pub fn check(self) -> Option<Binding<'m>> {
        self.guards().find_map(Binding::from_call)
    }

    /// The spec of a check anywhere in the guards, even one that a handwritten policy lets some rows go round.
    pub fn spec(self) -> Option<CheckSpec> {
        let call = self.guards().find_map(|guard| guard.find(|node| node.calls(ALLOWS)));
        Some(Binding::from_call(call?)?.spec)
    }

    /// The share of rows that pass the conditions other than the check.
    pub fn other_selectivity(self) -> f64 {
        let mut others = self.0.restrictions();
        others.retain(|other| {
            !other.clause().contains(|node| node.calls(ALLOWS) || node.is_alternative_subplan())
        });
        self.0.selectivity(&others)
    }

    /// Whether the scan finds so few rows anyway that knowing the reader could not improve the plan.
    pub fn is_trivial(self) -> bool {
        const FEW_ROWS: f64 = 100.0;
        self.0.table_rows() * self.other_selectivity() <= FEW_ROWS
    }
}
