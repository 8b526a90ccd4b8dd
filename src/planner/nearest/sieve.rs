//! The scan's conditions that a `cc_nearest` index can test on its own copy of the facts, to pass over rows early.
//!
//! They only pick the rows to fetch, each of which then meets all the conditions. They meet hidden rows and dead ones,
//! so only checks and inert conditions will do, and leakproof ones behind all the policies.

use std::cmp::Ordering;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use crate::catalog::answer_bitmap::AnswerBitmap;
use crate::catalog::reader::Sifted;
use crate::model::check_spec::Flag;
use crate::pg::expr::Expr;
use crate::pg::planner::{Index, Order};
use crate::pg::ranked_scan::{Fed, FedIndex};
use crate::planner::scan::{Scan, has_check};
use crate::protect::ALLOWS;
use crate::{codes, identity};

/// Nothing but checks, whose answers last as long as the reader does.
const LASTING: usize = 0;
/// The rest, whose answers may be others in the next scan.
const PASSING: usize = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sieves {
    /// The fingerprint of the lasting sieve, if there is one.
    lasting: Option<String>,
    has_passing: bool,
    /// Whether they hold every check.
    hide_all: bool,
    /// The share of rows that meet their other conditions.
    selectivity: f64,
}

impl Sieves {
    /// The share of rows that get through, for a reader who sees `share`.
    pub fn share(&self, share: f64) -> f64 {
        self.selectivity * if self.hide_all { share } else { 1.0 }
    }

    /// The better first.
    pub fn order(&self, other: &Self) -> Ordering {
        other.hide_all.cmp(&self.hide_all).then(self.selectivity.total_cmp(&other.selectivity))
    }
}

/// A check of nothing but columns and constants, which no value makes fail.
fn is_plain_check(node: Expr<'_>) -> bool {
    node.calls(ALLOWS) && node.operands().into_iter().all(Expr::is_plain)
}

pub fn plan<'m>(scan: Scan<'m>, index: Index<'m>, order: Order<'m>) -> (FedIndex<'m>, Sieves) {
    let memory = scan.0.memory();
    let follows = scan.has_policies() && scan.check().is_some_and(|check| check.spec.has(Flag::Follows));
    let (mut lasting, mut passing, mut others, mut hide_all) = (Vec::new(), Vec::new(), Vec::new(), true);
    let mut restrictions = scan.0.restrictions();
    restrictions.sort_by_key(|restriction| restriction.level());
    let mut holds_policies = true;
    for restriction in restrictions {
        let is_policy = restriction.level() < scan.0.users_level();
        let is_check = has_check(scan.0.planner(), restriction.clause());
        let is_lookup = follows && is_check && is_policy;
        let is_safe = |condition: Expr<'m>| {
            let rest = condition.rewrite(|node| is_plain_check(node).then(|| Expr::truth(memory, true)));
            (is_lookup && condition.is_subplan())
                || scan.0.planner().is_inert(rest)
                || (holds_policies && !rest.may_leak() && !is_policy)
        };
        match index.over_own_columns(restriction.clause()) {
            Some(condition) if is_plain_check(condition) => lasting.push(condition),
            Some(condition) if is_safe(condition) => {
                passing.push(condition);
                others.extend((!is_check).then_some(restriction));
            }
            _ => {
                hide_all &= !is_check;
                holds_policies &= !is_policy;
            }
        }
    }
    // AND would go on after a NULL.
    let in_turn = passing.iter().rev().copied().reduce(|then, first| first.and_then(then));
    let sieves = [Expr::all(memory, &lasting), in_turn.unwrap_or_else(|| Expr::truth(memory, true))];
    let facts = Sieves {
        lasting: (!lasting.is_empty()).then(|| sieves[LASTING].fingerprint()),
        has_passing: !passing.is_empty(),
        hide_all,
        selectivity: scan.0.selectivity(&others),
    };
    (FedIndex { index, order, sieves }, facts)
}

/// Both sieves, with their answers so far.
pub struct Sieve<'a> {
    fed: Fed<'a>,
    lasting: Rc<Sifted>,
    /// The same as `lasting`, if there is no passing sieve.
    pub both: Rc<Sifted>,
}

impl<'a> Sieve<'a> {
    pub fn new(fed: Fed<'a>, sieves: &Sieves, token: u64) -> Self {
        let kept = |check: &String| {
            Some(identity::reader()?.answers.sifted.get(&(token, check.clone()), Rc::default))
        };
        let lasting = sieves.lasting.as_ref().and_then(kept).unwrap_or_default();
        Self { fed, both: if sieves.has_passing { Rc::default() } else { lasting.clone() }, lasting }
    }
}

impl codes::Sieve for Sieve<'_> {
    #[inline(always)]
    fn known(&self) -> &AnswerBitmap {
        &self.both.by_number
    }

    fn decide(&mut self, number: u32, facts: &[u8]) -> bool {
        let allowed =
            self.lasting.by_number.get(number.into()).unwrap_or_else(|| self.fed.sifts(LASTING, facts));
        let passes = allowed && self.fed.sifts(PASSING, facts);
        if number != 0 {
            self.lasting.by_number.put(number.into(), allowed);
            if !Rc::ptr_eq(&self.both, &self.lasting) {
                self.both.by_number.put(number.into(), passes);
            }
        }
        passes
    }
}
