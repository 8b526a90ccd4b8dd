//! Microsoft Graph: pages of drive items, from `children` or `delta`, and single items.

use super::document::{Document, Kind, Principal};
use super::node::{self, Node};
use super::pages::{self, Listing, Paging};
use super::shares::{self, Dialect, Grantee};
use super::tree::Tree;
use super::{Failure, Options};
use crate::model::keyword::quoted;

const VALUES: Paging = Paging { elements: "value", has_next: |page| page.is_set("@odata.nextLink") };
const PERMISSIONS: Dialect = Dialect { paging: VALUES, expiry: "expirationDateTime", grantees };

pub fn convert(pages: &str, options: Options<'_>, document: &mut Document) -> Result<(), Failure> {
    let mut tree = Tree::new(options.collection);
    let mut listing = Listing::new(VALUES);
    pages::for_each(pages, document, |page, document| {
        super::directory::refuse_as_content(page)?;
        listing.items(page)?.iter().for_each(|item| read_item(item, &mut tree, document));
        Ok(())
    })?;
    listing.finish(document);
    tree.add_missing_parents();
    tree.write(document);
    Ok(())
}

fn read_item(item: &Node<'_>, tree: &mut Tree<'_>, document: &mut Document) {
    let Some(id) = item.id("id") else {
        return document.skip(&item.path, "the item has no usable id");
    };
    if item.is_set("deleted") || item.is_set("@removed") {
        return tree.remove(&id);
    }
    let is_folder = ["folder", "package", "root"].iter().any(|facet| item.has(facet));
    let kind = if is_folder { Kind::Collection } else { Kind::Document };
    if is_folder && item.is_set("@microsoft.graph.sharedChanged") {
        document.note(&item.path, (kind, &id), shares::LIST_AGAIN);
    }
    if item.is_set("permissions@odata.nextLink") {
        document.cut_short(&format!("{}.permissions", item.path), (kind, &id));
    }
    let resource = if item.has("remoteItem") {
        shares::shortcut(item, kind, &id, document)
    } else {
        PERMISSIONS.resource(item, kind, &id, document)
    };
    let parent = item.get("parentReference").filter(|_| !item.has("root")).and_then(|parent| parent.id("id"));
    tree.add(kind, resource, parent);
}

fn grantees(item: &Node<'_>, permission: &Node<'_>) -> Vec<Result<Grantee, String>> {
    let refuse = |reason: String| vec![Err(reason)];
    let link = permission.get("link");
    let (scope, link_type) =
        link.as_ref().map(|link| (link.word("scope"), link.word("type"))).unwrap_or_default();
    if scope == "existingaccess" {
        return Vec::new();
    }
    let reads = |role: &Node<'_>| {
        role.value.as_str().is_some_and(|role| {
            ["read", "write", "owner"].iter().any(|r| r.eq_ignore_ascii_case(role.trim()))
        })
    };
    if !permission.list("roles").iter().any(reads) {
        return refuse("no role is read, write or owner".to_owned());
    }
    // A link for uploading has the role write, and reads nothing.
    if !["", "view", "edit", "embed", "review", "blocksdownload"].contains(&link_type.as_str()) {
        return refuse(format!("the link's type {} is not known to allow reading", quoted(&link_type)));
    }
    if permission.is_set("hasPassword") {
        return refuse("the link needs a password".to_owned());
    }
    match scope.as_str() {
        "anonymous" => return vec![Ok(Grantee::Link { scope: None })],
        "organization" => return vec![Ok(Grantee::Link { scope: Some(Principal::Tenant) })],
        "users" | "" => {}
        other => return refuse(format!("the link's scope {} is unknown", quoted(other))),
    }
    let either =
        |current, deprecated| permission.list(if permission.has(current) { current } else { deprecated });
    let identities =
        [either("grantedToV2", "grantedTo"), either("grantedToIdentitiesV2", "grantedToIdentities")].concat();
    if !identities.is_empty() || scope == "users" {
        return identities.iter().map(|identity| principal(item, identity).map(Grantee::Named)).collect();
    }
    match permission.get("invitation").and_then(|invitation| invitation.email("email")) {
        Some(address) => vec![Ok(Grantee::Named(Principal::Email(address)))],
        None => refuse("the permission names nobody, and no scope".to_owned()),
    }
}

/// Prefers an id to an address, because SharePoint keeps the entries of people who have left, and addresses are reused.
fn principal(item: &Node<'_>, identity: &Node<'_>) -> Result<Principal, String> {
    let login = identity.get("siteUser").map(|user| user.word("loginName")).unwrap_or_default();
    // The claim comes first: beside the one for a group's owners, "group" names the whole group.
    if login.starts_with("c:") {
        return group_claim(&login).ok_or_else(|| format!("the login name {} is unknown", quoted(&login)));
    }
    // A number is an id within one site, and means someone else in the next.
    let directory_id = |facet| {
        let id = identity.get(facet)?.id("id").filter(|id| id.len() > 9 || id.parse::<u32>().is_err())?;
        Some(node::shared_name(&id))
    };
    if let Some(group) = identity.get("siteGroup") {
        let drive = item.get("parentReference").and_then(|parent| parent.id("driveId"));
        let name = drive.zip(group.id("id")).map(|(drive, number)| format!("{drive}/{number}"));
        let name = name.filter(|name| node::is_name(name));
        return name
            .map(Principal::Group)
            .ok_or_else(|| "a site's group needs its id and the item's driveId".to_owned());
    }
    let address = |facet| identity.get(facet)?.email("email");
    let by_id =
        directory_id("group").map(Principal::Group).or_else(|| directory_id("user").map(Principal::Alias));
    let by_address = || {
        let of_login = login.strip_prefix("i:0#.f|membership|").and_then(node::email);
        address("group")
            .map(Principal::Group)
            .or(address("user").or(address("siteUser")).or(of_login).map(Principal::Email))
    };
    by_id
        .or_else(by_address)
        .ok_or_else(|| "the grantee is no user or group with an id or an email".to_owned())
}

fn group_claim(login: &str) -> Option<Principal> {
    let (provider, name) = login.rsplit_once('|')?;
    match provider {
        "c:0t.c|tenant" | "c:0o.c|federateddirectoryclaimprovider" if node::is_name(name) => {
            Some(Principal::Group(name.to_owned()))
        }
        "c:0-.f|rolemanager" if name.split('/').next() == Some("spo-grid-all-users") => {
            Some(Principal::Tenant)
        }
        "c:0(.s" if name == "true" => Some(Principal::Tenant),
        _ => None,
    }
}
