//! `cc.lies_between(value, least, greatest)`, which is always true, and which the planner must be told.
//!
//! It becomes whatever follows for the two bounds from the query's conditions on the value. So a query for some ids of
//! the audit log opens only the packs that may hold them.

use crate::pg::call::{Returned, export};
use crate::pg::expr::Expr;
use crate::pg::planner::{Planner, Request};
use crate::settings;

export!(cc_between_support, pg_finfo_cc_between_support, between_support);

fn between_support(request: Request<'_>) -> Returned<'_> {
    match request {
        Request::Simplify(request) => request.answer(implied),
        _ => Returned::nothing(),
    }
}

fn implied<'m>(planner: Planner<'m>, call: Expr<'m>) -> Option<Expr<'m>> {
    let conditions = match call.operands()[..] {
        [value, least, greatest] if settings::enable_planner() => {
            planner.implied_bounds(value, least, greatest)
        }
        _ => Vec::new(),
    };
    Some(planner.simplify(Expr::all(planner.memory(), &conditions)))
}
