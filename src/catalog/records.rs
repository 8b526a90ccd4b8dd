//! The rows of the catalog as Rust values. The column numbers here are those of sql/catalog.sql.

use std::ffi::CStr;
use std::ops::ControlFlow;

use crate::error;
use crate::model::acl::Entry;
use crate::model::clearance::{Label, Scope};
use crate::model::decide::Resource;
use crate::model::features::{Kind, Level};
use crate::model::keyword::{Keyword, keywords};
use crate::model::permissions::Permissions;
use crate::model::roles::{Capabilities, Role};
use crate::model::user::Tenant;
use crate::model::{DEFAULT_TENANT, Id};
use crate::pg::heap::Equals::{self, Bigint, Text};
use crate::pg::heap::{Row, Table};

fn id(row: &Row, column: i16) -> Id {
    row.bigint(column).unwrap_or_else(|| error::damaged_catalog("an id is NULL"))
}

fn optional_word<K: Keyword>(row: &Row, column: i16) -> Option<K> {
    row.bytes(column)
        .map(|word| K::exact(word).unwrap_or_else(|| error::damaged_catalog("a keyword is unknown")))
}

fn word<K: Keyword>(row: &Row, column: i16) -> K {
    optional_word(row, column).unwrap_or_else(|| error::damaged_catalog("a keyword is NULL"))
}

fn capabilities(row: &Row, column: i16) -> Capabilities {
    Capabilities::from_bits_truncate(row.integer(column).unwrap_or_default() as u8)
}

// The directory

pub fn tenant_id(name: &[u8]) -> Option<Id> {
    if name == b"default" {
        return Some(DEFAULT_TENANT);
    }
    Table::private(c"tenant").one(c"tenant_name", &[Text(2, name)], |row| id(row, 1))
}

pub fn tenant_ids() -> Vec<Id> {
    let stored = Table::private(c"tenant").all(None, &[], |row| id(row, 1));
    stored.into_iter().filter(|id| *id != DEFAULT_TENANT).chain([DEFAULT_TENANT]).collect()
}

pub fn tenant(id: Id) -> Option<Tenant> {
    let read = |row: &Row| (row.text(2).unwrap_or_default(), row.text(3), row.flag(4));
    let stored = Table::private(c"tenant").one(c"tenant_pkey", &[Bigint(1, id)], read);
    let (name, partner, dropped) =
        stored.or((id == DEFAULT_TENANT).then(|| ("default".into(), None, false)))?;
    let read = |row: &Row| (word(row, 2), capabilities(row, 3));
    let changed_roles =
        Table::private(c"builtin_role").all(Some(c"builtin_role_pkey"), &[Bigint(1, id)], read);
    (!dropped).then_some(Tenant { id, name, partner, changed_roles })
}

keywords!(EntityKind, "kind", {
    User = "user",
    Group = "group",
    Unit = "unit",
    Scope = "scope",
    Role = "role",
    Compartment = "compartment",
    Key = "key",
});

pub struct Entity {
    pub id: Id,
    pub tenant: Id,
    pub kind: EntityKind,
    pub name: Box<str>,
    pub details: Details,
}

pub enum Details {
    User { role: Role, enabled: bool, email: Option<Box<str>>, subject: Option<Box<str>> },
    Scope(Scope),
    Role(Capabilities),
    None,
}

fn live_entity(index: &CStr, keys: &[Equals<'_>]) -> Option<Entity> {
    let read = |row: &Row| {
        if row.flag(5) {
            return None;
        }
        let kind = word(row, 3);
        let details = match kind {
            EntityKind::User => Details::User {
                role: word(row, 6),
                enabled: row.flag(7),
                email: row.text(8),
                subject: row.text(9),
            },
            EntityKind::Scope => Details::Scope(Scope {
                id: id(row, 1),
                compartments: row.bigints(10),
                ceiling: word(row, 11),
            }),
            EntityKind::Role => Details::Role(capabilities(row, 12)),
            _ => Details::None,
        };
        Some(Entity { id: id(row, 1), tenant: id(row, 2), kind, name: row.text(4)?, details })
    };
    Table::private(c"entity").one(index, keys, read).flatten()
}

pub fn entity(id: Id) -> Option<Entity> {
    live_entity(c"entity_pkey", &[Bigint(1, id)])
}

pub fn entity_named(tenant: Id, kind: EntityKind, name: &[u8]) -> Option<Entity> {
    live_entity(c"entity_name", &[Bigint(2, tenant), Text(3, kind.word().as_bytes()), Text(4, name)])
}

pub fn user_named(name: &[u8]) -> Option<Entity> {
    live_entity(c"entity_user_name", &[Text(4, name)])
}

pub fn containers(member: Id) -> Vec<Id> {
    Table::private(c"membership").all(Some(c"membership_pkey"), &[Bigint(1, member)], |row| id(row, 2))
}

pub fn units_with_alias(tenant: Id, alias: &str) -> Vec<Id> {
    Table::private(c"alias").all(
        Some(c"alias_pkey"),
        &[Bigint(1, tenant), Text(2, alias.as_bytes())],
        |row| id(row, 3),
    )
}

#[derive(Clone, Copy)]
pub struct ApiKey {
    pub is_service: bool,
    pub expires: Option<i64>,
}

pub fn api_key(id: Id) -> Option<ApiKey> {
    Table::private(c"key").one(c"key_pkey", &[Bigint(1, id)], |row| ApiKey {
        is_service: row.flag(4),
        expires: row.timestamp(5),
    })
}

pub fn mapped_user(db_role: &str) -> Option<Id> {
    Table::private(c"mapping").one(c"mapping_pkey", &[Text(1, db_role.as_bytes())], |row| id(row, 2))
}

pub fn external_groups(integration: Id, user: &str) -> Box<[Box<[u8]>]> {
    let keys = [Bigint(1, integration), Text(2, user.as_bytes())];
    Table::private(c"external_user").one(c"external_user_pkey", &keys, |row| row.texts(3)).unwrap_or_default()
}

/// Each principal that sets a feature, with its level.
pub fn feature_levels(tenant: Id, key: &str) -> Vec<(Id, Level)> {
    let keys = [Bigint(1, tenant), Text(2, key.as_bytes())];
    Table::private(c"feature").all(Some(c"feature_pkey"), &keys, |row| (id(row, 3), word(row, 4)))
}

pub fn kind(name: &str) -> Option<Kind> {
    let read = |row: &Row| Some(Kind::new(&row.text(2)?, &row.text(3)?));
    Table::private(c"kind").one(c"kind_pkey", &[Text(1, name.as_bytes())], read).flatten()
}

pub fn option(name: &str) -> bool {
    Table::private(c"option")
        .one(c"option_pkey", &[Text(1, name.as_bytes())], |row| row.flag(2))
        .unwrap_or_default()
}

// Content

/// A row of `cc.resource`. Its resource has no entries yet.
pub struct Stored {
    pub name: Box<[u8]>,
    pub dropped: bool,
    pub resource: Resource,
}

fn stored(row: &Row) -> Stored {
    let resource = Resource {
        id: id(row, 1),
        tenant: id(row, 2),
        is_document: row.bytes(3) == Some(b"document"),
        parent: row.bigint(6),
        owner: row.bigint(7),
        inherits: row.flag(8),
        default_access: optional_word(row, 9),
        label: row.bigint(10).map(|compartment| Label { compartment, sensitivity: word(row, 11) }),
        access_groups: row.texts(12),
        entries: Box::default(),
    };
    Stored { name: row.bytes(4).unwrap_or_default().into(), dropped: row.flag(5), resource }
}

fn kind_word(is_document: bool) -> &'static [u8] {
    if is_document { b"document" } else { b"collection" }
}

pub fn resource(id: Id) -> Option<Stored> {
    Table::private(c"resource").one(c"resource_pkey", &[Bigint(1, id)], stored)
}

pub fn resource_named(tenant: Id, is_document: bool, name: &[u8]) -> Option<Stored> {
    let keys = [Bigint(2, tenant), Text(3, kind_word(is_document)), Text(4, name)];
    Table::private(c"resource").one(c"resource_name", &keys, stored)
}

/// A set of resources that an index finds.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Selection {
    InTenant { tenant: Id, documents: bool },
    Below { parent: Id, documents: bool },
    OwnedBy { owner: Id },
    OpenTo { tenant: Id },
    Allowing { principal: Id, tenant: Id },
}

pub fn resources(selection: Selection) -> Vec<Stored> {
    let select = |index, keys: &[Equals<'_>]| Table::private(c"resource").all(Some(index), keys, stored);
    match selection {
        Selection::InTenant { tenant, documents } => {
            select(c"resource_name", &[Bigint(2, tenant), Text(3, kind_word(documents))])
        }
        Selection::Below { parent, documents } => {
            select(c"resource_parent", &[Bigint(6, parent), Text(3, kind_word(documents))])
        }
        Selection::OwnedBy { owner } => select(c"resource_owner", &[Bigint(7, owner)]),
        Selection::OpenTo { tenant } => select(c"resource_open", &[Bigint(2, tenant)]),
        Selection::Allowing { principal, tenant } => {
            let keys = [Bigint(2, principal), Bigint(6, tenant), Text(3, b"allow")];
            let ids = Table::private(c"ace").all(Some(c"ace_principal"), &keys, |row| id(row, 1));
            ids.into_iter().filter_map(resource).collect()
        }
    }
}

pub fn each_resource(mut visit: impl FnMut(Stored) -> ControlFlow<()>) {
    Table::private(c"resource").scan(None, &[], |row| visit(stored(row)));
}

fn entry(row: &Row) -> Entry {
    let permissions = Permissions::from_bits_retain(row.integer(5).unwrap_or_default() as u8);
    Entry { principal: id(row, 2), ace_type: word(row, 3), inheritable: row.flag(4), permissions }
}

pub fn entries(resource: Id) -> Box<[Entry]> {
    Table::private(c"ace").all(Some(c"ace_pkey"), &[Bigint(1, resource)], entry).into()
}

/// Visits every entry, with its resource.
pub fn each_entry(mut visit: impl FnMut(Id, Entry) -> ControlFlow<()>) {
    Table::private(c"ace").scan(None, &[], |row| visit(id(row, 1), entry(row)));
}

pub fn journal_entry(slot: u128, position: i64) -> Option<Id> {
    Table::private(c"journal")
        .one(c"journal_pkey", &[Equals::Uuid(1, slot), Bigint(2, position)], |row| id(row, 3))
}

/// The pages that resources and entries take, which is what reading them all costs.
pub fn content_pages() -> u32 {
    Table::private(c"resource").pages() + Table::private(c"ace").pages()
}
