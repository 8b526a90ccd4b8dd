//! Ways to scan a table.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, BitmapHeapPath, IndexPath, NodeTag};

use super::{Index, Relation};
use crate::pg::boundary::require;
use crate::pg::expr::Expr;
use crate::pg::nodes;

/// A sequential, index or bitmap scan. The planner frees paths that it rejects, so it is only ever given copies.
#[derive(Clone, Copy)]
pub struct Path<'m> {
    path: *mut pg_sys::Path,
    relation: Relation<'m>,
}

pub fn index_scans_are_enabled() -> bool {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::enable_indexscan }
}

impl<'m> Relation<'m> {
    /// # Safety
    /// `path` is a live path of this relation.
    unsafe fn copy_path(self, path: *mut pg_sys::Path) -> Option<Path<'m>> {
        let memory = self.memory();
        // SAFETY: the caller's promise. It is cast by its tag.
        let path = unsafe {
            match (*path).type_ {
                NodeTag::T_Path if (*path).pathtype == NodeTag::T_SeqScan => memory.place(*path),
                NodeTag::T_IndexPath => memory.place(*path.cast::<IndexPath>()).cast(),
                NodeTag::T_BitmapHeapPath => memory.place(*path.cast::<BitmapHeapPath>()).cast(),
                _ => return None,
            }
        };
        Some(Path { path, relation: self })
    }

    /// Those found so far, the cheapest first.
    pub fn paths(self) -> Vec<Path<'m>> {
        // SAFETY: the list holds this relation's paths.
        unsafe {
            nodes::items((*self.rel).pathlist).into_iter().filter_map(|path| self.copy_path(path)).collect()
        }
    }

    /// Takes out of the planner's hands the index scans, in order of a distance, that `take` gives something for.
    /// If there are any, a sequential scan is offered, as they may have pushed it off the list.
    pub fn take_ordered_paths<T>(self, mut take: impl FnMut(Path<'m>) -> Option<T>) -> Vec<T> {
        let (mut taken, mut kept) = (Vec::new(), Vec::new());
        // SAFETY: the list holds this relation's paths. They are all copied before `take` can offer another.
        let paths: Vec<_> = unsafe {
            let is_ordered = |path: *mut pg_sys::Path| {
                nodes::cast::<IndexPath>(path.cast(), NodeTag::T_IndexPath)
                    .is_some_and(|path| !(*path).indexorderbys.is_null())
            };
            let paths = nodes::items((*self.rel).pathlist).into_iter();
            paths
                .filter(|path| is_ordered(*path))
                .filter_map(|path| Some((path, self.copy_path(path)?)))
                .collect()
        };
        for (original, copy) in paths {
            if let Some(result) = take(copy) {
                taken.push(result);
                kept.push(original);
            }
        }
        if !taken.is_empty() {
            // SAFETY: the list still holds paths of this relation, and is not left empty.
            unsafe {
                let others =
                    nodes::items((*self.rel).pathlist).into_iter().filter(|path| !kept.contains(path));
                (*self.rel).pathlist = nodes::list(self.memory(), others);
            }
            self.sequential_path().offer();
        }
        taken
    }

    pub fn sequential_path(self) -> Path<'m> {
        // SAFETY: the relation is a stored table.
        let path = unsafe {
            pg_sys::create_seqscan_path(self.planner.root, self.rel, (*self.rel).lateral_relids, 0)
        };
        Path { path, relation: self }
    }

    /// A scan of the rows that any of these index scans finds.
    pub fn bitmap_path(self, arms: &[Path<'m>]) -> Path<'m> {
        let is_arm =
            |arm: &Path<'m>| arm.relation.rel == self.rel && arm.index().is_some() && !arm.is_parameterized();
        require(
            !arms.is_empty() && arms.iter().all(is_arm),
            "a bitmap is made of other paths than index scans",
        );
        // SAFETY: the arms are index scans of this relation, and need no other.
        let path = unsafe {
            let bitmap = match arms {
                [arm] => arm.path,
                _ => pg_sys::create_bitmap_or_path(
                    self.planner.root,
                    self.rel,
                    nodes::list(self.memory(), arms.iter().map(|arm| arm.path)),
                )
                .cast(),
            };
            pg_sys::create_bitmap_heap_path(self.planner.root, self.rel, bitmap, null_mut(), 1.0, 0)
        };
        Path { path: path.cast(), relation: self }
    }
}

impl<'m> Index<'m> {
    /// A scan for a condition on the first column, which the server checks is one. The scan's own conditions must
    /// imply it, as it is never rechecked. Its selectivity is given, so that the planner does not evaluate it.
    pub fn path(self, condition: Expr<'m>, selectivity: f64) -> Path<'m> {
        let (relation, memory) = (self.relation, self.relation.memory());
        // SAFETY: the conditions are new, and all lies in the planner's memory.
        let path = unsafe {
            let [rinfo, condition] = [Expr::truth(memory, true), condition].map(|clause| {
                let restriction = relation.restriction(clause, 0);
                (*restriction).norm_selec = selectivity;
                restriction
            });
            let indexquals = nodes::list(memory, [condition]);
            let clause = pg_sys::IndexClause {
                type_: NodeTag::T_IndexClause,
                rinfo,
                indexquals,
                ..Default::default()
            };
            self.path_for(nodes::list(memory, [memory.place(clause)]))
        };
        Path { path, relation }
    }

    /// A scan with no conditions and no order.
    pub(in crate::pg) fn bare_path(self) -> *mut pg_sys::Path {
        // SAFETY: the list is empty.
        unsafe { self.path_for(null_mut()) }
    }

    /// # Safety
    /// The list holds conditions on this index.
    unsafe fn path_for(self, clauses: *mut pg_sys::List) -> *mut pg_sys::Path {
        let (root, none) = (self.relation.planner.root, null_mut());
        let forward = pg_sys::ScanDirection::ForwardScanDirection;
        require(!self.relation.is_lateral(), "an index path lacks its lateral references");
        // SAFETY: the caller's promise, and the index belongs to a relation of this query.
        unsafe {
            pg_sys::create_index_path(
                root,
                self.info,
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
        .cast()
    }
}

impl<'m> Path<'m> {
    pub(in crate::pg) fn header(self) -> pg_sys::Path {
        // SAFETY: the path is ours, so nothing frees it.
        unsafe { *self.path }
    }

    pub(in crate::pg) fn relation(self) -> Relation<'m> {
        self.relation
    }

    /// A copy for the planner to keep or free.
    pub(in crate::pg) fn copy(self) -> *mut pg_sys::Path {
        // SAFETY: the path is live, and of a kind that can be copied.
        unsafe { self.relation.copy_path(self.path) }
            .map_or_else(|| crate::error::internal("a path is of an unknown kind"), |copy| copy.path)
    }

    fn index_path(self) -> Option<IndexPath> {
        // SAFETY: the path is live, and is cast by its tag.
        unsafe { nodes::cast::<IndexPath>(self.path.cast(), NodeTag::T_IndexPath).map(|path| *path) }
    }

    pub fn startup_cost(self) -> f64 {
        self.header().startup_cost
    }

    pub fn total_cost(self) -> f64 {
        self.header().total_cost
    }

    pub fn is_sequential(self) -> bool {
        self.header().pathtype == NodeTag::T_SeqScan
    }

    /// Whether it visits the table, and needs no values from another relation.
    pub fn stands_alone(self) -> bool {
        !self.is_parameterized() && self.header().pathtype != NodeTag::T_IndexOnlyScan
    }

    fn is_parameterized(self) -> bool {
        !self.header().param_info.is_null()
    }

    pub fn index(self) -> Option<Index<'m>> {
        self.index_path().map(|path| Index { info: path.indexinfo, relation: self.relation })
    }

    /// `indexed <operator> query`, if the scan is in order of that alone, and it gives a `float8`.
    pub fn distance(self) -> Option<Expr<'m>> {
        // SAFETY: the list holds expressions in the planner's memory.
        let [distance] =
            unsafe { Expr::all_in(self.relation.memory(), self.index_path()?.indexorderbys) }[..]
        else {
            return None;
        };
        (distance.operator().is_some() && !distance.returns_set() && distance.of().oid() == pg_sys::FLOAT8OID)
            .then_some(distance)
    }

    /// Lets the planner choose it.
    pub fn offer(self) {
        require(
            self.index().is_none_or(Index::has_plain_scan),
            "an index is offered that gives only bitmaps",
        );
        // SAFETY: the copy is a path of this relation.
        unsafe { pg_sys::add_path(self.relation.rel, self.copy()) };
    }

    /// Lets the planner choose a parallel form of a bitmap scan, if the relation allows one.
    pub fn offer_parallel(self) {
        let Relation { planner, rel, .. } = self.relation;
        // SAFETY: the path is cast by its tag, and belongs to this relation.
        unsafe {
            if let Some(path) = nodes::cast::<BitmapHeapPath>(self.path.cast(), NodeTag::T_BitmapHeapPath)
                && (*rel).consider_parallel
                && !self.is_parameterized()
            {
                pg_sys::create_partial_bitmap_paths(planner.root, rel, (*path).bitmapqual);
            }
        }
    }
}
