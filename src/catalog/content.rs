//! Collections and documents, as one state of the catalog has them.
//!
//! Names map to classes, each a distinct set of rules: the documents of a collection that have none of their own
//! share one. Lookups are lazy until there has been one for each page that reading everything would take.

use std::cell::{Cell, OnceCell, RefCell};
use std::ops::ControlFlow;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::classes::{Class, Classes};
use super::key::{Key, KeyMap};
use super::memory::{self, Memo};
use super::records::{self, Selection, Stored};
use super::version;
use crate::error;
use crate::model::acl::Entry;
use crate::model::decide::Resource;
use crate::model::row::Named;
use crate::model::{Id, MAX_DEPTH};

const UNKNOWN: Class = Class::MAX;
const DROPPED: Class = Class::MAX - 1;

/// One tenant's names.
#[derive(Default)]
pub struct NameIndex {
    tenant: Id,
    documents: RefCell<KeyMap<Class>>,
    collections: RefCell<KeyMap<Class>>,
    /// The last name that did not fit. A document's chunks mostly lie together.
    last_uncached: RefCell<Option<(bool, Vec<u8>, Class)>>,
}

impl NameIndex {
    #[inline(always)]
    fn names(&self, documents: bool) -> &RefCell<KeyMap<Class>> {
        if documents { &self.documents } else { &self.collections }
    }
}

#[derive(Clone)]
pub struct Listed {
    pub name: Box<[u8]>,
    pub rules: Rc<Resource>,
}

#[derive(Default)]
pub struct Content {
    classes: RefCell<Classes>,
    name_indexes: RefCell<FxHashMap<Id, Rc<NameIndex>>>,
    collections: RefCell<FxHashMap<Id, Class>>,
    /// The class of the documents with no rules of their own, by collection and owner.
    plain: RefCell<FxHashMap<[Option<Id>; 2], Class>>,
    selections: Memo<Selection, Rc<[Listed]>>,
    may_have_links: OnceCell<bool>,
    lookups: Cell<u32>,
    tried_bulk: Cell<bool>,
    complete: Cell<bool>,
}

impl Content {
    pub fn name_index(&self, tenant: Id) -> Rc<NameIndex> {
        self.name_indexes
            .borrow_mut()
            .entry(tenant)
            .or_insert_with(|| Rc::new(NameIndex { tenant, ..NameIndex::default() }))
            .clone()
    }

    #[inline(always)]
    pub fn named(&self, name_index: &NameIndex, document: bool, key: Key<'_>) -> Named<Class> {
        let known = name_index.names(document).borrow().get(key).copied();
        match known.unwrap_or_else(|| self.look_up(name_index, document, key)) {
            UNKNOWN => Named::Unknown,
            DROPPED => Named::Dropped,
            class => Named::Known(class),
        }
    }

    #[inline(never)]
    fn look_up(&self, name_index: &NameIndex, document: bool, key: Key<'_>) -> Class {
        if let Some((last_document, name, class)) = &*name_index.last_uncached.borrow()
            && (*last_document, Key::from_text(name)) == (document, key)
        {
            return *class;
        }
        self.count_lookup();
        if self.complete.get() {
            return name_index.names(document).borrow().get(key).copied().unwrap_or(UNKNOWN);
        }
        let stored = records::resource_named(name_index.tenant, document, &key.text());
        let class =
            stored.map_or(UNKNOWN, |stored| self.classify(stored.dropped, stored.resource, records::entries));
        if !memory::has_room(0) {
            version::overflowed();
        } else if !name_index.names(document).borrow_mut().insert(key, class) {
            name_index.last_uncached.replace(Some((document, key.text().into(), class)));
        }
        class
    }

    pub fn rules(&self, class: Class) -> Rc<Resource> {
        self.classes.borrow().get(class)
    }

    /// `None` if it is dropped or pruned.
    fn find_collection(&self, id: Id) -> Option<Rc<Resource>> {
        let known = self.collections.borrow().get(&id).copied();
        let load = || {
            let stored = records::resource(id).filter(|stored| !stored.dropped)?;
            Some(self.classify(false, stored.resource, records::entries))
        };
        known.or_else(load).map(|class| self.rules(class))
    }

    fn collection(&self, id: Id) -> Rc<Resource> {
        self.find_collection(id)
            .unwrap_or_else(|| error::damaged_catalog("a resource lies in a collection that does not exist"))
    }

    /// Those of a document's links that lead to a collection that is there.
    pub fn linked<'a>(&'a self, also_in: &'a [Id]) -> impl Iterator<Item = Id> {
        also_in.iter().copied().filter(|id| self.find_collection(*id).is_some())
    }

    pub fn may_have_links(&self) -> bool {
        *self.may_have_links.get_or_init(records::may_have_links)
    }

    fn with_links(&self, resource: Resource) -> Resource {
        if resource.is_document && self.may_have_links() {
            Resource { also_in: records::links(resource.id), ..resource }
        } else {
            resource
        }
    }

    /// A collection and those above it, each read when it is reached.
    pub fn above(&self, mut next: Option<Id>) -> impl Iterator<Item = Rc<Resource>> {
        (0..).map_while(move |depth| {
            let collection = self.collection(next?);
            if depth > MAX_DEPTH {
                error::damaged_catalog("collections form a cycle");
            }
            next = collection.parent;
            Some(collection)
        })
    }

    /// Whether a document lies below a collection, at any depth, in its home or through a link.
    pub fn is_below(&self, document: Class, collection: Id) -> bool {
        let holds = |parent| self.above(parent).any(|above| above.id == collection);
        let (home, also_in) = {
            let classes = self.classes.borrow();
            (classes.parent(document), classes.links(document).to_vec())
        };
        holds(home) || self.linked(&also_in).any(|linked| holds(Some(linked)))
    }

    /// The live resources that an index finds.
    pub fn select(&self, selection: Selection) -> Rc<[Listed]> {
        let list = |stored: Stored| {
            let (name, name_index) = (stored.name, self.name_index(stored.resource.tenant));
            let (names, key) = (name_index.names(stored.resource.is_document), Key::from_text(&name));
            let known = names.borrow().get(key).copied();
            let rules = match known {
                Some(class) => self.rules(class),
                None if memory::has_room(0) => {
                    let class = self.classify(false, stored.resource, records::entries);
                    names.borrow_mut().insert(key, class);
                    self.count_lookup();
                    self.rules(class)
                }
                None => Rc::new(self.with_links(Resource {
                    entries: records::entries(stored.resource.id),
                    ..stored.resource
                })),
            };
            Listed { name, rules }
        };
        let load =
            || records::resources(selection).into_iter().filter(|stored| !stored.dropped).map(list).collect();
        self.selections.get(&selection, load)
    }

    /// Reads some resources again, to catch up with the active snapshot. False means that the cache is now unfit for use.
    pub fn refresh(&mut self, changed: &[Id]) -> bool {
        self.selections.clear();
        self.may_have_links.take();
        changed.iter().all(|id| {
            let Some(stored) = records::resource(*id) else { return false };
            let (name_index, is_document) =
                (self.name_index(stored.resource.tenant), stored.resource.is_document);
            self.collections.get_mut().remove(id);
            name_index.last_uncached.take();
            let class = self.classify(stored.dropped, stored.resource, records::entries);
            name_index.names(is_document).borrow_mut().insert(Key::from_text(&stored.name), class)
        })
    }

    fn classify(&self, dropped: bool, resource: Resource, entries: impl FnOnce(Id) -> Box<[Entry]>) -> Class {
        if dropped {
            return DROPPED;
        }
        let add = |resource| self.classes.borrow_mut().add(resource);
        if !resource.is_document {
            let id = resource.id;
            let mut collections = self.collections.borrow_mut();
            return *collections
                .entry(id)
                .or_insert_with(|| add(Resource { entries: entries(id), ..resource }));
        }
        let resource = self.with_links(Resource { entries: entries(resource.id), ..resource });
        if resource.inherits && resource.entries.is_empty() && resource.has_only_acl() {
            return *self
                .plain
                .borrow_mut()
                .entry([resource.parent, resource.owner])
                .or_insert_with(|| add(resource));
        }
        add(resource)
    }

    fn count_lookup(&self) {
        if self.tried_bulk.get() {
            return;
        }
        let lookups = self.lookups.get() + 1;
        self.lookups.set(lookups);
        if lookups.is_multiple_of(256) && lookups >= records::content_pages() {
            self.tried_bulk.set(true);
            self.complete.set(self.load_all());
        }
    }

    /// Returns false if it ran out of room.
    fn load_all(&self) -> bool {
        let mut fits = true;
        let go_on = |fits| if fits { ControlFlow::Continue(()) } else { ControlFlow::Break(()) };
        let mut entries: Vec<(Id, Entry)> = Vec::new();
        records::each_entry(|resource, entry| {
            if entries.len() == entries.capacity() {
                let more = entries.len() / 4 + 1024;
                fits = memory::has_room(more * size_of::<(Id, Entry)>());
                entries.reserve_exact(if fits { more } else { 1 });
            }
            entries.push((resource, entry));
            go_on(fits)
        });
        if !fits {
            return false;
        }
        entries.sort_unstable_by_key(|(resource, _)| *resource);
        let entries_of = |id: Id| {
            let from =
                entries.get(entries.partition_point(|(resource, _)| *resource < id)..).unwrap_or_default();
            from.iter().take_while(|(resource, _)| *resource == id).map(|(_, entry)| *entry).collect()
        };
        records::each_resource(|stored| {
            let name_index = self.name_index(stored.resource.tenant);
            let (names, key) = (name_index.names(stored.resource.is_document), Key::from_text(&stored.name));
            if names.borrow().get(key).is_none() {
                let class = self.classify(stored.dropped, stored.resource, entries_of);
                fits = names.borrow_mut().insert(key, class) && memory::has_room(memory::used() / 8);
            }
            go_on(fits)
        });
        fits
    }
}
