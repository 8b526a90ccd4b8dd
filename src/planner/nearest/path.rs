//! Planning the node. Its children are the index scan, an ordinary exact scan and, if there is one, a narrow one.
//! Each yields only a row's place and distance.

use std::ptr::null_mut;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, IndexPath, List, Node, NodeTag, Oid, Path};

use super::strategy::{Facts, Method};
use super::{NAME, scan};
use crate::model::check_spec::CheckSpec;
use crate::pg::{self, nodes};
use crate::planner::Scan;

static mut PATH_METHODS: pg_sys::CustomPathMethods = pg_sys::CustomPathMethods {
    CustomName: NAME.as_ptr(),
    PlanCustomPath: Some(plan),
    ReparameterizeCustomPathByChild: None,
};

/// The approximate index paths of a scan, and the best exact one.
pub struct Search {
    approximate: Vec<(*mut IndexPath, Method)>,
    ordinary: *mut Path,
}

impl Search {
    /// Takes the approximate paths out of the planner's hands.
    pub unsafe fn take_from(scan: Scan) -> Option<Self> {
        unsafe {
            let (mut approximate, mut others) = (Vec::new(), Vec::new());
            for path in nodes::items::<Path>((*scan.rel).pathlist) {
                match method(path) {
                    Some(method) if (*path).param_info.is_null() => approximate.push((path.cast(), method)),
                    Some(_) => {}
                    None => others.push(path),
                }
            }
            if approximate.is_empty() && others.len() == nodes::items::<Path>((*scan.rel).pathlist).len() {
                return None;
            }
            (*scan.rel).pathlist = nodes::list(others.iter().copied());
            let sequential =
                || pg_sys::create_seqscan_path(scan.root, scan.rel, (*scan.rel).lateral_relids, 0);
            // The list is in order of cost, and an approximate path may have pushed the sequential one off it.
            let ordinary = others
                .into_iter()
                .filter(|path| (**path).param_info.is_null())
                .find_map(|path| duplicate(path));
            pg_sys::add_path(scan.rel, sequential());
            Some(Self { approximate, ordinary: ordinary.unwrap_or_else(sequential) })
        }
    }

    pub unsafe fn add_paths(self, scan: Scan, spec: CheckSpec, narrow: Option<*mut Path>) {
        unsafe {
            // This is how pgvector's users ask for an exact search.
            if !pg_sys::enable_indexscan {
                return;
            }
            let (root, rel) = (&*scan.root, &*scan.rel);
            let selectivity = scan.other_selectivity();
            let is_sequential = (*self.ordinary).pathtype == NodeTag::T_SeqScan;
            let exact_cost =
                narrow.map_or(f64::MAX, |narrow| (*narrow).total_cost).min((*self.ordinary).total_cost);
            for (index_path, method) in self.approximate {
                let facts = Facts {
                    method,
                    spec: spec.to_string(),
                    table_rows: rel.tuples,
                    selectivity,
                    ordinary_rows: rel.tuples
                        * if is_sequential { 1.0 } else { (selectivity * 4.0).min(1.0) },
                    has_narrow_path: narrow.is_some(),
                    expected_rows: (root.tuple_fraction > 0.0)
                        .then_some(root.tuple_fraction.max(10.0) as u64),
                };
                let target = pg_sys::create_empty_pathtarget();
                let place = pg_sys::SelfItemPointerAttributeNumber as i16;
                let place = pg_sys::makeVar(rel.relid as _, place, pg_sys::TIDOID, -1, Oid::INVALID, 0);
                for column in [place.cast()].into_iter().chain(nodes::items((*index_path).indexorderbys)) {
                    pg_sys::add_column_to_pathtarget(target, column, 0);
                }
                let children = [index_path.cast(), self.ordinary]
                    .into_iter()
                    .chain(narrow)
                    .filter_map(|child| duplicate(child));
                let children: Vec<_> = children.inspect(|child| (**child).pathtarget = target).collect();
                let path = Path {
                    type_: NodeTag::T_CustomPath,
                    pathtype: NodeTag::T_CustomScan,
                    parallel_safe: false,
                    // Cheaper to start than any sort, so that one plan serves wide readers and narrow ones.
                    startup_cost: (*index_path).path.startup_cost.min(exact_cost / 2.0),
                    total_cost: exact_cost * 1.1 + rel.rows * pg_sys::cpu_tuple_cost * 4.0,
                    ..(*index_path).path
                };
                let custom = pg_sys::CustomPath {
                    path,
                    flags: pg_sys::CUSTOMPATH_SUPPORT_PROJECTION,
                    custom_paths: nodes::list(children),
                    custom_private: nodes::list([nodes::text_constant(
                        &serde_json::to_string(&facts).unwrap_or_default(),
                    )]),
                    methods: &raw const PATH_METHODS,
                    ..Default::default()
                };
                pg_sys::add_path(scan.rel, nodes::palloc(custom).cast());
            }
        }
    }
}

/// The method of a path that orders by one distance through an approximate index.
unsafe fn method(path: *mut Path) -> Option<Method> {
    unsafe {
        let path = &*nodes::cast::<IndexPath>(path.cast(), NodeTag::T_IndexPath)?;
        let [distance] = nodes::items::<Node>(path.indexorderbys)[..] else { return None };
        if pg_sys::exprType(distance) != pg_sys::FLOAT8OID {
            return None;
        }
        match pg::string(pg_sys::get_am_name((*path.indexinfo).relam)).as_str() {
            "hnsw" => Some(Method::Hnsw),
            "ivfflat" => {
                // The options are a length word and then `lists`, whose default is 100.
                let index = pg::heap::Table::open((*path.indexinfo).indexoid);
                let options = (*index.raw()).rd_options.cast::<[u32; 2]>().as_ref();
                Some(Method::Ivfflat { lists: options.map_or(100, |[_, lists]| *lists) })
            }
            _ => None,
        }
    }
}

/// A shallow copy of a path that reads the table itself.
unsafe fn duplicate(path: *mut Path) -> Option<*mut Path> {
    unsafe {
        Some(match (*path).pathtype {
            NodeTag::T_SeqScan => nodes::palloc(*path),
            NodeTag::T_IndexScan => nodes::palloc(*path.cast::<IndexPath>()).cast(),
            NodeTag::T_BitmapHeapScan => nodes::palloc(*path.cast::<pg_sys::BitmapHeapPath>()).cast(),
            _ => return None,
        })
    }
}

/// Conditions that do not depend on the row put a gate above each child, and take the row's place out of the scan's
/// columns. The node has the same gate above itself, so the child's can go.
unsafe fn ungated(child: *mut pg_sys::Plan) -> *mut pg_sys::Plan {
    unsafe {
        let scan = (*child).lefttree;
        if (*child).type_ != NodeTag::T_Result || scan.is_null() {
            return child;
        }
        (*scan).targetlist = (*child).targetlist;
        scan
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn plan(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    path: *mut pg_sys::CustomPath,
    targetlist: *mut List,
    clauses: *mut List,
    children: *mut List,
) -> *mut pg_sys::Plan {
    unsafe {
        // The node evaluates these once more, so it takes only those that are sure to give the same value.
        let repeatable = |count: *mut Node| {
            let is_safe = !count.is_null()
                && !pg_sys::contain_volatile_functions(count)
                && !pg_sys::contain_subplans(count);
            if is_safe {
                nodes::copy(count)
            } else {
                pg_sys::makeNullConst(pg_sys::INT8OID, -1, Oid::INVALID).cast()
            }
        };
        let query = &*(*root).parse;
        let counts = nodes::list([repeatable(query.limitCount), repeatable(query.limitOffset)]);
        let plan =
            pg_sys::Plan { type_: NodeTag::T_CustomScan, targetlist, qual: null_mut(), ..Default::default() };
        let node = pg_sys::CustomScan {
            scan: pg_sys::Scan { plan, scanrelid: (*rel).relid },
            flags: (*path).flags,
            custom_plans: nodes::list(nodes::items(children).into_iter().map(|child| ungated(child))),
            custom_exprs: pg_sys::list_concat(counts, pg_sys::extract_actual_clauses(clauses, false)),
            custom_private: (*path).custom_private,
            methods: &raw const scan::PLAN_METHODS,
            ..Default::default()
        };
        nodes::palloc(node).cast()
    }
}
