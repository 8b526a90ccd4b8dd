//! The identity providers whose tokens are trusted, and what the names in those stand for.

use std::ops::ControlFlow;

use super::{id, is_in_force, writer};
use crate::error;
use crate::model::Id;
use crate::model::writer::Writer;
use crate::pg::extension;
use crate::pg::heap::{Row, Table, equals};
use crate::pg::spi::{self, Argument};
use crate::pg::value::Value;
use crate::token::keys::Key;

pub struct Issuer {
    pub id: Id,
    pub tenant: Id,
    pub audience: Box<str>,
    pub keys: Vec<Key>,
    pub user_claim: Box<str>,
    pub groups_claim: Option<Box<str>>,
}

fn read(row: &Row) -> Issuer {
    let key = |text: &[u8]| {
        serde_json::from_slice(text).unwrap_or_else(|_| error::damaged_catalog("a key is malformed"))
    };
    Issuer {
        id: id(row, "id"),
        tenant: id(row, "tenant"),
        audience: row.text("audience").unwrap_or_default(),
        keys: row.texts("keys").iter().map(|text| key(text)).collect(),
        user_claim: row.text("user_claim").unwrap_or_default(),
        groups_claim: row.text("groups_claim"),
    }
}

pub fn issuer(id: Id) -> Option<Issuer> {
    Table::private(c"issuer").one(c"issuer_pkey", &[equals("id", id)], read)
}

/// One for each tenant that trusts it.
pub fn issuers_named(name: &str) -> Vec<Issuer> {
    Table::private(c"issuer").all(Some(c"issuer_name"), &[equals("name", name)], read)
}

/// The users of a tenant whom a token may call by this name.
pub fn users_going_by(tenant: Id, name: &str) -> Vec<Id> {
    // Aliases are in a GIN index, which only the executor can read.
    let arguments = [Argument::Bigint(tenant), Argument::Text(name)];
    let read = |ids: Value<'_>| ids.text()?.split(' ').map(|id| id.parse().ok()).collect();
    let ask = || spi::kept("SELECT cc.users_going_by($1, $2)", &arguments).run(&arguments, true, read);
    extension::with_its_rights(ask).unwrap_or_default()
}

fn has_uid(entity: Id) -> bool {
    let read = |row: &Row| row.bytes("uid").is_some();
    Table::private(c"entity").one(c"entity_pkey", &[equals("id", entity)], read).unwrap_or_default()
}

/// When an entity's id passed to it from another, if it did.
pub fn reused_at(entity: Id) -> Option<i64> {
    Table::private(c"entity")
        .one(c"entity_pkey", &[equals("id", entity)], |row| row.timestamp("reused_at"))?
}

/// A directory's converter gives each further name of a group as a second group, which has no uid, and whose only
/// member is the first. If `group` may be the second, these are what may be the first, each with who says so.
pub fn first_groups(group: Id, is_refused: bool) -> Vec<(Id, Writer)> {
    // Other writers may have added members of their own.
    const MOST_MEMBERS: usize = 200;
    let mut members = Vec::new();
    if !has_uid(group) {
        let keys = [equals("container", group)];
        Table::private(c"membership").scan(Some(c"membership_container"), &keys, &mut |row| {
            members.extend(is_in_force(row).then(|| (id(row, "member"), writer(row))));
            if members.len() > MOST_MEMBERS { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
    }
    let is_only = |by: Writer| members.iter().filter(|(_, other)| *other == by).nth(1).is_none();
    // A second group is refused when several claim its name, and keeps in doubt one that has lost the name.
    let may_be_first = |by: Writer| {
        by == Writer::DOUBT || (by.is_source() || by == Writer::default()) && (is_refused || is_only(by))
    };
    let is_first = |(member, by): &(Id, Writer)| may_be_first(*by) && has_uid(*member);
    members.iter().copied().filter(is_first).collect()
}

/// The principals that a tenant's denies name. `None` if the database has more than `most` denies.
pub fn denied_principals(tenant: Id, most: usize) -> Option<Vec<Id>> {
    let (mut found, mut seen) = (Vec::new(), 0);
    Table::private(c"ace").scan(Some(c"ace_denying"), &[], &mut |row| {
        found.extend((id(row, "tenant") == tenant).then(|| id(row, "principal")));
        seen += 1;
        if seen > most { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    (seen <= most).then_some(found)
}

/// The groups of a tenant that a deny names, at the cost of a search for each group.
pub fn denied_groups(tenant: Id) -> Vec<Id> {
    let keys = [equals("tenant", tenant), equals("kind", "group")];
    let mut groups = Table::private(c"entity").all(Some(c"entity_name"), &keys, |row| id(row, "id"));
    let entries = Table::private(c"ace");
    groups.retain(|group| {
        let keys = [equals("principal", *group), equals("tenant", tenant), equals("ace_type", "deny")];
        entries.one(c"ace_principal", &keys, |_| ()).is_some()
    });
    groups
}
