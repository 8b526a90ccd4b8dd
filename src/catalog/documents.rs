//! The documents that a connection has met, by name, within a fixed part of its cache.

use std::cell::RefCell;
use std::ops::ControlFlow;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::content::{look_up, with_entries};
use super::key::{Key, KeyMap};
use super::memory::Part;
use super::records::Range;
use super::store::{Entries, Rules, Slot, Store};
use crate::model::Id;
use crate::model::decide::Resource;
use crate::model::row::Named;

/// Rows may name documents that were never registered. Only knowing all of a tenant's names spares a lookup for
/// each, so after every so many such lookups this many more names are read.
const UNKNOWN_NAMES: u64 = 16;
const NAMES_READ: usize = 512;

/// A full cache starts again once it has turned away this many times what it holds.
const PATIENCE: u64 = 4;

/// One tenant's.
#[derive(Default)]
struct Names {
    slots: KeyMap<Named<Slot>>,
    unknown: u64,
    unread: Option<Range>,
    is_complete: bool,
}

#[derive(Default)]
struct Cached {
    store: Store,
    tenants: FxHashMap<Id, Names>,
    part: Part<6>,
    held: u64,
    turned_away: u64,
}

#[derive(Default)]
pub struct Documents(RefCell<Cached>);

fn without_entries(document: Resource) -> Rules {
    Rules { resource: Rc::new(document), entries: Entries::Unread }
}

impl Cached {
    fn get(&self, tenant: Id, key: Key<'_>) -> Option<Named<Rules>> {
        let names = self.tenants.get(&tenant)?;
        let slot = names.slots.get(key).copied().or(names.is_complete.then_some(Named::Unknown))?;
        Some(slot.map(|slot| self.store.get(slot)))
    }

    /// Returns false if there is no room.
    fn put(&mut self, tenant: Id, key: Key<'_>, found: &Named<Rules>) -> bool {
        let Self { store, tenants, part, .. } = self;
        let fits = part.fill(|| {
            let slot = found.as_ref().map(|rules| store.add(rules));
            tenants.entry(tenant).or_default().slots.insert(key, slot)
        });
        *if fits { &mut self.held } else { &mut self.turned_away } += 1;
        fits
    }
}

impl Documents {
    /// `with_links` completes a document that has been read.
    pub fn get(
        &self,
        tenant: Id,
        key: Key<'_>,
        wants_entries: bool,
        with_links: impl Fn(Resource) -> Resource,
    ) -> Named<Rules> {
        let known = self.0.borrow().get(tenant, key);
        let document = match known {
            Some(Named::Known(rules)) if wants_entries && rules.entries == Entries::Unread => {
                Named::Known(Rc::unwrap_or_clone(rules.resource))
            }
            Some(known) => return known,
            None => look_up(tenant, true, key).map(&with_links),
        };
        let found = document.map(if wants_entries { with_entries } else { without_entries });
        let mut cached = self.0.borrow_mut();
        let fits = cached.put(tenant, key, &found);
        if !fits && cached.turned_away > cached.held * PATIENCE {
            *cached = Cached::default();
        } else if fits && matches!(found, Named::Unknown) {
            drop(cached);
            self.read_more_names(tenant, with_links);
        }
        found
    }

    fn read_more_names(&self, tenant: Id, with_links: impl Fn(Resource) -> Resource) {
        let mut range = {
            let mut cached = self.0.borrow_mut();
            let names = cached.tenants.entry(tenant).or_default();
            names.unknown += 1;
            if !names.unknown.is_multiple_of(UNKNOWN_NAMES) {
                return;
            }
            names.unread.clone().unwrap_or_else(|| Range::new(tenant, None, true))
        };
        let (mut left, mut fits) = (NAMES_READ, true);
        let is_complete = range.read(|name, document| {
            let key = Key::from_text(name);
            if self.0.borrow().get(tenant, key).is_none() {
                let found = Named::unless_dropped(document).map(&with_links).map(without_entries);
                fits = self.0.borrow_mut().put(tenant, key, &found);
            }
            left -= 1;
            if fits && left > 0 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        if let Some(names) = self.0.borrow_mut().tenants.get_mut(&tenant).filter(|_| fits) {
            (names.unread, names.is_complete) = (Some(range), is_complete);
        }
    }

    /// Takes in a change.
    pub fn replace(&self, tenant: Id, key: Key<'_>, document: Named<Resource>) {
        let mut cached = self.0.borrow_mut();
        let is_relied_on = |names: &Names| names.unread.is_some() || names.slots.get(key).is_some();
        if cached.tenants.get(&tenant).is_some_and(is_relied_on)
            && !cached.put(tenant, key, &document.map(without_entries))
        {
            *cached = Cached::default();
        }
    }

    pub fn clear(&self) {
        self.0.take();
    }
}
