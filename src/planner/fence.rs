//! `cc.fence()`, which stands beside the subquery that gives the rows of one of our views.
//!
//! The planner simplifies it once it has moved a query's conditions into the view, and before it merges the subquery.
//! That also loads the library in time.

use crate::pg::call::{Call, Returned, export};
use crate::pg::expr::Expr;
use crate::pg::planner::Request;

export!(cc_fence, pg_finfo_cc_fence, fence);
export!(cc_fence_support, pg_finfo_cc_fence_support, fence_support);

fn fence(_call: Call<'_>) -> bool {
    true
}

fn fence_support(request: Request<'_>) -> Returned<'_> {
    match request {
        Request::Simplify(request) => request.answer(|planner, _| {
            planner.keep_out_of_subqueries();
            Some(Expr::truth(planner.memory(), true))
        }),
        _ => Returned::nothing(),
    }
}
