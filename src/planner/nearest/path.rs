//! Planning the node. Its children are the index scan, an ordinary exact scan and, if there is one, a narrow one.

use super::strategy::{Facts, Method};
use crate::pg::planner::{self, Path};
use crate::pg::ranked_scan::{self, Costs};
use crate::planner::scan::Scan;

/// The approximate index paths of a scan, and the best exact one.
pub struct Search<'m> {
    approximate: Vec<(Path<'m>, Method)>,
    ordinary: Path<'m>,
}

impl<'m> Search<'m> {
    /// Takes the approximate paths out of the planner's hands. Those that the node cannot run give way to exact ones.
    pub fn take_from(scan: Scan<'m>) -> Option<Self> {
        let mut approximate = scan.0.take_ordered_paths(|path| Some((path, method(path)?)));
        if approximate.is_empty() {
            return None;
        }
        approximate.retain(|(path, _)| path.stands_alone() && path.distance().is_some());
        let ordinary = scan.0.paths().into_iter().find(|path| path.stands_alone());
        Some(Self { approximate, ordinary: ordinary.unwrap_or_else(|| scan.0.sequential_path()) })
    }

    pub fn add_paths(self, scan: Scan<'m>, narrow: Option<Path<'m>>) {
        // This is how pgvector's users ask for an exact search.
        if !planner::index_scans_are_enabled() {
            return;
        }
        let (table_rows, selectivity) = (scan.0.table_rows(), scan.other_selectivity());
        let exact: Vec<_> = [self.ordinary].into_iter().chain(narrow).collect();
        let exact_cost = exact.iter().map(|path| path.total_cost()).fold(f64::MAX, f64::min);
        for (index_path, method) in self.approximate {
            let facts = Facts {
                method,
                spec: scan.spec().map(|spec| spec.to_string()),
                table_rows,
                selectivity,
                ordinary_rows: table_rows
                    * if self.ordinary.is_sequential() { 1.0 } else { (selectivity * 4.0).min(1.0) },
                has_narrow_path: narrow.is_some(),
                expected_rows: scan.0.planner().limited_rows().map(|rows| rows.max(10.0) as u64),
            };
            // Cheaper to start than any sort, so that one plan serves wide readers and narrow ones.
            let costs = Costs {
                startup: index_path.startup_cost().min(exact_cost / 2.0),
                total: exact_cost * 1.1,
                per_row: 4.0,
            };
            ranked_scan::offer(index_path, &exact, costs, &serde_json::to_string(&facts).unwrap_or_default());
        }
    }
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
