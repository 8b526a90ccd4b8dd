//! What the planner is taught about protected tables.
//!
//! The identity shapes estimates and never a constant in a plan, so a cached plan is right for every reader.
//! `cc.enable_planner` turns off all that only makes a query faster.

mod bounds;
mod candidates;
mod condition;
mod estimate;
mod fence;
mod filters;
mod full_text;
mod narrow;
mod nearest;
mod parent_keys;
mod reduce;
mod scan;
mod sequence;
mod statistics;
mod upsert;

use crate::pg::planner::Relation;
use crate::pg::{hooks, parameters};
use crate::settings;
use scan::Scan;

pub fn install_hooks() {
    hooks::on_table_paths(plan_scan);
    hooks::on_final_paths(sequence::order_joined);
    hooks::on_final_paths(upsert::shield);
    hooks::on_executor_start(parameters::read);
    statistics::install_hooks();
    nearest::register();
}

fn plan_scan(relation: Relation<'_>) {
    let scan = Scan(relation);
    let is_checked = scan.is_checked();
    if !relation.is_sampled() {
        // Both shield every path, and that is done once.
        let has_promoted = settings::enable_planner() && filters::add_paths(scan, is_checked);
        if is_checked && !has_promoted {
            relation.shield_paths(&scan.first_checks());
        }
        if is_checked {
            add_paths(scan);
        }
    }
    if is_checked {
        sequence::order_own(scan);
    }
}

fn add_paths(scan: Scan<'_>) {
    // An approximate index alone would return too few rows, whatever the setting.
    let search = nearest::Search::take_from(scan);
    if !settings::enable_planner() || (search.is_none() && scan.is_trivial()) {
        return;
    }
    let narrowest = scan.check().and_then(|check| narrow::add_paths(scan, &check));
    if let Some(search) = search {
        search.add_paths(scan, narrowest);
    }
}
