//! What share of a table the current reader sees, from checking a sample of its rows.

use std::ptr::null_mut;
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};

use crate::catalog::reader::Reader;
use crate::identity;
use crate::model::check_spec::{CheckSpec, Flag, Operation};
use crate::pg::expr::{self, Evaluator};
use crate::pg::heap::Table;
use crate::pg::{datum, role, snapshot, system};
use crate::protect::binding::Binding;
use crate::protect::check::Check;

pub const UNKNOWN: f64 = 0.5;

const SAMPLE_ROWS: u32 = 128;

/// The share of rows that pass those of the table's facts that `spec` names.
///
/// The sample holds hidden rows, so it meets the expressions of the table's own binding and never the query's.
pub fn share(table: Oid, spec: CheckSpec) -> f64 {
    let Some(reader) = identity::reader().filter(|_| spec.operation != Operation::Insert) else {
        return UNKNOWN;
    };
    let table = Table::open(table);
    if spec.has(Flag::Follows) {
        // Only an owner's own change to the policies could make tables follow one another in a circle.
        unsafe { pg_sys::check_stack_depth() };
        let parent = Binding::stored(&table).and_then(|binding| binding.parent);
        return parent.map_or(UNKNOWN, |(parent, _)| share(parent, Binding::of(&Table::open(parent)).spec));
    }
    let size = table.class().relpages as u32 ^ table.class().reltuples.to_bits();
    reader
        .shares
        .get(&(table.oid(), spec, size), || datum::in_scratch_memory(|| sample(&table, spec, reader.clone())))
}

fn sample(table: &Table, asked: CheckSpec, reader: Rc<Reader>) -> f64 {
    let class = table.class();
    let pages = if class.relkind as u8 == pg_sys::RELKIND_RELATION { table.pages() } else { 0 };
    if pages == 0 || class.relam != pg_sys::HEAP_TABLE_AM_OID || !may_select(table) {
        return UNKNOWN;
    }
    let binding = Binding::of(table);
    let spec = binding.spec.asked(asked).limited_to(|fact| asked.binds(fact));
    let facts = binding.facts().filter(|(fact, _)| spec.binds(*fact));
    let facts: Vec<_> = facts.map(|(_, node)| unsafe { expr::expand_generated(table, node, true) }).collect();
    let mut check =
        Check::new(spec, &facts.iter().map(|node| unsafe { pg_sys::exprType(*node) }).collect::<Vec<_>>());
    check.ask_as(|| Some(reader));
    let rows_per_page =
        if class.relpages > 0 { (class.reltuples / class.relpages as f32).clamp(1.0, 290.0) } else { 4.0 };
    let (mut found, mut visible) = (0.0, 0.0);
    unsafe {
        let (evaluator, slot) = (Evaluator::new(facts), pg_sys::table_slot_create(table.raw(), null_mut()));
        for number in 0..SAMPLE_ROWS {
            // Steps of two irrational sizes spread evenly, and cannot fall in with a period of the data.
            let spread = |step: f64, range: f64| ((f64::from(number) * step).fract() * range) as u32;
            let (page, line) = (
                spread(0.754_877_666_246_693, pages.into()),
                spread(0.569_840_290_998_053, rows_per_page.into()),
            );
            let mut place = pg_sys::ItemPointerData::default();
            pgrx::itemptr::item_pointer_set_all(&mut place, page, line as u16 + 1);
            if pg_sys::table_tuple_fetch_row_version(table.raw(), &mut place, snapshot::active(), slot) {
                found += 1.0;
                visible += f64::from(check.allows(&evaluator.evaluate(slot)));
            }
        }
        pg_sys::ExecDropSingleTupleTableSlot(slot);
    }
    if found == 0.0 { UNKNOWN } else { f64::max(visible, 0.25) / found }
}

/// Planning comes before the check of privileges. A partition is read with those on its parent.
fn may_select(table: &Table) -> bool {
    let select = pg_sys::ACL_SELECT as pg_sys::AclMode;
    let granted = |table| unsafe {
        pg_sys::pg_class_aclcheck(table, role::current(), select) == pg_sys::AclResult::ACLCHECK_OK
    };
    granted(table.oid()) || system::with_ancestors(table.oid()).into_iter().any(granted)
}
