//! Confluence: spaces with their permissions, and content with its restrictions, from Cloud or from Data Center.
//!
//! A space grants, and restrictions only take away, down the whole tree. So a page is a collection, which carries its
//! restriction and holds its children, and a document of the same id inside that collection.

mod people;
mod place;

use std::collections::BTreeSet;

use self::place::Place;
use super::document::{Document, Entry, Kind, Resource, Verbs, as_set};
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

struct Site<'a> {
    tree: Tree<'a>,
    /// What goes in front of each id, since every site counts its own from the same numbers.
    prefix: &'a str,
    spaces_named: Vec<String>,
    trashed: BTreeSet<String>,
    blog_posts: BTreeSet<String>,
}

pub fn convert(pages: &str, options: Options<'_>, document: &mut Document) -> Result<(), Failure> {
    let mut site = Site {
        tree: Tree::new(options.collection),
        prefix: options.id_prefix.unwrap_or_default(),
        spaces_named: Vec::new(),
        trashed: BTreeSet::new(),
        blog_posts: blog_posts(pages)?,
    };
    let mut listing = Listing::new(RESULTS);
    let mut is_first = true;
    pages::for_each(pages, document, |page, document| {
        if std::mem::take(&mut is_first) && page.count("start").is_some_and(|start| start > 0) {
            document.missing_part(&page.path, "the first page given does not start the listing");
        }
        listing.items(page)?.into_iter().for_each(|item| site.read(item, document));
        Ok(())
    })?;
    listing.finish(document);
    let Site { mut tree, spaces_named, trashed, .. } = site;
    if spaces_named.is_empty() {
        document.missing_part("$", "no page of a space is listed");
    }
    for space in as_set(spaces_named) {
        may_stop();
        if !tree.has_collection(&space) && !trashed.contains(&space) {
            tree.add(
                Kind::Collection,
                Resource { partial: Some(true), ..Resource::standalone(&space) },
                None,
            );
        }
    }
    if !document.incomplete {
        tree.refuse_orphans("its parent is not in the listing, so the restrictions above it are unknown");
    }
    tree.write(document);
    Ok(())
}

/// In version 2 a blog post looks like a page whose parent was left out. What it holds says which it is.
fn blog_posts(pages: &str) -> Result<BTreeSet<String>, Failure> {
    let mut ids = BTreeSet::new();
    if pages.contains("\"blogPostId\"") {
        pages::for_each(pages, &mut Document::default(), |page, _| {
            ids.extend(Listing::new(RESULTS).items(page)?.iter().filter_map(|item| item.id("blogPostId")));
            Ok(())
        })?;
    }
    Ok(ids)
}

impl Site<'_> {
    fn name(&self, place: &Place) -> Option<String> {
        let name = match place {
            Place::Space(id) => format!("{}space-{id}", self.prefix),
            Place::Content(id) => format!("{}{id}", self.prefix),
        };
        node::is_name(&name).then_some(name)
    }

    fn read(&mut self, item: Node<'_>, document: &mut Document) {
        // A search wraps each result.
        let item =
            item.get("content").or_else(|| item.get("space")).filter(|_| !item.has("id")).unwrap_or(item);
        if ["operation", "principal"].iter().any(|field| item.has(field)) {
            return document
                .skip(&item.path, "this belongs in the permissions of a space, or a page's restrictions");
        }
        let is_space = item.has("key");
        let itself = if is_space { Place::Space } else { Place::Content };
        let Some(name) = item.id("id").and_then(|id| self.name(&itself(id))) else {
            return document.skip(&item.path, "the item has no usable id");
        };
        // A uid that only repeats the id shows that it is never used again, and not that it is unique among sites.
        let uid = if is_space { item.id("id") } else { Some(name.clone()) };
        let resource = Resource { uid, ..Resource::new(&name) };
        match item.word("status").as_str() {
            "trashed" | "deleted" => {
                self.tree.remove(&name);
                self.trashed.insert(name);
            }
            _ if is_space => self.read_space(&item, resource, document),
            _ => self.read_content(&item, resource, document),
        }
    }

    fn read_space(&mut self, space: &Node<'_>, resource: Resource, document: &mut Document) {
        let about = (Kind::Collection, resource.id.as_str());
        let list = space.get("permissions").and_then(|field| RESULTS.list(&field));
        match &list {
            None => document.note(&space.path, about, NO_LIST),
            Some(list) if list.is_cut_short => {
                document.cut_short(&format!("{}.permissions", space.path), about)
            }
            Some(_) => {}
        }
        let mut acl = Vec::new();
        for permission in list.iter().flat_map(|list| &list.elements) {
            for viewer in people::viewers(permission) {
                match viewer {
                    Ok(principal) => acl.push(Entry::new(AceType::Allow, principal, Verbs::Read)),
                    Err(reason) => {
                        document.note(&permission.path, about, &format!("{reason}, so it grants nothing"))
                    }
                }
            }
        }
        let acl = list.map(|_| as_set(acl));
        self.tree.add(Kind::Collection, Resource { inherit_from_parent: Some(false), acl, ..resource }, None);
    }

    fn read_content(&mut self, content: &Node<'_>, resource: Resource, document: &mut Document) {
        let id = resource.id.clone();
        let is_appendage = place::is_appendage(content);
        if !is_appendage {
            self.spaces_named
                .extend(place::space_of(content).and_then(|space| self.name(&Place::Space(space))));
        }
        let parent = place::of(content, &self.blog_posts)
            .and_then(|place| self.name(&place).ok_or_else(|| "its parent has no usable id".to_owned()));
        let readers = match content.word("status").as_str() {
            "" | "current" | "archived" => parent.clone().and_then(|_| {
                if is_appendage && !people::has_restriction(content) {
                    return Ok(None);
                }
                people::readers(content, &id, document)
            }),
            other => {
                Err(format!("content with the status {} is not shown to the space's readers", quoted(other)))
            }
        };
        // An attachment or a comment lies in its page. Its collection is there for the comments on it.
        let lies_beside = is_appendage && readers == Ok(None);
        let (collection, text) = match readers {
            Ok(readers) => {
                let text = Resource { inherit_from_parent: Some(true), ..resource };
                (Resource { restricted_to: Some(readers), ..text.clone() }, text)
            }
            Err(reason) => (Resource::refused(&id, &reason), Resource::refused(&id, &reason)),
        };
        self.tree.add(Kind::Document, text, if lies_beside { parent.clone().ok() } else { Some(id) });
        self.tree.add(Kind::Collection, collection, parent.ok());
    }
}
