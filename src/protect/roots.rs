//! Which tables are protected and no part of another, and what each of them could hold.
//!
//! A connection keeps the list, and reads again only the tables whose definition has changed. That locks none.
//! So a call that looks for rows neither pays nor waits for a table that cannot have them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use pgrx::pg_sys::Oid;
use rustc_hash::{FxHashMap, FxHashSet};

use super::binding::Binding;
use super::{CAN_READ, CAN_WRITE};
use crate::catalog::key::Key;
use crate::model::check_spec::{CheckSpec, Fact, Operation};
use crate::model::keyword::Keyword;
use crate::pg::expr::Expr;
use crate::pg::function::Function;
use crate::pg::memory::Arena;
use crate::pg::value::{Kind, Value};
use crate::pg::{ddl, extension, system};

/// After more changes than this, the list is made anew.
const MOST_CHANGES: usize = 1024;

const DEFAULT_TENANT: &str = "default";

thread_local! {
    static IS_LISTENING: Cell<bool> = const { Cell::new(false) };
    /// `None` while it is being brought up to date, so that an error leaves no list behind.
    static KNOWN: Cell<Option<Roots>> = const { Cell::new(None) };
    /// The relations that have changed since. `None` if any may have.
    static CHANGED: RefCell<Option<Vec<Oid>>> = const { RefCell::new(None) };
}

/// What a table's binding must have, to be of interest. Only the facts and the flags of each spec count.
pub struct Wanted<'a> {
    pub all_of: CheckSpec,
    /// One of these, if there are any.
    pub any_of: CheckSpec,
    pub none_of: CheckSpec,
    /// A tenant that its rows can belong to.
    pub tenant: Option<&'a str>,
    /// Documents, one of which its rows can name.
    pub documents: Option<Ids>,
}

/// The types of column in which some of a set of ids fit. All fit in text.
#[derive(Clone, Copy, Default)]
pub struct Ids {
    has_integer: bool,
    has_uuid: bool,
}

impl Ids {
    pub fn among<'a>(ids: impl IntoIterator<Item = &'a str>) -> Self {
        ids.into_iter().fold(Self::default(), |so_far, id| match Key::from_text(id.as_bytes()) {
            Key::Integer(_) => Self { has_integer: true, ..so_far },
            Key::Uuid(_) => Self { has_uuid: true, ..so_far },
            Key::Text(_) => so_far,
        })
    }

    fn fit(self, kind: Kind) -> bool {
        if kind.is_integer() { self.has_integer } else { kind != Kind::Uuid || self.has_uuid }
    }
}

struct Root {
    spec: CheckSpec,
    /// The tenant of every row, if the binding says so.
    tenant: Option<String>,
    document: Kind,
}

impl Root {
    fn bound(binding: &Binding<'_>) -> Self {
        let written = |value: Value<'_>| {
            value.integer().map(|number| number.to_string()).or_else(|| Some(value.text()?.to_owned()))
        };
        Self {
            spec: binding.spec,
            tenant: match binding.fact(Fact::Tenant) {
                Some(tenant) => tenant.read_constant(written),
                None => Some(DEFAULT_TENANT.to_owned()),
            },
            document: binding.fact(Fact::Document).map(Expr::of).map_or(Kind::Other, |of| of.kind()),
        }
    }

    /// For a table that may have a handwritten policy, which goes by the names of its columns.
    fn handwritten(table: Oid) -> Option<Self> {
        let is_check = |used: Oid| [CAN_READ, CAN_WRITE].iter().any(|check| Function(used).has_symbol(check));
        let is_there =
            |fact: &Fact| fact.conventional_columns().iter().any(|name| system::has_column(table, name));
        (ddl::has_policy_named(table, "cc_guard_delete")
            || system::used_by_policies(table).into_iter().any(is_check))
        .then(|| {
            CheckSpec::new(Operation::Read, Fact::WORDS.iter().map(|(_, fact)| *fact).filter(is_there), [])
        })
        .map(|spec| Self {
            spec,
            tenant: (!spec.binds(Fact::Tenant)).then(|| DEFAULT_TENANT.to_owned()),
            document: Kind::Other,
        })
    }

    fn is(&self, wanted: &Wanted<'_>) -> bool {
        let each = |words: CheckSpec| {
            words
                .facts()
                .map(|fact| self.spec.binds(fact))
                .chain(words.flags().map(|flag| self.spec.has(flag)))
        };
        self.tenant.as_deref().zip(wanted.tenant).is_none_or(|(own, wanted)| own == wanted)
            && wanted.documents.is_none_or(|documents| documents.fit(self.document))
            && each(wanted.all_of).all(|has| has)
            && each(wanted.any_of).max().unwrap_or(true)
            && !each(wanted.none_of).any(|has| has)
    }
}

#[derive(Default)]
struct Roots {
    tables: BTreeMap<u32, Root>,
    /// Whether each parent of a table with a policy was bound when that table was read.
    parents: FxHashMap<Oid, bool>,
}

impl Roots {
    fn all() -> Self {
        let mut roots = Self::default();
        system::tables_with_policies().into_iter().for_each(|table| roots.read(table));
        roots
    }

    fn read(&mut self, table: Oid) {
        crate::pg::may_stop();
        self.tables.remove(&table.to_u32());
        if system::is_others_temporary(table) {
            return;
        }
        let mut is_bound = |parent: Oid| *self.parents.entry(parent).or_insert_with(|| is_bound(parent));
        if !ddl::has_policy_named(table, "") || system::parents(table).into_iter().any(&mut is_bound) {
            return;
        }
        let arena = Arena::default();
        let bound = Binding::stored_on(arena.memory(), table).map(|binding| Root::bound(&binding));
        self.tables.extend(bound.or_else(|| Root::handwritten(table)).map(|root| (table.to_u32(), root)));
    }

    fn after(mut self, mut changed: Vec<Oid>) -> Self {
        changed.sort_unstable_by_key(|table| table.to_u32());
        changed.dedup();
        if changed.iter().any(|table| self.parents.get(table).is_some_and(|was| *was != is_bound(*table))) {
            return Self::all();
        }
        changed.into_iter().for_each(|table| self.read(table));
        self
    }
}

fn note(relation: Option<Oid>) {
    let _ = CHANGED.try_with(|changed| match (&mut *changed.borrow_mut(), relation) {
        (Some(some), Some(relation)) if some.len() < MOST_CHANGES => some.push(relation),
        (any, _) => *any = None,
    });
}

/// Whether `cc_protect` or `cc_protect_by` has given a table a binding.
pub fn is_bound(table: Oid) -> bool {
    Binding::stored_on(Arena::default().memory(), table).is_some()
}

/// In order, as of the latest commits. It may give a table whose handwritten policy turns out to bind nothing.
pub fn matching(wanted: &Wanted<'_>) -> Vec<Oid> {
    if !IS_LISTENING.replace(true) {
        extension::on_relation_change(note);
    }
    extension::catch_up();
    let roots = match (KNOWN.take(), CHANGED.replace(Some(Vec::with_capacity(MOST_CHANGES)))) {
        (Some(known), Some(changed)) => known.after(changed),
        _ => Roots::all(),
    };
    let found =
        roots.tables.iter().filter(|(_, root)| root.is(wanted)).map(|(table, _)| (*table).into()).collect();
    KNOWN.set(Some(roots));
    found
}

/// The same, locked, so that queries of them reach all their rows. A partition that left one of them while its lock was
/// awaited, or that is leaving, is listed itself.
pub fn held(wanted: &Wanted<'_>) -> Vec<Oid> {
    let (mut locked, mut leaving) = (FxHashSet::default(), Vec::new());
    loop {
        let (mut found, before) = (matching(wanted), locked.len());
        leaving.extend(
            found.iter().copied().filter(|table| locked.insert(*table)).flat_map(system::hold_together),
        );
        if locked.len() == before {
            found.append(&mut leaving);
            found.sort_unstable_by_key(|table| table.to_u32());
            found.dedup();
            return found;
        }
    }
}
