//! A table that the planner is about to scan, once views and functions have been merged into the query.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid, PlannerInfo, RelOptInfo};

use super::expr::Expr;
use super::hooks::Chain;
use super::impose::Access;
use super::memory::Memory;
use super::nodes;
use super::plan_marks::Mark;
use super::planner::Planner;

type InfoHook = unsafe extern "C-unwind" fn(*mut PlannerInfo, Oid, bool, *mut RelOptInfo);

thread_local! {
    static INFO: Chain<fn(Scanned<'_>), InfoHook> = const { Chain::new() };
}

/// By now its conditions are simplified, and the planner has not yet handed them to the scan.
#[derive(Clone, Copy)]
pub struct Scanned<'m> {
    pub table: Oid,
    pub memory: Memory<'m>,
    root: *mut PlannerInfo,
    position: usize,
    /// That of the table which the hook was called for.
    rel: *mut RelOptInfo,
}

impl<'m> Scanned<'m> {
    fn entry(self) -> &'m pg_sys::RangeTblEntry {
        // SAFETY: the position is that of a relation of the query.
        unsafe { &**(*self.root).simple_rte_array.add(self.position) }
    }

    pub(super) fn query(self) -> &'m pg_sys::Query {
        // SAFETY: a root that is being planned has a query.
        unsafe { &*(*self.root).parse }
    }

    /// The table that the query names, if this is one of its partitions or children.
    pub fn named_parent(self) -> Option<Self> {
        let parent = |child: &Self| {
            // SAFETY: the array is NULL, or has an item for each relation, which is NULL unless that is a child.
            let link = unsafe {
                (*self.root).append_rel_array.as_ref()?;
                (*(*self.root).append_rel_array.add(child.position)).as_ref()?
            };
            // A branch of UNION ALL has a parent too, which is no table.
            let (table, position) = (link.parent_reloid, link.parent_relid as usize);
            (table != Oid::INVALID).then_some(Self { table, position, ..self })
        };
        std::iter::successors(parent(&self), parent).last()
    }

    pub fn access(self) -> Access {
        // SAFETY: the root has a query.
        unsafe { Access::of((*self.root).parse, self.position as i32) }
    }

    pub fn has_conditions(self) -> bool {
        !self.entry().securityQuals.is_null()
    }

    /// The conditions of each restrictive policy, and those of the permissive ones as one. Some may be empty.
    pub fn conditions(self) -> Vec<Vec<Expr<'m>>> {
        // SAFETY: each security qual is by now a list of conditions.
        unsafe {
            nodes::iter(self.entry().securityQuals).map(|level| Expr::all_in(self.memory, level)).collect()
        }
    }

    /// Leaves out the conditions at one position among [`Self::conditions`].
    pub fn remove_conditions(self, level: usize) {
        // SAFETY: the list has `length` cells, and NULL is an empty list of conditions.
        unsafe {
            let Some(levels) = self.entry().securityQuals.as_ref() else { return };
            let levels = std::slice::from_raw_parts_mut(levels.elements, levels.length as usize);
            if let Some(level) = levels.get_mut(level) {
                level.ptr_value = null_mut();
            }
        }
    }

    /// Has the query compute a value, and show it nowhere, for each row that is left after its joins and conditions.
    /// A volatile one is computed after any sort, and only for the rows that a `LIMIT` takes.
    pub fn compute(self, value: Expr<'m>) {
        // SAFETY: the planner reads this list only after it has met every table, and adds such entries itself.
        self.memory.enter(|| unsafe {
            let columns = &mut (*self.root).processed_tlist;
            let number = nodes::iter::<pg_sys::TargetEntry>(*columns).count() + 1;
            let column = pg_sys::makeTargetEntry(value.raw().cast(), number as i16, null_mut(), true);
            *columns = pg_sys::lappend(pg_sys::list_copy(*columns), column.cast());
        });
    }

    pub fn planner(self) -> Planner<'m> {
        // SAFETY: the planner is calling, for all of `'m`.
        unsafe { Planner::new(self.root) }
    }

    /// Whether `CREATE STATISTICS` has gathered any for it.
    pub fn has_extended_statistics(self) -> bool {
        // SAFETY: the relation is live.
        unsafe { !(*self.rel).statlist.is_null() }
    }

    pub fn forget_extended_statistics(self) {
        // SAFETY: the relation is live, and NULL is an empty list.
        unsafe { (*self.rel).statlist = null_mut() };
    }

    pub fn mark(self, mark: Mark) {
        // SAFETY: a query that is being planned has its `glob`, in this memory.
        self.memory.enter(|| unsafe { mark.add_to(&mut (*(*self.root).glob).invalItems) });
    }
}

/// For each of the users' tables that a query scans, partitions and children too.
pub fn on_scan(handler: fn(Scanned<'_>)) {
    unsafe extern "C-unwind" fn hook(
        root: *mut PlannerInfo,
        table: Oid,
        is_parent: bool,
        rel: *mut RelOptInfo,
    ) {
        // SAFETY: the server's arguments are passed on, and the planner outlives the handlers.
        unsafe {
            if let Some(next) = Chain::next(&INFO) {
                next(root, table, is_parent, rel);
            }
            // CREATE INDEX and CLUSTER ask about a table with a query that has no FROM.
            if table.to_u32() >= pg_sys::FirstNormalObjectId && !(*(*root).parse).jointree.is_null() {
                let position = (*rel).relid as usize;
                Chain::run(&INFO, |handler| {
                    handler(Scanned { table, memory: Memory::current(), root, position, rel })
                });
            }
        }
    }
    // SAFETY: a backend has one thread.
    Chain::join(&INFO, handler, || unsafe { (&raw mut pg_sys::get_relation_info_hook).replace(Some(hook)) });
}
