//! Tenants, entities and what goes with them.

use std::ffi::CStr;

use super::{id, is_granted, is_in_force, word, writer};
use crate::catalog::lapses;
use crate::model::clearance::Scope;
use crate::model::features::{Kind, Level};
use crate::model::keyword::{Keyword, keywords};
use crate::model::roles::{Capabilities, Role};
use crate::model::user::{Seat, Tenant};
use crate::model::writer::Writer;
use crate::model::{DEFAULT_TENANT, Id};
use crate::pg::heap::{Equals, Row, Table, equals};

fn capabilities(row: &Row) -> Capabilities {
    Capabilities::from_bits_truncate(row.integer("capabilities").unwrap_or_default() as u8)
}

fn seat(row: &Row) -> Seat {
    Seat { role: word(row, "role"), is_guest: row.flag("guest") }
}

/// A user's seat at home. A source that has stopped makes nobody an admin.
fn own_seat(row: &Row) -> Seat {
    let seat = seat(row);
    let has_lapsed = (seat.role.skips_acls() || seat.role.crosses_tenants()) && !is_granted(row, 0);
    Seat { role: if has_lapsed { Role::TenantViewer } else { seat.role }, ..seat }
}

/// When a source's allows lapse.
pub fn source_end(source: Writer) -> Option<i64> {
    let end = Table::private(c"source")
        .one(c"source_id", &[equals("id", Id::from(source.0))], |row| row.timestamp("lapses_at"));
    end.flatten()
}

pub fn tenant_id(name: &[u8]) -> Option<Id> {
    if name == b"default" {
        return Some(DEFAULT_TENANT);
    }
    Table::private(c"tenant").one(c"tenant_name", &[equals("name", name)], |row| id(row, "id"))
}

pub fn tenant_ids() -> Vec<Id> {
    let stored = Table::private(c"tenant").all(None, &[], |row| id(row, "id"));
    stored.into_iter().filter(|id| *id != DEFAULT_TENANT).chain([DEFAULT_TENANT]).collect()
}

pub fn tenant(id: Id) -> Option<Tenant> {
    let read = |row: &Row| (row.text("name").unwrap_or_default(), row.text("partner"), row.flag("dropped"));
    let stored = Table::private(c"tenant").one(c"tenant_pkey", &[equals("id", id)], read);
    let (name, partner, dropped) =
        stored.or((id == DEFAULT_TENANT).then(|| ("default".into(), None, false)))?;
    let read = |row: &Row| (word::<Role>(row, "role"), capabilities(row));
    let changed_roles =
        Table::private(c"builtin_role").all(Some(c"builtin_role_pkey"), &[equals("tenant", id)], read);
    (!dropped).then_some(Tenant { id, name, partner, changed_roles })
}

keywords!(
    /// The last five are the implicit principals that an entry or a restriction has named.
    EntityKind, "kind", {
    User = "user",
    Group = "group",
    Unit = "unit",
    Scope = "scope",
    Role = "role",
    Compartment = "compartment",
    Key = "key",
    Email = "email",
    Subject = "subject",
    Alias = "alias",
    Domain = "domain",
    AccessGroup = "access_group",
});

pub struct Entity {
    pub id: Id,
    pub tenant: Id,
    pub kind: EntityKind,
    pub name: Box<str>,
    pub refused: bool,
    pub shadowed: bool,
    pub details: Details,
}

pub enum Details {
    User(Box<Person>),
    Scope(Scope),
    Role(Capabilities),
    None,
}

pub struct Person {
    pub seat: Seat,
    pub enabled: bool,
    pub email: Option<Box<str>>,
    pub subject: Option<Box<str>>,
    pub aliases: Box<[Box<[u8]>]>,
    /// The names that count in the user's own tenant alone.
    pub local_names: Box<[Box<[u8]>]>,
    /// The names that the user lost while a deny reached them by it.
    pub former_names: Box<[Box<[u8]>]>,
    /// The names that give the user nothing because others have them too, each after its tenant's id and a space.
    pub shared_names: Box<[Box<[u8]>]>,
}

fn live_entity(index: &'static CStr, keys: &[Equals<'_>]) -> Option<Entity> {
    let read = |row: &Row| {
        if row.flag("dropped") {
            return None;
        }
        let kind = word(row, "kind");
        let details = match kind {
            EntityKind::User => Details::User(Box::new(Person {
                seat: own_seat(row),
                enabled: row.flag("enabled"),
                email: row.text("email"),
                subject: row.text("subject"),
                aliases: row.texts("aliases"),
                local_names: row.texts("local_names"),
                former_names: row.texts("former_names"),
                shared_names: row.texts("shared_names"),
            })),
            EntityKind::Scope => Details::Scope(Scope {
                id: id(row, "id"),
                compartments: row.bigints("compartments"),
                ceiling: word(row, "ceiling"),
            }),
            EntityKind::Role => Details::Role(capabilities(row)),
            _ => Details::None,
        };
        Some(Entity {
            id: id(row, "id"),
            tenant: id(row, "tenant"),
            kind,
            name: row.text("name")?,
            refused: row.flag("refused"),
            shadowed: row.flag("shadowed"),
            details,
        })
    };
    Table::private(c"entity").one(index, keys, read).flatten()
}

pub fn entity(id: Id) -> Option<Entity> {
    live_entity(c"entity_pkey", &[equals("id", id)])
}

pub fn entity_named(tenant: Id, kind: EntityKind, name: &[u8]) -> Option<Entity> {
    live_entity(
        c"entity_name",
        &[equals("tenant", tenant), equals("kind", kind.word()), equals("name", name)],
    )
}

pub fn user_named(name: &[u8]) -> Option<Entity> {
    live_entity(c"entity_user_name", &[equals("name", name)])
}

/// A user's tenant and id, even if they are dropped. `None` for any other entity.
pub fn user_name(entity: Id) -> Option<(Id, Vec<u8>)> {
    let read = |row: &Row| {
        let name = row.bytes("name").filter(|_| word::<EntityKind>(row, "kind") == EntityKind::User)?;
        Some((id(row, "tenant"), name.to_vec()))
    };
    Table::private(c"entity").one(c"entity_pkey", &[equals("id", entity)], read).flatten()
}

pub fn has_entities(tenant: Id, kind: EntityKind) -> bool {
    let keys = [equals("tenant", tenant), equals("kind", kind.word())];
    Table::private(c"entity").one(c"entity_name", &keys, |_| ()).is_some()
}

pub fn admissions(user: Id) -> Vec<(Id, Seat)> {
    let read = |row: &Row| (id(row, "tenant"), seat(row));
    Table::private(c"admission").all(Some(c"admission_pkey"), &[equals("user_id", user)], read)
}

/// What a membership leads to. One that does not grant still carries denies.
#[derive(Clone, Copy)]
pub struct Container {
    pub id: Id,
    pub grants: bool,
}

fn container(row: &Row, column: &'static str) -> Option<Container> {
    is_in_force(row).then(|| Container { id: id(row, column), grants: lapses::grants(writer(row)) })
}

pub fn containers(member: Id) -> Vec<Container> {
    let read = |row: &Row| container(row, "container");
    let found =
        Table::private(c"membership").all(Some(c"membership_pkey"), &[equals("member", member)], read);
    found.into_iter().flatten().collect()
}

/// The groups and units that name an alias or a domain as a member.
pub fn containers_of_alias(tenant: Id, alias: &str) -> Vec<Container> {
    let keys = [equals("tenant", tenant), equals("alias", alias)];
    let found = Table::private(c"alias").all(Some(c"alias_pkey"), &keys, |row| container(row, "unit"));
    found.into_iter().flatten().collect()
}

#[derive(Clone, Copy)]
pub struct ApiKey {
    pub user: Option<Id>,
    pub is_service: bool,
    pub read_only: bool,
    pub expires: Option<i64>,
    /// The personal key through which it was made.
    pub parent: Option<Id>,
    /// The issuer of the token through which it was made.
    pub issuer: Option<Id>,
}

pub fn api_key(id: Id) -> Option<ApiKey> {
    Table::private(c"key").one(c"key_pkey", &[equals("id", id)], |row| ApiKey {
        user: row.bigint("user_id"),
        is_service: row.flag("service"),
        read_only: row.flag("read_only"),
        expires: row.timestamp("expires_at"),
        parent: row.bigint("parent"),
        issuer: row.bigint("issuer"),
    })
}

pub fn has_mappings() -> bool {
    Table::private(c"mapping").one(c"mapping_pkey", &[], |_| ()).is_some()
}

pub fn mapped_user(db_role: &str) -> Option<Id> {
    Table::private(c"mapping").one(c"mapping_pkey", &[equals("db_role", db_role)], |row| id(row, "user_id"))
}

pub fn external_groups(integration: Id, user: &str) -> Box<[Box<[u8]>]> {
    let keys = [equals("integration", integration), equals("name", user)];
    Table::private(c"external_user")
        .one(c"external_user_pkey", &keys, |row| row.texts("groups"))
        .unwrap_or_default()
}

/// Each principal that sets a feature, with its level.
pub fn feature_levels(tenant: Id, key: &str) -> Vec<(Id, Level)> {
    let keys = [equals("tenant", tenant), equals("key", key)];
    Table::private(c"feature")
        .all(Some(c"feature_pkey"), &keys, |row| (id(row, "principal"), word(row, "level")))
}

pub fn kind(name: &str) -> Option<Kind> {
    let read = |row: &Row| Some(Kind::new(&row.text("create_needs")?, &row.text("publish_needs")?));
    Table::private(c"kind").one(c"kind_pkey", &[equals("name", name)], read).flatten()
}

/// As `cc.is_on`.
pub fn option(name: &str) -> bool {
    Table::private(c"option")
        .one(c"option_pkey", &[equals("name", name)], |row| row.flag("enabled"))
        .unwrap_or(name == "confine_external_groups")
}
