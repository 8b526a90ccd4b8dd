//! Conditions that an index can answer, and that every row which passes a check meets.

use pgrx::pg_sys::{self, IndexOptInfo, Node, NodeTag, Oid};

use super::Scan;
use crate::model::check_spec::{CheckSpec, Fact};
use crate::model::keyword::Keyword;
use crate::pg::heap::Table;
use crate::pg::{self, nodes};
use crate::protect::binding::Binding;
use crate::protect::{GROUP_KEYS, SHARING_KEYS};

const ARRAY_OVERLAP: u32 = 2750;

pub struct Condition {
    pub index: *mut IndexOptInfo,
    pub clause: *mut Node,
}

pub unsafe fn on_fact(scan: Scan, check: &Binding, fact: Fact) -> Option<Condition> {
    let operand = check.fact(fact)?;
    let spec = CheckSpec::new(check.spec.operation, check.spec.facts(), []).to_string();
    let candidates = |element| unsafe { array_from("candidates", [&spec, fact.word()], element) };
    unsafe {
        match fact {
            Fact::AccessGroups => overlaps(scan, GROUP_KEYS, operand, candidates),
            Fact::AccessControl => overlaps(scan, SHARING_KEYS, operand, candidates),
            _ => is_any(scan, operand, candidates),
        }
    }
}

/// For a table that follows another: a reference is among the keys of the parent rows that the reader sees.
pub unsafe fn on_reference(scan: Scan, check: &Binding) -> Option<Condition> {
    unsafe {
        // The keys are read as the current role, which the policy does too unless it is reached through a view.
        if (*scan.root).qual_security_level == 0 || (*scan.rel).userid != Oid::INVALID {
            return None;
        }
        let (parent, key) = Binding::stored(&Table::open(scan.table))?.parent?;
        let (name, key_name) =
            (pg::qualified_name(parent), pg::string(pg_sys::get_attname(parent, key, false)));
        let (mut declared, mut modifier, mut collation) = (Oid::INVALID, 0, Oid::INVALID);
        pg_sys::get_atttypetypmodcoll(parent, key, &mut declared, &mut modifier, &mut collation);
        // The policy would then take keys for equal that the index does not.
        if collation != Oid::INVALID && !pg_sys::get_collation_isdeterministic(collation) {
            return None;
        }
        let key_type = indexed_type(pg_sys::getBaseType(declared));
        let keys = |element| {
            // A plan names them as text, so it must go if they are renamed.
            let plan = &mut *(*scan.root).glob;
            plan.relationOids = pg_sys::lappend_oid(plan.relationOids, parent);
            array_from("parent_keys", [&name, &key_name], element)
        };
        let mut references = check
            .arguments
            .iter()
            .filter(|reference| indexed_type(nodes::base_type(**reference)) == key_type);
        references.find_map(|reference| is_any(scan, *reference, keys))
    }
}

/// A call of `cc.<function>(text, text, NULL::element[])`.
unsafe fn array_from(function: &str, arguments: [&str; 2], element: Oid) -> *mut Node {
    unsafe {
        let array = pg_sys::get_array_type(element);
        let function =
            nodes::private_function(function, &[pg_sys::TEXTOID, pg_sys::TEXTOID, pg_sys::ANYARRAYOID]);
        let witness = pg_sys::makeNullConst(array, -1, Oid::INVALID).cast();
        nodes::call(function, array, arguments.map(nodes::text_constant).into_iter().chain([witness]))
    }
}

fn indexed_type(of: Oid) -> Oid {
    if of == pg_sys::VARCHAROID { pg_sys::TEXTOID } else { of }
}

fn whole_indexes(scan: Scan) -> impl Iterator<Item = *mut IndexOptInfo> {
    scan.indexes().into_iter().filter(|index| unsafe { (**index).indpred.is_null() || (**index).predOK })
}

/// `operand = ANY (values)`, for a btree that starts with the operand.
unsafe fn is_any(scan: Scan, operand: *mut Node, values: impl FnOnce(Oid) -> *mut Node) -> Option<Condition> {
    unsafe {
        let element = indexed_type(nodes::base_type(operand));
        let index = whole_indexes(scan).find(|index| {
            (**index).relam == pg_sys::BTREE_AM_OID
                && *(**index).opcintype == element
                && pg_sys::match_index_to_operand(operand, 0, *index)
        })?;
        let equals = pg_sys::get_opfamily_member(
            *(*index).opfamily,
            element,
            element,
            pg_sys::BTEqualStrategyNumber as i16,
        );
        let any = pg_sys::ScalarArrayOpExpr {
            xpr: pg_sys::Expr { type_: NodeTag::T_ScalarArrayOpExpr },
            opno: equals,
            opfuncid: pg_sys::get_opcode(equals),
            useOr: true,
            inputcollid: *(*index).indexcollations,
            args: nodes::list([operand, values(element)]),
            location: -1,
            ..Default::default()
        };
        Some(Condition { index, clause: nodes::palloc(any).cast() })
    }
}

/// `keys(operand) && values`, for an index that starts with that call of the function `keys`.
unsafe fn overlaps(
    scan: Scan,
    keys: &'static str,
    operand: *mut Node,
    values: impl FnOnce(Oid) -> *mut Node,
) -> Option<Condition> {
    let (operator, none) = (Oid::from(ARRAY_OVERLAP), Oid::INVALID);
    unsafe {
        let (index, call) = whole_indexes(scan).find_map(|index| {
            let call = nodes::call_of(*nodes::items((*index).indexprs).first()?, keys)?;
            let fits = *(*index).indexkeys == 0
                && pg_sys::equal(*nodes::items((*call).args).first()?, operand.cast())
                && pg_sys::op_in_opfamily(operator, *(*index).opfamily);
            fits.then_some((index, call))
        })?;
        let (values, collation) = (values(pg_sys::TEXTOID).cast(), *(*index).indexcollations);
        let clause =
            pg_sys::make_opclause(operator, pg_sys::BOOLOID, false, call.cast(), values, none, collation);
        Some(Condition { index, clause: clause.cast() })
    }
}
