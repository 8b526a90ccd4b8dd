//! The identity providers whose tokens are trusted.

use super::id;
use crate::error;
use crate::model::Id;
use crate::pg::heap::{Row, Table, equals};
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

/// The users of a tenant who have this subject.
pub fn users_with_subject(tenant: Id, subject: &str) -> Vec<Id> {
    let user = |row: &Row| (id(row, "tenant") == tenant && !row.flag("dropped")).then(|| id(row, "id"));
    let found = Table::private(c"entity").all(Some(c"entity_subject"), &[equals("subject", subject)], user);
    found.into_iter().flatten().collect()
}
