//! Keeps full-text indexes usable under row security.
//!
//! `@@` is not leakproof: a deep query overflows the stack only for some vectors, and an expression such as
//! `to_tsvector` sends notices. So the index only finds candidates, and each meets the policies before the match.
//! The index itself is given no query that could overflow the stack, as it runs the match on hidden rows' words.

use pgrx::pg_sys::{Oid, TSQUERYOID};

use super::scan::Scan;
use crate::pg;
use crate::pg::call::{Call, Returned, export};
use crate::pg::expr::Expr;
use crate::pg::function::Function;
use crate::pg::planner::{Request, Restriction};
use crate::pg::text_search::{QUERY_MATCHES_VECTOR, TextQuery, VECTOR_MATCHES_QUERY};

export!(cc_match_support, pg_finfo_cc_match_support, match_support);
export!(cc_index_query, pg_finfo_cc_index_query, index_query);

/// A match of this depth takes less stack than planning it does.
const SHALLOW: usize = 32;

/// Several times what each level of a match takes.
const STACK_PER_LEVEL: usize = 512;

/// For the scan around the match, and for the policies on each row found.
const STACK_BESIDES: usize = 64 << 10;

/// Offers index paths for `cc_match` under any policy, and for `@@` under ours.
pub fn add_paths(scan: Scan<'_>, is_checked: bool) {
    let relation = scan.0;
    let has_index = || {
        relation
            .indexes()
            .into_iter()
            .any(|index| (0..index.columns()).any(|column| index.answers(column, VECTOR_MATCHES_QUERY)))
    };
    if !scan.has_policies() || !has_index() {
        return;
    }
    let Some(index_query) = Function::private("index_query", &[TSQUERYOID]) else { return };
    let mut stand_ins = Vec::new();
    for restriction in [relation.restrictions(), relation.join_restrictions()].concat() {
        let clause = restriction.clause();
        if restriction.level() <= relation.lowest_level()
            || !clause.contains(|node| is_cc_match(node) || (is_checked && is_match(node)))
        {
            continue;
        }
        let clause = map_parts(clause, &|part| match part.operands()[..] {
            [vector, query] if is_cc_match(part) => vector.compare(VECTOR_MATCHES_QUERY, query, Oid::INVALID),
            _ => part,
        });
        restriction.set_clause(clause);
        stand_ins
            .push((restriction, map_parts(clause, &|part| for_index(part, index_query).unwrap_or(part))));
    }
    if stand_ins.is_empty() {
        return;
    }
    let mut policies: Vec<Restriction<'_>> = relation.restrictions();
    policies.sort_by_key(|policy| policy.level());
    let policies: Vec<_> = policies.into_iter().map(|policy| (policy.level(), policy.clause())).collect();
    relation.offer_promoted_paths(&stand_ins, is_match, |part, level| {
        // The index was asked something wider, so the query's own match is still in the filter.
        if part.operands().iter().any(|operand| operand.function() == Some(index_query)) {
            return Expr::truth(relation.memory(), true);
        }
        policies
            .iter()
            .filter(|(before, _)| *before < level)
            .rfold(part, |then, (_, policy)| policy.copy().and_then(then))
    });
}

fn is_match(node: Expr<'_>) -> bool {
    matches!(node.operator(), Some(VECTOR_MATCHES_QUERY | QUERY_MATCHES_VECTOR))
}

fn is_cc_match(node: Expr<'_>) -> bool {
    node.function().is_some_and(|function| {
        !function.is_built_in() && function.support().has_symbol("cc_match_support") && function.may_execute()
    })
}

/// Changes each of the conditions that AND and OR join.
fn map_parts<'m>(clause: Expr<'m>, change: &dyn Fn(Expr<'m>) -> Expr<'m>) -> Expr<'m> {
    clause.rewrite(|part| (!part.is_and_or()).then(|| change(part)))
}

/// A match whose query the index can safely be given, unless this one already is.
fn for_index(part: Expr<'_>, index_query: Function) -> Option<Expr<'_>> {
    let (vector, query) = match (part.operator()?, &part.operands()[..]) {
        (VECTOR_MATCHES_QUERY, &[vector, query]) | (QUERY_MATCHES_VECTOR, &[query, vector]) => {
            (vector, query)
        }
        _ => return None,
    };
    let depth = query.read_constant(|value| Some(TextQuery::new(value)?.depth()));
    let wider = || {
        vector.compare(VECTOR_MATCHES_QUERY, Expr::call(part.memory(), index_query, &[query]), Oid::INVALID)
    };
    depth.is_none_or(|depth| depth > SHALLOW).then(wider)
}

/// `cc.index_query(query)`: the query, if there is stack enough to match it with any vector; or else one that all match.
fn index_query(call: Call<'_>) -> Returned<'_> {
    let query = call.argument(0).and_then(TextQuery::new);
    query
        .filter(|query| pg::has_stack(STACK_BESIDES + query.depth() * STACK_PER_LEVEL))
        .map_or_else(TextQuery::everything, TextQuery::returned)
}

/// Tells the planner that `cc_match` is `@@`.
fn match_support(request: Request<'_>) -> Returned<'_> {
    match request {
        Request::Selectivity(request) => request.answer_as(VECTOR_MATCHES_QUERY),
        Request::IndexCondition(request) => request.answer_as(VECTOR_MATCHES_QUERY),
        _ => Returned::nothing(),
    }
}
