//! The documents that a connection has met, by name, within a part of its cache.

use std::cell::RefCell;
use std::ops::ControlFlow;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::content::{Content, look_up, with_entries};
use super::key::{Key, KeyMap};
use super::memory::Part;
use super::records::Range;
use super::store::{Entries, Rules, Slot, Store};
use crate::model::Id;
use crate::model::decide::Resource;
use crate::model::row::Named;
use crate::pg::heap;
use crate::settings;

/// After every so many lookups, this many more of the tenant's names are read, in two cases: when all would fit, and
/// when rows name documents that were never registered, since only knowing every name spares a lookup for each.
const LOOKUPS: u64 = 4;
const NAMES_READ: usize = 128;

/// About what a document takes here.
const BYTES_EACH: u64 = 112;

/// A full cache starts again once it has turned away this many times what it holds.
const PATIENCE: u64 = 4;

/// One tenant's.
#[derive(Default)]
struct Names {
    slots: KeyMap<Named<Slot>>,
    lookups: u64,
    unread: Option<Range>,
    is_complete: bool,
}

#[derive(Default)]
struct Cached {
    store: Store,
    tenants: FxHashMap<Id, Names>,
    part: Part,
    all_fit: bool,
    held: u64,
    turned_away: u64,
}

#[derive(Default)]
pub struct Documents(RefCell<Cached>);

/// Whether the catalog is small enough for every document to be kept.
pub fn all_fit(content: &Content) -> bool {
    content.size() * BYTES_EACH <= settings::cache_bytes() as u64 / 2
}

fn without_entries(document: Resource) -> Rules {
    Rules { resource: Rc::new(document), entries: Entries::Unread }
}

impl Cached {
    fn slot(&self, tenant: Id, key: Key<'_>) -> Option<Named<Slot>> {
        let names = self.tenants.get(&tenant)?;
        names.slots.get(key).copied().or(names.is_complete.then_some(Named::Unknown))
    }

    /// Returns false if there is no room.
    fn put(&mut self, tenant: Id, key: Key<'_>, found: &Named<Rules>) -> bool {
        let earlier = self.slot(tenant, key).and_then(Named::known);
        let Self { store, tenants, part, all_fit, .. } = self;
        let fits = part.fill(if *all_fit { 2 } else { 6 }, || {
            let slot = found.as_ref().map(|rules| store.put(earlier, rules));
            tenants.entry(tenant).or_default().slots.insert(key, slot)
        });
        *if fits { &mut self.held } else { &mut self.turned_away } += 1;
        fits
    }
}

impl Documents {
    pub fn get(
        &self,
        content: &Content,
        tenant: Id,
        key: Key<'_>,
        wants_entries: impl FnOnce(&Resource) -> bool,
    ) -> Named<Rules> {
        let known = {
            let cached = self.0.borrow();
            cached.slot(tenant, key).map(|slot| slot.map(|slot| cached.store.get(slot)))
        };
        let is_new = known.is_none();
        let found = match known {
            Some(Named::Known(rules)) if rules.entries == Entries::Unread => {
                if !wants_entries(&rules.resource) {
                    return Named::Known(rules);
                }
                Named::Known(with_entries(Rc::unwrap_or_clone(rules.resource)))
            }
            Some(known) => return known,
            None => look_up(tenant, true, key).map(|document| {
                let document = content.with_links(document);
                if wants_entries(&document) { with_entries(document) } else { without_entries(document) }
            }),
        };
        let mut cached = self.0.borrow_mut();
        let fits = cached.put(tenant, key, &found);
        if !fits && cached.turned_away > cached.held * PATIENCE {
            *cached = Cached::default();
        } else if fits && is_new {
            drop(cached);
            heap::uncounted(|| self.read_ahead(content, tenant, matches!(found, Named::Unknown)));
        }
        found
    }

    fn read_ahead(&self, content: &Content, tenant: Id, was_unknown: bool) {
        let mut range = {
            let mut cached = self.0.borrow_mut();
            let names = cached.tenants.entry(tenant).or_default();
            names.lookups += 1;
            if !names.lookups.is_multiple_of(LOOKUPS) {
                return;
            }
            names.unread.clone().unwrap_or_else(|| Range::new(tenant, None, true))
        };
        let all_fit = all_fit(content);
        self.0.borrow_mut().all_fit = all_fit;
        // Where there are links, reading a name ahead costs a lookup too.
        if !(was_unknown || all_fit && !content.may_have_links()) {
            return;
        }
        let (mut left, mut fits) = (NAMES_READ, true);
        let is_complete = range.read(|name, document| {
            let key = Key::from_text(name);
            if self.0.borrow().slot(tenant, key).is_none() {
                let found = Named::unless_dropped(document).map(|document| content.with_links(document));
                fits = self.0.borrow_mut().put(tenant, key, &found.map(without_entries));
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
