//! What lies directly in each collection, in little room: a document is only a hash of its name.
//!
//! What has left a collection may still be here, so this can only show that a name is not in it.

use std::cell::RefCell;
use std::ops::ControlFlow;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::key::Key;
use super::memory::{self, Part};
use super::records::Range;
use crate::model::Id;
use crate::settings;

/// A collection with more is read a part at a time, and is not kept.
const MOST: usize = 2000;

/// These get one part in this many of the cache.
const PARTS: usize = 4;

/// Whether they can be kept for most of a catalog of so many resources.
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

fn read(tenant: Id, collection: Id) -> Option<Children> {
    let (mut collections, mut documents) = (Vec::new(), Vec::new());
    let go_on = |count| if count < MOST { ControlFlow::Continue(()) } else { ControlFlow::Break(()) };
    let is_whole = Range::new(tenant, Some(collection), false).read(|_, child| {
        collections.extend(child.map(|child| child.id));
        go_on(collections.len())
    }) && Range::new(tenant, Some(collection), true).read(|name, _| {
        documents.push(Key::from_text(name).short_hash());
        go_on(documents.len())
    });
    is_whole.then(|| Children { collections: collections.into(), documents: documents.into() })
}

impl ChildrenCache {
    /// `None` if they are too many.
    pub fn get(&self, tenant: Id, collection: Id) -> Option<Rc<Children>> {
        let known = self.0.borrow().kept.get(&collection).cloned();
        known.unwrap_or_else(|| {
            let before = memory::used();
            let children = read(tenant, collection).map(Rc::new);
            let (bytes, Kept { kept, part }) =
                (memory::used().saturating_sub(before), &mut *self.0.borrow_mut());
            if part.fill(PARTS, || {
                memory::has_room_in(kept) && kept.insert(collection, children.clone()).is_none()
            }) {
                part.count(bytes, 0);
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
