//! Planning the node.

use pgrx::pg_sys::{self, List, NodeTag, Oid};

use crate::error;
use crate::pg::boundary::{guard, require};
use crate::pg::expr::Expr;
use crate::pg::memory::Memory;
use crate::pg::nodes;
use crate::pg::planner::{Index, Order, Path};

pub struct Costs {
    pub startup: f64,
    pub total: f64,
    /// The cost of each row returned, in units of `cpu_tuple_cost`.
    pub per_row: f64,
}

/// An index of `pg::index`, and two conditions over its own columns that every row of the scan meets.
#[derive(Clone, Copy)]
pub struct FedIndex<'m> {
    pub index: Index<'m>,
    pub order: Order<'m>,
    pub sieves: [Expr<'m>; 2],
}

/// There must be at least one index, and one exact scan.
pub struct Children<'a, 'm> {
    /// It must have a [`Path::distance`].
    pub ordered: Option<Path<'m>>,
    pub fed: Option<FedIndex<'m>>,
    pub exact: &'a [Path<'m>],
}

pub fn offer(Children { ordered, fed, exact }: Children<'_, '_>, costs: Costs, private: &str) {
    let first = exact.first().unwrap_or_else(|| error::internal("a search has no exact scan"));
    let (relation, header) = (first.relation(), first.header());
    let memory = relation.memory();
    require(
        ordered
            .iter()
            .chain(exact)
            .all(|child| child.stands_alone() && child.header().parent == header.parent),
        "a search has a child that cannot run in it",
    );
    let of_fed = |FedIndex { order, .. }| {
        (nodes::list(memory, [order.key]), order.distance, order.indexed, order.query)
    };
    let of_ordered = || {
        let distance = ordered?.distance()?;
        let [indexed, query] = distance.operands()[..] else { return None };
        Some((ordered?.header().pathkeys, distance, indexed, query))
    };
    let (pathkeys, distance, indexed, query) =
        fed.map(of_fed).or_else(of_ordered).unwrap_or_else(|| error::internal("a search has no distance"));
    let [lasting, passing] =
        fed.map_or([Expr::truth(memory, true); 2], |fed| fed.sieves).map(Expr::condition);
    // SAFETY: the children are copies of scans of this relation, which can yield any expression over its row. The
    // distance is an operator, and its copy is ours to change.
    unsafe {
        let (target, place) =
            (pg_sys::create_empty_pathtarget(), pg_sys::SelfItemPointerAttributeNumber as i16);
        let place = pg_sys::makeVar(relation.position() as _, place, pg_sys::TIDOID, -1, Oid::INVALID, 0);
        pg_sys::add_column_to_pathtarget(target, place.cast(), 0);
        pg_sys::add_column_to_pathtarget(target, indexed.raw().cast(), 0);
        let children = (ordered.map(Path::copy).into_iter())
            .chain(fed.map(|fed| fed.index.bare_path()))
            .chain(exact.iter().copied().map(Path::copy))
            .inspect(|child| {
                require((**child).parent == header.parent, "a search has a child of another table");
                (**child).pathtarget = target;
            });
        let operation = memory.place(*distance.raw().cast::<pg_sys::OpExpr>());
        (*operation).args = nodes::list(memory, [Expr::null(memory, indexed.of().oid()).raw(), query.raw()]);
        let [has_ordered, has_fed] =
            [ordered.is_some(), fed.is_some()].map(|has| Expr::truth(memory, has).raw());
        let private = [
            Expr::text(memory, private).raw(),
            has_ordered,
            has_fed,
            operation.cast(),
            lasting.raw(),
            passing.raw(),
        ];
        let path = pg_sys::Path {
            type_: NodeTag::T_CustomPath,
            pathtype: NodeTag::T_CustomScan,
            parallel_safe: false,
            startup_cost: costs.startup,
            total_cost: costs.total + relation.rows() * pg_sys::cpu_tuple_cost * costs.per_row,
            pathkeys,
            #[cfg(feature = "pg18")]
            disabled_nodes: 0,
            ..header
        };
        let custom = pg_sys::CustomPath {
            path,
            flags: pg_sys::CUSTOMPATH_SUPPORT_PROJECTION,
            custom_paths: nodes::list(memory, children),
            custom_private: nodes::list(memory, private),
            methods: &super::methods().path,
            #[cfg(any(feature = "pg17", feature = "pg18"))]
            custom_restrictinfo: std::ptr::null_mut(),
        };
        pg_sys::add_path(header.parent, memory.place(custom).cast());
    }
}

pub(super) fn is_true(constant: Expr<'_>) -> bool {
    constant.read_constant(|value| value.boolean()) == Some(true)
}

/// Conditions that do not depend on the row put a gate above each child, and take the row's place out of the scan's
/// columns. The node has the same gate above itself, so the child's can go.
///
/// # Safety
/// `child` is a plan that nothing else refers to.
unsafe fn ungated(child: *mut pg_sys::Plan) -> *mut pg_sys::Plan {
    // SAFETY: the caller's promise. A gate's columns are over the same row as its scan's.
    unsafe {
        let scan = (*child).lefttree;
        if (*child).type_ != NodeTag::T_Result || scan.is_null() {
            return child;
        }
        (*scan).targetlist = (*child).targetlist;
        scan
    }
}

/// Takes the query out of the index scan's key, leaving NULL. The node evaluates it once, and fills the key in.
///
/// # Safety
/// `child` is the plan of a path that has a [`Path::distance`].
unsafe fn clear_query(memory: Memory<'_>, child: Option<*mut pg_sys::Plan>) -> Option<()> {
    // SAFETY: the caller's promise. The key is the scan's own copy of the distance.
    unsafe {
        let scan = nodes::cast::<pg_sys::IndexScan>(child?.cast(), NodeTag::T_IndexScan)?;
        let key = *Expr::all_in(memory, (*scan).indexorderby).first()?;
        let [indexed, query] = key.operands()[..] else { return None };
        let key = nodes::cast::<pg_sys::OpExpr>(key.raw(), NodeTag::T_OpExpr)?;
        (*key).args = nodes::list(memory, [indexed.raw(), Expr::null(memory, query.of().oid()).raw()]);
        Some(())
    }
}

/// The node's expressions are LIMIT, OFFSET, the distance from NULL to the query, the two sieves, and then the scan's
/// conditions. Its private list is the search's text, and whether it has an ordered child and a fed one.
pub(super) unsafe extern "C-unwind" fn plan(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    path: *mut pg_sys::CustomPath,
    targetlist: *mut List,
    clauses: *mut List,
    children: *mut List,
) -> *mut pg_sys::Plan {
    // SAFETY: the server is calling, with the path that `offer` made and the plans of its children.
    unsafe {
        guard(|| {
            let memory = Memory::current();
            // The node evaluates these once more, so it takes only those that are sure to give the same value.
            let repeatable = |count| {
                let count =
                    Expr::new(memory, count).filter(|count| !count.is_volatile() && !count.has_subquery());
                count.map_or_else(|| Expr::null(memory, pg_sys::INT8OID), Expr::copy)
            };
            let children: Vec<_> = nodes::items(children).into_iter().map(|child| ungated(child)).collect();
            let [text, has_ordered, has_fed, distance, lasting, passing] =
                Expr::all_in(memory, (*path).custom_private)[..]
            else {
                error::internal("a search has lost part of its path")
            };
            if is_true(has_ordered) {
                clear_query(memory, children.first().copied())
                    .unwrap_or_else(|| error::internal("a search has no index scan"));
            }
            let [limit, offset] = crate::pg::planner::Planner::new(root).counts().map(repeatable);
            let own = [limit, offset, distance.copy(), lasting.copy(), passing.copy()];
            let plan = pg_sys::Plan { type_: NodeTag::T_CustomScan, targetlist, ..Default::default() };
            let node = pg_sys::CustomScan {
                scan: pg_sys::Scan { plan, scanrelid: (*rel).relid },
                flags: (*path).flags,
                custom_plans: nodes::list(memory, children),
                custom_exprs: pg_sys::list_concat(
                    nodes::list(memory, own.map(Expr::raw)),
                    pg_sys::extract_actual_clauses(clauses, false),
                ),
                custom_private: nodes::list(memory, [text, has_ordered, has_fed].map(Expr::raw)),
                methods: &super::methods().plan,
                ..Default::default()
            };
            memory.place(node).cast()
        })
    }
}
