//! What a full-text match needs beyond other filters: see filters.rs.
//!
//! A deep query overflows the stack only for some vectors, and an index runs the match on hidden rows' words.
//! So the index is given no query that could overflow the stack.

use pgrx::pg_sys::{Oid, TSQUERYOID};

use crate::pg;
use crate::pg::call::{Call, Returned, export};
use crate::pg::expr::Expr;
use crate::pg::function::Function;
use crate::pg::planner::{Index, Request, Restriction};
use crate::pg::text_search::{QUERY_MATCHES_VECTOR, TextQuery, VECTOR_MATCHES_QUERY};

export!(cc_match_support, pg_finfo_cc_match_support, match_support);
export!(cc_index_query, pg_finfo_cc_index_query, index_query);

/// A match of this depth takes less stack than planning it does.
const SHALLOW: usize = 32;

/// Several times what each level of a match takes.
const STACK_PER_LEVEL: usize = 512;

/// For the scan around the match, and for the policies on each row found.
const STACK_BESIDES: usize = 64 << 10;

/// Whether an index can search for a match.
pub fn answers(index: Index<'_>) -> bool {
    (0..index.columns()).any(|column| index.answers(column, VECTOR_MATCHES_QUERY))
}

/// What an index may be asked for a condition that has a `cc_match` or, on a checked table, an `@@`.
pub fn stand_in(restriction: Restriction<'_>, is_checked: bool) -> Option<Expr<'_>> {
    let clause = restriction.clause();
    clause.find(|node| is_cc_match(node) || (is_checked && is_match(node)))?;
    let index_query = Function::private("index_query", &[TSQUERYOID])?;
    let clause = map_parts(clause, &|part| match part.operands()[..] {
        [vector, query] if is_cc_match(part) => vector.compare(VECTOR_MATCHES_QUERY, query, Oid::INVALID),
        _ => part,
    });
    restriction.set_clause(clause);
    Some(map_parts(clause, &|part| for_index(part, index_query).unwrap_or(part)))
}

pub fn is_match(node: Expr<'_>) -> bool {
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
