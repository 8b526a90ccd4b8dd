//! The planner support functions of `cc.allows` and of the functions that take a whole row.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Node, NodeTag};

use super::{Scan, estimate};
use crate::error::OrRaise;
use crate::model::check_spec::CheckSpec;
use crate::pg::call::{Call, export};
use crate::pg::nodes;
use crate::pg::symbol::has_symbol;
use crate::protect::binding::Binding;
use crate::protect::{CAN_READ, CAN_WRITE, ROW_ALLOWS, whole_row};

export!(cc_allows_support, pg_finfo_cc_allows_support, allows_support);
export!(cc_row_support, pg_finfo_cc_row_support, row_support);

/// The request that a support function was called with, if it is of this kind.
pub(super) unsafe fn request<'a, T>(call: Call, tag: NodeTag) -> Option<&'a mut T> {
    unsafe { nodes::cast::<T>(call.argument(0)?.cast_mut_ptr(), tag)?.as_mut() }
}

fn allows_support(call: Call) -> Datum {
    unsafe {
        let Some(request) =
            request::<pg_sys::SupportRequestSelectivity>(call, NodeTag::T_SupportRequestSelectivity)
        else {
            return Datum::null();
        };
        request.selectivity = selectivity(request).unwrap_or(estimate::UNKNOWN);
        Datum::from(&raw mut *request)
    }
}

unsafe fn selectivity(request: &pg_sys::SupportRequestSelectivity) -> Option<f64> {
    unsafe {
        let mut position = 0;
        if !pg_sys::bms_get_singleton_member(
            pg_sys::pull_varnos(request.root, request.args.cast()),
            &mut position,
        ) {
            return None;
        }
        let scan = Scan::new(request.root, position as usize)
            .filter(|scan| !scan.is_trivial() && scan.spec().is_some())?;
        let spec = CheckSpec::read(&nodes::constant_text(*nodes::items(request.args).first()?)?).ok()?;
        Some(estimate::share(scan.table, spec))
    }
}

fn row_support(call: Call) -> Datum {
    let request =
        unsafe { request::<pg_sys::SupportRequestSimplify>(call, NodeTag::T_SupportRequestSimplify) };
    request.and_then(|request| unsafe { reduce(request) }).unwrap_or(null_mut()).into()
}

/// Turns a call on a whole row into one on the bound columns, so that the row, with its embedding, is never built.
unsafe fn reduce(request: &pg_sys::SupportRequestSimplify) -> Option<*mut Node> {
    unsafe {
        let plan = request.root.as_ref()?.glob.as_mut()?;
        let (function, arguments) = ((*request.fcall).funcid, nodes::items::<Node>((*request.fcall).args));
        let row = *arguments.first()?;
        let table = whole_row::table_of(pg_sys::exprType(row));
        let binding = Binding::of(&table);
        // Anything else would be evaluated once for each fact.
        let is_simple =
            [NodeTag::T_Var, NodeTag::T_RowExpr, NodeTag::T_ConvertRowtypeExpr].contains(&(*row).type_);
        if binding.parent.is_some() || !is_simple || pg_sys::contain_volatile_functions(row) {
            return None;
        }
        let question = match [CAN_READ, CAN_WRITE, ROW_ALLOWS]
            .into_iter()
            .find(|symbol| has_symbol(function, symbol))?
        {
            CAN_READ => binding.spec,
            CAN_WRITE => whole_row::write_question(),
            _ => CheckSpec::read(&nodes::constant_text(*arguments.get(1)?)?).or_raise(),
        };
        // A new binding must invalidate the plan.
        plan.relationOids = pg_sys::lappend_oid(plan.relationOids, table.oid());
        let mut field_of_row = |node| {
            let column = &*nodes::as_var(node)?;
            let field = pg_sys::FieldSelect {
                xpr: pg_sys::Expr { type_: NodeTag::T_FieldSelect },
                arg: nodes::copy(row).cast(),
                fieldnum: column.varattno,
                resulttype: column.vartype,
                resulttypmod: column.vartypmod,
                resultcollid: column.varcollid,
            };
            Some(nodes::palloc(field).cast())
        };
        let facts: Vec<_> =
            binding.arguments.iter().map(|fact| nodes::rewrite(*fact, &mut field_of_row)).collect();
        let spec = nodes::text_constant(&binding.spec.asked(question).to_string());
        let allows = nodes::private_function("allows", &[pg_sys::TEXTOID, pg_sys::ANYOID]);
        let mut conditions = vec![nodes::call(allows, pg_sys::BOOLOID, [spec].into_iter().chain(facts))];
        if may_be_null(&*request.root, row) {
            let is_present = pg_sys::NullTest {
                xpr: pg_sys::Expr { type_: NodeTag::T_NullTest },
                arg: row.cast(),
                nulltesttype: pg_sys::NullTestType::IS_NOT_NULL,
                argisrow: false,
                location: -1,
            };
            conditions.push(nodes::palloc(is_present).cast());
        }
        Some(pg_sys::eval_const_expressions(
            request.root,
            pg_sys::make_ands_explicit(nodes::list(conditions)).cast(),
        ))
    }
}

/// A missing row is never readable, although NULL is open in some facts.
unsafe fn may_be_null(root: &pg_sys::PlannerInfo, row: *mut Node) -> bool {
    unsafe {
        let Some(row) = nodes::as_var(row) else { return (*row).type_ != NodeTag::T_RowExpr };
        let entries = nodes::items::<pg_sys::RangeTblEntry>((*root.parse).rtable);
        let is_table = (*row).varlevelsup == 0
            && entries
                .get((*row).varno as usize - 1)
                .is_some_and(|entry| (**entry).rtekind == pg_sys::RTEKind::RTE_RELATION);
        #[cfg(feature = "pg15")]
        let is_outer_joined = entries.iter().any(|entry| (**entry).jointype != pg_sys::JoinType::JOIN_INNER);
        #[cfg(not(feature = "pg15"))]
        let is_outer_joined = !(*row).varnullingrels.is_null();
        (*row).varattno != 0 || !is_table || is_outer_joined
    }
}
