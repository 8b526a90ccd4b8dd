//! Index paths for readers who see little: `column = ANY (cc.candidates(...))`.
//!
//! The check implies each such condition and stays in the plan as a filter, so the condition never needs rechecking.

use pgrx::pg_sys::Oid;

use super::condition::{self, Condition};
use super::estimate;
use super::scan::Scan;
use crate::catalog::view::View;
use crate::model::check_spec::{CheckSpec, Fact, Flag, Operation};
use crate::pg::expr::Expr;
use crate::pg::heap::Table;
use crate::pg::memory::Arena;
use crate::pg::planner::Path;
use crate::pg::{self, sort};
use crate::protect::binding::Binding;
use crate::settings;

/// Above this share, listing the candidates costs more than the index saves.
pub const WIDEST: f64 = 0.25;

/// What a value takes in an index scan's array, with the server's copies.
const BYTES_PER_CANDIDATE: f64 = 64.0;

/// Planning again takes little time beside a scan of this cost.
const COSTLY: f64 = 250.0;

/// The share of a table's rows above which a reader's candidates are not expected to fit in memory.
/// They may take `work_mem` or the room of the cache, whichever is more.
pub fn widest_that_fits(table: Oid, spec: CheckSpec) -> f64 {
    let parent_rows = || {
        let arena = Arena::default();
        let parent = Binding::stored(arena.memory(), &Table::open(table))?.parent?.table;
        Some(f64::from(Table::open(parent).class().reltuples))
    };
    let candidates = if spec.has(Flag::Follows) {
        parent_rows().unwrap_or(0.0)
    } else if spec.binds(Fact::Document) {
        View::current().content.size() as f64
    } else {
        0.0
    };
    sort::work_memory().max(settings::cache_bytes()) as f64 / BYTES_PER_CANDIDATE / candidates.max(1.0)
}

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
    let widest = widest_that_fits(scan.0.table(), spec);
    let is_narrow = share <= widest.min(WIDEST);
    if widest < 1.0 {
        keep_to_this_reader(scan, &conditions, is_narrow);
    }
    if is_narrow {
        bitmap.offer();
        direct.inspect(|direct| direct.offer());
        bitmap.offer_parallel();
    }
    // At about the same cost the bitmap is slower, as it has to be built and sorted.
    direct.filter(|direct| direct.total_cost() <= bitmap.total_cost() * 1.1).unwrap_or(bitmap)
}

/// Where some readers' candidates would not fit, a cached plan that lists them must not serve the next reader. Nor must
/// a costly one that filters in their place, or one wide reader would take the index from all who follow.
fn keep_to_this_reader(scan: Scan<'_>, conditions: &[Condition<'_>], is_narrow: bool) -> Option<()> {
    let (relation, planner) = (scan.0, scan.0.planner());
    let is_limited = planner.limited_rows().is_some();
    // A nearest-neighbour search chooses each time that it runs.
    if is_limited && relation.indexes().iter().any(|index| !index.is_built_in() && index.order().is_some()) {
        return None;
    }
    let lists = |node: Expr<'_>| node.calls("cc_candidates") || node.calls("cc_parent_keys_of");
    let function = conditions.first()?.clause.find(lists)?.function()?;
    if !is_narrow {
        let is_costly = |path: Path<'_>| path.total_cost() > COSTLY && (path.is_sequential() || !is_limited);
        relation.paths().into_iter().all(is_costly).then(|| pg::count_as_caller(planner, function))?;
    }
    pg::replan_callers_later(function);
    Some(())
}
