//! The planner's state, as a hook or a support function may read and add to it.

mod bounds;
mod index;
mod inert;
mod order;
mod path;
mod promote;
mod relation;
mod sequence;
mod shield;
mod support;
mod top;

use std::cell::Cell;
use std::marker::PhantomData;

pub use index::Index;
pub use order::Order;
pub use path::{Path, index_scans_are_enabled};
use pgrx::pg_sys::{self, NodeTag, Oid, PlannerInfo};
pub use promote::StandIn;
pub use relation::{Relation, Restriction};
pub use support::Request;

use super::boundary::{intact, raw};
use super::expr::Expr;
use super::memory::Memory;
use super::nodes;

/// A query or subquery that is being planned. `'m` cannot shrink, so nothing short-lived can be put in a plan.
#[derive(Clone, Copy)]
pub struct Planner<'m> {
    root: *mut PlannerInfo,
    memory: Memory<'m>,
    invariant: PhantomData<Cell<&'m ()>>,
}

impl<'m> Planner<'m> {
    /// # Safety
    /// The planner is calling, for all of `'m`, and `root` is the query that it is planning.
    pub(super) unsafe fn new(root: *mut PlannerInfo) -> Self {
        // SAFETY: what the planner is given back must lie in the context in which it calls.
        Self { root, memory: unsafe { Memory::current() }, invariant: PhantomData }
    }

    pub fn memory(self) -> Memory<'m> {
        self.memory
    }

    pub(super) fn raw(self) -> *mut PlannerInfo {
        self.root
    }

    /// A copy, since the server changes the original.
    pub(super) fn info(self) -> PlannerInfo {
        // SAFETY: the root is live.
        unsafe { *self.root }
    }

    fn query(self) -> pg_sys::Query {
        // SAFETY: a root that is being planned has a query.
        unsafe { *(*self.root).parse }
    }

    /// The query's scans of stored tables.
    pub fn relations(self) -> impl Iterator<Item = Relation<'m>> {
        // SAFETY: the root is live.
        let positions = 1..unsafe { (*self.root).simple_rel_array_size } as usize;
        positions.filter_map(move |position| self.relation(position))
    }

    /// The scan at a position in the query, if it reads one stored table.
    pub fn relation(self, position: usize) -> Option<Relation<'m>> {
        // SAFETY: both arrays have `simple_rel_array_size` items, each NULL or live.
        unsafe {
            if position == 0 || position >= (*self.root).simple_rel_array_size as usize {
                return None;
            }
            let rel = *(*self.root).simple_rel_array.add(position);
            let entry = (*(*self.root).simple_rte_array.add(position)).as_ref()?;
            let is_plain = entry.rtekind == pg_sys::RTEKind::RTE_RELATION
                && [pg_sys::RELKIND_RELATION, pg_sys::RELKIND_MATVIEW].contains(&(entry.relkind as u8))
                && !entry.inh;
            (is_plain && !rel.is_null()).then_some(Relation { planner: self, rel, table: entry.relid })
        }
    }

    /// The conditions on each relation of the subquery that `node` runs, if it runs one.
    pub fn conditions_below(self, node: Expr<'m>) -> Vec<Expr<'m>> {
        // SAFETY: a subplan's number is its place among the subroots, each of which is NULL or has been planned.
        let conditions = || unsafe {
            let number = node.view::<pg_sys::SubPlan>(NodeTag::T_SubPlan)?.plan_id;
            let roots = nodes::items::<PlannerInfo>(self.info().glob.as_ref()?.subroots);
            let root = roots.get(usize::try_from(number - 1).ok()?)?.as_ref()?;
            let rels = (1..root.simple_rel_array_size as usize)
                .filter_map(|position| (*root.simple_rel_array.add(position)).as_ref());
            let restrictions =
                rels.flat_map(|rel| nodes::items::<pg_sys::RestrictInfo>(rel.baserestrictinfo));
            Some(
                restrictions
                    .filter_map(|restriction| Expr::new(self.memory, (*restriction).clause.cast()))
                    .collect(),
            )
        };
        conditions().unwrap_or_default()
    }

    /// The table that a column of this query is read from. `None` for one that is computed.
    pub fn table_of(self, column: Expr<'_>) -> Option<Oid> {
        let column = column.as_column().filter(|column| column.levels_up == 0)?;
        // SAFETY: the list holds the query's range table.
        let entry = unsafe {
            &**nodes::items::<pg_sys::RangeTblEntry>(self.query().rtable)
                .get(column.relation.checked_sub(1)?)?
        };
        (entry.rtekind == pg_sys::RTEKind::RTE_RELATION).then_some(entry.relid)
    }

    /// Whether the row that a column of a table belongs to may be missing: past an outer join, or as RETURNING's OLD or NEW.
    pub fn may_lack_row(self, column: Expr<'_>) -> bool {
        let Some(_column) = column.var() else { return true };
        #[cfg(feature = "pg15")]
        // SAFETY: the list holds the query's range table.
        let is_outer_joined = unsafe {
            nodes::items::<pg_sys::RangeTblEntry>(self.query().rtable)
                .iter()
                .any(|entry| (**entry).jointype != pg_sys::JoinType::JOIN_INNER)
        };
        #[cfg(not(feature = "pg15"))]
        let is_outer_joined = !_column.varnullingrels.is_null();
        #[cfg(feature = "pg18")]
        if _column.varreturningtype != pg_sys::VarReturningType::VAR_RETURNING_DEFAULT {
            return true;
        }
        is_outer_joined
    }

    pub fn has_grouping_sets(self) -> bool {
        !self.query().groupingSets.is_null()
    }

    /// This query, and each that it is a part of.
    fn and_outer(self) -> impl Iterator<Item = Self> {
        // SAFETY: each outer query is being planned too.
        std::iter::successors(Some(self), move |inner| unsafe {
            (*inner.root).parent_root.as_mut().map(|root| Self { root, ..self })
        })
    }

    /// Whether it changes or locks rows, and so tests again those that another transaction has just changed.
    fn locks_rows(self) -> bool {
        self.query().resultRelation != 0 || !self.query().rowMarks.is_null()
    }

    /// Makes a change to the table invalidate the plan.
    pub fn depend_on(self, table: Oid) {
        // SAFETY: `glob` is NULL or live, and its list holds oids.
        self.memory.enter(|| unsafe {
            if let Some(plan) = (*self.root).glob.as_mut() {
                plan.relationOids = pg_sys::lappend_oid(plan.relationOids, table);
            }
        });
    }

    /// Makes a change to any role, or to who is a member of it, invalidate the plan. It does so for all plans.
    pub fn depend_on_roles(self) {
        thread_local! {
            static IS_WATCHING: Cell<bool> = const { Cell::new(false) };
        }
        extern "C-unwind" fn forget(_argument: pg_sys::Datum, _cache: i32, _hash: u32) {
            // SAFETY: this only marks plans, as the server's own callbacks do.
            unsafe { pg_sys::ResetPlanCache() };
        }
        if !IS_WATCHING.replace(true) {
            for cache in [pg_sys::SysCacheIdentifier::AUTHOID, pg_sys::SysCacheIdentifier::AUTHMEMROLEMEM] {
                // SAFETY: the callback ignores its arguments, cannot fail, and lives as long as the process.
                unsafe {
                    pg_sys::CacheRegisterSyscacheCallback(cache as i32, Some(forget), pg_sys::Datum::null())
                };
            }
        }
    }

    /// Folds constants, as the planner does for the query's own expressions.
    pub fn simplify(self, expression: Expr<'m>) -> Expr<'m> {
        let (root, node) = (self.root, expression.raw());
        // SAFETY: both are live, and the result is an expression in this memory.
        let simpler = self
            .memory
            .enter(|| unsafe { Expr::new(self.memory, intact(|| raw::eval_const_expressions(root, node))) });
        simpler.unwrap_or(expression)
    }

    /// Gives `change` the WHERE clause of `ON CONFLICT DO UPDATE`, if there is one, and the policies that the
    /// conflicting row must pass. It may give another clause.
    pub fn change_conflict_condition(self, change: impl FnOnce(Expr<'m>, Vec<Expr<'m>>) -> Option<Expr<'m>>) {
        // SAFETY: the clause and each check are expressions of this query, or lists of them once it has begun to
        // be planned. The clause is put back in the form that it had.
        unsafe {
            let conditions = |node: *mut pg_sys::Node| match nodes::cast(node, NodeTag::T_List) {
                Some(list) => Expr::all_in(self.memory, list),
                None => Expr::new(self.memory, node).into_iter().collect(),
            };
            let upsert = (*(*self.root).parse).onConflict;
            if upsert.is_null() || !pgrx::is_a((*upsert).onConflictWhere, NodeTag::T_List) {
                return;
            }
            let checks = nodes::items::<pg_sys::WithCheckOption>(self.query().withCheckOptions).into_iter();
            let checks = checks.filter(|check| (**check).kind == pg_sys::WCOKind::WCO_RLS_CONFLICT_CHECK);
            let policies = checks.flat_map(|check| conditions((*check).qual)).map(Expr::copy).collect();
            if let Some(clause) =
                change(Expr::all(self.memory, &conditions((*upsert).onConflictWhere)), policies)
            {
                (*upsert).onConflictWhere = nodes::list(self.memory, [clause.condition().raw()]).cast();
            }
        }
    }
}
