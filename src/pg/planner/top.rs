//! Whether a query asks only for the first rows of a scan's order.

use pgrx::pg_sys::{self, NodeTag};

use super::Planner;
use crate::pg::expr::Expr;
use crate::pg::nodes;

/// `row_number`, `rank` and `dense_rank`, which look at no later row.
const RANKS: [u32; 3] = [3100, 3101, 3102];

impl<'m> Planner<'m> {
    /// How many rows the planner expects to be fetched, if there is a [`Self::limiting_query`].
    /// It is below 1 if the LIMIT's value is not known yet.
    pub fn limited_rows(self) -> Option<f64> {
        self.limiting_query().map(|_| self.info().tuple_fraction).filter(|rows| *rows > 0.0)
    }

    /// The LIMIT and the OFFSET of that query.
    pub(in crate::pg) fn counts(self) -> [*mut pg_sys::Node; 2] {
        let query = self.limiting_query().unwrap_or(self).query();
        [query.limitCount, query.limitOffset]
    }

    /// This query or one further out, if its LIMIT takes the first rows of the scan and nothing on the way needs the rest.
    fn limiting_query(self) -> Option<Self> {
        let mut is_own = true;
        for query in self.and_outer() {
            let info = query.info();
            // The planner plans a subquery in FROM with its scans, and one in an expression before them.
            let takes_its_rows =
                is_own || (!info.simple_rel_array.is_null() && info.query_pathkeys.is_null());
            if !takes_its_rows || !query.passes_rows_on() {
                return None;
            }
            // SAFETY: the count is NULL, or an expression of the query.
            if unsafe { Expr::new(self.memory, query.query().limitCount) }
                .is_some_and(|count| !count.is_null())
            {
                return Some(query);
            }
            is_own = false;
        }
        None
    }

    /// Whether the query can give its first rows from the first of its scans, in the order that it asks of them.
    fn passes_rows_on(self) -> bool {
        let (info, query) = (self.info(), self.query());
        // SAFETY: the lists hold the query's sort keys and columns, and each node is cast by its tag.
        unsafe {
            let needs_later_rows = |node: Expr<'_>| {
                node.view::<pg_sys::WindowFunc>(NodeTag::T_WindowFunc)
                    .is_some_and(|window| !RANKS.contains(&window.winfnoid.to_u32()))
            };
            let mut columns = nodes::iter::<pg_sys::TargetEntry>(query.targetList)
                .filter_map(|entry| Expr::new(self.memory, (*entry).expr.cast()));
            // `min` is planned as a query with LIMIT 1, once its parent has listed the aggregates and before its scans.
            let is_minimum = info
                .parent_root
                .as_ref()
                .is_some_and(|parent| !parent.agginfos.is_null() && parent.simple_rel_array.is_null());
            !(query.hasAggs || is_minimum)
                && query.setOperations.is_null()
                && query.groupingSets.is_null()
                && pg_sys::pathkeys_contained_in(info.sort_pathkeys, info.query_pathkeys)
                && !(query.hasWindowFuncs
                    && (nodes::iter::<pg_sys::WindowClause>(query.windowClause).count() > 1
                        || columns.any(|column| column.contains(needs_later_rows))))
        }
    }
}
