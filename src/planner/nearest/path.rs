//! Planning the node. Its children are the index scans, an ordinary exact scan and, if there is one, a narrow one.

use super::sieve;
use super::strategy::{Facts, Method};
use crate::codes::{self, Metric};
use crate::pg::planner::{self, Index, Order, Path};
use crate::pg::ranked_scan::{self, Children, Costs};
use crate::pg::vector::VectorType;
use crate::planner::filters::role_has_filters_in;
use crate::planner::scan::Scan;

/// The approximate ways to scan a table, and the best exact one.
pub struct Search<'m> {
    approximate: Vec<(Path<'m>, Method)>,
    coded: Vec<(Index<'m>, Order<'m>)>,
    ordinary: Path<'m>,
}

impl<'m> Search<'m> {
    /// Takes the approximate paths out of the planner's hands. Those that the node cannot run give way to exact ones.
    pub fn take_from(scan: Scan<'m>) -> Option<Self> {
        // Any other index would measure hidden rows by an operator that is not leakproof, as for a filter.
        let is_refused = || scan.is_protected() && !role_has_filters_in(scan.0.planner());
        let taken = scan.0.take_ordered_paths(|path| match method(path) {
            Some(method) => Some(Some((path, method))),
            None => is_refused().then_some(None),
        });
        let mut approximate: Vec<_> = taken.into_iter().flatten().collect();
        let coded = coded_indexes(scan);
        if approximate.is_empty() && coded.is_empty() {
            return None;
        }
        approximate.retain(|(path, _)| path.stands_alone() && path.distance().is_some());
        let ordinary = scan.0.paths().into_iter().find(|path| path.stands_alone());
        Some(Self { approximate, coded, ordinary: ordinary.unwrap_or_else(|| scan.0.sequential_path()) })
    }

    pub fn add_paths(self, scan: Scan<'m>, narrow: Option<Path<'m>>) {
        // This is how pgvector's users ask for an exact search.
        if !planner::index_scans_are_enabled() {
            return;
        }
        let (table_rows, selectivity) = (scan.0.table_rows(), scan.other_selectivity());
        let exact: Vec<_> = [self.ordinary].into_iter().chain(narrow).collect();
        let exact_cost = exact.iter().map(|path| path.total_cost()).fold(f64::MAX, f64::min);
        let coded = self.coded.into_iter().map(|(index, order)| sieve::plan(scan, index, order));
        let (fed, sieves) = coded.min_by(|(_, left), (_, right)| left.order(right)).unzip();
        let alone = (self.approximate.is_empty() && fed.is_some()).then_some((None, None));
        for (ordered, method) in self.approximate.into_iter().map(|each| Some(each).unzip()).chain(alone) {
            let indexed =
                fed.map(|fed| fed.order.indexed).or_else(|| ordered?.distance()?.operands().first().copied());
            let facts = Facts {
                method,
                sieves: sieves.clone(),
                vector_bytes: indexed.and_then(VectorType::of).and_then(VectorType::bytes),
                spec: scan.spec().map(|spec| spec.to_string()),
                table_rows,
                selectivity,
                ordinary_rows: table_rows
                    * if self.ordinary.is_sequential() { 1.0 } else { (selectivity * 4.0).min(1.0) },
                has_narrow_path: narrow.is_some(),
                expected_rows: scan.0.planner().limited_rows().map(|rows| rows.max(10.0) as u64),
            };
            // Cheaper to start than any sort, so that one plan serves wide readers and narrow ones.
            let startup = ordered.filter(|_| fed.is_none()).map_or(exact_cost / 100.0, Path::startup_cost);
            let costs =
                Costs { startup: startup.min(exact_cost / 2.0), total: exact_cost * 1.1, per_row: 4.0 };
            let children = Children { ordered, fed, exact: &exact };
            ranked_scan::offer(children, costs, &serde_json::to_string(&facts).unwrap_or_default());
        }
    }
}

/// The `cc_nearest` indexes that are for the query's distance.
fn coded_indexes(scan: Scan<'_>) -> Vec<(Index<'_>, Order<'_>)> {
    if scan.0.is_lateral() || scan.0.planner().limited_rows().is_none() {
        return Vec::new();
    }
    let indexes = scan.0.indexes().into_iter().filter(|index| index.is_whole() && !index.is_built_in());
    let indexes =
        indexes.filter(|index| index.handler().is_some_and(|handler| handler.has_symbol(codes::HANDLER)));
    let suits = |(index, order): &(Index<'_>, Order<'_>)| {
        Metric::of_function(order.function)
            .is_some_and(|metric| Metric::of_class(&index.first_family()) == Some(metric))
    };
    indexes.filter_map(|index| Some((index, index.order()?))).filter(suits).collect()
}

/// How an index that orders by distance may miss rows. PostgreSQL's own access methods miss none.
fn method(path: Path<'_>) -> Option<Method> {
    let index = path.index()?;
    match index.handler()? {
        handler if handler.is_built_in() => None,
        handler if handler.has_symbol("hnswhandler") => Some(Method::Hnsw),
        // Its one option is `lists`, whose default is 100.
        handler if handler.has_symbol("ivfflathandler") => {
            Some(Method::Ivfflat { lists: index.first_option().unwrap_or(100) })
        }
        _ => path.distance().map(|_| Method::Other),
    }
}
