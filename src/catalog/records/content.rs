//! Resources, their entries and their links.

use std::ops::ControlFlow;

use super::{id, is_granted, is_in_force, optional_word, word, writer};
use crate::catalog::lapses;
use crate::error;
use crate::model::Id;
use crate::model::acl::{AceType, DefaultAccess, Entry};
use crate::model::clearance::Label;
use crate::model::decide::Resource;
use crate::model::permissions::Permissions;
use crate::model::user::Principal;
use crate::pg::heap::{Equals, Key, PROBE, Row, Table, equals};

/// A row of `cc.resource`. Its resource has no entries or links yet.
pub struct Stored {
    pub name: Box<[u8]>,
    pub dropped: bool,
    pub resource: Resource,
}

/// The part of a resource that the indexes hold.
fn indexed(row: &Row, tenant: Id, is_document: bool, owner_holds: impl FnOnce() -> bool) -> Resource {
    Resource {
        id: id(row, "id"),
        tenant,
        is_document,
        parent: row.bigint("parent"),
        owner: row.bigint("owner").filter(|_| owner_holds()),
        inherits: row.flag("inherits"),
        writer: writer(row),
        filled: !is_document && row.flag("filled"),
        ..Resource::default()
    }
}

fn is_document(row: &Row) -> bool {
    row.bytes("kind") == Some(b"document")
}

fn stored(row: &Row) -> Stored {
    let resource = Resource {
        default_access: optional_word(row, "default_access")
            .filter(|access| *access != DefaultAccess::Tenant || is_granted(row, 1)),
        label: row
            .bigint("compartment")
            .map(|compartment| Label { compartment, sensitivity: word(row, "sensitivity") }),
        access_groups: row.texts("access_groups"),
        restricted_to: row.optional_bigints("restricted_to"),
        refused: row.flag("refused"),
        ..indexed(row, id(row, "tenant"), is_document(row), || is_granted(row, 0))
    };
    Stored { name: row.bytes("name").unwrap_or_default().into(), dropped: row.flag("dropped"), resource }
}

/// A row of a covering index, completed from the table unless it is plain. `None` if it is dropped.
fn covered(row: &Row, tenant: Id, is_document: bool) -> Option<Resource> {
    if row.flag("plain") && !row.flag("has_grantors") {
        return Some(indexed(row, tenant, is_document, || lapses::grants(writer(row))));
    }
    let stored =
        resource(id(row, "id")).unwrap_or_else(|| error::damaged_catalog("an index lacks a resource"));
    (!stored.dropped).then_some(stored.resource)
}

fn of_kind(is_document: bool) -> Equals<'static> {
    equals("kind", if is_document { "document" } else { "collection" })
}

pub fn resource(id: Id) -> Option<Stored> {
    Table::private(c"resource").one(c"resource_pkey", &[equals("id", id)], stored)
}

/// `Some(None)` if it is dropped.
pub fn resource_named(tenant: Id, is_document: bool, name: &[u8]) -> Option<Option<Resource>> {
    let (keys, mut found) = ([equals("tenant", tenant), of_kind(is_document), equals("name", name)], None);
    Table::private(c"resource").scan_covering(c"resource_name", &keys, &mut |row| {
        found = Some(covered(row, tenant, is_document));
        ControlFlow::Break(())
    });
    found
}

/// Resources of one kind in order of name, which can be read a part at a time.
#[derive(Clone)]
pub struct Range {
    pub tenant: Id,
    /// With none, they are all of the tenant's.
    pub parent: Option<Id>,
    pub documents: bool,
    /// The last name read.
    pub after: Vec<u8>,
}

impl Range {
    pub fn new(tenant: Id, parent: Option<Id>, documents: bool) -> Self {
        Self { tenant, parent, documents, after: Vec::new() }
    }

    /// Visits the next names, with `None` for a dropped resource, until `visit` breaks. True if they have run out.
    pub fn read(&mut self, mut visit: impl FnMut(&[u8], Option<Resource>) -> ControlFlow<()>) -> bool {
        let (index, within) = match self.parent {
            Some(parent) => (c"resource_parent", equals("parent", parent)),
            None => (c"resource_name", equals("tenant", self.tenant)),
        };
        let (keys, mut last) =
            ([within, of_kind(self.documents), equals("name", Key::After(&self.after))], None);
        Table::private(c"resource").scan_covering(index, &keys, &mut |row| {
            let name = row.bytes("name").unwrap_or_default();
            let flow = visit(name, covered(row, self.tenant, self.documents));
            last = flow.is_break().then(|| name.to_vec());
            flow
        });
        last.map(|last| self.after = last).is_none()
    }
}

pub enum Child<'a> {
    /// `None` if it is dropped.
    Collection(Option<Resource>),
    /// Its name, even if it is dropped, or is there only under another snapshot.
    Document(&'a [u8]),
}

/// Visits what lies directly in a collection, until `visit` breaks. True if it never did.
pub fn each_child(tenant: Id, collection: Id, mut visit: impl FnMut(Child<'_>) -> ControlFlow<()>) -> bool {
    let (keys, mut flow) = ([equals("parent", collection)], ControlFlow::Continue(()));
    Table::private(c"resource").scan_covering_loosely(c"resource_parent", &keys, is_document, &mut |row| {
        flow = visit(if is_document(row) {
            Child::Document(row.bytes("name").unwrap_or_default())
        } else {
            Child::Collection(covered(row, tenant, false))
        });
        flow
    });
    flow.is_continue()
}

/// A set of resources that an index finds, in no order.
#[derive(Clone, Copy)]
pub enum Selection {
    LinkedInto { collection: Id },
    OwnedBy { owner: Id },
    OpenTo { tenant: Id },
    Allowing { principal: Id, tenant: Id },
}

/// Visits them until `visit` breaks. True if it never did.
pub fn each_selected(selection: Selection, mut visit: impl FnMut(Stored) -> ControlFlow<()>) -> bool {
    let mut flow = ControlFlow::Continue(());
    let mut visit = |found: Option<Stored>| {
        flow = found.map_or(flow, &mut visit);
        flow
    };
    match selection {
        Selection::OwnedBy { owner } => {
            Table::private(c"resource")
                .scan(Some(c"resource_owner"), &[equals("owner", owner)], &mut |row| visit(Some(stored(row))))
        }
        Selection::OpenTo { tenant } => Table::private(c"resource").scan(
            Some(c"resource_open"),
            &[equals("tenant", tenant)],
            &mut |row| visit(Some(stored(row))),
        ),
        Selection::LinkedInto { collection } => Table::private(c"link").scan(
            Some(c"link_collection"),
            &[equals("collection", collection)],
            &mut |row| visit(resource(id(row, "document"))),
        ),
        Selection::Allowing { principal, tenant } => {
            let keys =
                [equals("principal", principal), equals("tenant", tenant), equals("ace_type", "allow")];
            Table::private(c"ace")
                .scan_covering(c"ace_principal", &keys, &mut |row| visit(resource(id(row, "resource"))))
        }
    }
    flow.is_continue()
}

fn entry(row: &Row) -> Option<Entry> {
    let (ace_type, writer) = (word(row, "ace_type"), writer(row));
    (is_in_force(row) && (ace_type == AceType::Deny || lapses::grants(writer))).then(|| Entry {
        principal: id(row, "principal"),
        ace_type,
        writer,
        inheritable: row.flag("inheritable"),
        permissions: Permissions::from_bits_retain(row.integer("permissions").unwrap_or_default() as u8),
    })
}

/// Adds what an index of `cc.ace` finds. It stops, and returns false, once there are more than `most` in all.
fn gather<T>(
    index: &'static std::ffi::CStr,
    keys: &[Equals<'_>],
    (found, most): (&mut Vec<T>, usize),
    read: impl Fn(&Row) -> Option<T>,
) -> bool {
    Table::private(c"ace").scan_covering(index, keys, &mut |row| {
        found.extend(read(row));
        if found.len() > most { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    found.len() <= most
}

/// A resource's entries, in order of principal. `None` if it has more than `most`.
pub fn entries(resource: Id, most: usize) -> Option<Box<[Entry]>> {
    let mut found = Vec::new();
    gather(c"ace_pkey", &[equals("resource", resource)], (&mut found, most), entry).then(|| found.into())
}

/// Those of a resource's entries that can speak of a request, in order of principal. It has more than `at_least`.
///
/// Reading them all is cheaper than a search for each principal unless they are far more, which shows on the way.
pub fn entries_naming(resource: Id, at_least: usize, who: &Principal) -> Box<[Entry]> {
    let (mut found, mut left) = (Vec::new(), who.user.principals.len() * PROBE as usize);
    let mut unread = Some(Id::MIN);
    if left > at_least {
        unread = None;
        Table::private(c"ace").scan_covering(c"ace_pkey", &[equals("resource", resource)], &mut |row| {
            let principal = id(row, "principal");
            if left == 0 {
                unread = Some(principal);
                return ControlFlow::Break(());
            }
            left -= 1;
            if who.matches(principal, AceType::Deny, true) {
                found.extend(entry(row));
            }
            ControlFlow::Continue(())
        });
    }
    let Some(unread) = unread else { return found.into() };
    found.retain(|entry| entry.principal < unread);
    for principal in who.allowable().filter(|principal| *principal >= unread) {
        let keys = [equals("resource", resource), equals("principal", principal)];
        gather(c"ace_pkey", &keys, (&mut found, usize::MAX), entry);
    }
    found.sort_by_key(|entry| entry.principal);
    found.into()
}

/// A tenant's entries that name one of these principals, in order of resource and principal.
/// `None` if there are more than `most`.
pub fn all_entries_naming(
    tenant: Id,
    mut principals: impl Iterator<Item = Id>,
    most: usize,
) -> Option<Box<[(Id, Entry)]>> {
    let mut found = Vec::new();
    let are_few = principals.all(|principal| {
        let keys = [equals("principal", principal), equals("tenant", tenant)];
        gather(c"ace_principal", &keys, (&mut found, most), |row| Some((id(row, "resource"), entry(row)?)))
    });
    are_few.then(|| {
        found.sort_unstable_by_key(|(resource, entry)| (*resource, entry.principal));
        found.into()
    })
}

/// Whether a resource has a deny entry, in force or not. With none given, whether any has.
pub fn has_denies(resource: Option<Id>) -> bool {
    let (key, mut found) = (resource.map(|resource| equals("resource", resource)), false);
    Table::private(c"ace").scan_covering(c"ace_denying", key.as_slice(), &mut |_| {
        found = true;
        ControlFlow::Break(())
    });
    found
}

/// False only if no document has a link.
pub fn may_have_links() -> bool {
    Table::private(c"link").pages() > 0
}

/// The collections that a document is linked into, pruned ones too.
pub fn links(document: Id) -> Box<[Id]> {
    let mut found = Vec::new();
    Table::private(c"link").scan_covering(c"link_pkey", &[equals("document", document)], &mut |row| {
        found.extend(lapses::grants(writer(row)).then(|| id(row, "collection")));
        ControlFlow::Continue(())
    });
    found.dedup();
    found.into()
}

pub fn journal_entry(slot: u128, position: i64) -> Option<Id> {
    let keys = [equals("slot", slot), equals("position", position)];
    Table::private(c"journal").one(c"journal_pkey", &keys, |row| id(row, "resource"))
}

/// About how many resources there are.
pub fn resource_count() -> u64 {
    const TO_A_PAGE: u64 = 64;
    u64::from(Table::private(c"resource").pages()) * TO_A_PAGE
}
