//! What Google Drive and Microsoft Graph have in common: each item has a whole list of shares, and none denies.
//!
//! The list includes what the item inherits, and the source may stop inheritance without saying so. So every item
//! stands alone.

use super::document::{Document, Entry, Kind, Principal, Resource, Verbs, as_set};
use super::node::Node;
use super::pages::Paging;
use super::timestamp;
use crate::model::acl::AceType;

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
}

struct Share {
    grantee: Grantee,
    expires_at: Option<String>,
    path: String,
}

impl Dialect {
    pub fn resource(&self, item: &Node<'_>, kind: Kind, id: &str, document: &mut Document) -> Resource {
        let mut resource = Resource { uid: Some(id.to_owned()), ..Resource::standalone(id) };
        let Some(list) = item.get("permissions").and_then(|field| self.paging.list(&field)) else {
            document.note(&item.path, (kind, id), NO_LIST);
            return resource;
        };
        if list.is_cut_short {
            document.cut_short(&format!("{}.permissions", item.path), (kind, id));
        }
        let mut shares = Vec::new();
        for permission in &list.elements {
            for grantee in (self.grantees)(item, permission) {
                match grantee.and_then(|grantee| self.share(permission, grantee)) {
                    Ok(share) => shares.push(share),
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
        } else {
            // A restriction would reach the folder's files, which have links of their own.
            shares.retain(|share| !matches!(share.grantee, Grantee::Link { scope: Some(_) }));
        }
        resource.acl = Some(as_set(shares.into_iter().map(|share| {
            let principal = match share.grantee {
                Grantee::Named(principal) => principal,
                Grantee::Link { .. } => Principal::AccessGroup(format!("link:{id}")),
            };
            Entry { expires_at: share.expires_at, ..Entry::new(AceType::Allow, principal, Verbs::on(kind)) }
        })));
        resource
    }

    fn share(&self, permission: &Node<'_>, grantee: Grantee) -> Result<Share, String> {
        let read = |field: Node<'_>| field.value.as_str().and_then(timestamp::normalize);
        let expires_at = match permission.get(self.expiry).map(read) {
            Some(None) => return Err(format!("{} is not an RFC 3339 time", self.expiry)),
            // Graph writes "never" as the least date.
            time => time.flatten().filter(|time| !time.starts_with("0001-01-01")),
        };
        Ok(Share { grantee, expires_at, path: permission.path.clone() })
    }
}

pub const LIST_AGAIN: &str =
    "its sharing may have changed: the items below it keep their entries until they are listed again";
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
    let is_in_scope = |principal: &Principal| match principal {
        Principal::Email(address) => address
            .rsplit_once('@')
            .is_some_and(|(_, domain)| scopes.binary_search(&Principal::Domain(domain.to_owned())).is_ok()),
        _ => false,
    };
    // A restriction does not lapse, so an outsider whose share has lapsed would get in again by the link.
    let would_outlast =
        shares.iter().filter(|share| share.expires_at.is_some()).any(|share| match &share.grantee {
            Grantee::Named(principal) => !is_in_scope(principal),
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
