//! The check comes before whatever could show that it has met a row.

use super::scan::Scan;
use crate::pg::planner::Planner;

/// For the conditions on the table alone.
pub fn order_own(scan: Scan<'_>) {
    scan.0.test_first(&scan.first_checks(), &scan.0.restrictions());
}

/// For those that a join hands to a scan. They are shared with other tables, so this waits until all have their paths.
pub fn order_joined(planner: Planner<'_>) {
    for relation in planner.relations() {
        let joined = relation.parameterized_restrictions();
        if !joined.is_empty() {
            relation.test_first(&Scan(relation).first_checks(), &joined);
        }
    }
}
