//! What share of a table the current reader sees, from checking a sample of its rows.
//!
//! The sample holds hidden rows. So it meets the expressions of the table's own binding and never the query's,
//! and nothing that they say or raise gets out.

use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::scan::Scan;
use crate::catalog::reader::Reader;
use crate::model::check_spec::{CheckSpec, Fact, Flag, Operation};
use crate::pg::call::{Returned, export};
use crate::pg::columns::Generated;
use crate::pg::expr::Expr;
use crate::pg::heap::Table;
use crate::pg::memory::Arena;
use crate::pg::planner::Request;
use crate::pg::tuple::Evaluator;
use crate::pg::{self, role, system, transaction};
use crate::protect::binding::Binding;
use crate::protect::check::Check;
use crate::{identity, settings};

export!(cc_allows_support, pg_finfo_cc_allows_support, allows_support);

pub const UNKNOWN: f64 = 0.5;

const SAMPLE_ROWS: u32 = 128;

/// As how many of a reader's tenants a row is tried.
const MOST_TENANTS: usize = 4;

/// The sample stops after this many rows on which the binding fails.
const MOST_FAILURES: usize = 8;

/// Tells the planner the selectivity of `cc.allows`.
fn allows_support(request: Request<'_>) -> Returned<'_> {
    let Request::Selectivity(request) = request else { return Returned::nothing() };
    let selectivity = || {
        let scan = Scan(request.relation().filter(|_| settings::enable_planner())?);
        (!scan.is_trivial()).then(|| scan.spec())??;
        Some(share(scan.0.table(), CheckSpec::read(&request.arguments().first()?.constant_text()?).ok()?))
    };
    let selectivity = selectivity().unwrap_or(UNKNOWN);
    request.answer(selectivity)
}

/// The share of rows that pass those of the table's facts that `spec` names. If it leaves out the tenant, each row
/// counts as one of the reader's tenants', since an index of ids also finds the rows of other tenants that use them.
pub fn share(table: Oid, spec: CheckSpec) -> f64 {
    let Some(reader) = identity::reader().filter(|_| spec.operation != Operation::Insert) else {
        return UNKNOWN;
    };
    let table = Table::open(table);
    if spec.has(Flag::Follows) {
        return parents_share(&table).unwrap_or(UNKNOWN);
    }
    let size = table.class().relpages as u32 ^ table.class().reltuples.to_bits();
    reader.shares.get(&(table.oid(), spec, size), || sample(&table, spec, &reader).unwrap_or(UNKNOWN))
}

fn parents_share(follower: &Table) -> Option<f64> {
    // Only an owner's own change to the policies could make tables follow one another in a circle.
    pg::check_stack_depth();
    let arena = Arena::default();
    let parent = Binding::stored(arena.memory(), follower)?.parent?.table;
    Some(share(parent, Binding::find(arena.memory(), &Table::open(parent))?.spec))
}

fn sample(table: &Table, asked: CheckSpec, reader: &Rc<Reader>) -> Option<f64> {
    // Planning comes before the check of privileges. A partition is read with those on its parent.
    let may_select = || {
        role::may_select(table.oid()) || system::with_ancestors(table.oid()).into_iter().any(role::may_select)
    };
    if table.sample_pages() == 0 || !may_select() {
        return None;
    }
    let arena = Arena::default();
    let binding = Binding::find(arena.memory(), table).filter(|binding| binding.parent.is_none())?;
    let spec = binding.spec.asked(asked).limited_to(|fact| asked.binds(fact) || fact == Fact::Tenant);
    let facts = |tenant: Option<&str>| -> Vec<_> {
        let facts = binding.facts().filter(|(fact, _)| spec.binds(*fact));
        facts
            .map(|(fact, node)| match tenant {
                Some(tenant) if fact == Fact::Tenant => Expr::text(arena.memory(), tenant),
                _ => table.expand_generated(node, &[Generated::Virtual]),
            })
            .collect()
    };
    if asked.binds(Fact::Tenant) || !spec.binds(Fact::Tenant) {
        return share_passing(table, spec, &facts(None), reader);
    }
    let tenants = reader.authorizers().into_iter().take(MOST_TENANTS);
    let shares = tenants.map(|own| share_passing(table, spec, &facts(Some(&own.who.tenant.name)), reader));
    shares.flatten().reduce(f64::max)
}

fn share_passing(table: &Table, spec: CheckSpec, facts: &[Expr<'_>], reader: &Rc<Reader>) -> Option<f64> {
    let mut check = Check::new(spec, &facts.iter().map(|node| node.of()).collect::<Vec<_>>());
    check.ask_as(|| Some(reader.clone()));
    let (mut places, mut found, mut visible) = (places(table), 0.0, 0.0);
    // After a failure, this goes on from the next row.
    let mut count = || {
        let evaluator = Evaluator::new(table, facts);
        table.sample(&mut places, |row| {
            found += 1.0;
            visible += f64::from(check.allows(evaluator.evaluate(row).values()));
        });
    };
    if facts.iter().all(|fact| fact.as_column().is_some() || fact.is_constant()) {
        count();
    } else {
        (0..MOST_FAILURES).find_map(|_| transaction::attempt_quietly(&mut count));
    }
    (found > 0.0).then(|| f64::max(visible, 0.25) / found)
}

/// Pages, and lines on them. Steps of two irrational sizes spread evenly, and cannot fall in with a period of the data.
fn places(table: &Table) -> impl Iterator<Item = (u32, u16)> {
    let (class, pages) = (table.class(), f64::from(table.sample_pages()));
    let rows_per_page =
        if class.relpages > 0 { (class.reltuples / class.relpages as f32).clamp(1.0, 290.0) } else { 4.0 };
    (0..SAMPLE_ROWS).map(move |number| {
        let spread = |step: f64, range: f64| ((f64::from(number) * step).fract() * range) as u32;
        (spread(0.754_877_666_246_693, pages), spread(0.569_840_290_998_053, rows_per_page.into()) as u16 + 1)
    })
}
