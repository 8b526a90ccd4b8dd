//! Keeps the WHERE clause of `ON CONFLICT DO UPDATE` away from hidden rows.
//!
//! PostgreSQL evaluates it on the conflicting row before it checks the policies, so an error or a count could
//! reveal the row. Here it becomes "the policies fail, or the clause holds", and the server's own check then refuses.

use pgrx::pg_sys::{self, Node, NodeTag};

use crate::pg::nodes;
use crate::protect::ALLOWS;

pub unsafe fn shield(query: &pg_sys::Query) {
    unsafe {
        let Some(upsert) = query.onConflict.as_mut().filter(|upsert| !upsert.onConflictWhere.is_null())
        else {
            return;
        };
        let checks = nodes::items::<pg_sys::WithCheckOption>(query.withCheckOptions).into_iter();
        let checks = checks.filter(|check| (**check).kind == pg_sys::WCOKind::WCO_RLS_CONFLICT_CHECK);
        // By now each is a list of conditions, as is the clause.
        let policies =
            nodes::list(checks.flat_map(|check| nodes::items::<Node>(nodes::copy((*check).qual).cast())));
        if !nodes::contains(policies.cast(), |node| nodes::call_of(node, ALLOWS).is_some()) {
            return;
        }
        let fails = nodes::palloc(pg_sys::BooleanTest {
            xpr: pg_sys::Expr { type_: NodeTag::T_BooleanTest },
            arg: pg_sys::make_ands_explicit(policies),
            booltesttype: pg_sys::BoolTestType::IS_NOT_TRUE,
            location: -1,
        });
        let either = nodes::list([fails.cast(), pg_sys::make_ands_explicit(upsert.onConflictWhere.cast())]);
        upsert.onConflictWhere =
            nodes::list([pg_sys::makeBoolExpr(pg_sys::BoolExprType::OR_EXPR, either, -1)]).cast();
    }
}
