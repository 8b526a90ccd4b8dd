//! Collections and documents, as one state of the catalog has them.
//!
//! Each is read when it is first asked for. Collections are few and every decision needs them, so they stay.
//! Documents may be millions, and get only a part of the cache.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::carried::{Change, Subject};
use super::children::ChildrenCache;
use super::documents::Documents;
use super::key::{Key, KeyMap};
use super::memory;
use super::records;
use super::store::{Entries, MOST_ENTRIES, Rules, Slot, Store};
use super::version;
use crate::error;
use crate::model::decide::Resource;
use crate::model::row::Named;
use crate::model::user::Principal;
use crate::model::{Id, MAX_DEPTH};

#[derive(Default)]
struct Collections {
    store: Store,
    by_id: FxHashMap<Id, Slot>,
    /// By tenant.
    by_name: FxHashMap<Id, KeyMap<Named<Slot>>>,
}

#[derive(Default)]
pub struct Content {
    collections: RefCell<Collections>,
    documents: Documents,
    pub(super) children: ChildrenCache,
    may_have_links: OnceCell<bool>,
    has_denies: OnceCell<bool>,
    size: OnceCell<u64>,
}

/// A resource with its entries, unless they are too many.
pub fn with_entries(resource: Resource) -> Rules {
    match records::entries(resource.id, MOST_ENTRIES) {
        Some(entries) => {
            Rules { resource: Rc::new(Resource { entries, ..resource }), entries: Entries::Read }
        }
        None => Rules { resource: Rc::new(resource), entries: Entries::TooMany },
    }
}

/// Looks a name up in the catalog.
pub fn look_up(tenant: Id, is_document: bool, key: Key<'_>) -> Named<Resource> {
    records::resource_named(tenant, is_document, &key.text()).map_or(Named::Unknown, Named::unless_dropped)
}

impl Content {
    /// Entries that are not at hand are read only if they are wanted, which is asked of the document without them.
    pub fn document(
        &self,
        tenant: Id,
        key: Key<'_>,
        wants_entries: impl FnOnce(&Resource) -> bool,
    ) -> Named<Rules> {
        self.documents.get(self, tenant, key, wants_entries)
    }

    pub fn collection_named(&self, tenant: Id, key: Key<'_>) -> Named<Rules> {
        let known = self.collections.borrow().by_name.get(&tenant).and_then(|names| names.get(key).copied());
        let load = || self.name(tenant, key, look_up(tenant, false, key)).0;
        known.unwrap_or_else(load).map(|slot| self.collections.borrow().store.get(slot))
    }

    /// Caches what a collection's name means. False if there was no room for it.
    fn name(&self, tenant: Id, key: Key<'_>, found: Named<Resource>) -> (Named<Slot>, bool) {
        let slot = found.map(|collection| self.slot(collection.id, || Some(collection)));
        let slot = slot.map(|slot| slot.unwrap_or_else(|| error::internal("a collection was not kept")));
        let fits = self.collections.borrow_mut().by_name.entry(tenant).or_default().insert(key, slot);
        if !fits {
            version::overflowed();
        }
        (slot, fits)
    }

    /// Where a collection is kept. It is always added, as a decision needs it, and then asks for room.
    fn slot(&self, id: Id, read: impl FnOnce() -> Option<Resource>) -> Option<Slot> {
        let known = self.collections.borrow().by_id.get(&id).copied();
        known.or_else(|| {
            let rules = with_entries(read()?);
            let collections = &mut *self.collections.borrow_mut();
            let slot = collections.store.put(None, &rules);
            collections.by_id.insert(id, slot);
            if !memory::has_room_in(&collections.by_id) {
                version::overflowed();
            }
            Some(slot)
        })
    }

    /// `None` if it is dropped or pruned.
    fn find(&self, id: Id) -> Option<Slot> {
        self.slot(id, || records::resource(id).filter(|stored| !stored.dropped).map(|stored| stored.resource))
    }

    /// A collection whose row has been read already.
    pub fn collection(&self, found: Resource) -> Rules {
        let slot = self.slot(found.id, || Some(found));
        self.collections.borrow().store.get(slot.unwrap_or(Slot::MAX))
    }

    /// `None` if it is dropped or pruned.
    pub fn collection_with_id(&self, id: Id) -> Option<Rules> {
        self.find(id).map(|slot| self.collections.borrow().store.get(slot))
    }

    pub fn awaits_listing(&self, collection: Id) -> bool {
        self.find(collection).is_some_and(|slot| self.collections.borrow().store.awaits_listing(slot))
    }

    /// Those of a document's links that lead to a collection that is there.
    pub fn linked<'a>(&'a self, also_in: &'a [Id]) -> impl Iterator<Item = Id> {
        also_in.iter().copied().filter(|id| self.find(*id).is_some())
    }

    pub fn may_have_links(&self) -> bool {
        *self.may_have_links.get_or_init(records::may_have_links)
    }

    pub fn with_links(&self, document: Resource) -> Resource {
        if self.may_have_links() {
            Resource { also_in: records::links(document.id), ..document }
        } else {
            document
        }
    }

    /// False only if no resource has a deny entry.
    pub fn has_denies(&self) -> bool {
        *self.has_denies.get_or_init(|| records::has_denies(None))
    }

    /// False only if this resource has none.
    pub fn may_deny(&self, resource: Id) -> bool {
        self.has_denies() && records::has_denies(Some(resource))
    }

    /// About how many resources there are.
    pub fn size(&self) -> u64 {
        *self.size.get_or_init(records::resource_count)
    }

    /// A collection and those above it, each read when it is reached.
    fn path(&self, mut next: Option<Id>) -> impl Iterator<Item = (Id, Slot)> {
        (0..).map_while(move |depth| {
            let id = next?;
            let slot = self.find(id).unwrap_or_else(|| {
                error::damaged_catalog("a resource lies in a collection that does not exist")
            });
            if depth > MAX_DEPTH {
                error::damaged_catalog("collections form a cycle");
            }
            next = self.collections.borrow().store.parent(slot);
            Some((id, slot))
        })
    }

    /// The rules of a collection and of those above it.
    pub fn above(&self, collection: Option<Id>) -> impl Iterator<Item = Rules> {
        self.path(collection).map(|(_, slot)| self.collections.borrow().store.get(slot))
    }

    /// The same collections, each with its parent, and with its rules if they may matter to `who`.
    pub fn above_for<'a>(
        &'a self,
        who: &'a Principal,
        collection: Option<Id>,
    ) -> impl Iterator<Item = (Option<Id>, Option<Rules>)> {
        self.path(collection).map(|(_, slot)| {
            let store = &self.collections.borrow().store;
            (store.parent(slot), (!store.passes_on(slot, who)).then(|| store.get(slot)))
        })
    }

    /// Whether a document lies below a collection, at any depth, in its home or through a link.
    #[inline]
    pub fn is_below(&self, tenant: Id, document: Key<'_>, home: Option<Id>, collection: Id) -> bool {
        let holds = |parent| self.path(parent).any(|(above, _)| above == collection);
        let is_linked_below = || match self.document(tenant, document, |_| false) {
            Named::Known(rules) => self.linked(&rules.resource.also_in).any(|linked| holds(Some(linked))),
            Named::Unknown | Named::Dropped => false,
        };
        home == Some(collection) || holds(home) || (self.may_have_links() && is_linked_below())
    }

    /// Frees the room that documents take.
    pub fn forget_documents(&self) {
        self.documents.clear();
        self.children.clear();
    }

    /// Reads some resources again, to catch up with the active snapshot. False means that the cache is now unfit for use.
    pub fn refresh(&mut self, changed: &[Id], log: &mut Vec<Change>) -> bool {
        self.may_have_links.take();
        self.has_denies.take();
        self.size.take();
        changed.iter().all(|id| {
            let Some(stored) = records::resource(*id) else { return false };
            let (tenant, is_document) = (stored.resource.tenant, stored.resource.is_document);
            stored.resource.parent.into_iter().for_each(|parent| self.children.forget(parent));
            let (key, found) = (
                Key::from_text(&stored.name),
                Named::unless_dropped((!stored.dropped).then_some(stored.resource)),
            );
            if is_document {
                self.documents.replace(tenant, key, found.map(|document| self.with_links(document)));
                log.push(Change { tenant, subject: Subject::Document(stored.name) });
                return true;
            }
            let before = self.collections.get_mut().by_id.remove(id);
            let (after, fits) = self.name(tenant, key, found);
            let [before, after] =
                [before, after.known()].map(|slot| Some(self.collections.borrow().store.get(slot?)));
            log.push(Change { tenant, subject: Subject::Collection { before, after } });
            fits
        })
    }
}
