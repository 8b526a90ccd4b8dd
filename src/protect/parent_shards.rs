//! Following a parent that Citus has distributed. Citus allows no subquery in a policy, so the policy calls
//! `cc.follows(tableoid, parent, key, question, reference)`, which asks the parent's shard on the same server.

use std::cell::RefCell;

use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;

use crate::catalog::version::CacheVersion;
use crate::error::{self, OrRaise};
use crate::model::check_spec::CheckSpec;
use crate::pg::call::{Call, export};
use crate::pg::heap::Table;
use crate::pg::memory::Arena;
use crate::pg::spi::{self, Argument, Statement};
use crate::pg::value::Value;
use crate::pg::{self, role};

export!(cc_follows, pg_finfo_cc_follows, follows);

const MOST_REMEMBERED: usize = 4096;

/// Calls one of the functions in sql/citus/shards.sql that give a table.
fn find(sql: &str, tables: &[Oid]) -> Option<Oid> {
    let arguments: Vec<_> = tables.iter().map(|table| Argument::Bigint(table.to_u32().into())).collect();
    spi::run(sql, &arguments, true, |table| table.oid())
}

/// The distributed table of which this is a shard.
pub fn table_of(shard: Oid) -> Option<Oid> {
    pg::citus::is_loaded().then(|| find("SELECT cc.table_of_shard($1::pg_catalog.oid)", &[shard]))?
}

/// The shard of `parent` that holds the rows which those of a follower's shard can reference.
pub fn beside(shard: Oid, parent: Oid) -> Option<Oid> {
    find("SELECT cc.parent_shard($1::pg_catalog.oid, $2::pg_catalog.oid)", &[shard, parent])
}

/// The search for a parent row that allows what is asked. It is an ordinary read, under the parent's policies.
pub struct Lookup {
    statement: Statement,
    answers: RefCell<FxHashMap<String, bool>>,
}

impl Lookup {
    pub fn new(follower: Oid, parent: Oid, key: &str, question: CheckSpec, reference: Oid) -> Self {
        let shard = beside(follower, parent).unwrap_or_else(|| {
            error::not_colocated(&pg::relation_name(follower), &pg::relation_name(parent))
        });
        let arena = Arena::default();
        let column = Table::open(shard).column(arena.memory(), key).unwrap_or_else(|| error::bad_check());
        let collation = Some(column.collation()).filter(|collation| *collation != Oid::INVALID);
        let sql = format!(
            r#"SELECT true FROM {} "cc parent"
               WHERE "cc parent".{}{} OPERATOR(pg_catalog.=) $1 AND cc.row_allows("cc parent".*, '{question}')"#,
            pg::qualified_name(shard),
            pg::quote_identifier(key),
            collation
                .map(|collation| format!(" COLLATE {}", pg::collation_name(collation)))
                .unwrap_or_default(),
        );
        Self { statement: Statement::prepare(&sql, &[reference]), answers: RefCell::default() }
    }

    /// Answers are remembered, so a lookup serves only one [`CacheVersion`] and one role.
    pub fn allows(&self, reference: Option<Value<'_>>) -> bool {
        let Some(reference) = reference else { return false };
        let name = reference.printed();
        let known = self.answers.borrow().get(&name).copied();
        known.unwrap_or_else(|| {
            let allowed = self.statement.run(&[Argument::Value(reference)], true, |_| Some(())).is_some();
            let mut answers = self.answers.borrow_mut();
            if answers.len() >= MOST_REMEMBERED {
                answers.clear();
            }
            answers.insert(name, allowed);
            allowed
        })
    }
}

struct Kept {
    version: CacheVersion,
    /// The follower's shard, and the role.
    asked: (Oid, Oid),
    lookup: Lookup,
}

fn follows(call: Call<'_, RefCell<Option<Kept>>>) -> bool {
    let table = |position| {
        call.argument(position).and_then(|table| table.oid()).unwrap_or_else(|| error::bad_check())
    };
    let text = |position| {
        call.text(position).filter(|_| call.is_constant(position)).unwrap_or_else(|| error::bad_check())
    };
    let (asked, mut kept) = ((table(0), role::current()), call.state(RefCell::default).borrow_mut());
    kept.take_if(|kept| !kept.version.holds() || kept.asked != asked);
    let kept = kept.get_or_insert_with(|| {
        let question = CheckSpec::read(text(3)).or_raise();
        let lookup = Lookup::new(asked.0, table(1), text(2), question, call.argument_type(4).oid());
        Kept { version: CacheVersion::now(), asked, lookup }
    });
    kept.lookup.allows(call.argument(4))
}
