//! Index paths for readers who see little: `column = ANY (cc.candidates(...))`.
//!
//! The check implies each such condition and stays in the plan as a filter, so the condition never needs rechecking.

use super::condition::{self, Condition};
use super::estimate;
use super::scan::Scan;
use crate::catalog::listing;
use crate::model::check_spec::{CheckSpec, Fact, Flag, Operation};
use crate::pg::planner::Path;
use crate::protect::binding::Binding;

/// Above this share, listing the candidates costs more than the index saves.
pub const WIDEST: f64 = 0.25;

/// One way to narrow: every readable row is found through at least one of `arms`.
struct Route {
    arms: Vec<Fact>,
    /// The facts whose share of the rows it reads.
    covers: &'static [Fact],
}

fn routes(spec: CheckSpec) -> Vec<Route> {
    let route = |covers: &'static [Fact], arms: &[Fact]| Route {
        arms: arms.iter().copied().filter(|fact| spec.binds(*fact)).collect(),
        covers,
    };
    let resource = &[Fact::Document, Fact::Collection];
    let sharing = &[Fact::AccessControl, Fact::Owner];
    let mut routes = vec![
        route(resource, if spec.has(Flag::RequireRegistered) { &[Fact::Document] } else { resource }),
        route(&[Fact::Tenant], &[Fact::Tenant]),
    ];
    // An admin's rows are found through the keys of access_control, and not through an owner.
    if spec.binds(Fact::AccessControl) {
        routes.push(route(sharing, sharing));
    }
    match spec.operation {
        Operation::Read | Operation::Update | Operation::Delete => routes.extend([
            route(&[Fact::Compartment, Fact::Sensitivity], &[Fact::Compartment]),
            route(&[Fact::AccessGroups], &[Fact::AccessGroups]),
        ]),
        Operation::List => {}
        Operation::Insert | Operation::Updated | Operation::Purge => routes.clear(),
    }
    routes.retain(|route| !route.arms.is_empty());
    routes
}

/// Offers a path for each route that has its indexes. Returns the cheapest, however wide the reader.
pub fn add_paths<'m>(scan: Scan<'m>, check: &Binding<'m>) -> Option<Path<'m>> {
    if scan.0.is_lateral() {
        return None;
    }
    if check.spec.has(Flag::Follows) {
        let condition = condition::on_reference(scan, check)?;
        return Some(offer(scan, vec![condition], check.spec));
    }
    let paths = routes(check.spec).into_iter().filter_map(|route| {
        let conditions = route.arms.iter().map(|fact| condition::on_fact(scan, check, *fact));
        let covered = check.spec.limited_to(|fact| route.covers.contains(&fact));
        Some(offer(scan, conditions.collect::<Option<_>>()?, covered))
    });
    paths.min_by(|left, right| left.total_cost().total_cmp(&right.total_cost()))
}

/// Offers the paths that find the rows which meet any of `conditions`, and returns the best.
fn offer<'m>(scan: Scan<'m>, conditions: Vec<Condition<'m>>, spec: CheckSpec) -> Path<'m> {
    let share = estimate::share(scan.0.table(), spec);
    let each = share / conditions.len() as f64;
    let arms: Vec<_> = conditions.iter().map(|arm| arm.index.path(arm.clause, each)).collect();
    let bitmap = scan.0.bitmap_path(&arms);
    let direct = match (&conditions[..], &arms[..]) {
        ([only], &[arm]) if only.index.has_plain_scan() => Some(arm),
        _ => None,
    };
    if share <= WIDEST && listing::fits_a_scan(spec, share) {
        bitmap.offer();
        direct.inspect(|direct| direct.offer());
        bitmap.offer_parallel();
    }
    // At about the same cost the bitmap is slower, as it has to be built and sorted.
    direct.filter(|direct| direct.total_cost() <= bitmap.total_cost() * 1.1).unwrap_or(bitmap)
}
