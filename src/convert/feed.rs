//! Settles the pages of a drive into one document, which has the effect that they would have one after another.
//!
//! What a folder's change does to the items below it is decided in sql/sync/feeds.sql. This only says what came when.

use std::collections::{BTreeMap, BTreeSet};

use super::document::{Document, Entry, Kind, Outdated, Resource, Told, as_set};
use super::node;
use super::tree::Tree;
use crate::model::MAX_DEPTH;
use crate::pg::may_stop;

/// What a page says of a file or a folder.
pub struct Item {
    pub kind: Kind,
    pub resource: Resource,
    pub place: Place,
    /// The source says that it has changed, whatever its list shows.
    pub reported: bool,
    /// Its list decides for all below it, so it is compared with them whenever it comes.
    pub recheck: bool,
    /// What may have changed, if it comes without its list.
    pub outdated: Option<Outdated>,
}

#[derive(Clone, PartialEq)]
pub enum Place {
    /// Directly in the collection.
    Root,
    In(String),
    /// The top folder of a shared drive. It lies in the layer that is named, or stays where it is.
    Drive(Option<String>),
}

/// All that the pages say of an item.
struct History {
    item: Item,
    named_on: u32,
    listed_on: u32,
    changed_on: u32,
    /// Entries that an earlier page gave it, or a folder that it has since left.
    had: BTreeSet<Entry>,
}

#[derive(Default)]
pub struct Feed {
    page: u32,
    items: BTreeMap<(Kind, String), History>,
    /// The page on which each was removed.
    removed: BTreeMap<String, u32>,
    /// For a folder that may only be named, what the pages would put it in.
    unlisted: BTreeMap<String, Unlisted>,
}

#[derive(Default)]
pub struct Unlisted {
    pub uid: Option<String>,
    /// The shared drive that it lies somewhere in.
    pub drive: Option<String>,
    /// A folder further up, from which an item in it inherits.
    pub below: Option<String>,
}

impl Feed {
    pub fn turn_page(&mut self) {
        self.page += 1;
    }

    pub fn add(&mut self, mut item: Item) {
        let key = (item.kind, item.resource.id.clone());
        item.reported |= self.removed.remove(&key.1).is_some();
        let has_list = item.resource.acl.is_some();
        item.outdated.take_if(|_| has_list);
        let Some(earlier) = self.items.remove(&key) else {
            let (page, had) = (self.page, BTreeSet::new());
            self.items.insert(key, History { item, named_on: page, listed_on: page, changed_on: page, had });
            return;
        };
        let has_moved = item.place != earlier.item.place && !matches!(item.place, Place::Drive(_));
        let left = self.lineage(&earlier).skip(1).take_while(|_| has_moved && item.kind == Kind::Collection);
        let from_above = as_set(left.flat_map(|above| above.entries().chain(&above.had)).cloned());
        let History { item: was, named_on, mut listed_on, mut changed_on, mut had } = earlier;
        had.extend(from_above);
        let differs =
            has_moved || item.outdated.is_some() || has_list && item.resource.acl != was.resource.acl;
        // What lies between two mentions on one page came before the second.
        if differs && named_on == self.page {
            self.turn_page();
        }
        if differs || item.reported {
            changed_on = self.page;
        }
        item.recheck |= was.recheck;
        item.reported |= was.reported || has_moved || was.outdated.is_some();
        if has_list {
            had.extend(was.resource.acl.into_iter().flatten().inspect(|_| may_stop()));
            listed_on = self.page;
        } else {
            let left_behind = (has_moved && was.resource.acl.is_some()).then_some(Outdated::Place);
            item.outdated = item.outdated.max(was.outdated).max(left_behind);
            item.resource.acl = was.resource.acl;
            item.resource.restricted_to = was.resource.restricted_to;
        }
        self.items.insert(key, History { item, named_on: self.page, listed_on, changed_on, had });
    }

    /// Says more of a folder that an item names as its parent, or inherits from.
    pub fn name_folder(&mut self, id: &str, about: Unlisted) {
        let earlier = self.unlisted.remove(id).and_then(|earlier| earlier.below);
        self.unlisted.insert(id.to_owned(), Unlisted { below: about.below.or(earlier), ..about });
    }

    pub fn remove(&mut self, id: &str) {
        for kind in [Kind::Collection, Kind::Document] {
            self.items.remove(&(kind, id.to_owned()));
        }
        self.removed.insert(id.to_owned(), self.page);
    }

    pub fn is_removed(&self, id: &str) -> bool {
        self.removed.contains_key(id)
    }

    /// A folder of the pages, which is added if they only name it.
    pub fn folder(&mut self, id: &str) -> &mut Item {
        let history = self.items.entry((Kind::Collection, id.to_owned())).or_insert_with(|| {
            let resource = Resource::standalone(id);
            let item = Item {
                kind: Kind::Collection,
                resource,
                place: Place::Root,
                reported: false,
                recheck: false,
                outdated: None,
            };
            History { item, named_on: 0, listed_on: 0, changed_on: 0, had: BTreeSet::new() }
        });
        &mut history.item
    }

    /// An item, and then the folders above it for as long as the pages list them.
    fn lineage<'a>(&'a self, start: &'a History) -> impl Iterator<Item = &'a History> {
        std::iter::successors(Some(start), |below| {
            may_stop();
            self.items.get(&(Kind::Collection, below.parent()?.to_owned()))
        })
        .take(MAX_DEPTH + 1)
    }

    /// Removes what lies in a folder that was removed, unless a later page has put it there.
    pub fn remove_contents(&mut self) {
        if self.removed.is_empty() {
            return;
        }
        let has_lost_its_place = |history: &History| {
            let drive = history.parent().and_then(|id| self.unlisted.get(id)?.drive.as_deref());
            let mut above = history.parent().into_iter().chain(drive);
            above.any(|id| self.removed.get(id).is_some_and(|page| *page >= history.named_on))
        };
        let gone = self.items.values().filter(|history| self.lineage(history).any(has_lost_its_place));
        for id in as_set(gone.map(|history| history.item.resource.id.clone())) {
            self.remove(&id);
        }
    }

    /// The items whose list a later page may have made too wide, and the folders on those pages.
    fn overtaken(&self) -> BTreeSet<(Kind, String)> {
        let top_of = |history| self.lineage(history).last().and_then(History::parent);
        let folders = || self.items.values().filter(|history| history.item.kind == Kind::Collection);
        let mut latest = BTreeMap::new();
        for folder in folders() {
            let page = latest.entry(top_of(folder)).or_default();
            *page = folder.changed_on.max(*page);
        }
        let latest = as_set(latest.into_iter().map(|(top, page)| (page, top)));
        let (mut found, mut first_gap) = (BTreeSet::new(), u32::MAX);
        for history in self.items.values().filter(|history| history.copies().next().is_some()) {
            let mut overtakers = (self.lineage(history).skip(1))
                .filter(|folder| folder.changed_on > history.listed_on && !folder.backs(history))
                .peekable();
            // Any folder that does not lie below a parent that is only named may lie above it.
            let top = top_of(history);
            let elsewhere = latest.iter().rev().find(|(_, other)| *other != top);
            let has_gap = top.is_some() && elsewhere.is_some_and(|(page, _)| *page > history.listed_on);
            if has_gap {
                first_gap = first_gap.min(history.listed_on);
            }
            if has_gap || overtakers.peek().is_some() {
                found.extend(overtakers.chain([history]).map(History::key));
            }
        }
        found.extend(folders().filter(|folder| folder.changed_on > first_gap).map(History::key));
        found
    }

    pub fn write(mut self, collection: &str, document: &mut Document) {
        self.remove_contents();
        let overtaken = self.overtaken();
        let mut tree = Tree::new(collection);
        for id in self.removed.keys() {
            tree.remove(id);
            // The name that it has here, if another drive had its id first.
            let qualified = format!("{collection}/{id}");
            if node::is_name(&qualified) {
                document.remove(Kind::Collection, &qualified);
            }
        }
        let mut named = BTreeSet::new();
        for (key, history) in self.items {
            may_stop();
            let feed = history.told(overtaken.contains(&key));
            let Item { kind, resource, place, .. } = history.item;
            let resource = Resource { feed, ..resource };
            match place {
                Place::Root => tree.add(kind, resource, None),
                Place::Drive(None) => tree.add_in_place(resource),
                Place::In(parent) | Place::Drive(Some(parent)) => {
                    named.insert(parent.clone());
                    tree.add(kind, resource, Some(parent));
                }
            }
        }
        while let Some(id) = named.pop_first() {
            let is_unlisted = !tree.has_collection(&id) && !self.removed.contains_key(&id);
            let Some(Unlisted { uid, drive, below }) = self.unlisted.remove(&id).filter(|_| is_unlisted)
            else {
                continue;
            };
            let folder =
                Resource { uid, partial: document.incomplete.then_some(true), ..Resource::standalone(&id) };
            let under = below.into_iter().chain(drive).find(|id| !self.removed.contains_key(id));
            named.extend(under.clone());
            if document.incomplete {
                let feed = under.is_some().then(|| Told { under, ..Told::default() });
                tree.add_in_place(Resource { feed, ..folder });
            } else {
                tree.add(Kind::Collection, folder, under);
            }
        }
        tree.add_missing_parents();
        tree.write(document);
        document.flattened = true;
    }
}

impl History {
    fn key(&self) -> (Kind, String) {
        (self.item.kind, self.item.resource.id.clone())
    }

    fn parent(&self) -> Option<&str> {
        match &self.item.place {
            Place::In(parent) => Some(parent),
            Place::Root | Place::Drive(_) => None,
        }
    }

    fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.item.resource.acl.iter().flatten()
    }

    /// The entries that it may have from a folder.
    fn copies(&self) -> impl Iterator<Item = &Entry> {
        self.entries().filter(|entry| entry.inherited != Some(false))
    }

    /// Whether its list has the same reader with the same end.
    fn has(&self, entry: &Entry) -> bool {
        may_stop();
        let acl = self.item.resource.acl.as_deref().unwrap_or_default();
        acl.binary_search_by_key(&(&entry.principal, &entry.expires_at), |own| {
            (&own.principal, &own.expires_at)
        })
        .is_ok()
    }

    fn backs(&self, below: &Self) -> bool {
        self.item.outdated.is_none() && below.copies().all(|entry| self.has(entry))
    }

    fn told(&self, is_overtaken: bool) -> Option<Told> {
        let Item { kind, reported, recheck, outdated, .. } = self.item;
        let mut told = Told { outdated, top: matches!(self.item.place, Place::Drive(_)), ..Told::default() };
        if kind == Kind::Collection {
            (told.reported, told.recheck) = (reported, recheck);
            told.had = as_set(self.had.iter().filter(|entry| !self.has(entry)).cloned());
        }
        if is_overtaken || outdated.is_some() {
            told.listed_on = self.item.resource.acl.as_ref().map(|_| self.listed_on);
            told.changed_on = Some(self.changed_on);
        }
        (told != Told::default()).then_some(told)
    }
}
