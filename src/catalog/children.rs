//! What lies directly in each collection, in little room: a document is only a hash of its name.
//!
//! What has left a collection may still be here, so this can only show that a name is not in it.

use std::cell::RefCell;
use std::ops::ControlFlow;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::content::Content;
use super::key::Key;
use super::memory::{self, Part};
use super::records::{self, Child};
use crate::model::Id;
use crate::pg::allocator::OVERHEAD;
use crate::pg::heap::{self, PROBE};
use crate::settings;

/// A collection with more is read a part at a time, and is not kept.
const MOST: usize = 2000;

/// These get one part in this many of the cache.
const PARTS: usize = 4;

/// Taking the hashes of this many names costs one unit of [`heap::effort`].
const HASHES_PER_ROW: u64 = 4;

/// Whether they can be kept for most of a catalog of so many resources. Otherwise none is.
pub fn all_fit(resources: u64) -> bool {
    resources as usize * size_of::<u32>() <= settings::cache_bytes() / PARTS
}

pub struct Children {
    pub collections: Box<[Id]>,
    pub documents: Box<[u32]>,
}

#[derive(Default)]
struct Kept {
    kept: FxHashMap<Id, Option<Rc<Children>>>,
    part: Part,
}

#[derive(Default)]
pub struct ChildrenCache(RefCell<Kept>);

impl Children {
    /// The collections are cached on the way, since a walk enters each.
    fn read(content: &Content, tenant: Id, collection: Id) -> Option<Self> {
        let (mut collections, mut documents) = (Vec::new(), Vec::new());
        let is_whole = heap::uncounted(|| {
            records::each_child(tenant, collection, |child| {
                match child {
                    Child::Collection(found) => collections.extend(found),
                    Child::Document(name) => documents.push(Key::from_text(name).short_hash()),
                }
                let is_full = collections.len().max(documents.len()) >= MOST;
                if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            })
        });
        heap::spend(PROBE + collections.len() as u64 + documents.len() as u64 / HASHES_PER_ROW);
        is_whole.then(|| Self {
            collections: collections.into_iter().map(|found| content.collection(found).resource.id).collect(),
            documents: documents.into(),
        })
    }

    fn bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.collections) + size_of_val(&*self.documents) + 4 * OVERHEAD
    }
}

impl ChildrenCache {
    /// `None` if they are too many.
    pub fn get(&self, content: &Content, tenant: Id, collection: Id) -> Option<Rc<Children>> {
        let known = self.0.borrow().kept.get(&collection).cloned();
        known.unwrap_or_else(|| {
            let children = Children::read(content, tenant, collection).map(Rc::new);
            let Kept { kept, part } = &mut *self.0.borrow_mut();
            let keep = || memory::has_room_in(kept) && kept.insert(collection, children.clone()).is_none();
            if all_fit(content.size()) && part.fill(PARTS, keep) {
                part.count(children.as_deref().map_or(0, Children::bytes), 0);
            }
            children
        })
    }

    /// Something may have come into a collection.
    pub fn forget(&mut self, collection: Id) {
        let (Kept { kept, part }, before) = (self.0.get_mut(), memory::used());
        kept.remove(&collection);
        part.count(memory::used(), before);
    }

    pub fn clear(&self) {
        self.0.take();
    }
}
