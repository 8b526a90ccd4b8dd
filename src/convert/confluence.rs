//! Confluence: spaces with their permissions, and content with its restrictions, in either version of the API.
//!
//! A space grants, and restrictions only take away, down the whole tree. So a page is a collection, which carries its
//! restriction and holds its children, and a document of the same id inside that collection.

use super::document::{Document, Entry, Kind, Principal, Resource, Verbs, as_set};
use super::node::{self, Node};
use super::pages::{self, Listing, Paging};
use super::shares::NO_LIST;
use super::tree::Tree;
use super::{Failure, Options};
use crate::model::acl::AceType;
use crate::model::keyword::quoted;
use crate::pg::may_stop;

const RESULTS: Paging = Paging { elements: "results", has_next };

fn has_next(page: &Node<'_>) -> bool {
    let says = |field, marker| page.get(field).is_some_and(|field| field.is_set(marker));
    let size = page.list("results").len() as u64;
    let by_count = match page.count("totalSize") {
        Some(total) => page.count("start").unwrap_or(0).saturating_add(size) < total,
        // The lists inside a restriction have no links, so a full one may go on.
        None => !page.has("_links") && page.count("limit").is_some_and(|limit| size >= limit),
    };
    says("_links", "next") || says("meta", "hasMore") || by_count
}

fn space_collection(id: &str) -> String {
    format!("space-{id}")
}

pub fn convert(pages: &str, options: Options<'_>, document: &mut Document) -> Result<(), Failure> {
    let mut tree = Tree::new(options.collection);
    let mut listing = Listing::new(RESULTS);
    let (mut is_first, mut spaces_named) = (true, Vec::new());
    pages::for_each(pages, document, |page, document| {
        if std::mem::take(&mut is_first) && page.count("start").is_some_and(|start| start > 0) {
            document.missing_part(&page.path, "the first page given does not start the listing");
        }
        for item in listing.items(page)? {
            // A search wraps each result.
            let item = item.get("content").filter(|_| !item.has("id")).unwrap_or(item);
            match item.id("id") {
                None => document.skip(&item.path, "the item has no usable id"),
                Some(id) if item.has("key") => read_space(&item, &id, &mut tree, document),
                Some(id) => spaces_named.extend(read_content(&item, &id, &mut tree, document)),
            }
        }
        Ok(())
    })?;
    listing.finish(document);
    if spaces_named.is_empty() {
        document.missing_part("$", "no page of a space is listed");
    }
    for space in as_set(spaces_named) {
        may_stop();
        if !tree.has_collection(&space) {
            tree.add(Kind::Collection, Resource::standalone(&space), None);
        }
    }
    if !document.incomplete {
        tree.refuse_orphans("its parent is not in the listing, so the restrictions above it are unknown");
    }
    tree.write(document);
    Ok(())
}

fn read_space(space: &Node<'_>, id: &str, tree: &mut Tree<'_>, document: &mut Document) {
    let name = space_collection(id);
    let about = (Kind::Collection, name.as_str());
    let mut resource = Resource { uid: Some(id.to_owned()), ..Resource::standalone(&name) };
    if let Some(list) = space.get("permissions").and_then(|field| RESULTS.list(&field)) {
        if list.is_cut_short {
            document.cut_short(&format!("{}.permissions", space.path), about);
        }
        let mut acl = Vec::new();
        for permission in &list.elements {
            for viewer in viewers(permission) {
                match viewer {
                    Ok(principal) => acl.push(Entry {
                        ace_type: AceType::Allow,
                        principal,
                        verbs: Verbs::Read,
                        expires_at: None,
                    }),
                    Err(reason) => {
                        document.note(&permission.path, about, &format!("{reason}, so it grants nothing"))
                    }
                }
            }
        }
        resource.acl = Some(as_set(acl));
    } else {
        document.note(&space.path, about, NO_LIST);
    }
    tree.add(Kind::Collection, resource, None);
}

/// Whom one of a space's permissions lets view it.
fn viewers(permission: &Node<'_>) -> Vec<Result<Principal, String>> {
    let Some(operation) = permission.get("operation").filter(|operation| operation.has("targetType")) else {
        return vec![Err("the permission has no operation".to_owned())];
    };
    if operation.word("targetType") != "space"
        || ![operation.word("key"), operation.word("operation")].contains(&"read".to_owned())
    {
        return Vec::new();
    }
    if let Some(principal) = permission.get("principal") {
        let id = principal.id("id").map(|id| node::shared_name(&id));
        return vec![match (principal.word("type").as_str(), id) {
            ("user", Some(id)) => Ok(Principal::Alias(id)),
            ("group", Some(id)) => Ok(Principal::Group(id)),
            // Who is anonymous or licensed depends on the site's settings, so an operator fills this group.
            ("role", Some(id)) => Ok(Principal::Group(format!("role-{id}"))),
            (kind, _) => Err(format!("the principal of type {} is not understood", quoted(kind))),
        }];
    }
    let mut viewers = Vec::new();
    for kind in ["user", "group"] {
        let list = permission.get("subjects").and_then(|subjects| RESULTS.list(&subjects.get(kind)?));
        viewers.extend(list.iter().flat_map(|list| &list.elements).map(|subject| principal(kind, subject)));
    }
    if permission.is_true("anonymousAccess") {
        viewers.push(Ok(Principal::Group("role-ANONYMOUS".to_owned())));
    }
    if viewers.is_empty() {
        viewers.push(Err("the permission names no user or group".to_owned()));
    }
    viewers
}

fn principal(kind: &str, subject: &Node<'_>) -> Result<Principal, String> {
    let first = |fields: [&str; 2]| {
        fields.iter().find_map(|field| subject.id(field)).map(|id| node::shared_name(&id))
    };
    let principal = match kind {
        "user" => first(["accountId", "userKey"]).map(Principal::Alias),
        _ => first(["id", "name"]).map(Principal::Group),
    };
    principal.ok_or_else(|| format!("a {kind} has no usable id"))
}

/// Returns the collection of the content's space.
fn read_content(
    content: &Node<'_>,
    id: &str,
    tree: &mut Tree<'_>,
    document: &mut Document,
) -> Option<String> {
    let status = content.word("status");
    if matches!(status.as_str(), "trashed" | "deleted") {
        tree.remove(id);
        return None;
    }
    let identified = || Resource { uid: Some(id.to_owned()), ..Resource::new(id) };
    let text = Resource { inherit_from_parent: Some(true), ..identified() };
    let published = match status.as_str() {
        "" | "current" | "archived" => Ok(()),
        other => {
            Err(format!("content with the status {} is not shown to the space's readers", quoted(other)))
        }
    };
    if matches!(content.word("type").as_str(), "attachment" | "comment") {
        let container = content.get("container").and_then(|container| container.id("id"));
        match published.and_then(|()| container.ok_or_else(|| "its container is not given".to_owned())) {
            Ok(page) => tree.add(Kind::Document, text, Some(page)),
            Err(reason) => tree.add(Kind::Document, Resource::refused(id, &reason), None),
        }
        return None;
    }
    let space =
        content.id("spaceId").or_else(|| content.get("space")?.id("id")).map(|id| space_collection(&id));
    let parent = parent(content, space.as_deref());
    let readers = published.and(parent.clone()).and_then(|_| readers(content, id, document));
    let (collection, text) = match readers {
        Ok(readers) => (Resource { restricted_to: Some(readers), ..text.clone() }, text),
        Err(reason) => (Resource::refused(id, &reason), Resource::refused(id, &reason)),
    };
    tree.add(Kind::Collection, collection, parent.ok());
    tree.add(Kind::Document, text, Some(id.to_owned()));
    space
}

/// A page put straight under its space would escape its ancestors' restrictions, so its place must be stated.
fn parent(content: &Node<'_>, space: Option<&str>) -> Result<String, String> {
    let above = if content.mentions("parentId") {
        content.get("parentId").map(|parent| parent.as_id())
    } else if content.has("ancestors") {
        content.list("ancestors").last().map(|ancestor| ancestor.id("id"))
    } else if content.word("type") == "blogpost" {
        None
    } else {
        return Err(
            "it has neither ancestors nor parentId, so the restrictions above it are unknown".to_owned()
        );
    };
    match above {
        Some(id) => id
            .filter(|id| content.id("id").as_ref() != Some(id))
            .ok_or_else(|| "its parent has no usable id".to_owned()),
        None => space.map(str::to_owned).ok_or_else(|| "it has neither space nor spaceId".to_owned()),
    }
}

/// Whom a page's own restriction admits, or `None` if it has none.
fn readers(content: &Node<'_>, id: &str, document: &mut Document) -> Result<Option<Vec<Principal>>, String> {
    let pages: Vec<_> = content.list("restrictions").iter().filter_map(read_restriction).collect();
    let (mut readers, mut is_partial) = (Vec::new(), false);
    for kind in ["user", "group"] {
        let missing = || format!("its read restriction has no list of {kind}s");
        let mut next = 0;
        for page in &pages {
            let field = page.get(kind).ok_or_else(missing)?;
            let list = RESULTS.list(&field).ok_or_else(missing)?;
            // The shorter of the two lists has run out by the later pages.
            is_partial |= field.count("start").is_some_and(|start| start > next);
            next = next.saturating_add(field.count("limit").unwrap_or(list.elements.len() as u64));
            is_partial |= field.count("size").is_some_and(|size| size > list.elements.len() as u64);
            is_partial |= list.is_cut_short && pages.last().is_some_and(|last| last.path == page.path);
            for subject in &list.elements {
                readers.push(
                    principal(kind, subject)
                        .map_err(|reason| format!("in its read restriction, {reason}"))?,
                );
            }
        }
    }
    if pages.is_empty() {
        return Err("its read restriction is not given".to_owned());
    }
    if is_partial {
        document.cut_short(&format!("{}.restrictions", content.path), (Kind::Collection, id));
    }
    Ok((is_partial || !readers.is_empty()).then(|| as_set(readers)))
}

/// Finds the lists of users and groups in an expansion, or in the answer of any endpoint for restrictions.
fn read_restriction<'a>(answer: &Node<'a>) -> Option<Node<'a>> {
    let is_for_reading = |restriction: &Node<'_>| restriction.word("operation") == "read";
    let by_operation = answer.get("read").or_else(|| answer.get("restrictions")?.get("read"));
    let restriction = by_operation
        .or_else(|| answer.list("results").into_iter().chain([answer.clone()]).find(is_for_reading));
    restriction?.get("restrictions")
}
