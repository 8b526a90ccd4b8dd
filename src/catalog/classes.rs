//! Distinct sets of rules, by number.
//!
//! Where documents have ACLs of their own, each is a class. Those are packed into two arrays, in under half the room.

use std::ops::Range;
use std::rc::Rc;

use super::memory;
use crate::error;
use crate::model::Id;
use crate::model::acl::Entry;
use crate::model::decide::Resource;

pub type Class = u32;

const NONE: Id = Id::MIN;

fn stated(id: Id) -> Option<Id> {
    (id != NONE).then_some(id)
}

enum Rules {
    Whole(Rc<Resource>),
    /// A document with nothing but an owner and an ACL.
    Packed {
        id: Id,
        tenant: Id,
        parent: Id,
        owner: Id,
        inherits: bool,
        entries: Range<u32>,
    },
}

#[derive(Default)]
pub struct Classes {
    rules: Vec<Rules>,
    entries: Vec<Entry>,
}

impl Classes {
    pub fn add(&mut self, resource: Resource) -> Class {
        let rules = match resource {
            Resource { is_document: true, id, tenant, parent, owner, inherits, ref entries, .. }
                if resource.has_only_acl() =>
            {
                let start = self.entries.len() as u32;
                memory::reserve(&mut self.entries, entries.len());
                self.entries.extend_from_slice(entries);
                let (parent, owner) = (parent.unwrap_or(NONE), owner.unwrap_or(NONE));
                Rules::Packed {
                    id,
                    tenant,
                    parent,
                    owner,
                    inherits,
                    entries: start..self.entries.len() as u32,
                }
            }
            resource => Rules::Whole(Rc::new(resource)),
        };
        memory::reserve(&mut self.rules, 1);
        self.rules.push(rules);
        self.rules.len() as Class - 1
    }

    pub fn get(&self, class: Class) -> Rc<Resource> {
        self.unpack(class).unwrap_or_else(|| error::internal("a class of rules is missing"))
    }

    /// [`Resource::parent`], with no need to unpack.
    pub fn parent(&self, class: Class) -> Option<Id> {
        match self.rules.get(class as usize) {
            Some(Rules::Packed { parent, .. }) => stated(*parent),
            _ => self.get(class).parent,
        }
    }

    /// [`Resource::also_in`], with no need to unpack.
    pub fn links(&self, class: Class) -> &[Id] {
        match self.rules.get(class as usize) {
            Some(Rules::Whole(resource)) => &resource.also_in,
            _ => &[],
        }
    }

    fn unpack(&self, class: Class) -> Option<Rc<Resource>> {
        Some(match *self.rules.get(class as usize)? {
            Rules::Whole(ref resource) => resource.clone(),
            Rules::Packed { id, tenant, parent, owner, inherits, ref entries } => Rc::new(Resource {
                id,
                tenant,
                is_document: true,
                parent: stated(parent),
                owner: stated(owner),
                inherits,
                entries: self.entries.get(entries.start as usize..entries.end as usize)?.into(),
                ..Resource::default()
            }),
        })
    }
}
