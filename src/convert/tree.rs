//! Puts folders and files under the root collection, in whatever order and pages they arrive.

use std::collections::{BTreeMap, BTreeSet};

use super::document::{Document, Kind, Resource};
use crate::pg::may_stop;

const KINDS: [Kind; 2] = [Kind::Collection, Kind::Document];

pub struct Tree<'a> {
    root: &'a str,
    /// Each resource, and the collection that the source has it in. The last mention wins.
    listed: BTreeMap<(Kind, String), (Resource, Option<String>)>,
    removed: BTreeSet<String>,
    in_place: BTreeSet<String>,
}

impl<'a> Tree<'a> {
    pub fn new(root: &'a str) -> Self {
        Self { root, listed: BTreeMap::new(), removed: BTreeSet::new(), in_place: BTreeSet::new() }
    }

    /// With no `parent`, it goes in the root.
    pub fn add(&mut self, kind: Kind, resource: Resource, parent: Option<String>) {
        self.removed.remove(&resource.id);
        self.listed.insert((kind, resource.id.clone()), (resource, parent));
    }

    /// A collection that stays where it is, even in a whole listing. A new one goes in the root.
    pub fn add_in_place(&mut self, resource: Resource) {
        self.in_place.insert(resource.id.clone());
        self.add(Kind::Collection, resource, None);
    }

    /// A feed of changes does not always say what kind of thing was deleted.
    pub fn remove(&mut self, id: &str) {
        for kind in KINDS {
            self.listed.remove(&(kind, id.to_owned()));
        }
        self.removed.insert(id.to_owned());
    }

    pub fn has_collection(&self, id: &str) -> bool {
        may_stop();
        id == self.root || self.listed.contains_key(&(Kind::Collection, id.to_owned()))
    }

    /// Lists each parent that the pages only name. If it exists it stays as it is; if not, it starts closed in the root.
    ///
    /// Only for sources whose items depend on nothing above them.
    pub fn add_missing_parents(&mut self) {
        let missing = self.missing_parents();
        for (_, parent) in self.listed.values_mut() {
            may_stop();
            parent.take_if(|id| self.removed.contains(id));
        }
        for id in missing.difference(&self.removed) {
            may_stop();
            // Being its own parent marks it as having no known place.
            self.listed.insert((Kind::Collection, id.clone()), (Resource::standalone(id), Some(id.clone())));
        }
    }

    /// Refuses each resource whose parent is not listed.
    pub fn refuse_orphans(&mut self, reason: &str) {
        let missing = self.missing_parents();
        for (resource, parent) in self.listed.values_mut() {
            may_stop();
            if parent.take_if(|id| missing.contains(id)).is_some() {
                *resource = Resource::refused(&resource.id, reason);
            }
        }
    }

    fn missing_parents(&self) -> BTreeSet<String> {
        let named = self.listed.values().filter_map(|(_, parent)| parent.clone());
        named.filter(|id| !self.has_collection(id)).collect()
    }

    pub fn write(self, document: &mut Document) {
        let (mut collections, mut documents) = (Vec::new(), Vec::new());
        let mut root = Resource::new(self.root);
        for ((kind, id), (resource, parent)) in self.listed {
            may_stop();
            let parent = parent.unwrap_or_else(|| self.root.to_owned());
            match kind {
                Kind::Collection if id == self.root => root = resource,
                Kind::Collection if self.in_place.contains(&id) => collections.push(resource),
                // In a whole listing, a parent that is not listed has nothing above it that would outlive pruning.
                Kind::Collection if id == parent => {
                    let parent = (!document.incomplete).then(|| self.root.to_owned());
                    collections.push(Resource { parent, ..resource });
                }
                Kind::Collection => collections.push(Resource { parent: Some(parent), ..resource }),
                _ => documents.push(Resource { collection: Some(parent), ..resource }),
            }
        }
        collections.insert(0, root);
        document.within = Some(self.root.to_owned());
        document.collections = Some(collections);
        document.documents = Some(documents);
        for id in &self.removed {
            may_stop();
            for kind in KINDS {
                document.remove(kind, id);
            }
        }
    }
}
