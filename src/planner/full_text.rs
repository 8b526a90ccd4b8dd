//! Keeps full-text indexes usable under row security.
//!
//! PostgreSQL gives an index only conditions marked leakproof, and `@@` is not marked, although no value of a
//! `tsvector` makes it fail or report anything.

use pgrx::pg_sys::{self, Datum, Node, NodeTag, Oid};

use super::Scan;
use super::support::request;
use crate::pg::call::{Call, export};
use crate::pg::nodes;
use crate::pg::symbol::has_symbol;

export!(cc_match_support, pg_finfo_cc_match_support, match_support);

const VECTOR_MATCHES_QUERY: u32 = 3636;

/// Offers index paths for `@@`, and for `cc_match` on an expression.
pub unsafe fn add_paths(scan: Scan) {
    unsafe {
        let mut matches = [scan.restrictions(), nodes::items((*scan.rel).joininfo)].concat();
        matches.retain(|restriction| {
            !(**restriction).leakproof && is_safe_match(scan, (**restriction).clause.cast())
        });
        if !matches.is_empty() {
            matches.iter().for_each(|restriction| (**restriction).leakproof = true);
            pg_sys::create_index_paths(scan.root, scan.rel);
            matches.iter().for_each(|restriction| (**restriction).leakproof = false);
        }
    }
}

/// Whether `clause` matches an indexed vector with a query that does not depend on the row.
///
/// An expression of a whole index has been evaluated on every row already, so it cannot fail on a hidden one.
unsafe fn is_safe_match(scan: Scan, clause: *mut Node) -> bool {
    unsafe {
        let (function, arguments) = match nodes::cast::<pg_sys::OpExpr>(clause, NodeTag::T_OpExpr) {
            Some(operation) => (pg_sys::get_opcode((*operation).opno), (*operation).args),
            None => match nodes::as_call(clause) {
                Some(call) if has_symbol(pg_sys::get_func_support((*call).funcid), "cc_match_support") => {
                    (pg_sys::F_TS_MATCH_VQ.into(), (*call).args)
                }
                _ => return false,
            },
        };
        let (vector, query) = match (function.to_u32(), &nodes::items::<Node>(arguments)[..]) {
            (pg_sys::F_TS_MATCH_VQ, &[vector, query]) | (pg_sys::F_TS_MATCH_QV, &[query, vector]) => {
                (vector, query)
            }
            _ => return false,
        };
        scan.indexes().into_iter().any(|index| {
            ((*index).indpred.is_null() || nodes::as_var(vector).is_some())
                && (0..(*index).nkeycolumns)
                    .any(|column| pg_sys::match_index_to_operand(vector, column, index))
                && pg_sys::is_pseudo_constant_for_index(scan.root, query, index)
        })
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
