//! What the decision says of a user. In each function a NULL `user` is the current identity, with what it brings.
//!
//! `latest` asks of the latest committed state, as a check of the right to manage must, and not of the snapshot.

use std::rc::Rc;

use pgrx::prelude::*;

use super::{act_as, vocabulary};
use crate::catalog::authorizer::Authorizer;
use crate::catalog::key::Key;
use crate::catalog::readable;
use crate::catalog::reader::{Reader, Request};
use crate::catalog::store::Rules;
use crate::catalog::view::View;
use crate::identity::{self, caller};
use crate::model::check_spec::{CheckSpec, Flag, Operation};
use crate::model::decide::Resource;
use crate::model::keyword::Keyword;
use crate::model::permissions::Permissions;
use crate::model::roles::Role;
use crate::model::roles::Target;
use crate::model::row::{self, Decider, Named, Undecided};
use crate::model::user::User;
use crate::pg::{role, snapshot, transaction};

pub fn reader(user: Option<i64>) -> Option<Rc<Reader>> {
    user.map_or_else(identity::reader, |user| View::current().reader(&Request::about(user)))
}

/// As [`reader`], but bringing these access groups if any are given.
pub fn reader_bringing(user: Option<i64>, access_groups: Option<Vec<Option<String>>>) -> Option<Rc<Reader>> {
    let Some(access_groups) = access_groups else { return reader(user) };
    let view = View::current();
    let request = user.map(Request::about).or_else(|| Some(identity::current(&view)?.request))?;
    view.reader(&Rc::new(Request {
        access_groups: act_as::brought(access_groups),
        ..Request::clone(&request)
    }))
}

pub fn resource(authorizer: &Authorizer, kind: &str, name: &str) -> Option<Rc<Resource>> {
    authorizer.resource(kind == "document", Key::from_text(name.as_bytes())).known()
}

fn in_state<R>(latest: bool, work: impl FnOnce() -> R) -> R {
    if latest { snapshot::with_latest(work) } else { work() }
}

#[pg_extern(sql = false)]
fn caller_role() -> pg_sys::Oid {
    caller::role()
}

#[pg_extern(sql = false)]
fn is_own(writer: pg_sys::TransactionId) -> bool {
    transaction::is_own(writer)
}

#[pg_extern(sql = false)]
fn has_identity() -> bool {
    identity::current(&View::current()).is_some()
}

/// Whether the transaction serves a user or an anonymous reader, and so has none of its role's powers.
#[pg_extern(sql = false)]
fn has_reader() -> bool {
    has_identity() || identity::is_anonymous()
}

#[pg_extern(sql = false)]
fn is_operator() -> bool {
    !has_reader() && role::is_member(caller::role(), c"cc_operator")
}

#[pg_extern(sql = false)]
fn current_user_id() -> Option<i64> {
    identity::current(&View::current()).map(|identity| identity.request.user)
}

#[pg_extern(sql = false)]
fn current_key_id() -> Option<i64> {
    identity::current(&View::current())?.request.key
}

#[pg_extern(sql = false)]
fn identity_source() -> Option<&'static str> {
    let view = View::current();
    let identity = identity::current(&view)?;
    Some(
        match identity.request.key.map(|key| view.directory.api_key(key).is_some_and(|key| key.is_service)) {
            Some(true) => "service_key",
            Some(false) => "personal_key",
            None if identity.request.token.is_some() => "token",
            None if identity.is_mapped => "mapped_role",
            None => "act_as",
        },
    )
}

#[pg_extern(sql = false)]
fn brought_groups() -> Vec<String> {
    let mut groups: Vec<String> = identity::reader()
        .iter()
        .flat_map(|reader| reader.request.access_groups())
        .map(|group| String::from_utf8_lossy(group).into())
        .collect();
    groups.sort_unstable();
    groups.dedup();
    groups
}

/// The role of a user who is enabled and passes a tenant's wall, and otherwise NULL.
#[pg_extern(sql = false)]
fn role_in(tenant: i64, user: Option<i64>, latest: bool) -> Option<&'static str> {
    in_state(latest, || {
        reader(user)?
            .authorizer(tenant)
            .filter(|authorizer| authorizer.who.is_inside())
            .map(|authorizer| authorizer.who.role.word())
    })
}

#[pg_extern(sql = false)]
fn passes_wall(tenant: i64, user: i64) -> bool {
    reader(Some(user))
        .and_then(|reader| reader.authorizer(tenant))
        .is_some_and(|authorizer| authorizer.who.passes_wall)
}

/// Another user's count even while they are disabled, since they can be enabled again.
#[pg_extern(sql = false)]
fn capabilities_in(tenant: i64, user: Option<i64>, latest: bool) -> i32 {
    let authorizer = in_state(latest, || reader(user)?.authorizer(tenant));
    let authorizer = authorizer
        .filter(|authorizer| authorizer.who.passes_wall && (user.is_some() || authorizer.who.user.enabled));
    authorizer.map_or(0, |authorizer| authorizer.who.capabilities.bits().into())
}

/// The tenants whose wall the current user passes.
#[pg_extern(sql = false)]
fn reached_tenants() -> Vec<i64> {
    let authorizers = identity::reader().map(|reader| reader.authorizers()).unwrap_or_default();
    let principals = authorizers.iter().map(|authorizer| &authorizer.who);
    principals.filter(|who| who.is_inside()).map(|who| who.tenant.id).collect()
}

/// The tenants of which the current user is an admin.
#[pg_extern(sql = false)]
fn administered_tenants() -> Vec<i64> {
    administered_with(Vec::new())
}

/// Those in which they also have these capabilities.
#[pg_extern(sql = false)]
fn administered_with(capabilities: Vec<Option<String>>) -> Vec<i64> {
    let needed = vocabulary::capabilities(capabilities);
    let authorizers =
        in_state(true, || identity::reader().map(|reader| reader.authorizers())).unwrap_or_default();
    let principals = authorizers.iter().map(|authorizer| &authorizer.who);
    principals
        .filter(|who| who.is_admin() && who.capabilities.contains(needed))
        .map(|who| who.tenant.id)
        .collect()
}

/// Whether the current user is a `super_admin`, in a request that is not confined to one tenant.
#[pg_extern(sql = false)]
fn is_admin_everywhere() -> bool {
    let is_super = |reader: Rc<Reader>| {
        reader.user.enabled && reader.user.role == Role::SuperAdmin && reader.request.tenant.is_none()
    };
    in_state(true, identity::reader).is_some_and(is_super)
}

#[pg_extern(sql = false)]
fn confined_tenant() -> Option<i64> {
    identity::current(&View::current())?.request.tenant
}

#[pg_extern(sql = false)]
fn key_is_valid(key: i64) -> bool {
    let key = View::current().directory.api_key(key);
    key.is_some_and(|key| key.expires.is_none_or(|time| time > snapshot::statement_start()))
}

/// Why nobody can read a row with these names, if that is so.
#[pg_extern(sql = false)]
fn naming_fault(
    tenant: Option<i64>,
    document: Option<&str>,
    collection: Option<&str>,
    require_registered: bool,
) -> Option<&'static str> {
    let content = View::current().content.clone();
    let (tenant, key) = (tenant?, Key::from_text(document.unwrap_or_default().as_bytes()));
    let named_document = document.map_or(Named::Unknown, |_| content.document(tenant, key, |_| false));
    let named_collection = collection
        .map_or(Named::Unknown, |name| content.collection_named(tenant, Key::from_text(name.as_bytes())));
    let spec = CheckSpec::new(Operation::Read, [], require_registered.then_some(Flag::RequireRegistered));
    let names_collection = collection.is_some_and(|name| !name.is_empty());
    let is_unlisted = |collection: &Rules| collection.resource.filled && document.is_some();
    match row::decider(spec, named_document, named_collection, || names_collection, is_unlisted) {
        Ok(Decider::Document(document, Some(above)))
            if !content.is_below(tenant, key, document.resource.parent, above.resource.id) =>
        {
            Some("their document does not lie in their collection")
        }
        Ok(_) => None,
        Err(Undecided::Dropped) => Some("their document or collection was dropped"),
        Err(Undecided::DocumentUnlisted) => {
            Some("a source fills their collection, and has not listed their document")
        }
        Err(Undecided::NothingRegistered | Undecided::CollectionUnregistered) if names_collection => {
            Some("their collection is not registered")
        }
        Err(_) => Some("they name no registered document, and no collection decides for them"),
    }
}

/// An enabled user, and all the groups, units, scopes and roles that hold them.
#[pg_extern(sql = false)]
fn principals(user: Option<i64>) -> Vec<i64> {
    let Some(reader) = reader(user).filter(|reader| reader.user.enabled) else { return Vec::new() };
    let User { principals, denying_only, .. } = &*reader.user;
    // A token that leaves its groups in doubt must not learn of them.
    principals.keys().filter(|id| !(reader.has_token && denying_only.contains(id))).copied().collect()
}

/// Those of them that only carry denies to the user.
#[pg_extern(sql = false)]
fn denying_principals(user: i64) -> Vec<i64> {
    reader(Some(user)).iter().flat_map(|reader| reader.user.denying_only.iter().copied()).collect()
}

#[pg_extern(sql = false)]
fn granted(
    tenant: i64,
    kind: &str,
    name: &str,
    user: Option<i64>,
    latest: bool,
    access_groups: Option<Vec<Option<String>>>,
) -> i32 {
    let verbs = || {
        let authorizer = reader_bringing(user, access_groups)?.authorizer(tenant)?;
        Some(authorizer.decide(&*resource(&authorizer, kind, name)?).granted())
    };
    in_state(latest, verbs).unwrap_or_default().bits().into()
}

/// The current identity's verbs on a resource.
pub fn own_verbs(tenant: i64, kind: &str, name: &str) -> Permissions {
    Permissions::from_bits_retain(granted(tenant, kind, name, None, false, None) as u8)
}

/// For views, which anyone may read: it answers for the current identity alone.
#[pg_extern(sql = false)]
fn may_list(tenant: i64, kind: &str, name: &str) -> bool {
    own_verbs(tenant, kind, name).contains(Permissions::LIST)
}

#[pg_extern(sql = false)]
fn may_read_acl(tenant: i64, kind: &str, name: &str) -> bool {
    own_verbs(tenant, kind, name).contains(Permissions::READ_PERMISSIONS)
}

#[pg_extern(sql = false)]
fn readable(
    tenant: i64,
    user: Option<i64>,
    access_groups: Option<Vec<Option<String>>>,
) -> TableIterator<'static, (name!(kind, &'static str), name!(name, String))> {
    let mut found = std::collections::BTreeSet::new();
    if let Some(authorizer) =
        reader_bringing(user, access_groups).and_then(|reader| reader.authorizer(tenant))
    {
        readable::each(&authorizer, Permissions::READ, true, |listed| {
            let (kind, target) = if listed.is_document {
                ("document", Target::Document)
            } else {
                ("collection", Target::Collection)
            };
            if authorizer.who.capable_of(target).contains(Permissions::READ) {
                found.insert((kind, String::from_utf8_lossy(listed.name).into_owned()));
            }
        });
    }
    TableIterator::new(found)
}

#[pg_extern(sql = false)]
fn feature_level(tenant: i64, user: Option<i64>, key: &str) -> &'static str {
    let authorizer = reader(user).and_then(|reader| reader.authorizer(tenant));
    authorizer.map_or("none", |authorizer| authorizer.directory.feature_level(&authorizer.who, key).word())
}
