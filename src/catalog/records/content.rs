//! Resources, their entries and their links.

use std::ops::ControlFlow;

use super::{id, is_in_force, optional_word, word};
use crate::model::Id;
use crate::model::acl::Entry;
use crate::model::clearance::Label;
use crate::model::decide::Resource;
use crate::model::permissions::Permissions;
use crate::pg::heap::{Equals, Row, Table, equals};

/// A row of `cc.resource`. Its resource has no entries or links yet.
pub struct Stored {
    pub name: Box<[u8]>,
    pub dropped: bool,
    pub resource: Resource,
}

fn stored(row: &Row) -> Stored {
    let resource = Resource {
        id: id(row, "id"),
        tenant: id(row, "tenant"),
        is_document: row.bytes("kind") == Some(b"document"),
        parent: row.bigint("parent"),
        owner: row.bigint("owner"),
        inherits: row.flag("inherits"),
        default_access: optional_word(row, "default_access"),
        label: row
            .bigint("compartment")
            .map(|compartment| Label { compartment, sensitivity: word(row, "sensitivity") }),
        access_groups: row.texts("access_groups"),
        restricted_to: row.optional_bigints("restricted_to"),
        refused: row.flag("refused"),
        ..Resource::default()
    };
    Stored { name: row.bytes("name").unwrap_or_default().into(), dropped: row.flag("dropped"), resource }
}

fn of_kind(is_document: bool) -> Equals<'static> {
    equals("kind", if is_document { "document" } else { "collection" })
}

pub fn resource(id: Id) -> Option<Stored> {
    Table::private(c"resource").one(c"resource_pkey", &[equals("id", id)], stored)
}

pub fn resource_named(tenant: Id, is_document: bool, name: &[u8]) -> Option<Stored> {
    let keys = [equals("tenant", tenant), of_kind(is_document), equals("name", name)];
    Table::private(c"resource").one(c"resource_name", &keys, stored)
}

/// A set of resources that an index finds.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Selection {
    InTenant { tenant: Id, documents: bool },
    Below { parent: Id, documents: bool },
    LinkedInto { collection: Id },
    OwnedBy { owner: Id },
    OpenTo { tenant: Id },
    Allowing { principal: Id, tenant: Id },
}

pub fn resources(selection: Selection) -> Vec<Stored> {
    let select = |index, keys: &[Equals<'_>]| Table::private(c"resource").all(Some(index), keys, stored);
    let through = |table, index, keys: &[Equals<'_>], column| {
        let ids = Table::private(table).all(Some(index), keys, |row| id(row, column));
        ids.into_iter().filter_map(resource).collect()
    };
    match selection {
        Selection::InTenant { tenant, documents } => {
            select(c"resource_name", &[equals("tenant", tenant), of_kind(documents)])
        }
        Selection::Below { parent, documents } => {
            select(c"resource_parent", &[equals("parent", parent), of_kind(documents)])
        }
        Selection::OwnedBy { owner } => select(c"resource_owner", &[equals("owner", owner)]),
        Selection::OpenTo { tenant } => select(c"resource_open", &[equals("tenant", tenant)]),
        Selection::LinkedInto { collection } => {
            through(c"link", c"link_collection", &[equals("collection", collection)], "document")
        }
        Selection::Allowing { principal, tenant } => {
            let keys =
                [equals("principal", principal), equals("tenant", tenant), equals("ace_type", "allow")];
            through(c"ace", c"ace_principal", &keys, "resource")
        }
    }
}

pub fn each_resource(mut visit: impl FnMut(Stored) -> ControlFlow<()>) {
    Table::private(c"resource").scan(None, &[], |row| visit(stored(row)));
}

fn entry(row: &Row) -> Option<Entry> {
    is_in_force(row).then(|| Entry {
        principal: id(row, "principal"),
        ace_type: word(row, "ace_type"),
        inheritable: row.flag("inheritable"),
        permissions: Permissions::from_bits_retain(row.integer("permissions").unwrap_or_default() as u8),
    })
}

pub fn entries(resource: Id) -> Box<[Entry]> {
    Table::private(c"ace")
        .all(Some(c"ace_pkey"), &[equals("resource", resource)], entry)
        .into_iter()
        .flatten()
        .collect()
}

/// Visits every entry, with its resource.
pub fn each_entry(mut visit: impl FnMut(Id, Entry) -> ControlFlow<()>) {
    Table::private(c"ace").scan(None, &[], |row| {
        entry(row).map_or(ControlFlow::Continue(()), |entry| visit(id(row, "resource"), entry))
    });
}

/// False only if no document has a link.
pub fn may_have_links() -> bool {
    Table::private(c"link").pages() > 0
}

/// The collections that a document is linked into, pruned ones too.
pub fn links(document: Id) -> Box<[Id]> {
    Table::private(c"link")
        .all(Some(c"link_pkey"), &[equals("document", document)], |row| id(row, "collection"))
        .into()
}

pub fn journal_entry(slot: u128, position: i64) -> Option<Id> {
    let keys = [equals("slot", slot), equals("position", position)];
    Table::private(c"journal").one(c"journal_pkey", &keys, |row| id(row, "resource"))
}

/// The pages that resources and entries take, which is what reading them all costs.
pub fn content_pages() -> u32 {
    Table::private(c"resource").pages() + Table::private(c"ace").pages()
}
