//! The rules of many resources, by number. Most are packed into two arrays, in a quarter of the room.

use std::rc::Rc;

use super::memory;
use crate::error;
use crate::model::Id;
use crate::model::acl::Entry;
use crate::model::decide::{self, Resource};
use crate::model::user::Principal;
use crate::model::writer::Writer;

pub type Slot = u32;

/// A resource with more entries is searched for each asker's own.
pub const MOST_ENTRIES: usize = 100;

/// Whether a resource comes with its entries.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Entries {
    Read,
    Unread,
    TooMany,
}

#[derive(Clone)]
pub struct Rules {
    pub resource: Rc<Resource>,
    pub entries: Entries,
}

const NONE: Id = Id::MIN;

fn stated(id: Id) -> Option<Id> {
    (id != NONE).then_some(id)
}

enum Kept {
    Whole(Rules),
    /// A resource with nothing but an owner and an ACL.
    Packed {
        id: Id,
        tenant: Id,
        parent: Id,
        owner: Id,
        writer: Writer,
        first: u32,
        count: u8,
        flags: Flags,
    },
}

#[derive(Clone, Copy)]
struct Flags {
    is_document: bool,
    inherits: bool,
    filled: bool,
    entries: Entries,
}

#[derive(Default)]
pub struct Store {
    kept: Vec<Kept>,
    entries: Vec<Entry>,
}

impl Store {
    /// Keeps rules in place of others, or in a new slot.
    pub fn put(&mut self, slot: Option<Slot>, rules: &Rules) -> Slot {
        let Resource {
            id, tenant, is_document, parent, owner, inherits, writer, filled, ref entries, ..
        } = *rules.resource;
        let kept = match (u32::try_from(self.entries.len()), u8::try_from(entries.len())) {
            (Ok(first), Ok(count)) if rules.resource.has_only_acl() => {
                memory::reserve(&mut self.entries, entries.len());
                self.entries.extend_from_slice(entries);
                let (parent, owner) = (parent.unwrap_or(NONE), owner.unwrap_or(NONE));
                let flags = Flags { is_document, inherits, filled, entries: rules.entries };
                Kept::Packed { id, tenant, parent, owner, writer, first, count, flags }
            }
            _ => Kept::Whole(rules.clone()),
        };
        if let Some((slot, place)) = slot.and_then(|slot| Some((slot, self.kept.get_mut(slot as usize)?))) {
            *place = kept;
            return slot;
        }
        memory::reserve(&mut self.kept, 1);
        self.kept.push(kept);
        self.kept.len() as Slot - 1
    }

    pub fn get(&self, slot: Slot) -> Rules {
        self.unpack(slot).unwrap_or_else(|| error::internal("a resource is missing from the cache"))
    }

    /// [`Resource::parent`], with no need to unpack.
    pub fn parent(&self, slot: Slot) -> Option<Id> {
        match self.kept.get(slot as usize) {
            Some(Kept::Packed { parent, .. }) => stated(*parent),
            _ => self.get(slot).resource.parent,
        }
    }

    /// [`decide::awaits_listing`], with no need to unpack.
    pub fn awaits_listing(&self, slot: Slot) -> bool {
        if let Some(Kept::Packed { writer, flags, .. }) = self.kept.get(slot as usize) {
            return decide::awaits_listing(*writer, flags.filled);
        }
        let collection = self.get(slot).resource;
        decide::awaits_listing(collection.writer, collection.filled)
    }

    /// True only if [`decide::passes_on`] is.
    #[inline]
    pub fn passes_on(&self, slot: Slot, who: &Principal) -> bool {
        let Some(&Kept::Packed { id, owner, first, count, flags, .. }) = self.kept.get(slot as usize) else {
            return false;
        };
        let entries = self.packed_entries(first, count).filter(|_| flags.entries == Entries::Read);
        entries.is_some_and(|entries| decide::passes_on(who, id, stated(owner), flags.inherits, entries))
    }

    fn packed_entries(&self, first: u32, count: u8) -> Option<&[Entry]> {
        self.entries.get(first as usize..)?.get(..count.into())
    }

    fn unpack(&self, slot: Slot) -> Option<Rules> {
        Some(match *self.kept.get(slot as usize)? {
            Kept::Whole(ref rules) => rules.clone(),
            Kept::Packed { id, tenant, parent, owner, writer, first, count, flags } => Rules {
                resource: Rc::new(Resource {
                    id,
                    tenant,
                    is_document: flags.is_document,
                    parent: stated(parent),
                    owner: stated(owner),
                    inherits: flags.inherits,
                    writer,
                    filled: flags.filled,
                    entries: self.packed_entries(first, count)?.into(),
                    ..Resource::default()
                }),
                entries: flags.entries,
            },
        })
    }
}
