//! Keys for GIN indexes on `access_groups` and `access_control`, and the keys that a reader looks up.
//!
//! A readable row always shares a key with its reader. Indexes store these keys, so their spelling is fixed.

use pgrx::pg_sys::TEXTOID;

use super::facts::{self, Value};
use crate::catalog::reader::Reader;
use crate::catalog::records::EntityKind;
use crate::model::MAX_ID_BYTES;
use crate::model::check_spec::Fact;
use crate::model::keyword::Keyword;
use crate::pg::array::{Element, Packed};
use crate::pg::call::{Call, Returned, export};

export!(cc_group_keys, pg_finfo_cc_group_keys, group_keys);
export!(cc_sharing_keys, pg_finfo_cc_sharing_keys, sharing_keys);

const OPEN: &[u8] = b"open";
const ADMINS: &[u8] = b"admins";

fn key(kind: &str, name: &[u8]) -> Vec<u8> {
    [kind.as_bytes(), b":", name].concat()
}

fn argument(call: Call<'_>, fact: Fact) -> Option<Value<'_>> {
    facts::require_type(fact, call.argument_type(0));
    call.argument(0).map(Value)
}

fn array(call: Call<'_>, keys: impl IntoIterator<Item = Vec<u8>>) -> Returned<'_> {
    let mut packed = Packed::new(TEXTOID);
    // A longer key names nothing that exists, and would not fit in an index.
    for key in keys.into_iter().filter(|key| key.len() <= MAX_ID_BYTES + 16) {
        packed.push(Element::Text(&key));
    }
    packed.returned(call.memory())
}

fn group_keys(call: Call<'_>) -> Returned<'_> {
    let add = |mut keys: Vec<_>, group: &[u8]| {
        keys.push(key("group", group));
        keys
    };
    match argument(call, Fact::AccessGroups)
        .map_or(Some(Vec::new()), |groups| groups.fold_groups(Vec::new(), add))
    {
        Some(keys) if keys.is_empty() => array(call, [OPEN.to_vec()]),
        keys => array(call, keys.unwrap_or_default()),
    }
}

fn sharing_keys(call: Call<'_>) -> Returned<'_> {
    let sharing = facts::sharing(argument(call, Fact::AccessControl)).unwrap_or_default();
    let named = sharing.named().map(|(kind, name)| key(kind.word(), name.as_bytes()));
    array(call, named.chain([ADMINS.to_vec()]).chain(sharing.is_public().then(|| OPEN.to_vec())))
}

pub fn groups_of(reader: &Reader) -> Vec<Vec<u8>> {
    reader.request.access_groups().map(|group| key("group", group)).chain([OPEN.to_vec()]).collect()
}

pub fn sharing_of(reader: &Reader) -> Vec<Vec<u8>> {
    if reader.user.is_admin_anywhere() {
        return vec![ADMINS.to_vec()];
    }
    let principals = reader.user.principals.keys().filter_map(|id| reader.directory.entity(*id));
    let named = principals
        .filter(|entity| matches!(entity.kind, EntityKind::User | EntityKind::Group | EntityKind::Unit));
    named.map(|entity| key(entity.kind.word(), entity.name.as_bytes())).chain([OPEN.to_vec()]).collect()
}
