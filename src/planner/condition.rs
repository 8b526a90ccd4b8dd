//! Conditions that an index can answer, and that every row which passes a check meets.

use pgrx::pg_sys::{self, ANYARRAYOID, Oid, REGCLASSOID, REGROLEOID, TEXTOID};

use super::scan::Scan;
use crate::model::check_spec::{CheckSpec, Fact};
use crate::model::keyword::Keyword;
use crate::pg::expr::Expr;
use crate::pg::function::Function;
use crate::pg::heap::Table;
use crate::pg::planner::Index;
use crate::pg::value::Type;
use crate::pg::{system, transaction};
use crate::protect::binding::Binding;
use crate::protect::{GROUP_KEYS, SHARING_KEYS};

const ARRAY_OVERLAP: Oid = Oid::from_u32(2750);

pub struct Condition<'m> {
    pub index: Index<'m>,
    pub clause: Expr<'m>,
}

pub fn on_fact<'m>(scan: Scan<'m>, check: &Binding<'m>, fact: Fact) -> Option<Condition<'m>> {
    let (memory, operand) = (scan.0.memory(), check.fact(fact)?);
    let spec = CheckSpec::new(check.spec.operation, check.spec.facts(), []).to_string();
    let candidates = |element: Type| {
        let function = Function::private("candidates", &[TEXTOID, TEXTOID, ANYARRAYOID])?;
        let arguments = [
            Expr::text(memory, &spec),
            Expr::text(memory, fact.word()),
            Expr::null(memory, element.array()?),
        ];
        Some(Expr::call(memory, function, &arguments))
    };
    match fact {
        Fact::AccessGroups => overlaps(scan, GROUP_KEYS, operand, candidates),
        Fact::AccessControl => overlaps(scan, SHARING_KEYS, operand, candidates),
        // Facts are equal only if their bytes are, and so under every collation.
        _ => is_any(scan, operand, |_| true, candidates),
    }
}

/// For a table that follows another: a reference is among the keys of the parent rows that the reader sees.
pub fn on_reference<'m>(scan: Scan<'m>, check: &Binding<'m>) -> Option<Condition<'m>> {
    let (relation, memory) = (scan.0, scan.0.memory());
    // Reading all of the parent would lock all of it, where another index could have kept the scan to a few rows.
    let would_lock_more =
        transaction::is_serializable() && relation.paths().iter().any(|path| !path.is_sequential());
    if !scan.has_policies() || would_lock_more {
        return None;
    }
    let parent = Binding::stored(memory, &Table::open(relation.table()))?.parent?;
    let keys = |element: Type| {
        let function = Function::private("parent_keys_of", &[REGCLASSOID, REGROLEOID, ANYARRAYOID])?;
        let (follower, reader) =
            (Expr::regclass(memory, relation.table()), Expr::regrole(memory, relation.role()));
        Some(Expr::call(memory, function, &[follower, reader, Expr::null(memory, element.array()?)]))
    };
    check.arguments.iter().enumerate().find_map(|(position, reference)| {
        // The index must find all that the policy takes for equal.
        let compared = parent.collation(position)?;
        let finds_all =
            |index: Index<'_>| system::is_deterministic(compared) || index.collation() == compared;
        (indexed_type(*reference) == indexed_type(parent.key_column))
            .then(|| is_any(scan, *reference, finds_all, keys))?
    })
}

fn indexed_type(operand: Expr<'_>) -> Type {
    Type::of(match operand.of().base() {
        pg_sys::VARCHAROID => TEXTOID,
        base => base,
    })
}

fn whole_indexes<'m>(scan: Scan<'m>) -> impl Iterator<Item = Index<'m>> {
    scan.0.indexes().into_iter().filter(|index| index.is_whole())
}

/// `operand = ANY (values)`, for a B-tree that starts with the operand.
fn is_any<'m>(
    scan: Scan<'m>,
    operand: Expr<'m>,
    suits: impl Fn(Index<'m>) -> bool,
    values: impl FnOnce(Type) -> Option<Expr<'m>>,
) -> Option<Condition<'m>> {
    let element = indexed_type(operand);
    let index = whole_indexes(scan)
        .find(|index| index.starts_with(operand) && index.is_btree_of(element) && suits(*index))?;
    Some(Condition {
        index,
        clause: operand.compare_any(element.equality(), values(element)?, index.collation()),
    })
}

/// `keys(operand) && values`, for an index that starts with that call of the function `keys`.
fn overlaps<'m>(
    scan: Scan<'m>,
    keys: &'static str,
    operand: Expr<'m>,
    values: impl FnOnce(Type) -> Option<Expr<'m>>,
) -> Option<Condition<'m>> {
    let (index, call) = whole_indexes(scan).find_map(|index| {
        let call = index.first_expression().filter(|call| call.calls(keys))?;
        (call.operands().first()?.equals(operand) && index.answers(0, ARRAY_OVERLAP)).then_some((index, call))
    })?;
    Some(Condition {
        index,
        clause: call.compare(ARRAY_OVERLAP, values(Type::of(TEXTOID))?, index.collation()),
    })
}
