//! Keeps full-text indexes usable under row security.
//!
//! PostgreSQL gives an index only conditions marked leakproof, and `@@` is not marked, although no value of a
//! `tsvector` makes it fail or report anything.

use pgrx::pg_sys::{self, Datum, Node, NodeTag, Oid};

use super::Scan;
use super::support::request;
use crate::pg::call::{Call, export};
use crate::pg::nodes;

export!(cc_match_support, pg_finfo_cc_match_support, match_support);

const VECTOR_MATCHES_QUERY: u32 = 3636;
const QUERY_MATCHES_VECTOR: u32 = 3637;

/// Offers index paths for a plain `column @@ query`.
pub unsafe fn add_paths(scan: Scan) {
    unsafe {
        let mut matches = scan.restrictions();
        matches.retain(|restriction| {
            !(**restriction).leakproof && matches_a_column((**restriction).clause.cast())
        });
        if !matches.is_empty() {
            matches.iter().for_each(|restriction| (**restriction).leakproof = true);
            pg_sys::create_index_paths(scan.root, scan.rel);
            matches.iter().for_each(|restriction| (**restriction).leakproof = false);
        }
    }
}

/// Whether `clause` is `@@` between a bare column and a query that does not depend on the row.
unsafe fn matches_a_column(clause: *mut Node) -> bool {
    unsafe {
        let Some(operation) = nodes::cast::<pg_sys::OpExpr>(clause, NodeTag::T_OpExpr) else { return false };
        match ((*operation).opno.to_u32(), &nodes::items::<Node>((*operation).args)[..]) {
            (VECTOR_MATCHES_QUERY, &[vector, query]) | (QUERY_MATCHES_VECTOR, &[query, vector]) => {
                nodes::as_var(vector).is_some() && !pg_sys::contain_var_clause(query)
            }
            _ => false,
        }
    }
}

/// Tells the planner that `cc_match` is `@@`.
fn match_support(call: Call) -> Datum {
    let operator = Oid::from(VECTOR_MATCHES_QUERY);
    unsafe {
        if let Some(request) =
            request::<pg_sys::SupportRequestSelectivity>(call, NodeTag::T_SupportRequestSelectivity)
            && !request.is_join
        {
            request.selectivity = pg_sys::restriction_selectivity(
                request.root,
                operator,
                request.args,
                request.inputcollid,
                request.varRelid,
            );
            return Datum::from(&raw mut *request);
        }
        if let Some(request) =
            request::<pg_sys::SupportRequestIndexCondition>(call, NodeTag::T_SupportRequestIndexCondition)
            && let Some(function) = nodes::as_call(request.node)
            && let [vector, query] = nodes::items::<pg_sys::Expr>((*function).args)[..]
            && request.indexarg == 0
            && pg_sys::op_in_opfamily(operator, request.opfamily)
            && pg_sys::is_pseudo_constant_for_index(request.root, query.cast(), request.index)
        {
            request.lossy = false;
            return nodes::list([pg_sys::make_opclause(
                operator,
                pg_sys::BOOLOID,
                false,
                vector,
                query,
                Oid::INVALID,
                Oid::INVALID,
            )])
            .into();
        }
    }
    Datum::null()
}
