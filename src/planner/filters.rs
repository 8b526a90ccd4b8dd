//! Keeps the indexes of a query's own conditions usable under row security.
//!
//! PostgreSQL gives an index only conditions that are leakproof, which `->>`, `@>`, `LIKE` and `@@` are not. Here the
//! index only finds candidates, and each meets the policies before the condition or its expression runs on it.
//! Nothing else changes for the condition, so the planner still shows it no statistics.

use std::cell::LazyCell;

use pgrx::pg_sys::Oid;

use super::full_text;
use super::scan::Scan;
use crate::pg::expr::Expr;
use crate::pg::function::Function;
use crate::pg::heap::Table;
use crate::pg::planner::{Index, Planner, StandIn};
use crate::pg::{extension, role, transaction};

/// An index compares the query's value with the keys of hidden rows. For the operators with these C functions, no
/// key can make that fail or send a message. It is not so for all: a comparison of rows fails at a column of the wrong
/// type only if those before it are equal, and `ltree`'s index runs a pattern whose depth depends on the key.
const QUIET_IN_AN_INDEX: [&[&str]; 9] = [
    &["jsonb_contains", "jsonb_contained", "jsonb_exists", "jsonb_exists_any", "jsonb_exists_all"],
    &["jsonb_path_exists_opr", "jsonb_path_match_opr"],
    &["jsonb_eq", "jsonb_lt", "jsonb_le", "jsonb_gt", "jsonb_ge"],
    &["numeric_eq", "numeric_lt", "numeric_le", "numeric_gt", "numeric_ge"],
    &["enum_eq", "enum_lt", "enum_le", "enum_gt", "enum_ge", "citext_eq"],
    &["arraycontains", "arraycontained", "arrayoverlap"],
    &["textlike", "texticlike"],
    &["similarity_op", "word_similarity_op", "word_similarity_commutator_op"],
    &["strict_word_similarity_op", "strict_word_similarity_commutator_op"],
];

/// The same, but an index refuses some of their operands: an array with a NULL, or a pattern that is not valid. GIN does
/// so as its scan starts. GiST does at the first key that it reaches, and so tells whether there is one.
const QUIET_ONCE_STARTED: [&str; 5] =
    ["_int_contains", "_int_contained", "_int_overlap", "textregexeq", "texticregexeq"];

/// Offers index paths for `cc_match` under any policy and, under ours, for `@@` and for the filters of some roles.
/// Returns whether there was any such condition.
pub fn add_paths<'m>(scan: Scan<'m>, is_checked: bool) -> bool {
    let relation = scan.0;
    if !scan.has_policies() {
        return false;
    }
    let mut waiting = [relation.restrictions(), relation.join_restrictions()].concat();
    waiting.retain(|restriction| restriction.waits_for_policies());
    if waiting.is_empty() {
        return false;
    }
    let mut indexes = relation.indexes();
    // Of another extension's access method nothing is known.
    indexes.retain(|index| index.is_built_in() || full_text::answers(*index));
    let has_full_text = indexes.iter().copied().any(full_text::answers);
    let is_allowed = LazyCell::new(|| scan.is_protected() && role_has_filters_in(relation.planner()));
    let is_filter = |part: Expr<'m>| is_indexed(relation.planner(), part, &indexes) && *is_allowed;
    let stand_ins = waiting.into_iter().filter_map(|restriction| {
        let clause = has_full_text.then(|| full_text::stand_in(restriction, is_checked)).flatten();
        let own = || Some(restriction.clause()).filter(|own| own.parts().into_iter().any(is_filter));
        Some(StandIn { restriction, clause: clause.or_else(own)? })
    });
    let stand_ins: Vec<_> = stand_ins.collect();
    if !stand_ins.is_empty() {
        let is_promoted = |part| (has_full_text && full_text::is_match(part)) || is_filter(part);
        relation.offer_promoted_paths(
            &scan.first_checks(),
            &indexes,
            &stand_ins,
            is_promoted,
            may_be_refused,
        );
    }
    !stand_ins.is_empty()
}

/// Whether a condition is on a column of an index, which can search for it with no sign of what it meets.
fn is_indexed<'m>(planner: Planner<'m>, part: Expr<'m>, indexes: &[Index<'m>]) -> bool {
    let is_key = |operand: Expr<'m>| indexes.iter().any(|index| index.column_of(operand).is_some());
    let is_quiet = |function: Function| {
        let is_listed = |symbol: String| QUIET_IN_AN_INDEX.iter().any(|symbols| symbols.contains(&&*symbol));
        function.is_leakproof() || function.symbol().is_some_and(is_listed)
    };
    let is_in_gist =
        |operand: Expr<'m>| indexes.iter().any(|index| index.is_gist() && index.column_of(operand).is_some());
    let is_quiet_here = |operands: &[Expr<'m>]| {
        may_be_refused(part)
            && (!operands.iter().copied().any(is_in_gist) || has_valid_constant(planner, part))
    };
    is_key(part.tested().unwrap_or(part))
        || part.application().is_some_and(|(function, operands)| {
            operands.iter().copied().any(is_key) && (is_quiet(function) || is_quiet_here(&operands))
        })
}

/// Whether the operator accepts its constant operand, as it shows when that is on both sides.
fn has_valid_constant<'m>(planner: Planner<'m>, part: Expr<'m>) -> bool {
    let tried = || {
        let constant = part.operands().into_iter().find(|operand| operand.is_constant())?;
        let trial = constant.compare(part.operator()?, constant, part.input_collation()?);
        transaction::attempt_quietly(|| planner.simplify(trial).is_constant())
    };
    tried() == Some(true)
}

fn may_be_refused(part: Expr<'_>) -> bool {
    let symbol = part.application().and_then(|(function, _)| function.symbol());
    symbol.is_some_and(|symbol| QUIET_ONCE_STARTED.contains(&&*symbol))
}

/// The time of such a search tells how many hidden rows match. A service could read them anyway, as another user.
pub fn role_has_filters() -> bool {
    is_service() || grants().is_some_and(role::may_reference)
}

/// The server plans again for each role, and now does when the answer may have changed.
pub fn role_has_filters_in(planner: Planner<'_>) -> bool {
    planner.depend_on_roles();
    is_service() || grants().inspect(|grants| planner.depend_on(*grants)).is_some_and(role::may_reference)
}

fn is_service() -> bool {
    role::is_member(role::current(), c"cc_service")
}

/// The table on which the choice is kept as a privilege. A catalog that awaits its update may lack it.
fn grants() -> Option<Oid> {
    extension::is_current().then(|| Table::private(c"indexed_filters").oid())
}
