//! Index scans for conditions that row security would keep from an index, because they are not leakproof.
//!
//! A scan tests its index conditions on a row, before any policy, when the index is unsure of it, when a bitmap has
//! grown lossy, and when another transaction has just changed the row. Here each such test waits for the policies.

use pgrx::pg_sys::{self, IndexClause, IndexPath, List, NodeTag, RestrictInfo};

use super::{Index, Relation, Restriction};
use crate::pg::boundary::{intact, raw};
use crate::pg::expr::Expr;
use crate::pg::nodes;

/// A condition on a scan, as the planner is to see it while it looks for indexes.
pub struct StandIn<'m> {
    pub restriction: Restriction<'m>,
    /// The condition itself, or one that it implies.
    pub clause: Expr<'m>,
}

/// A part of a stand-in that was treated as leakproof.
#[derive(Clone, Copy)]
struct Promoted<'m> {
    part: Restriction<'m>,
    /// Whether it is not a part of the scan's own condition, which therefore stays in the filter.
    is_wider: bool,
}

struct Shield<'m> {
    relation: Relation<'m>,
    promoted: Vec<Promoted<'m>>,
    /// The scan's own conditions, the lowest level first.
    conditions: Vec<(u32, Expr<'m>)>,
}

impl<'m> Relation<'m> {
    /// Has the planner look for scans of `indexes` again, as if those parts of the stand-ins that `is_promoted`
    /// accepts were leakproof. The scan's own conditions are then put back.
    pub fn offer_promoted_paths(
        self,
        indexes: &[Index<'m>],
        stand_ins: &[StandIn<'m>],
        is_promoted: impl Fn(Expr<'m>) -> bool,
    ) {
        let (root, rel) = (self.planner.root, self.rel);
        let mut shield = Shield::new(self);
        // SAFETY: every condition and index is this relation's, and live. After an error the planner uses none again.
        unsafe {
            let saved: Vec<_> =
                stand_ins.iter().map(|each| (each.restriction.info, *each.restriction.info)).collect();
            for StandIn { restriction, clause } in stand_ins {
                let own = restriction.clause();
                // This makes new parts, so the scan's own are never marked.
                restriction.set_clause(*clause);
                for part in restriction.parts() {
                    if part.waits_for_policies() && is_promoted(part.clause()) {
                        (*part.info).leakproof = true;
                        let is_wider = !own.parts().into_iter().any(|own| own.equals(part.clause()));
                        shield.promoted.push(Promoted { part, is_wider });
                    }
                }
            }
            let all = (*rel).indexlist;
            (*rel).indexlist = nodes::list(self.memory(), indexes.iter().map(|index| index.info));
            intact(|| raw::create_index_paths(root, rel));
            (*rel).indexlist = all;
            shield.apply();
            saved.into_iter().rev().for_each(|(info, before)| *info = before);
        }
    }

    /// Whether a bitmap scan could recheck an index's predicate that is not leakproof, as PostgreSQL would do first.
    pub fn has_leaky_predicate(self) -> bool {
        // SAFETY: each index is live, and its predicate is NULL or a list of expressions.
        self.indexes()
            .into_iter()
            .any(|index| unsafe { pg_sys::contain_leaked_vars((*index.info).indpred.cast()) })
    }

    /// Makes each such recheck, in the paths found so far, wait for the policies.
    pub fn shield_predicates(self) {
        Shield::new(self).apply();
    }
}

impl<'m> Shield<'m> {
    fn new(relation: Relation<'m>) -> Self {
        let conditions = relation.restrictions().into_iter().map(|each| (each.level(), each.clause()));
        let mut conditions: Vec<_> = conditions.collect();
        conditions.sort_by_key(|(level, _)| *level);
        Self { relation, promoted: Vec::new(), conditions }
    }

    fn apply(&self) {
        let rel = self.relation.rel;
        // SAFETY: the relation is live, and the lists are its own.
        unsafe {
            (*rel).pathlist = self.paths((*rel).pathlist);
            (*rel).partial_pathlist = self.paths((*rel).partial_pathlist);
        }
    }

    /// One index path can be both a plain scan and a part of a bitmap, so each use gets a copy of its own.
    ///
    /// # Safety
    /// `paths` is one of the relation's lists of paths.
    unsafe fn paths(&self, paths: *mut List) -> *mut List {
        // SAFETY: the caller's promise, and each path is cast by its tag.
        unsafe {
            let shielded = nodes::items::<pg_sys::Path>(paths).into_iter().map(|path| {
                match nodes::cast::<IndexPath>(path.cast(), NodeTag::T_IndexPath) {
                    Some(plain) => self.plain(*plain).unwrap_or(path),
                    None => self.bitmap(path),
                }
            });
            nodes::list(self.relation.memory(), shielded)
        }
    }

    /// # Safety
    /// `clause` is live.
    unsafe fn promoted(&self, clause: *mut IndexClause) -> Option<Promoted<'m>> {
        // SAFETY: the caller's promise.
        self.promoted.iter().copied().find(|promoted| promoted.part.info == unsafe { (*clause).rinfo })
    }

    /// The highest level among the promoted conditions of a scan, if it has any.
    ///
    /// # Safety
    /// `path` is a path of the relation.
    unsafe fn level(&self, path: &IndexPath) -> Option<u32> {
        // SAFETY: the list holds the path's live clauses.
        let promoted =
            unsafe { nodes::items(path.indexclauses).into_iter().filter_map(|c| self.promoted(c)) };
        promoted.map(|promoted| promoted.part.level()).max()
    }

    /// Whether a row passes all that must be tested before a condition of this level.
    fn policies(&self, level: u32) -> Expr<'m> {
        let before = self.conditions.iter().rev().filter(|(own, _)| *own < level);
        let policies = before.map(|(_, policy)| policy.copy()).reduce(|then, first| first.and_then(then));
        policies.unwrap_or_else(|| crate::error::internal("a condition waits for no policy"))
    }

    /// A copy of a condition that keeps its estimates.
    ///
    /// # Safety
    /// `like` is live.
    unsafe fn restriction(&self, like: *mut RestrictInfo, clause: Expr<'m>) -> *mut RestrictInfo {
        let (clause, orclause) = (clause.condition().raw().cast(), std::ptr::null_mut());
        // SAFETY: the caller's promise.
        self.relation.memory().place(RestrictInfo { clause, orclause, ..unsafe { *like } })
    }

    /// A copy of a clause, for which the index is asked what `change` makes of each of its conditions.
    ///
    /// # Safety
    /// `clause` is a live clause of the relation.
    unsafe fn asking(&self, clause: *mut IndexClause, change: impl Fn(Expr<'m>) -> Expr<'m>) -> IndexClause {
        // SAFETY: the caller's promise, and the list holds its conditions.
        unsafe {
            let asked = self.relation.restrictions_in((*clause).indexquals).into_iter();
            let asked = asked.map(|each| self.restriction(each.info, change(each.clause())));
            IndexClause { indexquals: nodes::list(self.relation.memory(), asked), ..*clause }
        }
    }

    /// A plain scan rechecks the very conditions that it gives the index. So it is planned as if each column of the
    /// index were `CASE WHEN policies THEN column END`: the index gets the same keys, and a recheck meets NULL.
    ///
    /// # Safety
    /// `path` is a path of the relation.
    unsafe fn plain(&self, mut path: IndexPath) -> Option<*mut pg_sys::Path> {
        let (memory, index) =
            (self.relation.memory(), Index { info: path.indexinfo, relation: self.relation });
        // SAFETY: the caller's promise. `indexkeys` has `ncolumns` items, of which the key columns come first, and
        // 0 there stands for the next of `indexprs`.
        unsafe {
            let policies = self.policies(self.level(&path)?);
            let keys: Vec<_> = index
                .keys()
                .into_iter()
                .take(index.columns())
                .map(|key| key.unlabelled().only_if(policies))
                .collect();
            let shield = |condition: Expr<'m>| {
                condition.rewrite(|node| {
                    let is_operand = node.raw() != condition.raw() && !node.is_relabelled();
                    keys.get(index.column_of(node).filter(|_| is_operand)?).map(|key| key.copy())
                })
            };
            let clauses = nodes::items::<IndexClause>(path.indexclauses).into_iter().map(|clause| {
                let mut new = self.asking(clause, shield);
                if self.promoted(clause).is_some_and(|promoted| promoted.is_wider) {
                    new.rinfo = self.restriction(new.rinfo, Expr::truth(memory, true));
                }
                memory.place(new)
            });
            path.indexclauses = nodes::list(memory, clauses);
            let orders = Expr::all_in(memory, path.indexorderbys).into_iter();
            path.indexorderbys = nodes::list(memory, orders.map(|order| shield(order).raw()));
            let mut info = *index.info;
            let mut columns = [0; pg_sys::INDEX_MAX_KEYS as usize];
            for (number, column) in
                columns.iter_mut().enumerate().take(info.ncolumns as usize).skip(keys.len())
            {
                *column = *info.indexkeys.add(number);
            }
            info.indexkeys = memory.place(columns).cast();
            info.indexprs = nodes::list(memory, keys.iter().map(|key| key.raw()));
            path.indexinfo = memory.place(info);
            // The policies may need a column that the index lacks.
            path.path.pathtype = NodeTag::T_IndexScan;
            Some(memory.place(path).cast())
        }
    }

    /// A bitmap scan rechecks the conditions that its index conditions came from, and its indexes' predicates.
    ///
    /// # Safety
    /// `path` is a path of the relation.
    unsafe fn bitmap(&self, path: *mut pg_sys::Path) -> *mut pg_sys::Path {
        // SAFETY: the caller's promise, and each path is cast by its tag.
        unsafe {
            let Some(scan) = nodes::cast::<pg_sys::BitmapHeapPath>(path.cast(), NodeTag::T_BitmapHeapPath)
            else {
                return path;
            };
            let mut pending = vec![&raw mut (*scan).bitmapqual];
            while let Some(place) = pending.pop() {
                let arms = match (**place).type_ {
                    NodeTag::T_BitmapAndPath => (*(*place).cast::<pg_sys::BitmapAndPath>()).bitmapquals,
                    NodeTag::T_BitmapOrPath => (*(*place).cast::<pg_sys::BitmapOrPath>()).bitmapquals,
                    NodeTag::T_IndexPath => {
                        *place = self.arm(*(*place).cast::<IndexPath>()).unwrap_or(*place);
                        continue;
                    }
                    _ => crate::error::internal("a bitmap has a part of an unknown kind"),
                };
                let cells = (0..(*arms).length as usize).map(|number| (*arms).elements.add(number));
                pending.extend(cells.map(|cell| (&raw mut (*cell).ptr_value).cast()));
            }
        }
        path
    }

    /// # Safety
    /// `path` is a path of the relation.
    unsafe fn arm(&self, mut path: IndexPath) -> Option<*mut pg_sys::Path> {
        let memory = self.relation.memory();
        // SAFETY: the caller's promise, and the lists hold the path's clauses and the index's expressions.
        unsafe {
            let is_leaky = pg_sys::contain_leaked_vars((*path.indexinfo).indpred.cast());
            if !is_leaky && self.level(&path).is_none() {
                return None;
            }
            let clauses = nodes::items::<IndexClause>(path.indexclauses).into_iter().map(|clause| {
                let Some(Promoted { part, is_wider }) = self.promoted(clause) else { return clause };
                let mut new = self.asking(clause, |asked| asked);
                // The planner drops a condition from the filter if the index is asked just that, or if it can prove
                // it, which it tries only for an immutable one. One that stays there needs no second test.
                let mut asked = self.relation.restrictions_in(new.indexquals).into_iter();
                let is_filtered = is_wider
                    || (part.clause().is_mutable() && !asked.any(|each| each.clause().equals(part.clause())));
                let recheck = if is_filtered {
                    Expr::truth(memory, true)
                } else {
                    self.policies(part.level()).and_then(part.clause())
                };
                new.rinfo = self.restriction(part.info, recheck);
                memory.place(new)
            });
            path.indexclauses = nodes::list(memory, clauses);
            if is_leaky {
                let predicates = Expr::all_in(memory, (*path.indexinfo).indpred).into_iter();
                let shielded =
                    predicates.map(|each| self.policies(self.relation.users_level()).and_then(each));
                let indpred = nodes::list(memory, shielded.map(Expr::raw));
                path.indexinfo = memory.place(pg_sys::IndexOptInfo { indpred, ..*path.indexinfo });
            }
            Some(memory.place(path).cast())
        }
    }
}
