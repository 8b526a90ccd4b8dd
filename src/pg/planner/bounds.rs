//! What a query's conditions say of an integer column.

use pgrx::pg_sys::{self, Oid};

use super::Planner;
use crate::pg::expr::Expr;

const INTEGERS: Oid = pg_sys::INTEGER_BTREE_FAM_OID;

impl<'m> Planner<'m> {
    /// Conditions on `least` and `greatest` that follow from those of WHERE on a `bigint` that lies between them.
    pub fn implied_bounds(self, value: Expr<'m>, least: Expr<'m>, greatest: Expr<'m>) -> Vec<Expr<'m>> {
        // SAFETY: a query's FROM is NULL or live, and so is its condition.
        let condition =
            unsafe { self.query().jointree.as_ref().and_then(|from| Expr::new(self.memory, from.quals)) };
        let (mut pending, mut implied) = (Vec::from_iter(condition), Vec::new());
        while let Some(condition) = pending.pop() {
            if let parts @ [_, _, ..] = &condition.conjuncts()[..] {
                pending.extend(parts);
            } else if let Some((strategy, limit)) = comparison(condition, value) {
                if strategy >= pg_sys::BTEqualStrategyNumber {
                    implied.extend(compare(greatest, pg_sys::BTGreaterEqualStrategyNumber, limit));
                }
                if strategy <= pg_sys::BTEqualStrategyNumber {
                    implied.extend(compare(least, pg_sys::BTLessEqualStrategyNumber, limit));
                }
            }
        }
        implied
    }
}

/// How a condition compares `value` with something that is the same for every row, as a B-tree's strategy.
fn comparison<'m>(condition: Expr<'m>, value: Expr<'m>) -> Option<(u32, Expr<'m>)> {
    let operator = condition.operator()?;
    // SAFETY: lookups by number, which may find nothing.
    let (strategy, limit) = unsafe {
        let (operator, limit) = match condition.operands()[..] {
            [left, right] if left.equals(value) => (operator, right),
            [left, right] if right.equals(value) => (pg_sys::get_commutator(operator), left),
            _ => return None,
        };
        (pg_sys::get_op_opfamily_strategy(operator, INTEGERS) as u32, limit)
    };
    let varies =
        limit.contains(|node| node.as_column().is_some()) || limit.has_subquery() || limit.is_volatile();
    (strategy != 0 && !varies).then_some((strategy, limit))
}

fn compare<'m>(left: Expr<'m>, strategy: u32, right: Expr<'m>) -> Option<Expr<'m>> {
    // SAFETY: a lookup by number, which may find nothing.
    let operator =
        unsafe { pg_sys::get_opfamily_member(INTEGERS, left.of().oid(), right.of().oid(), strategy as i16) };
    (operator != Oid::INVALID).then(|| left.copy().compare(operator, right.copy(), Oid::INVALID))
}
