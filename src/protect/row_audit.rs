//! What the audit log says of single rows: a row that is reshared, and the rows of a graph that a statement edits.

use std::cell::RefCell;

use pgrx::pg_sys::{Oid, SubTransactionId};
use pgrx::prelude::*;
use serde::Serialize;
use serde_json::{Value as Json, json};

use super::binding::Binding;
use super::row::Row;
use crate::catalog::generation;
use crate::error;
use crate::identity::caller;
use crate::model::check_spec::Fact;
use crate::pg::call::{Call, Returned, export};
use crate::pg::columns::Generated;
use crate::pg::heap::Table;
use crate::pg::memory::Arena;
use crate::pg::spi::{self, Argument};
use crate::pg::trigger::Change;
use crate::pg::tuple::{Evaluator, Tuple};
use crate::pg::value::Value;
use crate::pg::{restore, role, statement, system, transaction};

const PRIMARY_KEY: &str = "
    SELECT array_agg(a.attname::text ORDER BY k.position)
    FROM pg_index i, unnest(i.indkey[:i.indnkeyatts - 1]) WITH ORDINALITY k(number, position), pg_attribute a
    WHERE i.indrelid::bigint = $1 AND i.indisprimary AND (a.attrelid, a.attnum) = (i.indrelid, k.number)";

/// The columns by which the log names a row: its primary key, else a column `id`, else its references to a parent.
pub struct RowKey(Evaluator);

impl RowKey {
    pub fn new(table: &Table) -> Self {
        let (arena, oid) = (Arena::default(), Argument::Bigint(table.oid().to_u32().into()));
        let names = |names: Value<'_>| {
            Some(names.texts()?.map(|name| String::from_utf8_lossy(name).into()).collect())
        };
        let primary: Option<Vec<String>> =
            caller::as_owner(table.oid(), true, || spi::run(PRIMARY_KEY, &[oid], true, names));
        let plain = table.attributes().into_iter().filter(|column| column.generated == Generated::No);
        let names =
            primary.unwrap_or_else(|| plain.map(|column| column.name).filter(|name| name == "id").collect());
        let mut columns: Vec<_> =
            names.iter().filter_map(|name| table.column(arena.memory(), name)).collect();
        if columns.is_empty() {
            columns.extend(Binding::stored(arena.memory(), table).iter().flat_map(Binding::references));
        }
        Self(Evaluator::new(table, &columns))
    }

    fn of(&self, row: Tuple<'_>) -> Json {
        let values: Vec<_> =
            self.0.evaluate(row).values().iter().map(|value| value.map(Value::printed)).collect();
        match &*values {
            [] => Json::Null,
            [only] => json!(only),
            all => json!(all),
        }
    }
}

/// Logs that a row's owner or sharing has changed.
pub fn log_resharing(table: Oid, key: &RowKey, tuple: Tuple<'_>, old: Row<'_>, new: Row<'_>) {
    let text = |row: Row<'_>, fact| row.get(fact).map(|value| value.0.printed());
    let state = |row| {
        // The log is jsonb, which cannot hold a NUL.
        let parse = |text: String| {
            serde_json::from_str(&text)
                .ok()
                .filter(|_| !text.contains("\\u0000"))
                .unwrap_or(Json::String(text))
        };
        json!({"owner": text(row, Fact::Owner), "access_control": text(row, Fact::AccessControl).map(parse)})
    };
    let (change, tenant) =
        (json!({"key": key.of(tuple), "was": state(old)}).to_string(), text(new, Fact::Tenant));
    caller::enter();
    generation::write(
        "SELECT cc.log_resharing($1::oid, $2, $3::jsonb || $4::jsonb)",
        &[
            Argument::Bigint(table.to_u32().into()),
            Argument::Text(tenant.as_deref().unwrap_or("default")),
            Argument::Text(&change),
            Argument::Text(&state(new).to_string()),
        ],
    );
    caller::leave();
}

/// One row that a statement has written. `place` is its tenant or, if it follows a parent, its first reference.
#[derive(Serialize)]
struct Edit {
    #[serde(skip)]
    table: Oid,
    #[serde(skip)]
    made_in: Moment,
    operation: &'static str,
    key: Json,
    place: Option<String>,
}

/// The arrival of the client's message, and a subtransaction. An edit whose statement failed never meets its moment again.
type Moment = (i64, SubTransactionId);

fn now() -> Moment {
    (statement::started_at(), transaction::subtransaction())
}

thread_local! {
    /// Row triggers add to these, and their statement's trigger takes them.
    static EDITS: RefCell<Vec<Edit>> = const { RefCell::new(Vec::new()) };
}

struct Graph {
    key: RowKey,
    place: Evaluator,
    /// Whether finding the place runs the table owner's code.
    is_expression: bool,
}

impl Graph {
    fn new(table: &Table) -> Option<Self> {
        let arena = Arena::default();
        let binding = Binding::stored(arena.memory(), table)?;
        let place = binding.fact(Fact::Tenant).or_else(|| binding.references().next());
        let place = place.map(|place| table.expand_generated(place, Generated::ALL));
        Some(Self {
            key: RowKey::new(table),
            place: Evaluator::new(table, place.as_slice()),
            is_expression: place.is_some_and(|place| place.as_column().is_none()),
        })
    }
}

export!(cc_note_edit, pg_finfo_cc_note_edit, note_edit);

fn note_edit(call: Call<'_, Option<Graph>>) -> Returned<'_> {
    let event = call.trigger().unwrap_or_else(|| error::misplaced_trigger());
    let (Some(change), Some(row)) = (event.change(), event.updated_row().or(event.row())) else {
        error::misplaced_trigger()
    };
    let table = event.table();
    // A publisher has logged its own changes.
    if !restore::is_subscription_worker()
        && let Some(graph) = call.state(|| caller::as_owner(table, true, || Graph::new(&Table::open(table))))
    {
        let place = || graph.place.evaluate(row).values().get(0).map(Value::printed);
        let is_trusted = !graph.is_expression || role::is_bound(Oid::INVALID, table);
        let edit = Edit {
            table,
            made_in: now(),
            operation: match change {
                Change::Insert => "insert",
                Change::Update => "update",
                Change::Delete => "delete",
            },
            key: graph.key.of(row),
            place: if is_trusted { place() } else { caller::as_owner(table, true, place) },
        };
        EDITS.with_borrow_mut(|edits| edits.push(edit));
    }
    event.proceed()
}

/// The current statement's edits of a table and its partitions, as JSON.
#[pg_extern(sql = false)]
fn take_edits(relation: Oid) -> String {
    let (now, mut last) = (now(), (relation, true));
    let mut is_part = |table| {
        if last.0 != table {
            last = (table, system::with_ancestors(table).contains(&relation));
        }
        last.1
    };
    let current = EDITS.take().into_iter().filter(|edit| edit.made_in.0 == now.0);
    let (taken, others): (Vec<_>, Vec<_>) =
        current.partition(|edit| edit.made_in == now && is_part(edit.table));
    EDITS.set(others);
    json!(taken).to_string()
}
