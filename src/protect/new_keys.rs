//! The trigger that refuses a new parent key which rows already reference.
//!
//! Whoever wrote the parent would decide who reads those rows. It fires before the row lands, or the rest of the
//! statement could read them first.

use pgrx::pg_sys::{self, Datum, Oid};

use super::binding::Binding;
use crate::catalog::view::View;
use crate::error;
use crate::identity::{self, caller};
use crate::pg::call::{Call, export};
use crate::pg::heap::Table;
use crate::pg::spi::Statement;
use crate::pg::{self, expr, quote_identifier, snapshot, system};

export!(cc_guard_new_key, pg_finfo_cc_guard_new_key, guard_new_key);

/// A search of one table for a key, as its owner.
struct Search {
    table: Oid,
    statement: Statement,
}

impl Search {
    fn new(table: Oid, sql: &str, key_type: Oid) -> Self {
        Self { table, statement: caller::as_owner(table, true, || Statement::prepare(sql, &[key_type])) }
    }

    unsafe fn finds(&self, key: Datum) -> bool {
        let run = || unsafe { self.statement.run(&[Some(key)], false, |_, _| Some(())) };
        caller::as_owner(self.table, true, || snapshot::with_latest(run)).is_some()
    }
}

struct Follower {
    /// The key's column in the table that is being written.
    key: i32,
    references: Search,
    /// Finds and locks a row that has the key already, where a unique index will then stop the new one.
    holder: Option<Search>,
}

fn guard_new_key(call: Call) -> Datum {
    let event = call.row_trigger(pg_sys::TRIGGER_EVENT_INSERT).unwrap_or_else(|| error::misplaced_trigger());
    if identity::current(&View::current()).is_some() {
        let followers = unsafe { call.state(|| followers(&Table::open((*event.tg_relation).rd_id))) };
        for follower in followers {
            let mut is_null = false;
            let key = unsafe { pg_sys::slot_getattr(event.tg_trigslot, follower.key, &mut is_null) };
            let finds = |search: &Search| unsafe { search.finds(key) };
            if !is_null && finds(&follower.references) && !follower.holder.as_ref().is_some_and(finds) {
                error::key_is_referenced();
            }
        }
    }
    event.tg_trigtuple.into()
}

fn followers(table: &Table) -> Vec<Follower> {
    let family = system::with_ancestors(table.oid());
    let candidates = family.iter().flat_map(|member| system::tables_with_policies_on(*member));
    let follower = |candidate: Oid| unsafe {
        let candidate = Table::open(candidate);
        if candidate.class().relispartition || pg_sys::isOtherTempNamespace(candidate.class().relnamespace) {
            return None;
        }
        let binding = Binding::stored(&candidate)?;
        let (parent, key) = binding.parent.filter(|(parent, _)| family.contains(parent))?;
        let name = pg::string(pg_sys::get_attname(parent, key, false));
        let key = pg_sys::get_attnum(table.oid(), pg::c_string(&name).as_ptr());
        let key_type = pg_sys::get_atttype(table.oid(), key);
        let is_key = |column: &str| format!("{column} OPERATOR(pg_catalog.=) $1");
        let columns = binding.arguments.iter().filter(|reference| pg::nodes::as_var(**reference).is_some());
        let any: Vec<_> = columns
            .map(|reference| is_key(&expr::deparse(&candidate, *reference)))
            .chain(["false".to_owned()])
            .collect();
        let references = format!(
            "SELECT 1 FROM {} WHERE {} LIMIT 1",
            pg::qualified_name(candidate.oid()),
            any.join(" OR ")
        );
        let holder = format!(
            "SELECT 1 FROM ONLY {} WHERE {} FOR KEY SHARE",
            pg::qualified_name(table.oid()),
            is_key(&quote_identifier(&name))
        );
        Some(Follower {
            key: key.into(),
            references: Search::new(candidate.oid(), &references, key_type),
            holder: (table.oid() == parent || table.class().relispartition)
                .then(|| Search::new(table.oid(), &holder, key_type)),
        })
    };
    candidates.filter_map(follower).collect()
}
