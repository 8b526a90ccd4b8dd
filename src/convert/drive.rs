//! Google Drive, version 3: pages of `files.list` and `changes.list`, and single files.

use super::document::{Document, Kind, Principal};
use super::node::Node;
use super::pages::{self, Listing, Paging};
use super::shares::{self, Dialect, Grantee};
use super::tree::Tree;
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
};

pub fn convert(pages: &str, options: Options<'_>, document: &mut Document) -> Result<(), Failure> {
    let mut tree = Tree::new(options.collection);
    let mut listing = Listing::new(FILES);
    pages::for_each(pages, document, |page, document| {
        super::directory::refuse_as_content(page)?;
        if page.has("changes") {
            document.missing_part(&page.path, "changes are not a listing");
            page.list("changes").iter().for_each(|change| read_change(change, &mut tree, document));
            return Ok(());
        }
        if page.is_set("incompleteSearch") {
            document.missing_part(&page.path, "the search was incomplete");
        }
        listing.items(page)?.iter().for_each(|file| read_file(file, &mut tree, document));
        Ok(())
    })?;
    listing.finish(document);
    tree.add_missing_parents();
    tree.write(document);
    Ok(())
}

fn read_change(change: &Node<'_>, tree: &mut Tree<'_>, document: &mut Document) {
    match (change.id("fileId").or_else(|| change.id("driveId")), change.get("file")) {
        (Some(id), _) if change.is_set("removed") => tree.remove(&id),
        (_, Some(file)) => read_file(&file, tree, document),
        (Some(id), None) if change.word("changeType") == "drive" => {
            document.note(&change.path, (Kind::Collection, &id), shares::LIST_AGAIN);
        }
        _ => document.skip(&change.path, "the change has no file"),
    }
    if let Some(id) =
        change.get("file").filter(|file| file.word("mimeType") == FOLDER).and_then(|file| file.id("id"))
    {
        document.note(&change.path, (Kind::Collection, &id), shares::LIST_AGAIN);
    }
}

fn read_file(file: &Node<'_>, tree: &mut Tree<'_>, document: &mut Document) {
    let Some(id) = file.id("id") else {
        return document.skip(&file.path, "the file has no usable id");
    };
    if file.is_set("trashed") {
        return tree.remove(&id);
    }
    let mime_type = file.word("mimeType");
    let kind = if mime_type == FOLDER { Kind::Collection } else { Kind::Document };
    let resource = if mime_type == SHORTCUT || file.has("shortcutDetails") {
        shares::shortcut(file, kind, &id, document)
    } else {
        PERMISSIONS.resource(file, kind, &id, document)
    };
    tree.add(kind, resource, file.list("parents").first().and_then(Node::as_id));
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
    let details = permission.list("permissionDetails");
    let is_inherited = !details.is_empty() && details.iter().all(|detail| detail.is_set("inherited"));
    file.is_set("inheritedPermissionsDisabled") && is_inherited && !matches!(role, "owner" | "organizer")
}
