//! What the planner is taught about protected tables.
//!
//! The identity shapes estimates and never a constant in a plan, so a cached plan is right for every reader.
//! `cc.enable_planner` turns off all that only makes a query faster.

mod bounds;
mod candidates;
mod condition;
mod estimate;
mod filters;
mod full_text;
mod narrow;
mod nearest;
mod parent_keys;
mod reduce;
mod scan;
mod upsert;

use crate::pg::hooks;
use crate::pg::planner::Relation;
use crate::settings;
use scan::Scan;

pub fn install_hooks() {
    hooks::on_table_paths(add_paths);
    hooks::on_final_paths(upsert::shield);
    nearest::register();
}

fn add_paths(relation: Relation<'_>) {
    let scan = Scan(relation);
    let is_checked = scan.is_checked();
    if is_checked && relation.has_leaky_predicate() && scan.has_policies() {
        relation.shield_predicates();
    }
    if !settings::enable_planner() {
        // An approximate index alone would return too few rows.
        is_checked.then(|| nearest::Search::take_from(scan));
        return;
    }
    filters::add_paths(scan, is_checked);
    if !is_checked {
        return;
    }
    let search = nearest::Search::take_from(scan);
    if search.is_none() && scan.is_trivial() {
        return;
    }
    let narrowest = scan.check().and_then(|check| narrow::add_paths(scan, &check));
    if let Some(search) = search {
        search.add_paths(scan, narrowest);
    }
}
