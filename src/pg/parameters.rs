//! Parameters that are read as their statement starts, and not when a row first needs them.
//!
//! PL/pgSQL fetches a variable when it is used, and that fails for a field which its record no longer has.

use pgrx::pg_sys::{self, NodeTag, ParamKind, PlanInvalItem};

use super::boundary::intact;
use super::execution::Execution;
use super::expr::Expr;
use super::nodes;
use super::planner::Planner;

unsafe extern "C-unwind" {
    fn ExecInitExprWithParams(
        node: *mut pg_sys::Param,
        values: pg_sys::ParamListInfo,
    ) -> *mut pg_sys::ExprState;
}

/// Notes the statement's parameters that `expression` uses. Each becomes a dependency of the plan on a cache that
/// does not exist: the cache's number is the parameter's, negated, and the hash is its type.
pub(super) fn read_at_start<'m>(planner: Planner<'m>, expression: Expr<'m>) {
    expression.contains(|node| {
        if let Some(own) = node.parameter().filter(|own| own.paramkind == ParamKind::PARAM_EXTERN) {
            let (type_, hash) = (NodeTag::T_PlanInvalItem, own.paramtype.to_u32());
            let item =
                planner.memory().place(PlanInvalItem { type_, cacheId: -own.paramid, hashValue: hash });
            // SAFETY: a query that is being planned has its `glob`, in this memory.
            planner.memory().enter(|| unsafe {
                let dependencies = &mut (*planner.info().glob).invalItems;
                *dependencies = pg_sys::lappend(*dependencies, item.cast());
            });
        }
        false
    });
}

/// Evaluates those that were noted, if the statement's caller has not given their values already.
pub fn read(execution: Execution<'_>) {
    let query = execution.0;
    // SAFETY: the query has started, so it has a plan and a state, whose memory takes what is made here.
    unsafe {
        if query.params.as_ref().is_none_or(|values| values.paramFetch.is_none()) {
            return;
        }
        let noted = nodes::iter::<PlanInvalItem>((*query.plannedstmt).invalItems);
        for item in noted.map(|item| *item).filter(|item| item.cacheId < 0) {
            let memory = super::memory::Memory::new((*query.estate).es_query_cxt);
            let parameter = memory.place(pg_sys::Param {
                xpr: pg_sys::Expr { type_: NodeTag::T_Param },
                paramkind: ParamKind::PARAM_EXTERN,
                paramid: -item.cacheId,
                paramtype: item.hashValue.into(),
                paramtypmod: -1,
                ..Default::default()
            });
            memory.enter(|| {
                let state = intact(|| ExecInitExprWithParams(parameter, query.params));
                super::tuple::evaluate(state, pg_sys::CreateExprContext(query.estate))
            });
        }
    }
}
