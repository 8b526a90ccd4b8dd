//! Google Drive, version 3: pages of `files.list`, `changes.list` and `drives.list`, and single files and drives.

use std::collections::BTreeMap;

use super::document::{Document, Kind, Outdated, Principal, Resource};
use super::feed::{Feed, Item, Place, Unlisted};
use super::node::Node;
use super::pages::{self, Listing, Paging};
use super::shared_drives::{self, SharedDrive};
use super::shares::{self, Dialect, Grantee};
use super::{Failure, Options};
use crate::model::keyword::quoted;

const FOLDER: &str = "application/vnd.google-apps.folder";
const SHORTCUT: &str = "application/vnd.google-apps.shortcut";
const ROLES: [&str; 6] = ["owner", "organizer", "fileorganizer", "writer", "commenter", "reader"];

const FILES: Paging = Paging { elements: "files", has_next: |page| page.is_set("nextPageToken") };
const PERMISSIONS: Dialect = Dialect {
    paging: Paging { elements: "permissions", ..FILES },
    expiry: "expirationTime",
    grantees: |file, permission| grantee(file, permission).transpose().into_iter().collect(),
    inherited: |file, permissions| {
        permissions.iter().map(|permission| is_inherited(file, permission)).collect()
    },
};

#[derive(Default)]
struct Reader {
    feed: Feed,
    drives: BTreeMap<String, SharedDrive>,
}

pub fn convert(pages: &str, options: Options<'_>, document: &mut Document) -> Result<(), Failure> {
    let (mut reader, mut listing, mut lists_files) = (Reader::default(), Listing::new(FILES), false);
    pages::for_each(pages, document, |page, document| {
        super::directory::refuse_as_content(page)?;
        reader.feed.turn_page();
        if let Some(changes) = changes_on(page) {
            document.missing_part(&page.path, "changes are not a listing");
            changes.iter().for_each(|change| reader.read_change(change, document));
        } else if let Some(drives) = drives_on(page) {
            drives.iter().for_each(|drive| reader.read_drive(drive, drive.id("id"), false, document));
        } else {
            if page.is_set("incompleteSearch") {
                document.missing_part(&page.path, "the search was incomplete");
            }
            listing.items(page)?.iter().for_each(|file| reader.read_file(file, false, document));
            lists_files = true;
        }
        Ok(())
    })?;
    listing.finish(document);
    if !lists_files && !document.incomplete {
        document.missing_part("$", "the pages list drives, and not their files");
    }
    shared_drives::write(reader.drives, options, &mut reader.feed, document);
    reader.feed.write(options.collection, document);
    document.global_uids = true;
    Ok(())
}

/// The changes of a response to `changes.list`, or one change that was taken out of it.
fn changes_on<'a>(page: &Node<'a>) -> Option<Vec<Node<'a>>> {
    let kind = page.word("kind");
    if kind == "drive#changelist" || page.has("changes") || page.has("newStartPageToken") {
        return Some(page.list("changes"));
    }
    let is_change =
        kind == "drive#change" || ["changeType", "fileId", "file"].iter().any(|name| page.has(name));
    (is_change && !page.has("id")).then(|| vec![page.clone()])
}

/// The shared drives of a response to `drives.list` or `drives.get`.
fn drives_on<'a>(page: &Node<'a>) -> Option<Vec<Node<'a>>> {
    let is_drive = ["drive#drive", "drive#teamdrive"].contains(&page.word("kind").as_str())
        || page.has("restrictions") && !page.has("mimeType");
    let list = page.get("drives").or_else(|| page.get("teamDrives"));
    list.map(|drives| drives.each()).or_else(|| is_drive.then(|| vec![page.clone()]))
}

fn drive_id(node: &Node<'_>) -> Option<String> {
    node.id("driveId").or_else(|| node.id("teamDriveId"))
}

impl Reader {
    fn read_change(&mut self, change: &Node<'_>, document: &mut Document) {
        let (file, drive) = (change.get("file"), change.get("drive").or_else(|| change.get("teamDrive")));
        let id_of = |node: &Option<Node<'_>>| node.as_ref()?.id("id");
        let file_id = change.id("fileId").or_else(|| id_of(&file));
        let is_of_file =
            file_id.is_some() || ["changeType", "type"].iter().any(|name| change.word(name) == "file");
        let id = if is_of_file { file_id } else { drive_id(change).or_else(|| id_of(&drive)) };
        match (id, file) {
            (Some(id), _) if change.is_set("removed") => self.feed.remove(&id),
            (_, Some(file)) => self.read_file(&file, true, document),
            (id @ Some(_), None) if !is_of_file => {
                self.read_drive(drive.as_ref().unwrap_or(change), id, true, document);
            }
            _ => document.skip(&change.path, "the change has no file"),
        }
    }

    /// A change to a drive does not say whether its members have changed.
    fn read_drive(
        &mut self,
        node: &Node<'_>,
        id: Option<String>,
        has_changed: bool,
        document: &mut Document,
    ) {
        let Some(id) = id else {
            return document.skip(&node.path, "the drive has no usable id");
        };
        let drive = self.drives.entry(id.clone()).or_default();
        drive.read_restrictions(node);
        let mut resource = Resource { uid: Some(id.clone()), ..Resource::standalone(&id) };
        if node.has("permissions") {
            resource = PERMISSIONS.resource(node, Kind::Collection, &id, document);
        }
        let has_list = resource.acl.is_some();
        if has_list || has_changed {
            let permissions = PERMISSIONS.permissions(node);
            let organizers = permissions.iter().filter(|permission| permission.word("role") == "organizer");
            let domains = organizers.filter_map(|organizer| {
                Some(organizer.email("emailAddress")?.rsplit_once('@')?.1.to_owned())
            });
            drive
                .set_members(permissions.iter().filter_map(|member| person(node, member)), domains.collect());
        }
        if has_changed && !has_list {
            document.note(&node.path, (Kind::Collection, &id), NO_MEMBERS);
        }
        self.feed.add(Item {
            kind: Kind::Collection,
            resource,
            place: Place::Drive(None),
            reported: has_changed,
            recheck: has_list,
            outdated: has_changed.then_some(Outdated::Sharing),
        });
    }

    fn read_file(&mut self, file: &Node<'_>, reported: bool, document: &mut Document) {
        let Some(id) = file.id("id") else {
            return document.skip(&file.path, "the file has no usable id");
        };
        if file.is_set("trashed") || file.is_set("explicitlyTrashed") {
            return self.feed.remove(&id);
        }
        let mime_type = file.word("mimeType");
        let kind = if mime_type == FOLDER { Kind::Collection } else { Kind::Document };
        let parent = file.list("parents").first().and_then(Node::as_id);
        let permissions = PERMISSIONS.permissions(file);
        let drive = drive_id(file).or_else(|| {
            permissions.iter().find_map(|permission| membership(permission)?.id("inheritedFrom"))
        });
        // Whatever lies outside a shared drive has an owner.
        let looks_like_a_drive = kind == Kind::Collection
            && parent.is_none()
            && file.has("permissions")
            && !file.is_set("inheritedPermissionsDisabled")
            && permissions.iter().all(|permission| permission.word("role") != "owner");
        if drive.as_ref().map_or(looks_like_a_drive, |drive| *drive == id) {
            return self.read_drive(file, Some(id), reported, document);
        }
        let resource = if mime_type == SHORTCUT || file.has("shortcutDetails") {
            shares::shortcut(file, kind, &id, document)
        } else {
            PERMISSIONS.resource(file, kind, &id, document)
        };
        if let Some(drive) = &drive {
            let members = permissions.iter().filter(|permission| membership(permission).is_some());
            let members = members.filter_map(|member| person(file, member));
            self.drives.entry(drive.clone()).or_default().add_members(members);
        }
        if let Some(parent) = parent.as_ref().filter(|parent| Some(*parent) != drive.as_ref()) {
            let mut origins =
                permissions.iter().flat_map(details).filter_map(|detail| detail.id("inheritedFrom"));
            let below =
                origins.find(|origin| ![Some(parent), Some(&id), drive.as_ref()].contains(&Some(origin)));
            let in_drive = || Unlisted { drive: drive.clone(), ..Unlisted::default() };
            below.iter().for_each(|origin| self.feed.name_folder(origin, in_drive()));
            self.feed.name_folder(parent, Unlisted { below, ..in_drive() });
        }
        let is_limited = file.is_set("inheritedPermissionsDisabled");
        self.feed.add(Item {
            kind,
            resource,
            place: parent.or(drive).map_or(Place::Root, Place::In),
            reported,
            recheck: is_limited,
            outdated: is_limited.then_some(Outdated::Inheritance),
        });
    }
}

const NO_MEMBERS: &str =
    "the drive's members may have changed, so they lose its files until it comes with its permissions";

fn details<'a>(permission: &Node<'a>) -> Vec<Node<'a>> {
    let current = permission.has("permissionDetails");
    permission.list(if current { "permissionDetails" } else { "teamDrivePermissionDetails" })
}

/// The part of a permission that comes from belonging to the shared drive.
fn membership<'a>(permission: &Node<'a>) -> Option<Node<'a>> {
    let is_member = |detail: &Node<'_>| {
        ["permissionType", "teamDrivePermissionType"].iter().any(|name| detail.word(name) == "member")
    };
    details(permission).into_iter().find(is_member)
}

fn person(file: &Node<'_>, permission: &Node<'_>) -> Option<Principal> {
    match grantee(file, permission) {
        Ok(Some(Grantee::Named(named @ (Principal::Email(_) | Principal::Group(_))))) => Some(named),
        _ => None,
    }
}

/// Whether a permission comes from above, and is not also given on the file itself.
fn is_inherited(file: &Node<'_>, permission: &Node<'_>) -> Option<bool> {
    let flags: Vec<_> = details(permission).iter().map(|detail| detail.get("inherited")?.as_flag()).collect();
    if flags.contains(&Some(false)) || permission.word("role") == "owner" {
        return Some(false);
    }
    let has_none_of_its_own =
        file.get("hasAugmentedPermissions").and_then(|flag| flag.as_flag()) == Some(false);
    (has_none_of_its_own || !flags.is_empty() && !flags.contains(&None)).then_some(true)
}

fn grantee(file: &Node<'_>, permission: &Node<'_>) -> Result<Option<Grantee>, String> {
    let role = permission.word("role");
    // A deleted account's address may have gone to someone else.
    if permission.is_set("deleted")
        || permission.word("view") == "metadata"
        || is_stopped(file, permission, &role)
    {
        return Ok(None);
    }
    if permission.is_set("view") {
        return Err(format!("the permission is only for the view {}", quoted(&permission.word("view"))));
    }
    if !ROLES.contains(&role.as_str()) {
        return Err(format!("the role {} is unknown", quoted(&role)));
    }
    let address = || permission.email("emailAddress").ok_or("the permission has no emailAddress");
    let is_discoverable = permission.is_true("allowFileDiscovery");
    Ok(Some(match permission.word("type").as_str() {
        "user" => Grantee::Named(Principal::Email(address()?)),
        "group" => Grantee::Named(Principal::Group(address()?)),
        "domain" => {
            let domain = permission.id("domain").ok_or("the permission has no domain")?;
            let domain = Principal::Domain(domain.to_ascii_lowercase());
            if is_discoverable { Grantee::Named(domain) } else { Grantee::Link { scope: Some(domain) } }
        }
        "anyone" if is_discoverable => Grantee::Named(Principal::Tenant),
        "anyone" => Grantee::Link { scope: None },
        other => return Err(format!("the type {} is unknown", quoted(other))),
    }))
}

/// A folder with limited access admits its own grantees, its owner and the drive's organizers.
fn is_stopped(file: &Node<'_>, permission: &Node<'_>, role: &str) -> bool {
    let details = details(permission);
    let is_inherited = !details.is_empty() && details.iter().all(|detail| detail.is_set("inherited"));
    file.is_set("inheritedPermissionsDisabled") && is_inherited && !matches!(role, "owner" | "organizer")
}
