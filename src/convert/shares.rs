//! What Google Drive and Microsoft Graph have in common: each item has a whole list of shares, and none denies.
//!
//! The list includes what the item inherits, and the source may stop inheritance without saying so. So every item
//! stands alone, and `cc_apply` takes the copies away when a folder loses a reader.

use std::cmp;
use std::collections::BTreeMap;

use super::document::{Document, Entry, Kind, Principal, Resource, Verbs, as_set};
use super::node::Node;
use super::pages::Paging;
use super::timestamp;
use crate::model::acl::AceType;
use crate::pg::may_stop;

pub enum Grantee {
    Named(Principal),
    /// Whoever has the link and, if there is a scope, lies within it.
    Link {
        scope: Option<Principal>,
    },
}

/// How one source writes its permissions.
pub struct Dialect {
    pub paging: Paging,
    /// The field that says when a permission lapses.
    pub expiry: &'static str,
    /// Whom a permission (the second node) lets read an item (the first), or why it is not understood.
    pub grantees: fn(&Node<'_>, &Node<'_>) -> Vec<Result<Grantee, String>>,
    /// For each of an item's permissions, whether it is a copy of a folder's, if that is known.
    pub inherited: fn(&Node<'_>, &[Node<'_>]) -> Vec<Option<bool>>,
}

struct Share {
    grantee: Grantee,
    expires_at: Option<String>,
    inherited: Option<bool>,
    path: String,
}

impl Dialect {
    pub fn resource(&self, item: &Node<'_>, kind: Kind, id: &str, document: &mut Document) -> Resource {
        let mut resource = Resource { uid: Some(id.to_owned()), ..Resource::standalone(id) };
        let Some(list) = item.get("permissions").and_then(|field| self.paging.list(&field)) else {
            document.note(&item.path, (kind, id), NO_SHARES);
            return resource;
        };
        if list.is_cut_short {
            document.cut_short(&format!("{}.permissions", item.path), (kind, id));
        }
        let mut shares = Vec::new();
        for (permission, inherited) in list.elements.iter().zip((self.inherited)(item, &list.elements)) {
            for grantee in (self.grantees)(item, permission) {
                match grantee.and_then(|grantee| self.share(permission, grantee)) {
                    Ok(share) => shares.push(Share { inherited, ..share }),
                    Err(reason) => document.note(
                        &permission.path,
                        (kind, id),
                        &format!("{reason}, so it grants nothing"),
                    ),
                }
            }
        }
        if kind == Kind::Document {
            resource.restricted_to = Some(confine_links(&mut shares, id, document));
        }
        resource.acl = Some(entries(shares, kind, id));
        resource
    }

    /// The elements of an item's list, if it has one.
    pub fn permissions<'a>(&self, item: &Node<'a>) -> Vec<Node<'a>> {
        let list = item.get("permissions").and_then(|field| self.paging.list(&field));
        list.map(|list| list.elements).unwrap_or_default()
    }

    fn share(&self, permission: &Node<'_>, grantee: Grantee) -> Result<Share, String> {
        let read = |field: Node<'_>| field.value.as_str().and_then(timestamp::normalize);
        let expires_at = match permission.get(self.expiry).map(read) {
            Some(None) => return Err(format!("{} is not an RFC 3339 time", self.expiry)),
            // Graph writes "never" as the least date.
            time => time.flatten().filter(|time| !time.starts_with("0001-01-01")),
        };
        Ok(Share { grantee, expires_at, inherited: None, path: permission.path.clone() })
    }
}

/// One entry for each reader and end, in that order.
fn entries(shares: Vec<Share>, kind: Kind, id: &str) -> Vec<Entry> {
    let mut marks = BTreeMap::new();
    for Share { grantee, expires_at, inherited, .. } in shares {
        may_stop();
        let (principal, is_scoped) = match grantee {
            Grantee::Named(principal) => (principal, false),
            // A restriction would reach the folder's files. No request brings this, which only shows that the link is there.
            Grantee::Link { scope: Some(scope) } if kind == Kind::Collection => {
                (Principal::AccessGroup(format!("link-in:{scope}")), false)
            }
            Grantee::Link { scope } => (Principal::AccessGroup(format!("link:{id}")), scope.is_some()),
        };
        // A reader stays while any share is the item's own. But one entry opens a file to all its links' scopes.
        let rank = |mark: &Option<bool>| mark.map_or(1, |is_inherited| 2 * u8::from(is_inherited));
        let mark = marks.entry((principal, expires_at)).or_insert(inherited);
        let pick = if is_scoped { cmp::max_by_key } else { cmp::min_by_key };
        *mark = pick(*mark, inherited, rank);
    }
    let entry = |((principal, expires_at), inherited)| {
        may_stop();
        Entry { expires_at, inherited, ..Entry::new(AceType::Allow, principal, Verbs::on(kind)) }
    };
    marks.into_iter().map(entry).collect()
}

const NO_SHARES: &str =
    "there is no list of permissions: a new item is closed, and a known one keeps only what is not in doubt";
pub const NO_LIST: &str =
    "there is no list of permissions: a known item keeps its entries, and a new one is closed";

/// A shortcut's permissions say nothing of its target, whose text a crawler may well have stored under the shortcut's id.
pub fn shortcut(item: &Node<'_>, kind: Kind, id: &str, document: &mut Document) -> Resource {
    document.note(&item.path, (kind, id), "a shortcut grants nothing: list its target");
    Resource { uid: Some(id.to_owned()), acl: Some(Vec::new()), ..Resource::standalone(id) }
}

/// A link with a scope needs both the link and the scope, which one entry cannot say. This gives the restriction
/// that keeps it in its scope, and drops the links for which there is none.
fn confine_links(shares: &mut Vec<Share>, id: &str, document: &mut Document) -> Option<Vec<Principal>> {
    let scope_of = |share: &Share| match &share.grantee {
        Grantee::Link { scope } => scope.clone(),
        Grantee::Named(_) => None,
    };
    let scopes = as_set(shares.iter().filter_map(scope_of));
    if shares.iter().any(|share| matches!(share.grantee, Grantee::Link { scope: None })) {
        shares.retain(|share| scope_of(share).is_none());
        return None;
    }
    // A restriction does not lapse, so an outsider whose share has lapsed would get in again by the link.
    let would_outlast =
        shares.iter().filter(|share| share.expires_at.is_some()).any(|share| match &share.grantee {
            Grantee::Named(principal) => !principal.is_in(&scopes),
            Grantee::Link { .. } => scopes.len() > 1,
        });
    if scopes.is_empty() || would_outlast {
        for share in shares.extract_if(.., |share| scope_of(share).is_some()) {
            let reason =
                "the link cannot be kept to its scope beside a share that lapses, so it grants nothing";
            document.note(&share.path, (Kind::Document, id), reason);
        }
        return None;
    }
    let named = shares.iter().filter_map(|share| match &share.grantee {
        Grantee::Named(principal) => Some(principal.clone()),
        Grantee::Link { .. } => None,
    });
    Some(as_set(named.chain(scopes)))
}
