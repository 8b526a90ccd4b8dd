//! One request's answers in one tenant.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::content::{self, Content};
use super::directory::Directory;
use super::documents;
use super::key::{Key, KeyMap};
use super::listing::Listing;
use super::memory::{self, Memo};
use super::records::{self, EntityKind};
use super::store::{Entries, MOST_ENTRIES, Rules};
use super::version;
use crate::model::Id;
use crate::model::acl::{Entry, ReasonSink, Reasons};
use crate::model::decide::{self, Decision, Lineage, Resource};
use crate::model::permissions::Permissions;
use crate::model::row::Named;
use crate::model::user::Principal;
use crate::pg::heap::{self, PROBE};
use crate::pg::snapshot;

/// A statement whose lookups have cost less than this reads nothing ahead.
const LONG_STATEMENT: u64 = 32 * PROBE;

/// About as many as lie above two documents.
const FEW_COLLECTIONS: usize = 16;

/// All that a row's check needs of a resource.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Judged {
    /// [`Decision::granted_if_capable`]
    pub verdict: Permissions,
    /// The collection itself, or a document's home.
    pub collection: Option<Id>,
    /// [`Resource::filled`]
    pub filled: bool,
}

pub struct Authorizer {
    pub who: Principal,
    pub directory: Rc<Directory>,
    pub content: Rc<Content>,
    lineages: RefCell<Lineages>,
    /// Every entry that can speak of this request. With them, deciding a document needs only its row in an index.
    own_entries: OnceCell<OwnEntries>,
    /// They are known to be more than this.
    too_few: Cell<u64>,
    listings: Memo<(Permissions, bool), Rc<Listing>>,
    /// A statement's start, and the effort of its lookups.
    spent: Cell<(i64, u64)>,
    compartments: RefCell<KeyMap<Option<Id>>>,
}

impl Authorizer {
    pub fn new(who: Principal, directory: Rc<Directory>, content: Rc<Content>) -> Self {
        Self {
            who,
            directory,
            content,
            lineages: RefCell::default(),
            own_entries: OnceCell::new(),
            too_few: Cell::new(0),
            listings: Memo::default(),
            spent: Cell::default(),
            compartments: RefCell::default(),
        }
    }

    /// A resource by name, fit for this request's decisions alone.
    pub fn resource(&self, is_document: bool, key: Key<'_>) -> Named<Rc<Resource>> {
        let tenant = self.who.tenant.id;
        let rules = if is_document {
            self.content.document(tenant, key, |_| self.own_entries.get().is_none())
        } else {
            self.content.collection_named(tenant, key)
        };
        rules.map(|rules| self.met(rules))
    }

    /// A resource with at least those of its entries that can speak of this request.
    pub fn met(&self, rules: Rules) -> Rc<Resource> {
        let id = rules.resource.id;
        let entries = match (rules.entries, self.own_entries.get()) {
            (Entries::Read, _) => return rules.resource,
            (_, Some(own)) => own.on(id),
            (Entries::TooMany, None) => records::entries_naming(id, MOST_ENTRIES, &self.who),
            (Entries::Unread, None) => {
                return self.met(content::with_entries(Rc::unwrap_or_clone(rules.resource)));
            }
        };
        let mut resource = rules.resource;
        if !entries.is_empty() {
            Rc::make_mut(&mut resource).entries = entries;
        }
        resource
    }

    /// Reads the entries that name the request's principals, unless they are more than `most` or take too much room.
    pub fn read_own_entries(&self, most: u64) {
        let most = most.min((memory::small_size() / (2 * size_of::<(Id, Entry)>())) as u64);
        if self.own_entries.get().is_none() && most > self.too_few.get().saturating_mul(2) {
            match records::all_entries_naming(self.who.tenant.id, self.who.allowable(), most as usize) {
                Some(own) => drop(self.own_entries.set(OwnEntries::new(own))),
                None => self.too_few.set(most),
            }
        }
    }

    /// Its entries can only add verbs if none denies, so they are read only if needed. Where looking for a deny costs
    /// a lookup too, and they would stay cached, they are read at once.
    fn judge_document(&self, key: Key<'_>, needed: Permissions) -> Named<Judged> {
        let mut inherited = None;
        let rules = self.content.document(self.who.tenant.id, key, |document| {
            self.own_entries.get().is_none() && {
                inherited = (!(documents::all_fit(&self.content) && self.content.has_denies()))
                    .then(|| self.judge(document))
                    .filter(|judged| judged.verdict.contains(needed) && !self.content.may_deny(document.id));
                inherited.is_none()
            }
        });
        rules.map(|rules| inherited.unwrap_or_else(|| self.judge(&self.met(rules))))
    }

    /// The verdict on a name that `listing` lacks. If it has the `needed` verbs, it may leave out others.
    /// Many lookups in one statement make the next ones cheaper.
    #[inline(never)]
    pub fn look_up(
        &self,
        is_document: bool,
        key: Key<'_>,
        needed: Permissions,
        listing: Option<&Listing>,
    ) -> Named<Judged> {
        let before = heap::effort();
        let judged = if is_document {
            self.judge_document(key, needed)
        } else {
            self.resource(false, key).map(|collection| self.judge(&collection))
        };
        let (cost, now) = (1 + heap::effort() - before, snapshot::statement_start());
        let (statement, spent) = self.spent.get();
        self.spent.set((now, cost + if statement == now { spent } else { 0 }));
        if let Some(spent) = self.spent_by_long_statement() {
            if is_document {
                self.read_own_entries(spent * 2);
            }
            listing.inspect(|listing| {
                listing.grow(self, (cost, spent), is_document && !listing.has_verb(judged))
            });
        }
        judged
    }

    /// The effort of the current statement's lookups, if they have been many.
    pub fn spent_by_long_statement(&self) -> Option<u64> {
        Some(self.spent.get().1).filter(|spent| *spent >= LONG_STATEMENT)
    }

    pub fn listing(&self, verb: Permissions, documents: bool) -> Rc<Listing> {
        self.listings.get(&(verb, documents), || Rc::new(Listing::new(verb, documents)))
    }

    pub fn knows_little(&self) -> bool {
        let mut listed = 0;
        self.listings.each(|listing| listed += listing.count());
        listed == 0
            && self.own_entries.get().is_none()
            && self.lineages.borrow().places.len() < FEW_COLLECTIONS
    }

    /// Those that nothing else holds.
    pub fn into_listings(self) -> impl Iterator<Item = Listing> {
        self.listings
            .into_entries()
            .filter_map(|(_, listing)| Rc::into_inner(listing).map(Listing::into_names))
    }

    pub fn adopt(&self, listing: Listing) {
        self.listings.get(&listing.wanted(), || Rc::new(listing));
    }

    pub fn judge(&self, resource: &Resource) -> Judged {
        Judged {
            verdict: self.decide(resource).granted_if_capable(),
            collection: if resource.is_document { resource.parent } else { Some(resource.id) },
            filled: resource.filled,
        }
    }

    /// Judges a document that has been read without its entries and links.
    pub fn judge_uncached(&self, document: Resource) -> Judged {
        let document = match self.own_entries.get() {
            Some(own) => Resource { entries: own.on(document.id), ..document },
            None => Rc::unwrap_or_clone(self.met(content::with_entries(document))),
        };
        let judged = self.judge(&document);
        if judged.verdict.contains(decide::BY_LINK) || !self.content.may_have_links() {
            judged
        } else {
            self.judge(&self.content.with_links(document))
        }
    }

    pub fn decide(&self, resource: &Resource) -> Decision<'_> {
        self.decide_under(&self.lineage(resource.parent), resource)
    }

    fn decide_under<R: ReasonSink>(&self, home: &Lineage<R>, resource: &Resource) -> Decision<'_, R> {
        let mut decision = decide::decide(&self.who, home, resource);
        for collection in self.content.linked(&resource.also_in) {
            decision.link(collection, &decide::decide(&self.who, &self.lineage(Some(collection)), resource));
        }
        decision
    }

    /// The same decision, with the line behind each bit.
    pub fn explain(&self, resource: &Resource) -> Decision<'_, Reasons> {
        let above: Vec<_> = self.content.above(resource.parent).map(|rules| self.met(rules)).collect();
        let lineage =
            above.iter().rfold(Lineage::default(), |lineage, next| lineage.through(&self.who, next));
        self.decide_under(&lineage, resource)
    }

    /// What a collection hands down.
    fn lineage(&self, collection: Option<Id>) -> Lineage {
        let mut lineages = self.lineages.borrow_mut();
        if let Some(known) = lineages.get(collection) {
            return known;
        }
        let (mut pending, mut found) = (Vec::new(), None);
        for (parent, rules) in self.content.above_for(&self.who, collection) {
            pending.extend(rules.map(|rules| self.met(rules)));
            found = lineages.get(parent);
            if found.is_some() {
                break;
            }
        }
        let mut lineage = pending.iter().rfold(found.unwrap_or_default(), |above, collection| {
            let lineage = above.through(&self.who, collection);
            lineages.insert(collection.id, lineage);
            lineage
        });
        if let Some(collection) = collection {
            // It may have been passed over.
            lineage.awaits_listing = self.content.awaits_listing(collection);
            lineages.insert(collection, lineage);
        }
        lineage
    }

    #[inline]
    pub fn compartment(&self, key: Key<'_>) -> Option<Id> {
        let known = self.compartments.borrow().get(key).copied();
        known.unwrap_or_else(|| {
            let id = self.directory.entity_id(self.who.tenant.id, EntityKind::Compartment, &key.text());
            if !self.compartments.borrow_mut().insert(key, id) {
                version::overflowed();
            }
            id
        })
    }
}

/// Entries by their resource.
struct OwnEntries {
    entries: Box<[(Id, Entry)]>,
    starts: FxHashMap<Id, usize>,
}

impl OwnEntries {
    /// They come in order of resource.
    fn new(entries: Box<[(Id, Entry)]>) -> Self {
        let starts =
            entries.iter().enumerate().rev().map(|(start, (resource, _))| (*resource, start)).collect();
        Self { entries, starts }
    }

    fn on(&self, resource: Id) -> Box<[Entry]> {
        let Some(from) = self.starts.get(&resource).and_then(|start| self.entries.get(*start..)) else {
            return Box::default();
        };
        from.iter().take_while(|(on, _)| *on == resource).map(|(_, entry)| *entry).collect()
    }
}

/// What each collection hands down. To one reader, most hand down the same.
#[derive(Default)]
struct Lineages {
    places: FxHashMap<Id, u32>,
    distinct: Vec<Lineage>,
}

impl Lineages {
    fn get(&self, collection: Option<Id>) -> Option<Lineage> {
        let Some(collection) = collection else { return Some(Lineage::default()) };
        self.distinct.get(*self.places.get(&collection)? as usize).copied()
    }

    fn insert(&mut self, collection: Id, lineage: Lineage) {
        const RECENT: usize = 8;
        // They are quick to work out again, so a full map starts afresh and evicts nothing else.
        if !memory::stays_small(&self.places) || size_of_val(&*self.distinct) > memory::small_size() {
            *self = Self::default();
        }
        let same = self.distinct.iter().enumerate().rev().take(RECENT).find(|(_, other)| **other == lineage);
        let place = same.map(|(place, _)| place).unwrap_or_else(|| {
            self.distinct.push(lineage);
            self.distinct.len() - 1
        });
        self.places.insert(collection, place as u32);
    }
}
