//! Microsoft Graph: pages of drive items, from `children` or `delta`, and single items.
//!
//! An id is unique only within its drive, so a resource's uid is `<driveId>/<id>`.

use std::collections::{BTreeMap, BTreeSet};

use super::document::{Document, Kind, Outdated, Principal, Resource};
use super::feed::{Feed, Item, Place, Unlisted};
use super::node::{self, Node};
use super::pages::{self, Listing, Paging};
use super::shares::{self, Dialect, Grantee};
use super::{Failure, Options};
use crate::model::keyword::quoted;

const VALUES: Paging = Paging { elements: "value", has_next: |page| page.is_set("@odata.nextLink") };
const PERMISSIONS: Dialect = Dialect { paging: VALUES, expiry: "expirationDateTime", grantees, inherited };

#[derive(Default)]
struct Reader {
    feed: Feed,
    /// The first drive that the pages have each id in.
    holders: BTreeMap<String, String>,
    /// The ids of files that they have in a second one too.
    clashes: BTreeSet<String>,
}

pub fn convert(pages: &str, options: Options<'_>, document: &mut Document) -> Result<(), Failure> {
    let (mut reader, mut listing) = (Reader::default(), Listing::new(VALUES));
    pages::for_each(pages, document, |page, document| {
        super::directory::refuse_as_content(page)?;
        reader.feed.turn_page();
        listing.items(page)?.iter().for_each(|item| reader.read_item(item, document));
        Ok(())
    })?;
    listing.finish(document);
    reader.feed.write(options.collection, document);
    Ok(())
}

/// A drive's id ignores case in a personal OneDrive, where it is hexadecimal and may lack its leading zeros.
fn drive_of(item: &Node<'_>) -> Option<String> {
    let id = item.get("parentReference")?.id("driveId")?;
    let is_personal = id.len() <= 16 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
    Some(if is_personal { format!("{:0>16}", id.to_ascii_lowercase()) } else { id })
}

fn qualified(drive: Option<&str>, id: &str) -> Option<String> {
    Some(format!("{}/{id}", drive?)).filter(|name| node::is_name(name))
}

impl Reader {
    /// The id with its drive, if the pages have had it in another.
    fn second_name(&mut self, drive: Option<&str>, id: &str) -> Option<String> {
        let first = self.holders.entry(id.to_owned()).or_insert(drive?.to_owned());
        qualified(drive.filter(|drive| drive != first), id)
    }

    fn name_folder(&mut self, drive: Option<&str>, id: String, below: Option<String>) -> String {
        let uid = qualified(drive, &id);
        let name = self.second_name(drive, &id).unwrap_or(id);
        self.feed.name_folder(&name, Unlisted { uid, drive: None, below });
        name
    }

    fn read_item(&mut self, item: &Node<'_>, document: &mut Document) {
        let Some(id) = item.id("id") else {
            return document.skip(&item.path, "the item has no usable id");
        };
        let drive = drive_of(item);
        let drive = drive.as_deref();
        let (uid, second_name) = (qualified(drive, &id), self.second_name(drive, &id));
        let is_folder = ["folder", "package", "root"].iter().any(|facet| item.has(facet));
        if item.is_set("deleted") || item.is_set("@removed") {
            if let Some(name) = uid.filter(|_| !item.has("file")) {
                document.remove(Kind::Collection, &name);
            }
            return self.feed.remove(&second_name.filter(|_| is_folder).unwrap_or(id));
        }
        let kind = if is_folder { Kind::Collection } else { Kind::Document };
        if item.is_set("permissions@odata.nextLink") {
            document.cut_short(&format!("{}.permissions", item.path), (kind, &id));
        }
        let mut resource = if item.has("remoteItem") {
            shares::shortcut(item, kind, &id, document)
        } else {
            PERMISSIONS.resource(item, kind, &id, document)
        };
        resource.uid = uid.or(resource.uid);
        match second_name {
            Some(name) if is_folder => resource.id = name,
            Some(_) => _ = self.clashes.insert(id.clone()),
            None => {}
        }
        if !is_folder && self.clashes.contains(&id) {
            document.note(&item.path, (kind, &id), "two drives have this id, so it grants nothing");
            resource = Resource { uid: Some(format!("*/{id}")), acl: Some(Vec::new()), ..resource };
        }
        let parent =
            item.get("parentReference").filter(|_| !item.has("root")).and_then(|parent| parent.id("id"));
        let place = parent.map_or(Place::Root, |parent| {
            let permissions = PERMISSIONS.permissions(item);
            let mut origins = permissions.iter().filter_map(|grant| grant.get("inheritedFrom")?.id("id"));
            let origin = origins.find(|origin| *origin != parent && *origin != id);
            let below = origin.map(|origin| self.name_folder(drive, origin, None));
            Place::In(self.name_folder(drive, parent, below))
        });
        let reported = item.is_set("@microsoft.graph.sharedChanged");
        self.feed.add(Item {
            kind,
            resource,
            place,
            reported,
            recheck: false,
            outdated: reported.then_some(Outdated::Sharing),
        });
    }
}

/// SharePoint may not say what is inherited. Only a list that marks some shows that its other grants are the item's own.
fn inherited(_item: &Node<'_>, permissions: &[Node<'_>]) -> Vec<Option<bool>> {
    let marks_some = permissions.iter().any(|permission| permission.has("inheritedFrom"));
    let mark = |permission: &Node<'_>| {
        let is_marked = permission.has("inheritedFrom");
        (is_marked || marks_some && !permission.has("link")).then_some(is_marked)
    };
    permissions.iter().map(mark).collect()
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
