//! Keeps what an index scan meets among hidden rows from showing in anything that it evaluates.
//!
//! A scan tests its index conditions on a row, before any policy, when the index is unsure of it, when a bitmap has
//! grown lossy, and when another transaction has just changed the row. Here each such test that is not inert waits
//! for the policies. Hidden rows also decide which visible ones are tested, so the test evaluates no operand again.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, BitmapHeapPath, IndexClause, IndexPath, NodeTag, Path, RestrictInfo};

use super::{Index, Relation, Restriction};
use crate::pg::expr::Expr;
use crate::pg::once::Once;
use crate::pg::{self, nodes, parameters};

/// A condition that was treated as leakproof.
#[derive(Clone, Copy)]
pub(super) struct Promoted<'m> {
    pub part: Restriction<'m>,
    /// Whether it is not a part of the scan's own condition, which therefore stays in the filter.
    pub is_wider: bool,
    pub may_be_refused: bool,
}

pub(super) struct Shield<'m> {
    relation: Relation<'m>,
    pub promoted: Vec<Promoted<'m>>,
    /// The scan's own conditions, the lowest level first. Those that come before all others have none.
    conditions: Vec<(Option<u32>, Expr<'m>)>,
}

/// A part of a bitmap, once it is shielded.
struct Bitmap {
    path: *mut Path,
    /// Whether anything could show that it has been started.
    is_loud: bool,
    /// Whether its rechecks use a value that was kept as it started.
    keeps: bool,
}

impl<'m> Relation<'m> {
    /// Shields the paths found so far. A recheck tests the conditions `first` before any other.
    pub fn shield_paths(self, first: &[Restriction<'m>]) {
        Shield::new(self, first).apply();
    }
}

impl<'m> Shield<'m> {
    pub fn new(relation: Relation<'m>, first: &[Restriction<'m>]) -> Self {
        let is_first = |each: Restriction<'m>| first.iter().any(|first| first.info == each.info);
        let level = |each| (!is_first(each)).then(|| each.level());
        let mut conditions: Vec<_> =
            relation.restrictions().into_iter().map(|each| (level(each), each.clause())).collect();
        conditions.sort_by_key(|(level, _)| *level);
        Self { relation, promoted: Vec::new(), conditions }
    }

    /// Paths share their parts, so each that changes is copied.
    pub fn apply(&self) {
        let (rel, memory) = (self.relation.rel, self.relation.memory());
        // SAFETY: the relation is live, the lists are its own, and each path is cast by its tag.
        unsafe {
            self.replace_repeating_scans();
            let shielded = |path: *mut Path| match (*path).type_ {
                NodeTag::T_IndexPath => Some(self.plain(*path.cast()).unwrap_or(path)),
                NodeTag::T_BitmapHeapPath => {
                    let scan = *path.cast::<BitmapHeapPath>();
                    let bitmap = self.bitmap(scan.bitmapqual);
                    // Only one process of a parallel scan builds the bitmap, so the others would have no value.
                    (!(bitmap.keeps && scan.path.parallel_aware))
                        .then(|| memory.place(BitmapHeapPath { bitmapqual: bitmap.path, ..scan }).cast())
                }
                _ => Some(path),
            };
            for paths in [&mut (*rel).pathlist, &mut (*rel).partial_pathlist] {
                *paths = nodes::list(memory, nodes::items(*paths).into_iter().filter_map(shielded));
            }
        }
    }

    /// # Safety
    /// `clause` is live.
    unsafe fn promoted(&self, clause: *mut IndexClause) -> Option<Promoted<'m>> {
        // SAFETY: the caller's promise.
        self.promoted.iter().copied().find(|promoted| promoted.part.info == unsafe { (*clause).rinfo })
    }

    /// The level of a clause that may be rechecked only on the rows that pass the conditions below it.
    ///
    /// # Safety
    /// `clause` is a live clause of the relation.
    unsafe fn level(&self, clause: *mut IndexClause) -> Option<u32> {
        let planner = self.relation.planner;
        // SAFETY: the caller's promise.
        unsafe {
            let own = Restriction { info: (*clause).rinfo, relation: self.relation };
            if self.promoted(clause).is_none() {
                let is_operand_inert =
                    |node: Expr<'m>| self.is_operand(own.clause(), node) && planner.is_inert_again(node);
                let is_inert = planner.is_inert(own.clause()) || {
                    let null = |node: Expr<'m>| Expr::null(planner.memory, node.of().oid());
                    planner.is_inert(own.clause().rewrite(|node| is_operand_inert(node).then(|| null(node))))
                };
                if is_inert {
                    parameters::read_at_start(planner, own.clause());
                    return None;
                }
            }
            Some(own.level())
        }
    }

    /// Whether a node is one of those that `condition` compares, and needs no column of the table.
    fn is_operand(&self, condition: Expr<'m>, node: Expr<'m>) -> bool {
        let is_own =
            |part: Expr<'m>| part.as_column().is_some_and(|own| own.relation == self.relation.position());
        condition.children().iter().any(|child| child.raw() == node.raw()) && !node.contains(is_own)
    }

    /// The operands that the index is given for a clause.
    ///
    /// # Safety
    /// `clause` is a live clause of the relation.
    unsafe fn operands(&self, clause: *mut IndexClause) -> Vec<Expr<'m>> {
        // SAFETY: the caller's promise, and the list holds its conditions.
        let asked = unsafe { self.relation.restrictions_in((*clause).indexquals) };
        let of =
            |asked: Expr<'m>| asked.children().into_iter().filter(move |node| self.is_operand(asked, *node));
        asked.into_iter().map(Restriction::clause).flat_map(of).collect()
    }

    /// Whether a row passes all that must be tested before a condition of this level.
    fn policies(&self, level: u32) -> Expr<'m> {
        let before = self.conditions.iter().rev().filter(|(own, _)| *own < Some(level));
        let policies = before.map(|(_, policy)| policy.copy()).reduce(|then, first| first.and_then(then));
        policies.unwrap_or_else(|| Expr::truth(self.relation.memory(), true))
    }

    /// A copy of a condition that keeps its estimates.
    ///
    /// # Safety
    /// `like` is live.
    unsafe fn restriction(&self, like: *mut RestrictInfo, clause: Expr<'m>) -> *mut RestrictInfo {
        let (clause, orclause) = (clause.condition().raw().cast(), null_mut());
        // SAFETY: the caller's promise.
        self.relation.memory().place(RestrictInfo { clause, orclause, ..unsafe { *like } })
    }

    /// A copy of a clause, for which the index is asked what `change` makes of each of its conditions.
    ///
    /// # Safety
    /// `clause` is a live clause of the relation.
    unsafe fn asking(
        &self,
        clause: *mut IndexClause,
        mut change: impl FnMut(Expr<'m>) -> Expr<'m>,
    ) -> IndexClause {
        // SAFETY: the caller's promise, and the list holds its conditions.
        unsafe {
            let asked = self.relation.restrictions_in((*clause).indexquals).into_iter();
            let asked = asked.map(|each| self.restriction(each.info, change(each.clause())));
            IndexClause { indexquals: nodes::list(self.relation.memory(), asked), ..*clause }
        }
    }

    /// A plain scan rechecks the very expressions that it gives the index, and only a B-tree is sure of each row.
    /// So the scan of another index becomes a bitmap scan, if a recheck would evaluate an operand that is not inert.
    /// One in order of a distance cannot, and is left for the caller to keep or to take away.
    ///
    /// # Safety
    /// No path of the relation is borrowed.
    unsafe fn replace_repeating_scans(&self) {
        let Relation { planner, rel, .. } = self.relation;
        // SAFETY: the list holds the relation's paths, each is cast by its tag, and the list is not left empty.
        unsafe {
            let repeats = |path: &*mut Path| {
                nodes::cast::<IndexPath>(path.cast(), NodeTag::T_IndexPath).is_some_and(|path| {
                    (*(*path).indexinfo).relam != pg_sys::BTREE_AM_OID
                        && (*path).indexorderbys.is_null()
                        && nodes::iter((*path).indexclauses)
                            .flat_map(|clause| self.operands(clause))
                            .any(|operand| !planner.is_inert_again(operand))
                })
            };
            let (replaced, others): (Vec<_>, Vec<_>) = nodes::iter((*rel).pathlist).partition(repeats);
            if replaced.is_empty() {
                return;
            }
            (*rel).pathlist = nodes::list(planner.memory, others);
            self.relation.sequential_path().offer();
            for path in replaced.into_iter().map(|path| *path.cast::<IndexPath>()) {
                if (*path.indexinfo).amhasgetbitmap {
                    let outer = path.path.param_info.as_ref().map_or(null_mut(), |known| known.ppi_req_outer);
                    let arm = planner.memory.place(path).cast();
                    let scan = pg_sys::create_bitmap_heap_path(planner.root, rel, arm, outer, 1.0, 0);
                    pg_sys::add_path(rel, scan.cast());
                }
            }
        }
    }

    /// A plain scan is planned as if each column of the index were `CASE WHEN policies THEN column END`: the index
    /// gets the same keys, and a recheck meets NULL.
    ///
    /// # Safety
    /// `path` is a path of the relation.
    unsafe fn plain(&self, mut path: IndexPath) -> Option<*mut Path> {
        let (memory, index) =
            (self.relation.memory(), Index { info: path.indexinfo, relation: self.relation });
        // SAFETY: the caller's promise. `indexkeys` has `ncolumns` items, of which the key columns come first, and
        // 0 there stands for the next of `indexprs`.
        unsafe {
            if (*index.info).relam == pg_sys::BTREE_AM_OID && !self.relation.planner.locks_rows() {
                return None;
            }
            let clauses = nodes::items::<IndexClause>(path.indexclauses);
            let policies = self.policies(clauses.iter().filter_map(|clause| self.level(*clause)).max()?);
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
            let clauses = clauses.into_iter().map(|clause| {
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

    /// An intersection starts each part only while those before it have found a row, which may be a hidden one.
    /// So it keeps one loud part, as its first. The conditions of the other loud ones go to the filter.
    ///
    /// # Safety
    /// `path` is a part of a bitmap of the relation.
    unsafe fn bitmap(&self, path: *mut Path) -> Bitmap {
        pg::check_stack_depth();
        let memory = self.relation.memory();
        // SAFETY: the caller's promise, and each path is cast by its tag.
        unsafe {
            let parts = |list| nodes::iter(list).map(|part| self.bitmap(part)).collect::<Vec<_>>();
            let list = |parts: &[Bitmap]| nodes::list(memory, parts.iter().map(|part| part.path));
            let (path, parts) = match (*path).type_ {
                NodeTag::T_IndexPath => return self.arm(*path.cast()),
                NodeTag::T_BitmapOrPath => {
                    let union = *path.cast::<pg_sys::BitmapOrPath>();
                    let parts = parts(union.bitmapquals);
                    (memory.place(pg_sys::BitmapOrPath { bitmapquals: list(&parts), ..union }).cast(), parts)
                }
                NodeTag::T_BitmapAndPath => {
                    let both = *path.cast::<pg_sys::BitmapAndPath>();
                    let (loud, quiet): (Vec<_>, Vec<_>) =
                        parts(both.bitmapquals).into_iter().partition(|part| part.is_loud);
                    let parts: Vec<_> = loud.into_iter().take(1).chain(quiet).collect();
                    (memory.place(pg_sys::BitmapAndPath { bitmapquals: list(&parts), ..both }).cast(), parts)
                }
                _ => crate::error::internal("a bitmap has a part of an unknown kind"),
            };
            let any = |test: fn(&Bitmap) -> bool| parts.iter().any(test);
            Bitmap { path, is_loud: any(|part| part.is_loud), keeps: any(|part| part.keeps) }
        }
    }

    /// A bitmap scan rechecks the conditions that its index conditions came from, and its indexes' predicates.
    ///
    /// # Safety
    /// `path` is a path of the relation.
    unsafe fn arm(&self, mut path: IndexPath) -> Bitmap {
        let (planner, memory) = (self.relation.planner, self.relation.memory());
        let (mut is_loud, mut keeps) = (false, false);
        // SAFETY: the caller's promise, and the lists hold the path's clauses and the index's expressions.
        unsafe {
            let clauses = nodes::items::<IndexClause>(path.indexclauses).into_iter().map(|clause| {
                is_loud |= self.promoted(clause).is_some_and(|promoted| promoted.may_be_refused)
                    || self.operands(clause).into_iter().any(|operand| !planner.is_inert(operand));
                let Some(level) = self.level(clause) else { return clause };
                let mut rechecks = Vec::new();
                let mut new = self.asking(clause, |asked| {
                    let is_repeated =
                        |node: &Expr<'m>| self.is_operand(asked, *node) && !planner.is_inert_again(*node);
                    let operands = asked.children().into_iter().filter(is_repeated);
                    let forms: Vec<_> = operands.map(|node| (node.raw(), Once::new(planner, node))).collect();
                    let form = |node: Expr<'m>| forms.iter().find(|(own, _)| *own == node.raw());
                    keeps |= !forms.is_empty();
                    rechecks.push(asked.rewrite(|node| form(node).map(|(_, once)| once.again)));
                    asked.rewrite(|node| form(node).map(|(_, once)| once.first))
                });
                // The planner leaves out of the filter only what the index's conditions imply, so those are enough.
                let is_exact = !new.lossy && self.promoted(clause).is_none_or(|promoted| !promoted.is_wider);
                if is_exact {
                    self.tie(new.rinfo);
                }
                let recheck = self.policies(level).and_then(Expr::all(memory, &rechecks));
                new.rinfo = self.restriction(new.rinfo, recheck);
                if !is_exact {
                    (*new.rinfo).parent_ec = null_mut();
                }
                memory.place(new)
            });
            path.indexclauses = nodes::list(memory, clauses);
            let predicates = Expr::all_in(memory, (*path.indexinfo).indpred);
            if predicates.iter().any(|predicate| !planner.is_inert(*predicate)) {
                let shielded = |each| self.policies(self.relation.users_level()).and_then(each).raw();
                let indpred = nodes::list(memory, predicates.into_iter().map(shielded));
                path.indexinfo = memory.place(pg_sys::IndexOptInfo { indpred, ..*path.indexinfo });
            }
        }
        Bitmap { path: memory.place(path).cast(), is_loud, keeps }
    }

    /// Lets the planner see that a copy of one of the scan's own conditions stands for it, although it looks different.
    /// The planner does so for conditions that come from one set of equal expressions, so this gets an empty set.
    ///
    /// # Safety
    /// `own` is live.
    unsafe fn tie(&self, own: *mut RestrictInfo) {
        // SAFETY: the caller's promise. Nothing reads a set through a condition on one table, but its address.
        unsafe {
            if (*own).parent_ec.is_null() && self.relation.restrictions().iter().any(|each| each.info == own)
            {
                let set =
                    pg_sys::EquivalenceClass { type_: NodeTag::T_EquivalenceClass, ..Default::default() };
                (*own).parent_ec = self.relation.memory().place(set);
            }
        }
    }
}
