//! Matching the order that a query asks for to an index that has no operators, so that the planner cannot.

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::Index;
use crate::pg::expr::Expr;
use crate::pg::function::Function;
use crate::pg::nodes;

const FLOAT_ORDER: Oid = Oid::from_u32(1970);

/// The query wants rows by `indexed <operator> query`, the least first. The operands may be the other way round.
#[derive(Clone, Copy)]
pub struct Order<'m> {
    pub(in crate::pg) key: *mut pg_sys::PathKey,
    pub(in crate::pg) distance: Expr<'m>,
    pub indexed: Expr<'m>,
    pub(in crate::pg) query: Expr<'m>,
    pub function: Function,
}

impl<'m> Index<'m> {
    /// What each column holds, over the scan's row.
    pub fn keys(self) -> Vec<Expr<'m>> {
        // SAFETY: the list has an entry for each column, in the planner's memory.
        unsafe {
            let entries = nodes::items::<pg_sys::TargetEntry>((*self.info).indextlist).into_iter();
            entries.filter_map(|entry| Expr::new(self.relation.memory(), (*entry).expr.cast())).collect()
        }
    }

    /// Whether its access method is one of PostgreSQL's own.
    pub fn is_built_in(self) -> bool {
        // SAFETY: the index is live.
        unsafe { (*self.info).relam }.to_u32() < pg_sys::FirstNormalObjectId
    }

    pub fn is_btree(self) -> bool {
        // SAFETY: the index is live.
        (unsafe { (*self.info).relam }) == pg_sys::BTREE_AM_OID
    }

    pub fn is_gist(self) -> bool {
        // SAFETY: the index is live.
        (unsafe { (*self.info).relam }) == pg_sys::GIST_AM_OID
    }

    /// The name of its first column's operator family.
    pub fn first_family(self) -> String {
        // SAFETY: an index has a first column.
        crate::pg::index::family_name(unsafe { *(*self.info).opfamily })
    }

    /// The query's first sort key, if that is the only one which is an operator on the first column.
    pub fn order(self) -> Option<Order<'m>> {
        // SAFETY: the list holds the query's sort keys.
        let keys = unsafe { nodes::items::<pg_sys::PathKey>(self.relation.planner.info().query_pathkeys) };
        let mut orders = keys.into_iter().map(|key| self.order_by(key));
        orders.next()?.filter(|_| orders.all(|later| later.is_none()))
    }

    fn order_by(self, key: *mut pg_sys::PathKey) -> Option<Order<'m>> {
        let (relation, column) = (self.relation, *self.keys().first()?);
        // SAFETY: the key and its class are live, and the member that is found is NULL or one of that class.
        let distance = unsafe {
            let pg_sys::PathKey { pk_eclass, pk_opfamily, pk_nulls_first, .. } = *key;
            #[cfg(feature = "pg18")]
            let ascends = (*key).pk_cmptype == pg_sys::CompareType::COMPARE_LT;
            #[cfg(not(feature = "pg18"))]
            let ascends = (*key).pk_strategy == pg_sys::BTLessStrategyNumber as i32;
            if !ascends || pk_nulls_first || pk_opfamily != FLOAT_ORDER || (*pk_eclass).ec_has_volatile {
                return None;
            }
            let (root, columns) = (relation.planner.root, pg_sys::pull_var_clause(column.raw(), 0));
            let member =
                pg_sys::find_computable_ec_member(root, pk_eclass, columns, (*relation.rel).relids, false);
            Expr::new(relation.memory(), member.as_ref()?.em_expr.cast())?
        };
        // SAFETY: a lookup by number, which may find nothing.
        let function = Function(unsafe { pg_sys::get_opcode(distance.operator()?) });
        let [left, right] = distance.operands()[..] else { return None };
        let (indexed, query) = if self.starts_with(left) { (left, right) } else { (right, left) };
        (self.starts_with(indexed)
            && !query.needs_row()
            && !query.returns_set()
            && distance.of().oid() == pg_sys::FLOAT8OID)
            .then_some(Order { key, distance, indexed, query, function })
    }

    /// A condition, rewritten to be over this index's columns after the first, if it needs some and nothing else.
    pub fn over_own_columns(self, condition: Expr<'m>) -> Option<Expr<'m>> {
        let (keys, mut is_used) = (self.keys(), false);
        let rewritten = condition.rewrite(|node| {
            let number = keys.iter().skip(1).position(|key| key.equals(node))? as i16 + 2;
            is_used = true;
            // SAFETY: the node is live, and the new one lies in the planner's memory.
            unsafe {
                let (of, modifier) = (node.of().oid(), pg_sys::exprTypmod(node.raw()));
                let column = pg_sys::makeVar(pg_sys::INDEX_VAR, number, of, modifier, node.collation(), 0);
                Expr::new(node.memory(), column.cast())
            }
        });
        let is_foreign = |node: Expr<'m>| {
            // SAFETY: the node is live.
            node.var().is_some_and(|var| var.varno != pg_sys::INDEX_VAR)
                || unsafe { pgrx::is_a(node.raw(), NodeTag::T_PlaceHolderVar) }
        };
        (is_used && !rewritten.contains(is_foreign) && !rewritten.is_volatile()).then_some(rewritten)
    }
}

impl Expr<'_> {
    fn needs_row(self) -> bool {
        // SAFETY: the node is live.
        unsafe { pg_sys::contain_var_clause(self.raw()) }
    }

    pub(super) fn returns_set(self) -> bool {
        // SAFETY: the node is live.
        unsafe { pg_sys::expression_returns_set(self.raw()) }
    }

    /// Whether it passes a column to anything that could raise an error about its value, or otherwise reveal it.
    pub fn may_leak(self) -> bool {
        // SAFETY: the node is live.
        unsafe { pg_sys::contain_leaked_vars(self.raw()) }
    }

    /// Whether this is a column or a constant, perhaps under another name for its type or collation.
    pub fn is_plain(self) -> bool {
        let plain = [NodeTag::T_Var, NodeTag::T_Const, NodeTag::T_RelabelType];
        // SAFETY: the node is live.
        !self.contains(|node| !plain.contains(unsafe { &(*node.raw()).type_ }))
    }

    /// Whether this is a subquery that is run for each row, or hashed.
    pub fn is_subplan(self) -> bool {
        // SAFETY: the node is live.
        self.is_alternative_subplan() || unsafe { pgrx::is_a(self.raw(), NodeTag::T_SubPlan) }
    }

    /// A text that is the same only for the same expression.
    pub fn fingerprint(self) -> String {
        // SAFETY: the node is live, and the server gives a C string.
        unsafe { crate::pg::string(pg_sys::nodeToString(self.raw().cast())) }
    }
}
