//! Index paths for readers who see little: `column = ANY (cc.candidates(...))`.
//!
//! The check implies each such condition and stays in the plan as a filter, so the condition never needs rechecking.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, IndexOptInfo, Node, NodeTag, Oid, Path, RestrictInfo};

use super::{Scan, estimate};
use crate::model::keyword::Keyword;
use crate::model::shape::{Fact, Flag, Need, Shape};
use crate::pg::nodes;
use crate::protect::binding::Binding;
use crate::protect::{GROUP_KEYS, SHARING_KEYS};

/// Above this share, listing the candidates costs more than the index saves.
pub const WIDEST: f64 = 0.25;

const ARRAY_OVERLAP: u32 = 2750;

/// One way to narrow: every readable row is found through at least one of `arms`.
struct Route {
    arms: Vec<Fact>,
    /// The facts whose share of the rows it reads.
    covers: &'static [Fact],
}

fn routes(shape: Shape) -> Vec<Route> {
    let route = |covers: &'static [Fact], arms: &[Fact]| Route {
        arms: arms.iter().copied().filter(|fact| shape.binds(*fact)).collect(),
        covers,
    };
    let resource = &[Fact::Document, Fact::Collection];
    let sharing = &[Fact::AccessControl, Fact::Owner];
    let mut routes = vec![
        route(resource, if shape.has(Flag::RequireRegistered) { &[Fact::Document] } else { resource }),
        route(&[Fact::Tenant], &[Fact::Tenant]),
    ];
    // An admin's rows are found through the keys of access_control, and not through an owner.
    if shape.binds(Fact::AccessControl) {
        routes.push(route(sharing, sharing));
    }
    match shape.need {
        Need::Read | Need::Update | Need::Delete => routes.extend([
            route(&[Fact::Compartment, Fact::Sensitivity], &[Fact::Compartment]),
            route(&[Fact::AccessGroups], &[Fact::AccessGroups]),
        ]),
        Need::List => {}
        Need::Insert | Need::Updated | Need::Purge => routes.clear(),
    }
    routes.retain(|route| !route.arms.is_empty());
    routes
}

/// Offers a path for each route that has its indexes. Returns a spare copy of the cheapest, however wide the reader.
pub unsafe fn add_paths(scan: Scan, check: &Binding) -> Option<*mut Path> {
    let mut cheapest: Option<*mut Path> = None;
    unsafe {
        if !(*scan.rel).lateral_relids.is_null() {
            return None;
        }
        for route in routes(check.shape) {
            let conditions: Option<Vec<_>> =
                route.arms.iter().map(|fact| condition(scan, check, *fact)).collect();
            let Some(conditions) = conditions else { continue };
            let share = estimate::share(
                scan.table,
                check.shape.limited_to(|fact| fact == Fact::Tenant || route.covers.contains(&fact)),
            );
            let each = share / conditions.len() as f64;
            let arms: Vec<_> = conditions
                .into_iter()
                .map(|(index, condition)| index_path(scan, index, condition, each))
                .collect();
            let bitmap: *mut Path = match arms[..] {
                [arm] => arm.cast(),
                _ => pg_sys::create_bitmap_or_path(scan.root, scan.rel, nodes::list(arms.iter().copied()))
                    .cast(),
            };
            let heap_path = || {
                pg_sys::create_bitmap_heap_path(scan.root, scan.rel, bitmap, null_mut(), 1.0, 0)
                    .cast::<Path>()
            };
            let spare = heap_path();
            if cheapest.is_none_or(|cheapest| (*spare).total_cost < (*cheapest).total_cost) {
                cheapest = Some(spare);
            }
            if share <= WIDEST {
                pg_sys::add_path(scan.rel, heap_path());
                if let [arm] = arms[..]
                    && (*(*arm).indexinfo).amhasgettuple
                {
                    pg_sys::add_path(scan.rel, arm.cast());
                }
                if (*scan.rel).consider_parallel {
                    pg_sys::create_partial_bitmap_paths(scan.root, scan.rel, bitmap);
                }
            }
        }
    }
    cheapest
}

/// An index that starts with a fact, and the condition to give it.
unsafe fn condition(scan: Scan, check: &Binding, fact: Fact) -> Option<(*mut IndexOptInfo, *mut Node)> {
    let operand = check.fact(fact)?;
    let candidates = |element| unsafe {
        let array = pg_sys::get_array_type(element);
        let function =
            nodes::private_function("candidates", &[pg_sys::TEXTOID, pg_sys::TEXTOID, pg_sys::ANYARRAYOID]);
        let shape = Shape::new(check.shape.need, check.shape.facts(), []).to_string();
        let witness = pg_sys::makeNullConst(array, -1, Oid::INVALID).cast();
        nodes::call(
            function,
            array,
            [nodes::text_constant(&shape), nodes::text_constant(fact.word()), witness],
        )
    };
    let mut usable =
        scan.indexes().into_iter().filter(|index| unsafe { (**index).indpred.is_null() || (**index).predOK });
    usable.find_map(|index| unsafe {
        let (family, collation) = (*(*index).opfamily, *(*index).indexcollations);
        if matches!(fact, Fact::AccessGroups | Fact::AccessControl) {
            let keys =
                *nodes::items::<Node>((*index).indexprs).first().filter(|_| *(*index).indexkeys == 0)?;
            let call =
                nodes::call_of(keys, if fact == Fact::AccessGroups { GROUP_KEYS } else { SHARING_KEYS })?;
            let fits = pg_sys::equal(*nodes::items((*call).args).first()?, operand.cast())
                && pg_sys::op_in_opfamily(ARRAY_OVERLAP.into(), family);
            return fits.then(|| {
                let (left, right) = (keys.cast(), candidates(pg_sys::TEXTOID).cast());
                (
                    index,
                    pg_sys::make_opclause(
                        ARRAY_OVERLAP.into(),
                        pg_sys::BOOLOID,
                        false,
                        left,
                        right,
                        Oid::INVALID,
                        collation,
                    )
                    .cast(),
                )
            });
        }
        let element =
            Some(nodes::base_type(operand)).filter(|of| *of != pg_sys::VARCHAROID).unwrap_or(pg_sys::TEXTOID);
        if (*index).relam != pg_sys::BTREE_AM_OID
            || *(*index).opcintype != element
            || !pg_sys::match_index_to_operand(operand, 0, index)
        {
            return None;
        }
        let equals =
            pg_sys::get_opfamily_member(family, element, element, pg_sys::BTEqualStrategyNumber as i16);
        let any = pg_sys::ScalarArrayOpExpr {
            xpr: pg_sys::Expr { type_: NodeTag::T_ScalarArrayOpExpr },
            opno: equals,
            opfuncid: pg_sys::get_opcode(equals),
            useOr: true,
            inputcollid: collation,
            args: nodes::list([operand, candidates(element)]),
            location: -1,
            ..Default::default()
        };
        Some((index, nodes::palloc(any).cast()))
    })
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
