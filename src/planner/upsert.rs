//! Keeps the WHERE clause of `ON CONFLICT DO UPDATE` away from hidden rows.
//!
//! PostgreSQL evaluates it on the conflicting row before it checks the policies, so an error or a count could
//! reveal the row. Here it becomes "the policies fail, or the clause holds", and the server's own check then refuses.

use super::scan::has_check;
use crate::pg::expr::Expr;
use crate::pg::planner::Planner;

pub fn shield(planner: Planner<'_>) {
    planner.change_conflict_condition(|clause, policies| {
        let memory = planner.memory();
        let is_checked = policies.iter().any(|policy| has_check(planner, *policy));
        is_checked.then(|| Expr::any(memory, &[Expr::all(memory, &policies).is_not_true(), clause]))
    });
}
