//! Index paths for readers who see little: `column = ANY (cc.candidates(...))`.
//!
//! The check implies each such condition and stays in the plan as a filter, so the condition never needs rechecking.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, IndexOptInfo, Node, NodeTag, Path, RestrictInfo};

use super::condition::{self, Condition};
use super::{Scan, estimate};
use crate::model::check_spec::{CheckSpec, Fact, Flag, Operation};
use crate::pg::nodes;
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

/// Offers a path for each route that has its indexes. Returns a spare one for the cheapest, however wide the reader.
pub unsafe fn add_paths(scan: Scan, check: &Binding) -> Option<*mut Path> {
    unsafe {
        if !(*scan.rel).lateral_relids.is_null() {
            return None;
        }
        if check.spec.has(Flag::Follows) {
            let condition = condition::on_reference(scan, check)?;
            return Some(offer(scan, vec![condition], estimate::share(scan.table, check.spec)));
        }
        let paths = routes(check.spec).into_iter().filter_map(|route| {
            let conditions = route.arms.iter().map(|fact| condition::on_fact(scan, check, *fact));
            let covered = check.spec.limited_to(|fact| fact == Fact::Tenant || route.covers.contains(&fact));
            Some(offer(scan, conditions.collect::<Option<_>>()?, estimate::share(scan.table, covered)))
        });
        paths.min_by(|left, right| (**left).total_cost.total_cmp(&(**right).total_cost))
    }
}

/// Offers the paths that find the rows which meet any of `conditions`, and returns a spare one.
unsafe fn offer(scan: Scan, conditions: Vec<Condition>, share: f64) -> *mut Path {
    let each = share / conditions.len() as f64;
    unsafe {
        let arms: Vec<_> =
            conditions.into_iter().map(|arm| index_path(scan, arm.index, arm.clause, each)).collect();
        let bitmap: *mut Path = match arms[..] {
            [arm] => arm.cast(),
            _ => pg_sys::create_bitmap_or_path(scan.root, scan.rel, nodes::list(arms.iter().copied())).cast(),
        };
        let heap_path =
            || pg_sys::create_bitmap_heap_path(scan.root, scan.rel, bitmap, null_mut(), 1.0, 0).cast();
        let direct: Option<*mut Path> = match arms[..] {
            [arm] if (*(*arm).indexinfo).amhasgettuple => Some(arm.cast()),
            _ => None,
        };
        if share <= WIDEST {
            pg_sys::add_path(scan.rel, heap_path());
            // The planner never frees an index path that it rejects, so this one can be the spare too.
            direct.inspect(|direct| pg_sys::add_path(scan.rel, *direct));
            if (*scan.rel).consider_parallel {
                pg_sys::create_partial_bitmap_paths(scan.root, scan.rel, bitmap);
            }
        }
        let spare: *mut Path = heap_path();
        // At about the same cost the bitmap is slower, as it has to be built and sorted.
        direct.filter(|direct| (**direct).total_cost <= (*spare).total_cost * 1.1).unwrap_or(spare)
    }
}

unsafe fn index_path(
    scan: Scan,
    index: *mut IndexOptInfo,
    condition: *mut Node,
    share: f64,
) -> *mut pg_sys::IndexPath {
    unsafe {
        let clause = nodes::palloc(pg_sys::IndexClause {
            type_: NodeTag::T_IndexClause,
            rinfo: restriction(scan, pg_sys::makeBoolConst(true, false), share),
            indexquals: nodes::list([restriction(scan, condition, share)]),
            ..Default::default()
        });
        let (clauses, none, forward) =
            (nodes::list([clause]), null_mut(), pg_sys::ScanDirection::ForwardScanDirection);
        pg_sys::create_index_path(
            scan.root,
            index,
            clauses,
            none,
            none,
            none,
            forward,
            false,
            null_mut(),
            1.0,
            false,
        )
    }
}

/// A condition with its selectivity already known, so that the planner does not evaluate the array to find it.
unsafe fn restriction(scan: Scan, clause: *mut Node, selectivity: f64) -> *mut RestrictInfo {
    let (root, clause, none) = (scan.root, clause.cast(), null_mut());
    unsafe {
        #[cfg(feature = "pg15")]
        let restriction = pg_sys::make_restrictinfo(root, clause, true, false, false, 0, none, none, none);
        #[cfg(not(feature = "pg15"))]
        let restriction =
            pg_sys::make_restrictinfo(root, clause, true, false, false, false, 0, none, none, none);
        (*restriction).norm_selec = selectivity;
        restriction
    }
}
