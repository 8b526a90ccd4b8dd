//! Which expressions show nothing of whether they are evaluated, or of how often.
//!
//! PostgreSQL's "leakproof" asks less: only that no column is passed to a function that could show it. So it accepts
//! `CASE WHEN secret = 'x' THEN f() END`, although a call of `f` tells that some row has that value.

use pgrx::pg_sys::{self, NodeTag, Oid, ParamKind};

use super::Planner;
use crate::pg::expr::Expr;
use crate::pg::function::Function;
use crate::pg::nodes;

impl<'m> Planner<'m> {
    /// Whether evaluating it can neither fail, nor send a message, nor run a user's code.
    ///
    /// That counts on the statement's own parameters being read as it starts: see `crate::pg::parameters`.
    pub fn is_inert(self, expression: Expr<'m>) -> bool {
        !expression.contains(|node| !self.is_inert_step(node))
    }

    /// The same for an operand that has been evaluated before. A subquery's parameter keeps its value.
    pub(super) fn is_inert_again(self, operand: Expr<'m>) -> bool {
        operand.unlabelled().parameter().is_some() || self.is_inert(operand)
    }

    fn is_inert_step(self, node: Expr<'m>) -> bool {
        use NodeTag::*;
        let raw = node.raw();
        // SAFETY: the node is live and is cast by its tag, and each lookup is by number.
        unsafe {
            let of_operator = |operator: Oid| Function(pg_sys::get_opcode(operator));
            match (*raw).type_ {
                T_Const | T_RelabelType | T_BoolExpr | T_NullTest | T_BooleanTest | T_CaseExpr
                | T_CaseTestExpr | T_CoalesceExpr => true,
                // The dates and times. `current_schema` may create the temporary schema, and a role may be gone.
                T_SQLValueFunction => {
                    (*raw.cast::<pg_sys::SQLValueFunction>()).op
                        < pg_sys::SQLValueFunctionOp::SVFOP_CURRENT_ROLE
                }
                // A whole row, like an array of long values, can be too large to build.
                T_Var => node.as_column().is_some_and(|column| column.number != 0),
                T_ArrayExpr => {
                    pg_sys::get_typlen((*raw.cast::<pg_sys::ArrayExpr>()).element_typeid) > 0
                        && !(*raw.cast::<pg_sys::ArrayExpr>()).multidims
                }
                T_Param => node.parameter().is_some_and(|parameter| self.is_ready(parameter)),
                T_FuncExpr => {
                    let call = &*raw.cast::<pg_sys::FuncExpr>();
                    is_inert_call(Function(call.funcid), call.inputcollid, &node.operands())
                }
                T_OpExpr | T_DistinctExpr | T_NullIfExpr => {
                    let call = &*raw.cast::<pg_sys::OpExpr>();
                    let operands = Expr::all_in(self.memory, call.args);
                    is_inert_call(of_operator(call.opno), call.inputcollid, &operands)
                }
                T_ScalarArrayOpExpr => {
                    let call = &*raw.cast::<pg_sys::ScalarArrayOpExpr>();
                    let operands = Expr::all_in(self.memory, call.args);
                    is_inert_call(of_operator(call.opno), call.inputcollid, &operands)
                }
                _ => false,
            }
        }
    }

    /// Whether a parameter has its value before a scan starts. A subquery's result is computed when first needed.
    fn is_ready(self, parameter: &pg_sys::Param) -> bool {
        let is_outer_value = |outer: Planner<'m>| {
            // SAFETY: the list holds what that query passes to the subquery that is being planned.
            unsafe {
                nodes::iter::<pg_sys::PlannerParamItem>((*outer.root).plan_params)
                    .any(|item| (*item).paramId == parameter.paramid)
            }
        };
        match parameter.paramkind {
            ParamKind::PARAM_EXTERN => true,
            ParamKind::PARAM_EXEC => self.and_outer().skip(1).any(is_outer_value),
            _ => false,
        }
    }
}

/// A leakproof function of texts still fails if they have no common collation. Any but the database's own and C may be
/// nondeterministic, which some refuse, or fail or warn when it is first used.
fn is_inert_call(function: Function, collation: Oid, operands: &[Expr<'_>]) -> bool {
    // SAFETY: a lookup by number, which raises an error if it finds nothing.
    let is_text = |operand: &Expr<'_>| unsafe { pg_sys::type_is_collatable(operand.of().oid()) };
    function.is_leakproof()
        && match collation {
            Oid::INVALID => !operands.iter().any(is_text),
            _ => [pg_sys::DEFAULT_COLLATION_OID, pg_sys::C_COLLATION_OID].contains(&collation),
        }
}
