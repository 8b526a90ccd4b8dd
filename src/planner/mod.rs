//! What the planner is taught about protected tables.
//!
//! The identity shapes estimates and never a constant in a plan, so a cached plan is right for every reader.

mod candidates;
mod condition;
mod estimate;
mod full_text;
mod narrow;
mod nearest;
mod support;
mod upsert;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, Node, PlannerInfo, RangeTblEntry, RelOptInfo, RestrictInfo};

use crate::model::check_spec::CheckSpec;
use crate::pg::nodes;
use crate::protect::ALLOWS;
use crate::protect::binding::Binding;

static mut NEXT_HOOK: pg_sys::set_rel_pathlist_hook_type = None;
static mut NEXT_UPPER_HOOK: pg_sys::create_upper_paths_hook_type = None;

pub fn install_hooks() {
    unsafe {
        NEXT_HOOK = pg_sys::set_rel_pathlist_hook;
        pg_sys::set_rel_pathlist_hook = Some(add_paths);
        NEXT_UPPER_HOOK = pg_sys::create_upper_paths_hook;
        pg_sys::create_upper_paths_hook = Some(finish);
    }
    nearest::register();
}

/// A scan of one ordinary table, while it is being planned.
#[derive(Clone, Copy)]
struct Scan {
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    table: pg_sys::Oid,
}

impl Scan {
    unsafe fn new(root: *mut PlannerInfo, position: usize) -> Option<Self> {
        unsafe {
            if position == 0 || position >= (*root).simple_rel_array_size as usize {
                return None;
            }
            let (rel, entry) = (
                *(*root).simple_rel_array.add(position),
                (*(*root).simple_rte_array.add(position)).as_ref()?,
            );
            let is_plain = entry.rtekind == pg_sys::RTEKind::RTE_RELATION
                && entry.relkind as u8 == pg_sys::RELKIND_RELATION
                && !entry.inh
                && entry.tablesample.is_null();
            (is_plain && !rel.is_null()).then_some(Self { root, rel, table: entry.relid })
        }
    }

    fn restrictions(self) -> Vec<*mut RestrictInfo> {
        unsafe { nodes::items((*self.rel).baserestrictinfo) }
    }

    /// The conditions of the table's policies or, with no row security, those of the query.
    fn guards(self) -> impl Iterator<Item = *mut Node> {
        let query_level = unsafe { (*self.root).qual_security_level }.max(1);
        let restrictions = self.restrictions().into_iter().map(|restriction| unsafe { &*restriction });
        restrictions
            .filter(move |restriction| restriction.security_level < query_level)
            .map(|restriction| restriction.clause.cast())
    }

    /// The check that every row must pass.
    fn check(self) -> Option<Binding> {
        self.guards().find_map(|guard| unsafe { Binding::from_call(guard) })
    }

    /// The spec of a check anywhere in the guards, even one that a handwritten policy lets some rows go round.
    fn spec(self) -> Option<CheckSpec> {
        let call = self
            .guards()
            .find_map(|guard| unsafe { nodes::find(guard, |node| nodes::call_of(node, ALLOWS).is_some()) });
        Some(unsafe { Binding::from_call(call?) }?.spec)
    }

    /// The share of rows that pass the conditions other than the check.
    fn other_selectivity(self) -> f64 {
        unsafe {
            let is_check = |node: *mut Node| nodes::call_of(node, ALLOWS).is_some();
            let is_parent = |node: *mut Node| pgrx::is_a(node, pg_sys::NodeTag::T_AlternativeSubPlan);
            let others = self.restrictions().into_iter();
            let others = others.filter(|other| {
                !nodes::contains((**other).clause.cast(), |node| is_check(node) || is_parent(node))
            });
            pg_sys::clauselist_selectivity(
                self.root,
                nodes::list(others),
                0,
                pg_sys::JoinType::JOIN_INNER,
                std::ptr::null_mut(),
            )
        }
    }

    /// Whether the scan finds so few rows anyway that knowing the reader could not improve the plan.
    fn is_trivial(self) -> bool {
        const FEW_ROWS: f64 = 100.0;
        unsafe { (*self.rel).tuples * self.other_selectivity() <= FEW_ROWS }
    }

    fn indexes(self) -> Vec<*mut pg_sys::IndexOptInfo> {
        unsafe { nodes::items((*self.rel).indexlist) }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn finish(
    root: *mut PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut std::ffi::c_void,
) {
    unsafe {
        if let Some(next) = NEXT_UPPER_HOOK {
            pg_sys::ffi::pg_guard_ffi_boundary(|| next(root, stage, input, output, extra));
        }
        if stage == pg_sys::UpperRelationKind::UPPERREL_FINAL {
            upsert::shield(&*(*root).parse);
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn add_paths(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    position: pg_sys::Index,
    entry: *mut RangeTblEntry,
) {
    unsafe {
        if let Some(next) = NEXT_HOOK {
            pg_sys::ffi::pg_guard_ffi_boundary(|| next(root, rel, position, entry));
        }
        let Some(scan) = Scan::new(root, position as usize).filter(|_| !pg_sys::is_dummy_rel(rel)) else {
            return;
        };
        let Some(spec) = scan.spec() else { return };
        full_text::add_paths(scan);
        let search = nearest::Search::take_from(scan);
        if search.is_none() && scan.is_trivial() {
            return;
        }
        let narrowest = scan.check().and_then(|check| narrow::add_paths(scan, &check));
        if let Some(search) = search {
            search.add_paths(scan, spec, narrowest);
        }
    }
}
